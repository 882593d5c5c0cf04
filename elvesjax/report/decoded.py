"""Pictures of the projection and of the two polar histograms."""

import xarray as xr
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter1d

from elvesjax import decoders
from elvesjax.detection.film import Film, Part
from elvesjax.errors import UsageError
from elvesjax.report.frames import telling_moment
from elvesjax.report.style import (
    UNSEEN,
    add_colour_bar,
    axes_or_new,
    colouring,
    draw_pixels,
    label_of,
)

_MARGIN = 25.0  # µs


def projection(
    source: decoders.Source,
    time: float | None = None,
    *,
    ax: Axes | None = None,
    part: Part = "data",
    corrected: bool = True,
    top: float | None = None,
) -> Axes:
    """The elve sphere at Te = `time` µs, or at a bright moment. A cross marks the centre."""
    film = decoders.film(source)
    light = decoders.projection(film, part=part, corrected=corrected)
    times, step = light.Te.values, film.event.camera.frame_length
    if time is None:
        time = times[telling_moment(decoders.projection(film, corrected=False).values)]
    if not times[0] - step <= time <= times[-1] + step:
        raise UsageError(f"Te runs from {times[0]:.0f} to {times[-1]:.0f} µs, not to {time:g}.")
    moment, axes = light.sel(Te=time, method="nearest"), axes_or_new(ax)
    colours = colouring(moment.values, part, top)
    pixels = draw_pixels(axes, film.footprints.outlines[..., :2], moment.values, colours)
    add_colour_bar(axes, pixels, label_of(light))
    axes.plot(*film.ring_centre[:2], "+", color="#56b4e9", markersize=9, markeredgewidth=1.5)
    axes.set(xlabel=label_of(light.Xe), ylabel=label_of(light.Ye))
    axes.set_title(f"{part.capitalize()}: Tₑ = {float(moment.Te):.0f} µs".replace("-", "−"))
    return axes


def azimuth_histogram(
    source: decoders.Source,
    *,
    ax: Axes | None = None,
    part: Part = "data",
    corrected: bool = True,
    top: float | None = None,
) -> Axes:
    """The Φe–Te histogram. A tilted dipole is dim in the direction in which it leans."""
    film = decoders.film(source)
    light = decoders.azimuth_histogram(film, part=part, corrected=corrected)
    axes = _draw(film, light, ax, part, corrected, top)
    axes.set_yticks(range(0, 361, 60))
    return axes


def radius_histogram(
    source: decoders.Source,
    *,
    ax: Axes | None = None,
    part: Part = "data",
    corrected: bool = True,
    top: float | None = None,
) -> Axes:
    """The Re–Te histogram. Each ring is a hyperbola in it."""
    film = decoders.film(source)
    light = decoders.radius_histogram(film, part=part, corrected=corrected)
    return _draw(film, light, ax, part, corrected, top)


def _lit_times(film: Film) -> tuple[float, float]:
    """The span of Te that holds the light, with a margin."""
    light = decoders.projection(film, corrected=False)
    times = light.Te.values
    totals = gaussian_filter1d(light.values.sum(axis=(1, 2), dtype=float), 3)
    lit = times[totals >= min(0.05 * totals.max(), totals.max())]
    return max(lit[0] - _MARGIN, times[0]), min(lit[-1] + _MARGIN, times[-1])


def _draw(
    film: Film, light: xr.DataArray, ax: Axes | None, part: Part, corrected: bool, top: float | None
) -> Axes:
    axes = axes_or_new(ax)
    time, across = (light[name] for name in light.dims)
    colours = colouring(light.values, part, top)
    mesh = axes.pcolormesh(time, across, light.values.T, rasterized=True, **colours)
    add_colour_bar(axes, mesh, label_of(light))
    axes.set(
        xlim=_lit_times(film), xlabel=label_of(time), ylabel=label_of(across), facecolor=UNSEEN
    )
    axes.locator_params(axis="x", nbins=5)
    axes.set_title(f"{part.capitalize()}: {'corrected for exposure' if corrected else 'raw'}")
    return axes
