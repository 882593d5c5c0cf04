"""Each ring followed outwards, as a peak in the light of every annulus about the centre.

The pixels of an annulus are added by the time at which their light left the source, T − (r + l)/c.
A later pulse keeps that time at every radius, and an echo from the ground comes ever earlier.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks

from elvesjax.detection.film import Film, Part
from elvesjax.detection.projection import described, rewind, share_of
from elvesjax.errors import UsageError
from elvesjax.physics.geometry import LIGHT_SPEED

WIDTH = 10.0  # km

Curve = Float[np.ndarray, " time"]

_SMOOTHING = 3.0  # µs, or one frame if that is longer
_SIGNIFICANCE = 4.0  # σ, of a peak's height and of its prominence
_FAINTEST = 0.02  # of the annulus's brightest peak, for a prominence
_TAIL = 0.02  # of a peak's height, below which its light is no longer counted
_STRAY, _SLOPE = 4.0, 0.5  # µs, and µs per km, by which a ring's time may change between annuli
_FEWEST = 3  # annuli that make a ring


class Peak(NamedTuple):
    time: float  # µs, at the source
    time_sd: float
    counts: float  # in a pixel of sensitivity 1; NaN where the window cuts the peak
    counts_sd: float


def _peaks(times: Curve, light: Curve, variance: Curve, exposure: Curve) -> list[Peak]:
    """The maxima of the smoothed light S, each with σ = σ(S′)/|S″|, and the light around them."""
    seen = exposure > max(exposure.max() / 2, 0)
    if seen.sum() < 3:
        return []
    part = slice(np.argmax(seen), len(seen) - np.argmax(seen[::-1]))
    step, times, weight = times[1] - times[0], times[part], exposure[part]
    light = np.nan_to_num(share_of(light[part], weight, weight > 0))
    variance = np.nan_to_num(share_of(variance[part], weight**2, weight > 0))
    width = max(_SMOOTHING / step, 1.0)
    smooth, slope = (gaussian_filter1d(light, width, order=order) for order in (0, 1))
    noise = np.sqrt(gaussian_filter1d(variance, width) / (2 * np.sqrt(np.pi) * width))
    least = np.maximum(_SIGNIFICANCE * noise, _FAINTEST * smooth.max())
    tops = find_peaks(smooth, height=least, prominence=least)[0]
    valleys = [a + np.argmin(smooth[a:b]) for a, b in pairwise(tops)]
    peaks = []
    for top, first, end in zip(tops, [0, *valleys], [*valleys, len(light)], strict=False):
        dark = first + np.flatnonzero(smooth[first:end] < _TAIL * smooth[top])
        first, end = dark[dark < top].max(initial=first), dark[dark > top].min(initial=end)
        # A line through the slope, over the top of the peak, since S″ at one point is noisy.
        upper = first + np.flatnonzero(smooth[first:end] > 0.85 * smooth[top])
        upper = np.union1d(upper, [top - 1, top, top + 1])
        curvature, at_top = np.polyfit(upper - top, slope[upper], 1)
        if curvature >= 0:
            continue
        sd = noise[top] / (np.sqrt(2) * width * -curvature)
        counts = light[first:end].sum() if first > 0 and end < len(light) else np.nan
        time = times[top] - step * at_top / curvature
        peaks.append(Peak(time, step * sd, counts, np.sqrt(variance[first:end].sum()) + 0 * counts))
    return peaks


def _linked(annuli: list[list[Peak]], width: float) -> list[dict[int, Peak]]:
    """Give each peak to the ring that was nearest to it in time, one peak to a ring."""
    rings: list[dict[int, Peak]] = []
    for annulus, peaks in enumerate(annuli):
        cost = np.empty((len(rings), len(peaks)))
        for row, ring in enumerate(rings):
            last, before = max(ring), ring[max(ring)]
            reach = _STRAY + _SLOPE * min(annulus - last, 3) * width
            cost[row] = [
                abs(peak.time - before.time) / (reach + 2 * np.hypot(peak.time_sd, before.time_sd))
                for peak in peaks
            ]
            # A ring that was last seen further in gives way to one that was just seen.
            cost[row] = np.where(cost[row] < 1, cost[row] + (annulus - last > 1), 1e3)
        pairs = zip(*linear_sum_assignment(cost), strict=True)
        owners = {column: rings[row] for row, column in pairs if cost[row, column] < 1e3}
        for column, peak in enumerate(peaks):
            if column in owners:
                owners[column][annulus] = peak
            else:
                rings.append({annulus: peak})
    rings = [ring for ring in rings if len(ring) >= _FEWEST]
    return sorted(rings, key=lambda ring: np.median([peak.time for peak in ring.values()]))


def ring_tracks(film: Film, width: float, part: Part) -> xr.Dataset:
    if not 1 <= width <= 1000:
        raise UsageError(f"a ring is followed through annuli of 1 to 1000 km, not {width:g}.")
    camera, live = film.event.camera, film.event.valid.any(axis=0)
    radius = np.linalg.norm(film.footprints.centres - film.ring_centre, axis=-1)
    delays = (film.source_distance + film.footprints.distance) / LIGHT_SPEED
    cubes = film.signal(part), film.variance(), film.event.valid * np.asarray(camera.sensitivity)
    moved = [rewind(cube, delays, camera.frame_length) for cube in cubes]
    masks = [live & (radius // width == number) for number in np.unique(radius[live] // width)]
    annuli = [
        _peaks(moved[0][0], *(cube[:, mask].sum(axis=1, dtype=float) for _, cube in moved))
        for mask in masks
    ]
    rings = _linked(annuli, width)
    table = np.full((len(rings), len(masks), len(Peak._fields)), np.nan)
    for row, ring in zip(table, rings, strict=True):
        row[list(ring)] = list(ring.values())
    time, time_sd, counts, counts_sd = np.moveaxis(table, -1, 0)
    travel = np.array([film.source_distance[mask].mean() for mask in masks]) / LIGHT_SPEED
    gap, gap_sd = np.full((2, *time.shape), np.nan)
    gap[1:], gap_sd[1:] = time[1:] - time[:1], np.hypot(time_sd[1:], time_sd[:1])
    columns = {
        "time": (time + travel, time_sd, "time on the sphere, Tₑ", "µs"),
        "counts": (counts, counts_sd, "light of the ring in a pixel", film.unit),
        "gap": (gap, gap_sd, "time after the first ring", "µs"),
    }
    data = {}
    for name, (values, sd, meaning, unit) in columns.items():
        data[name] = ("ring", "Re"), values, described(meaning, unit)
        data[f"{name}_sd"] = ("ring", "Re"), sd, described(f"σ of the {meaning}", unit)
    coordinates = {
        "ring": np.arange(1, len(rings) + 1),
        "Re": ("Re", [radius[mask].mean() for mask in masks], described("radius, Rₑ", "km")),
        "pixels": ("Re", [mask.sum() for mask in masks]),
    }
    return xr.Dataset(data, coordinates)
