"""Frames as the camera took them, with the real gaps between its pixels."""

from collections.abc import Sequence

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.ndimage import gaussian_filter1d

from elvesjax import decoders
from elvesjax.detection.film import Cube, Film, Part
from elvesjax.detection.projection import share_of
from elvesjax.errors import UsageError
from elvesjax.instrument.hexagons import outlines
from elvesjax.report.style import add_colour_bar, axes_or_new, colouring, draw_pixels

PARTS: tuple[Part, ...] = ("data", "model", "residual")
RESIDUAL_RANGE = 5.0  # σ

_MOST_PICTURES = 100  # in an animation


def pictures(film: Film, part: Part, group: int = 1) -> Cube:
    """The mean of every `group` frames, with residuals in σ, and NaN where masked."""

    def summed(cube: np.ndarray) -> Cube:
        return np.add.reduceat(cube, np.arange(0, len(cube), group), dtype=np.float32)

    count = summed(film.event.valid)
    scale = np.sqrt(summed(film.variance())) if part == "residual" else count
    return share_of(summed(film.signal(part)), scale, scale > 0)


def telling_moment(light: Cube) -> int:
    """The last moment that is near the brightest, since by then the ring has opened."""
    totals = gaussian_filter1d(light.sum(axis=(1, 2), dtype=float), 2)
    return int(np.flatnonzero(totals >= totals.max() - 0.2 * abs(totals.max()))[-1])


def top_of_film(film: Film) -> float:
    """One top of the colour scale for all frames."""
    peaks = film.signal("data" if film.model is None else "model").max(axis=0)
    return float(np.quantile(peaks, 0.97) or peaks.max()) or 1.0


def _index(film: Film, number: int | None) -> int:
    first, end = film.event.frames
    if number is None:
        return telling_moment(film.signal())
    if not first <= number < end:
        raise UsageError(f"frame {number} is not in this event, which has {first} to {end - 1}.")
    return int(number) - first


def _title(film: Film, part: Part, index: int) -> str:
    number = film.event.frames[0] + index
    return f"{part.capitalize()}: frame {number}, T = {film.times[index]:.0f} µs"


def _draw(film: Film, index: int, ax: Axes, part: Part, top: float | None) -> PolyCollection:
    values = pictures(film, part)[index]
    label = f"signal ({film.unit})"
    if part == "residual":
        top, label = top or RESIDUAL_RANGE, "data − model (σ)"
    pixels = draw_pixels(ax, outlines(film.event.camera), values, colouring(values, part, top))
    add_colour_bar(ax, pixels, label)
    ax.set(xlabel="focal plane x (mm)", ylabel="focal plane y (mm)")
    ax.set_title(_title(film, part, index))
    return pixels


def frame(
    source: decoders.Source,
    number: int | None = None,
    *,
    ax: Axes | None = None,
    part: Part = "data",
    top: float | None = None,
) -> Axes:
    """One frame less its background: a bright one, or that `number` in the recording.

    Gaps and masked pixels are grey. `top` is the end of the colour scale.
    """
    film = decoders.film(source)
    index, axes = _index(film, number), axes_or_new(ax)
    _draw(film, index, axes, part, top)
    return axes


def comparison(
    source: decoders.Source, number: int | None = None, *, ax: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """A frame beside its model, on one colour scale, and the residual. `ax` is three axes."""
    film = decoders.film(source)
    index = _index(film, number)
    top = colouring(pictures(film, "model")[index] * 1.3, "model")["norm"].vmax
    axes = axes_or_new(ax, (13, 3.7), columns=3)
    for each, part in zip(axes, PARTS, strict=True):
        _draw(film, index, each, part, None if part == "residual" else top)
    return axes


def animation(
    source: decoders.Source, *, ax: Axes | None = None, part: Part = "data"
) -> FuncAnimation:
    """The event as a film on one colour scale. Keep it with `.save("elve.gif")`.

    In a long event, each picture is the mean of a few frames.
    """
    film, axes = decoders.film(source), axes_or_new(ax)
    group = -(-len(film.times) // _MOST_PICTURES)
    cube = pictures(film, part, group)
    pixels = _draw(film, 0, axes, part, None if part == "residual" else top_of_film(film))
    figure = axes.get_figure(root=True)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # so that the picture stands still as its title changes

    def show(step: int) -> tuple[PolyCollection]:
        pixels.set_array(cube[step].ravel())
        axes.set_title(_title(film, part, step * group))
        return (pixels,)

    return FuncAnimation(figure, show, len(cube), interval=100)
