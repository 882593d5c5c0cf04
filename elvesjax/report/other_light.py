"""The light that a fit did not take for the elve's: where it lay, and when."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from elvesjax import decoders
from elvesjax.errors import ElvesError
from elvesjax.instrument.hexagons import outlines
from elvesjax.report.style import BLUE, ORANGE, add_colour_bar, axes_or_new, colouring, draw_pixels


def other_light(source: decoders.Source, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """On two axes: each pixel's peak of the other light, and all pixels' light against time."""
    film = decoders.film(source)
    if film.other_light is None:
        raise ElvesError("this result has no notable other light. Only `flight` allows for it.")
    event, axes = film.event, axes_or_new(ax, (11.5, 4), columns=2)
    where, when = axes
    peaks = np.where(event.valid.any(axis=0), film.other_light.max(axis=0), np.nan)
    pixels = draw_pixels(where, outlines(event.camera), peaks, colouring(peaks, "data"))
    add_colour_bar(where, pixels, f"its peak ({film.unit})")
    where.set(xlabel="focal plane x (mm)", ylabel="focal plane y (mm)", title="Other light")

    cubes = event.excess, film.signal("model"), film.other_light
    recorded, elve, other = (cube.sum(axis=(1, 2), dtype=float) for cube in cubes)
    when.plot(film.times, recorded, ".", color="black", markersize=3, label="recorded")
    when.plot(film.times, elve, color=ORANGE, label="the elve's model")
    when.plot(film.times, other, color=BLUE, label="other light")
    when.plot(film.times, elve + other, color="0.5", linewidth=1, label="both")
    when.set(xlabel="time at the camera, T (µs)", ylabel=f"signal in all pixels ({film.unit})")
    when.set(title="The elve and the other light", xmargin=0)
    when.legend(frameon=False, fontsize="small")
    return axes
