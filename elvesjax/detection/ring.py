"""Find an elve's ring whatever the current: stack the pixels' light curves until they agree."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.detection.curves import (
    LAGS,
    NOMINAL_LAYER,
    Aligned,
    Curves,
    align,
    binned_curves,
    coarsened,
    pixel_geometry,
    spread,
)
from elvesjax.detection.pixel_pulses import PixelPulses, pixel_pulses
from elvesjax.detection.slant_ring import LAYER, SOURCE_HEIGHT, SlantFit, fit_slant
from elvesjax.detection.steering import NOMINAL_HEIGHT, best_candidate
from elvesjax.errors import NoElveError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.view import is_slanted
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED, z_at_altitude
from elvesjax.recording.event import Event

_SMOOTHING = (4.0, 3.0, 2.0, 1.5, 1.2, 1.2)  # of the stacked waveform at each step, in bins
_HEIGHT_SD, _LAYER_SD = 6.0, 3.0  # km; they hold what a far ring does not tell
_POOLED_SIDE = 24  # pixels; finer ones cost time and add little, as the optics blur them
_LEADING_SHARE = 0.3
_FARTHEST = 900.0  # km
_TINY = 1e-20


class Ring(NamedTuple):
    """A rough geometry, good to a few km.

    `height` is he − h0. `t0` is when the bright part of the pulse, not the current's peak, left
    the source. `significance` is that of the stacked light, in σ; noise alone gives a few.
    """

    x0: float
    y0: float
    height: float
    t0: float
    significance: float
    he: float = NOMINAL_LAYER

    @property
    def h0(self) -> float:
        return self.he - self.height


class Paths(NamedTuple):
    """The light's way from a ring's source to each pixel."""

    direction: Float[np.ndarray, "3 pixel"]
    distance: Float[np.ndarray, " pixel"]  # from the source to the layer
    time: Float[np.ndarray, " pixel"]  # of the ring's passage in the camera


class Stack(NamedTuple):
    """The waveform that all pixels share, with a peak of 1, and each pixel's match to it."""

    waveform: Float[np.ndarray, " lag"]
    amplitude: Float[np.ndarray, " pixel"]  # smoothed over neighbours
    match: Float[np.ndarray, "2 pixel"]  # of the signal with the waveform and its slope
    overlap: Float[np.ndarray, "3 pixel"]  # waveform², waveform × slope, slope²


def paths(ring: Ring, curves: Curves) -> Paths:
    points = curves.pixels.at(ring.he)
    z0 = z_at_altitude(ring.x0, ring.y0, ring.h0)
    ray = points[:3] - np.array([[ring.x0], [ring.y0], [z0]], np.float32)
    distance = np.sqrt((ray**2).sum(0))
    return Paths(ray / distance, distance, ring.t0 + (distance + points[3]) / LIGHT_SPEED)


@lru_cache(maxsize=32)
def _smoother(size: int, sigma: float) -> Float[np.ndarray, "size size"]:
    kernel = np.exp(-0.5 * (np.subtract.outer(np.arange(size), np.arange(size)) / sigma) ** 2)
    return (np.where(kernel > 1e-6, kernel, 0) / kernel.sum(1).max()).astype(np.float32)


def _smooth_map(values: Float[np.ndarray, " pixel"], shape: tuple[int, ...]) -> np.ndarray:
    along_x, along_y = (_smoother(size, max(size / 24, 1.0)) for size in shape)
    return (along_x @ values.reshape(shape) @ along_y).ravel()


def stack(
    aligned: Aligned,
    amplitude: Float[np.ndarray, " pixel"],
    shape: tuple[int, ...],
    smoothing: float,
) -> Stack:
    """Estimate the waveform from the pixels' amplitudes, then the amplitudes from the waveform."""
    shares = np.stack([1 - aligned.fraction, aligned.fraction])
    sums, weights = (shares * amplitude) @ aligned.signal, (shares * amplitude**2) @ aligned.weight
    signal, weight = sums[0, :-1] + sums[1, 1:], weights[0, :-1] + weights[1, 1:]
    waveform = _smoother(len(LAGS), smoothing) @ (signal / (weight + 0.02 * weight.max() + _TINY))
    waveform /= np.abs(waveform).max() + _TINY
    slope = np.gradient(waveform)

    def per_pixel(bins: np.ndarray, *shapes: np.ndarray) -> Float[np.ndarray, "shape pixel"]:
        both = np.zeros((2, len(shapes), len(LAGS) + 1), np.float32)
        both[0, :, :-1] = both[1, :, 1:] = shapes
        products = (both.reshape(-1, len(LAGS) + 1) @ bins.T).reshape(2, len(shapes), -1)
        return shares[0] * products[0] + shares[1] * products[1]

    match = per_pixel(aligned.signal, waveform, slope)
    overlap = per_pixel(aligned.weight, waveform**2, waveform * slope, slope**2)
    exposure = _smooth_map(overlap[0], shape)
    amplitude = _smooth_map(match[0], shape) / (exposure + 0.05 * exposure.max() + _TINY)
    return Stack(waveform, np.maximum(amplitude, 0), match, overlap)


def _leading_lag(waveform: Float[np.ndarray, " lag"]) -> float:
    """A point on the waveform that does not jump when its brightest ring changes."""
    energy = np.cumsum(np.maximum(waveform - 0.1, 0) ** 2 + 1e-9)
    return float(np.interp(_LEADING_SHARE * energy[-1], energy, LAGS + 0.5))


def _first_guess(curves: Curves) -> tuple[Ring, Float[np.ndarray, " pixel"]]:
    x0, y0, amplitude = best_candidate(curves)
    ring = Ring(x0, y0, NOMINAL_HEIGHT, 0.0, 0.0)
    shift = np.round(paths(ring, curves).time / curves.bin_length).astype(int)
    # Sum pixels of equal delay first, then slide those few rows against each other.
    rows = np.zeros((np.ptp(shift) + 1, len(shift)), np.float32)
    rows[shift.max() - shift, np.arange(len(shift))] = amplitude
    rows = rows @ curves.signal
    lag = np.add.outer(np.arange(rows.shape[0]), np.arange(rows.shape[1]))
    total = np.convolve(np.bincount(lag.ravel(), rows.ravel()), np.hanning(13), "same")
    t0 = curves.times[0] + (np.argmax(total) - shift.max()) * curves.bin_length
    return ring._replace(t0=float(t0)), amplitude


def _improved(ring: Ring, curves: Curves, way: Paths, stacked: Stack) -> Ring:
    """One Gauss–Newton step in x0, y0, height, he and t0."""
    x, y, z = way.direction
    climb = curves.pixels.per_km
    lean_x, lean_y = ring.x0 / EARTH_RADIUS, ring.y0 / EARTH_RADIUS
    per_layer_km = (way.direction * climb[:3]).sum(0) + climb[3] - z
    slopes = np.stack([z * lean_x - x, z * lean_y - y, z, per_layer_km, np.ones_like(x)])
    slopes = slopes.astype(float) / (LIGHT_SPEED * curves.bin_length)

    amplitude = stacked.amplitude.astype(float)
    information = (slopes * (amplitude**2 * stacked.overlap[2])) @ slopes.T
    pull = -slopes @ (amplitude * (stacked.match[1] - amplitude * stacked.overlap[1]))
    # A shared waveform is only roughly true, so a bright ring counts for no more than a fair one.
    trust = min(1.0, 30 / (information[4, 4] + _TINY))
    stiffness = np.array([400.0, 400.0, _HEIGHT_SD, _LAYER_SD, 1e3]) ** -2
    strain = np.array([0, 0, ring.height - NOMINAL_HEIGHT, ring.he - NOMINAL_LAYER, 0])
    step = np.linalg.solve(
        trust * information + np.diag(stiffness), trust * pull - stiffness * strain
    )
    step /= max(1.0, np.hypot(*step[:2]) / (20 + 0.25 * np.hypot(ring.x0, ring.y0)))

    x0, y0 = ring.x0 + step[0], ring.y0 + step[1]
    inward = min(1.0, _FARTHEST / max(np.hypot(x0, y0), 1.0))
    moved = ring._replace(
        x0=float(x0 * inward),
        y0=float(y0 * inward),
        height=float(np.clip(ring.height + step[2], 40, 130)),
        he=float(np.clip(ring.he + step[3], 70, 110)),
    )
    # Keep the passage through the lit pixels in place, then centre the waveform.
    lit = amplitude**2 * stacked.overlap[0] + _TINY
    drift = np.average(paths(moved, curves).time - way.time, weights=lit)
    return moved._replace(
        t0=ring.t0 - float(drift) + _leading_lag(stacked.waveform) * curves.bin_length
    )


def fit_ring(curves: Curves) -> tuple[Ring, Float[np.ndarray, " pixel"]]:
    """The ring in these light curves, and its brightness in each pixel."""
    fine_shape, curves = curves.shape, coarsened(curves, _POOLED_SIDE)
    ring, amplitude = _first_guess(curves)
    for smoothing in _SMOOTHING:
        way = paths(ring, curves)
        stacked = stack(align(curves, way.time), amplitude, curves.shape, smoothing)
        ring, amplitude = _improved(ring, curves, way, stacked), stacked.amplitude
    significance = amplitude @ stacked.match[0] / np.sqrt(amplitude**2 @ stacked.overlap[0] + _TINY)
    return ring._replace(significance=float(significance)), spread(
        amplitude, curves.shape, fine_shape
    )


def slant_ring(fit: SlantFit, pulses: PixelPulses) -> Ring:
    """The ring of a fit to the times of `pulses`."""
    significance = float(np.linalg.norm(pulses.significance[fit.on_ring]))
    return Ring(fit.x0, fit.y0, LAYER - SOURCE_HEIGHT, fit.t0, significance, LAYER)


def arrival_times(ring: Ring, camera: Camera) -> Float[np.ndarray, "x y"]:
    """When the ring passes each pixel's centre, in µs from the start of the first frame."""
    x, y, z, distance = pixel_geometry(camera).at(ring.he).astype(float)
    z0 = z_at_altitude(ring.x0, ring.y0, ring.h0)
    ray = np.sqrt((x - ring.x0) ** 2 + (y - ring.y0) ** 2 + (z - z0) ** 2)
    return (ring.t0 + (ray + distance) / LIGHT_SPEED).reshape(camera.shape)


def find_ring(event: Event) -> Ring:
    """The ring that best explains an event's light, whether or not it is an elve."""
    if not is_slanted(event.camera):
        return fit_ring(binned_curves(event))[0]
    pulses = pixel_pulses(event)
    if (fit := fit_slant(pulses, event.camera)) is None:
        raise NoElveError("too few pixels light up to show a ring.")
    return slant_ring(fit, pulses)
