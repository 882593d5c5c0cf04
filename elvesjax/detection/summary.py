"""An event of any length, boiled down to a fixed size in its own ring's frame.

Each pixel is shifted by the ring's delay and summed into cells of radius and azimuth that span
what is visible. A cell carries its exposure and its mean geometry along, so gaps, dead pixels and
the window's ends need no special care. "Along" points from the visible part towards the centre,
which makes the summary the same however the event is turned about nadir.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csc_array

from elvesjax.detection.curves import LAGS, Aligned, Curves, align, binned_curves
from elvesjax.detection.ring import Paths, Ring, Stack, fit_ring, paths, stack
from elvesjax.physics.geometry import EARTH_RADIUS
from elvesjax.recording.event import Event

RADII, AZIMUTHS = 8, 6
# The lags that each time bin sums: single ones where the pulse is, more in its wings.
BIN_SIZES = np.array([4, 4, 4, 2, 2] + [1] * 32 + [2] * 8 + [4] * 3)
BIN_LAGS = LAGS[0] + np.cumsum(BIN_SIZES) - (BIN_SIZES + 1) / 2

_REBIN = (np.repeat(np.eye(len(BIN_SIZES)), BIN_SIZES, axis=0) / BIN_SIZES).astype(np.float32)
_TINY = 1e-20


class Cells(NamedTuple):
    """Means over each cell's pixels. `along`, `across` and `up` are the ray from the source."""

    log_noise: Float[np.ndarray, "*event radius azimuth"]  # of the profile in one lag
    log_gain: Float[np.ndarray, "*event radius azimuth"]  # from the profile to counts
    along: Float[np.ndarray, "*event radius azimuth"]
    across: Float[np.ndarray, "*event radius azimuth"]
    up: Float[np.ndarray, "*event radius azimuth"]
    along_along: Float[np.ndarray, "*event radius azimuth"]
    along_across: Float[np.ndarray, "*event radius azimuth"]
    along_up: Float[np.ndarray, "*event radius azimuth"]
    across_up: Float[np.ndarray, "*event radius azimuth"]
    up_up: Float[np.ndarray, "*event radius azimuth"]
    radius: Float[np.ndarray, "*event radius azimuth"]  # in 100 km
    view_along: Float[np.ndarray, "*event radius azimuth"]  # the sight line's slant
    view_across: Float[np.ndarray, "*event radius azimuth"]
    steepness: Float[np.ndarray, "*event radius azimuth"]  # of the delay; it sets the blur in time


class Frame(NamedTuple):
    """The ring and its surroundings, from which the network's answers are measured."""

    x0: Float[np.ndarray, "*event"]
    y0: Float[np.ndarray, "*event"]
    height: Float[np.ndarray, "*event"]
    he: Float[np.ndarray, "*event"]
    angle: Float[np.ndarray, "*event"]  # of "along" from x, in radians
    orbit: Float[np.ndarray, "*event"]
    anchor_x: Float[np.ndarray, "*event"]  # the middle of the light, on the layer
    anchor_y: Float[np.ndarray, "*event"]
    t0: Float[np.ndarray, "*event"]
    brightness: Float[np.ndarray, "*event"]  # in counts, at the brightest place
    noise: Float[np.ndarray, "*event"]
    variance_per_signal: Float[np.ndarray, "*event"]
    background_error: Float[np.ndarray, "*event"]
    gain_scatter: Float[np.ndarray, "*event"]  # between neighbouring pixels, squared


class Summary(NamedTuple):
    """`profile` is each cell's light curve over the geometric factor, times its `exposure`."""

    profile: Float[np.ndarray, "*event radius azimuth bin"]
    exposure: Float[np.ndarray, "*event radius azimuth bin"]  # 1 at the cell's best-seen lag
    cells: Cells
    frame: Frame


def mirrored(summary: Summary) -> Summary:
    """The summary of the same event with y reversed."""
    cells = Cells(*(values[..., ::-1] for values in summary.cells))
    odd = ("across", "along_across", "across_up", "view_across")
    frame = summary.frame
    return Summary(
        summary.profile[..., ::-1, :],
        summary.exposure[..., ::-1, :],
        cells._replace(**{name: -getattr(cells, name) for name in odd}),
        frame._replace(y0=-frame.y0, angle=-frame.angle, anchor_y=-frame.anchor_y),
    )


def _cell_numbers(
    radius: Float[np.ndarray, " pixel"], azimuth: Float[np.ndarray, " pixel"], seen: np.ndarray
) -> Int[np.ndarray, " pixel"]:
    def bins(values: np.ndarray, low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
        return np.clip((values - low) / (high - low + 1e-6) * count, 0, count - 1).astype(int)

    shell = bins(radius, radius[seen].min(), radius[seen].max(), RADII)
    low, high = np.full(RADII, np.pi, np.float32), np.full(RADII, -np.pi, np.float32)
    np.minimum.at(low, shell[seen], azimuth[seen])
    np.maximum.at(high, shell[seen], azimuth[seen])
    return shell * AZIMUTHS + bins(azimuth, low[shell], high[shell], AZIMUTHS)


def _cell_sums(
    cell: Int[np.ndarray, " pixel"],
    weights: Float[np.ndarray, " pixel"],
    values: Float[np.ndarray, "pixel column"],
) -> Float[np.ndarray, "cell column"]:
    columns = np.arange(len(cell) + 1)
    return csc_array((weights, cell, columns), (RADII * AZIMUTHS, len(cell))) @ values


def _shifted_sums(
    cell: Int[np.ndarray, " pixel"], weights: np.ndarray, aligned: Aligned, bins: np.ndarray
) -> Float[np.ndarray, "cell bin"]:
    early = _cell_sums(cell, weights * (1 - aligned.fraction), bins)
    late = _cell_sums(cell, weights * aligned.fraction, bins)
    return (early[:, :-1] + late[:, 1:]) @ _REBIN


def _gain_scatter(stacked: Stack, shape: tuple[int, ...], event: Event) -> float:
    """The relative variance of the pixels' gains, from what no smooth image can explain."""

    def corners(values: Float[np.ndarray, " pixel"]) -> Float[np.ndarray, "4 x y"]:
        image = values.reshape(shape)
        return np.stack([image[:-1, :-1], image[1:, 1:], image[1:, :-1], image[:-1, 1:]])

    overlap = stacked.overlap[0].astype(float)
    overlap += 1e-4 * overlap.max() + _TINY
    shot = 0.7 * event.variance_per_signal * stacked.amplitude / np.mean(event.noise**2)
    own = corners(stacked.match[0] / overlap)
    twist = own[0] + own[1] - own[2] - own[3]
    noise, light = corners((1 + shot) / overlap).sum(0), corners(stacked.amplitude**2).sum(0)
    weight = light / (noise + 0.01 * light) ** 2
    return float(np.sum(weight * (twist**2 - noise)) / (np.sum(weight * light) + _TINY))


def _geometric_factor(curves: Curves, way: Paths, he: float) -> Float[np.ndarray, " pixel"]:
    """What a pixel would see of a source that shone equally in all directions."""
    x, y, z = curves.pixels.at(he)[:3]
    upward = (way.direction * np.stack([x, y, z + EARTH_RADIUS])).sum(0) / EARTH_RADIUS
    factor = curves.pixels.acceptance * np.maximum(upward, 0.01) / way.distance**2
    return factor / factor.max()


def summarise(event: Event) -> Summary:
    """Find the event's ring, and summarise the event about it."""
    curves = binned_curves(event)
    ring, amplitude = fit_ring(curves)
    return _summary(event, curves, ring, amplitude)


def _summary(
    event: Event, curves: Curves, ring: Ring, amplitude: Float[np.ndarray, " pixel"]
) -> Summary:
    way = paths(ring, curves)
    aligned = align(curves, way.time)
    stacked = stack(aligned, amplitude, curves.shape, smoothing=1.0)
    factor = _geometric_factor(curves, way, ring.he)
    seen = stacked.overlap[0] >= 0.03 * stacked.overlap[0].max()
    weight = factor**2 * stacked.overlap[0] * seen + np.float32(_TINY)

    x, y, _, camera_distance = curves.pixels.at(ring.he)
    place, centre = x + 1j * y, complex(ring.x0, ring.y0)
    angle = float(np.angle(1.2 * centre - place[seen].mean()))
    turn = complex(np.exp(-1j * angle))
    inward = (centre - place) * turn
    cell = _cell_numbers(np.abs(inward), np.angle(inward), seen)

    signal = _shifted_sums(cell, factor * seen, aligned, aligned.signal)
    exposure = _shifted_sums(cell, factor**2 * seen, aligned, aligned.weight)
    best = exposure.max(1, keepdims=True) + 1e-6 * exposure.max() + _TINY
    light = weight * (stacked.amplitude / factor) ** 2 + np.float32(_TINY)
    scale = np.sqrt(light.sum() / weight.sum())

    ray, up = (way.direction[0] + 1j * way.direction[1]) * turn, way.direction[2]
    along, across, view = ray.real, ray.imag, place * turn / camera_distance
    geometry = [np.log(factor * scale), along, across, up, along**2, along * across, along * up]
    geometry += [across * up, up**2, np.abs(inward) / 100, view.real, view.imag, np.abs(ray + view)]
    sums = _cell_sums(cell, weight, np.stack([np.ones_like(up), *geometry], axis=1))
    means = sums[:, 1:] / (sums[:, :1] + _TINY)
    cells = np.column_stack([-np.log(scale * np.sqrt(best)), means])

    anchor = np.average(place, weights=light)
    live = event.valid.any(0)
    frame = Frame(
        *np.array(
            [
                *(ring.x0, ring.y0, ring.height, ring.he, angle, event.camera.orbit),
                *(anchor.real, anchor.imag, ring.t0, stacked.amplitude.max()),
                *(event.noise[live].mean(), event.variance_per_signal),
                *(event.background_error[live].mean(), _gain_scatter(stacked, curves.shape, event)),
            ],
            np.float32,
        )
    )
    # Half precision is what a bank stores, so a recording is rounded in the same way.
    profile, exposure, cells = (
        np.clip(each, -1e3, 1e3).astype(np.float16).reshape(RADII, AZIMUTHS, -1)
        for each in (signal / (best * scale), exposure / best, cells)
    )
    return Summary(profile, exposure, Cells(*np.moveaxis(cells, -1, 0)), frame)
