"""Light against time: in single pixels, along the whole ring, and at the source."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from elvesjax import decoders
from elvesjax.detection.film import Film
from elvesjax.detection.projection import ring_sum
from elvesjax.errors import ElvesError
from elvesjax.report.style import BLUE, COLOURS, ORANGE, axes_or_new, label_of
from elvesjax.results.result import Result

_SIZE = (6.4, 3.8)


def _telling_pixels(film: Film) -> list[tuple[int, int]]:
    """The brightest pixel in each third of the ring's way across the lit part of the view."""
    light = gaussian_filter(film.signal(), (2, 1, 1)).max(axis=0)
    lit = np.flatnonzero(film.event.valid.any(axis=0) & (light >= np.quantile(light, 0.6)))
    outwards = lit[np.argsort(film.source_distance.ravel()[lit])]
    # Only the near part of each third, or two neighbours on a border might be chosen.
    groups = (group for group in np.array_split(outwards, 6)[::2] if group.size)
    return [divmod(int(group[light.ravel()[group].argmax()]), light.shape[1]) for group in groups]


def light_curves(
    source: decoders.Source,
    pixels: Sequence[tuple[int, int]] | None = None,
    *,
    ax: Axes | None = None,
    corrected: bool = True,
) -> Axes:
    """The signal in `pixels`, given as (x, y), or in three bright ones. A result adds its model."""
    film = decoders.film(source)
    pixels = _telling_pixels(film) if pixels is None else pixels
    data, axes = decoders.light_curves(film, pixels, corrected=corrected), axes_or_new(ax, _SIZE)
    times, fitted = data["T"], film.model is not None
    model = decoders.light_curves(film, pixels, part="model", corrected=corrected) if fitted else []
    for curve, (x, y), colour in zip(data, pixels, cycle(COLOURS), strict=False):
        label = f"pixel ({x}, {y})"
        axes.step(times, curve, where="mid", color=colour, linewidth=0.9, label=label)
    for curve, colour in zip(model, cycle(COLOURS), strict=False):
        axes.plot(times, curve, color=colour, linewidth=2)
    axes.set(xlabel=label_of(times), ylabel=label_of(data), xmargin=0)
    axes.set_title("Light curves: data (steps) and model" if fitted else "Light curves")
    axes.legend(frameon=False)
    return axes


def ring_profile(source: decoders.Source, *, ax: Axes | None = None) -> Axes:
    """All pixels summed by when the pulse left the source. A wrong current shows best here."""
    film, axes = decoders.film(source), axes_or_new(ax, _SIZE)
    times, data = ring_sum(film, film.signal())
    error = np.sqrt(ring_sum(film, film.variance())[1])
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.errorbar(times, data, error, fmt=".", color="black", ms=3, elinewidth=0.7, label="data")
    if film.model is not None:
        model = ring_sum(film, film.signal("model"))[1]
        axes.plot(times, model, color=ORANGE, label="model")
        axes.plot(times, data - model, color=BLUE, linewidth=1, label="data − model")
    lit = times[data > np.maximum(0.02 * data.max(), 4 * error)]
    if lit.size:
        axes.set_xlim(max(lit[0] - 40, times[0]), min(lit[-1] + 40, times[-1]))
    axes.set(xlabel="time at the source (µs)", ylabel=f"signal in all pixels ({film.unit})")
    axes.locator_params(axis="x", nbins=6)
    axes.set_title("The ring's light curve")
    axes.legend(frameon=False)
    return axes


def waveform(result: Result, *, ax: Axes | None = None) -> Axes:
    """The source power that the free current recovered, with its 95% band and its pulses."""
    if result.waveform is None:
        raise ElvesError('this result has no waveform. Reconstruct with current="free".')
    (times, power, pulses), axes = result.waveform, axes_or_new(ax, _SIZE)
    low, median, high = np.quantile(power, [0.025, 0.5, 0.975], axis=0)
    axes.fill_between(times, low, high, color=BLUE, alpha=0.3, linewidth=0, label="95% band")
    axes.plot(times, median, color=BLUE, label="median")
    if pulses:
        moments, errors = [pulse.time for pulse in pulses], [pulse.time_sd for pulse in pulses]
        top, label = np.full(len(pulses), 1.06 * high.max()), "the current's peaks"
        axes.vlines(moments, 0, top, color=ORANGE, linestyle=":", linewidth=1)
        axes.errorbar(moments, top, xerr=errors, fmt="v", color=ORANGE, label=label)
    axes.set(xlabel="time after t0 (µs)", ylabel="source power (dI/dt)², relative", xmargin=0)
    axes.set_ylim(0, 1.3 * high.max())
    axes.set_title("The recovered waveform")
    axes.legend(frameon=False, loc="upper center", ncols=3)
    return axes
