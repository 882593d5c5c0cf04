"""What all figures share: colours that survive colour blindness, labels, and pixels as they lie."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.layout_engine import ConstrainedLayoutEngine

from elvesjax.detection.film import Part
from elvesjax.instrument.camera import Camera

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"
COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9")
UNSEEN = "#8c9096"  # gaps, masked pixels and bins without exposure: a grey that is in neither map
LIGHT_MAP, RESIDUAL_MAP = "inferno", "RdBu_r"
TRUTH: dict[str, Any] = {"color": "black", "marker": "x", "linestyle": "none", "zorder": 5}


def roomy_layout() -> ConstrainedLayoutEngine:
    """Wide gaps keep a colour bar's label from being read as the next panel's."""
    return ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.06, wspace=0.04)


def axes_or_new(ax: Any, size: tuple[float, float] = (5.4, 4.2), columns: int = 1) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only here, so that a report opens no window

    return pyplot.subplots(ncols=columns, figsize=size, layout=roomy_layout())[1]


def origin_name(camera: Camera) -> str:
    """What a map calls the point x = y = 0."""
    return "camera" if camera.site else "nadir"


def label_of(array: xr.DataArray) -> str:
    return "{long_name} ({units})".format(**array.attrs)


def colouring(values: np.ndarray, part: Part, top: float | None = None) -> dict[str, Any]:
    """A map from 0 for light, or about 0 for residuals, that a few stray values do not stretch."""
    if top is None:
        sizes = np.abs(values[np.isfinite(values)])
        top = float(np.quantile(sizes, 0.998) or sizes.max()) if sizes.size else 0.0
    top = top or 1.0
    if part == "residual":
        return {"cmap": RESIDUAL_MAP, "norm": Normalize(-top, top)}
    return {"cmap": LIGHT_MAP, "norm": Normalize(0, top)}


def add_colour_bar(ax: Axes, picture: ScalarMappable, label: str) -> None:
    # An inset keeps the bar as tall as the picture, whatever its aspect.
    ax.figure.colorbar(picture, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=label)


def draw_pixels(
    ax: Axes,
    corners: Float[np.ndarray, "x y corner 2"],
    values: Float[np.ndarray, "x y"],
    colours: dict[str, Any],
) -> PolyCollection:
    """Fill each pixel's own outline, and leave grey what lies between and what is NaN."""
    pixels = PolyCollection(
        corners.reshape(-1, *corners.shape[2:]),  # type: ignore[arg-type]
        array=values.ravel(),
        linewidths=0,
        antialiased=False,
        rasterized=True,
        **colours,
    )
    ax.add_collection(pixels)
    x, y = corners[..., 0], corners[..., 1]
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect="equal", facecolor=UNSEEN)
    return pixels
