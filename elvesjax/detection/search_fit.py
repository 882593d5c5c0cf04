"""Two descriptions of an event's light: a ring that spreads, and a glow that stays in place.

Both are a brightness map times one light curve. The ring's curve reaches each place with its own
delay. Neither needs a current shape, and together they take a few milliseconds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from elvesjax.detection.ring import Paths
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import bin_frames, pool, sum_in_time
from elvesjax.recording.trigger import cell_size

# The fall in χ² that the dipole's fit reaches on the noise of 128 frames, give or take 13.
CHANCE = 60.0
_STEPS = 30

Cells = Float[np.ndarray, "bin cell_x cell_y"]


class Coarse(NamedTuple):
    """An event summed into cells of `cell` × `cell` pixels and bins of `size` frames."""

    excess: Cells
    variance: Cells  # of the sky alone
    exposure: Cells  # the share that is valid, times its sensitivity
    weight: Cells
    pixels: tuple[int, ...]
    cell: int
    size: int
    bin_length: float  # µs


class Fit(NamedTuple):
    gain: float  # the fall in χ², against no light
    model: Cells
    brightness: Float[np.ndarray, "cell_x cell_y"]
    curve: Float[np.ndarray, " time"]


def coarsen(event: Event) -> Coarse:
    cell, size = cell_size(event), max(1, round(5 / event.camera.frame_length))
    excess = pool(bin_frames(event.excess, size), cell)
    frames = bin_frames(event.valid, size)
    variance = pool(frames * event.noise**2, cell)
    exposure = pool(frames * np.asarray(event.camera.sensitivity, np.float32), cell)
    # Bright light brings its own noise, and without it a few bright cells would decide all.
    around = sum_in_time(pool(excess, 1, 1), 1, 1)
    shot_noise = event.variance_per_signal
    if event.noise_gain is None:
        around /= 27
    else:
        around *= exposure / (sum_in_time(pool(exposure, 1, 1), 1, 1) + 1e-6)
        shot_noise = pool(np.asarray(event.shot_noise), cell) / cell**2
    total = variance + shot_noise * np.maximum(around - np.sqrt(variance) / 2, 0)
    variance, total = variance * event.correlation_time, total * event.correlation_time
    weight = np.divide(1, total, out=np.zeros_like(total), where=variance > 0)
    bin_length = size * event.camera.frame_length
    exposure /= size * cell**2
    return Coarse(excess, variance, exposure, weight, event.camera.shape, cell, size, bin_length)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return (np.maximum(top, 0) / (bottom + 1e-3 * bottom.max() + 1e-30)).astype(np.float32)


def _in_cells(coarse: Coarse, maps: Float[np.ndarray, "map pixel"]) -> Float[np.ndarray, "map x y"]:
    images = maps.reshape(-1, *coarse.pixels)
    return pool(images, coarse.cell) / pool(np.ones_like(images[0]), coarse.cell)


def _phases(coarse: Coarse, ring: Paths | None) -> Int[np.ndarray, "bin cell_x cell_y"]:
    """Which point of the light curve each bin of each cell sees."""
    bins, *shape = coarse.excess.shape
    delay = np.zeros(shape) if ring is None else _in_cells(coarse, ring.time)[0]
    lags = np.rint((delay.max() - delay) / coarse.bin_length).astype(int)
    return np.arange(bins)[:, None, None] + lags


def _curve(
    coarse: Coarse, phases: Int[np.ndarray, "..."], amplitude: Cells, weight: Cells
) -> Float[np.ndarray, " time"]:
    weighted = amplitude * weight
    top, bottom = (
        np.convolve(np.bincount(phases.ravel(), (weighted * cube).ravel()), [1, 2, 1])[1:-1]
        for cube in (coarse.excess, amplitude)
    )
    return _ratio(top, bottom)


def _finished(coarse: Coarse, model: Cells, brightness: np.ndarray, curve: np.ndarray) -> Fit:
    gain = float(np.sum(coarse.weight * model * (2 * coarse.excess - model)))
    return Fit(gain, model, brightness, curve)


def fit_free(coarse: Coarse, ring: Paths | None, *, smooth: bool = True) -> Fit:
    """Fit any map, `smooth` over three cells. Without a `ring` the light stays in place."""
    phases, weight = _phases(coarse, ring), coarse.weight

    def best_map(shape: Cells, margin: int = 1) -> Float[np.ndarray, "cell_x cell_y"]:
        sums = ((weight * shape * cube).sum(axis=0) for cube in (coarse.excess, shape))
        return _ratio(*(pool(each, 1, margin) for each in sums))

    brightness = best_map(coarse.exposure)
    brightness += 0.3 * brightness.max() * (ring is not None)
    for margin in (1, 1) if smooth else (1, 0, 0):
        curve = _curve(coarse, phases, brightness * coarse.exposure, weight)
        shape = curve[phases] * coarse.exposure
        brightness = best_map(shape, margin)
    return _finished(coarse, brightness * shape, brightness, curve)


def fit_in_place(coarse: Coarse) -> Fit:
    """Fit a sharp map and a curve to convergence, by alternating least squares.

    Where a flash saturates, the mask eats outwards and leaves a spreading annulus. The map then
    spans decades, and the few damped steps of `fit_free` fall short of it.
    """
    weighted = coarse.weight * coarse.exposure
    top, bottom = weighted * coarse.excess, weighted * coarse.exposure
    curve = fit_free(coarse, None, smooth=False).curve + 1e-6
    for _ in range(_STEPS):
        curve = curve / (curve.max() + 1e-30)
        known = np.tensordot(curve**2, bottom, 1)
        brightness = np.maximum(np.tensordot(curve, top, 1), 0) / (known + 1e-9)
        known = np.tensordot(bottom, brightness**2, 2)
        curve = np.maximum(np.tensordot(top, brightness, 2), 0) / (known + 1e-9)
    model = curve[:, None, None] * brightness * coarse.exposure
    return _finished(coarse, model, brightness, curve)


def fit_dipole(coarse: Coarse, ring: Paths) -> Fit:
    """Fit the map of some dipole, which has no room for a spot, and disregard what stands out."""
    x, y, z = ring.direction
    # sin²χ is a quadratic form in the direction, whatever the dipole's axis.
    terms = np.stack([x * x, y * y, z * z, x * y, x * z, y * z]) / ring.distance**3
    terms = _in_cells(coarse, terms * ring.distance.min() ** 3)
    phases, brightness = _phases(coarse, ring), terms[:3].sum(axis=0)
    trust = np.ones_like(brightness)
    for _ in range(3):
        curve = _curve(coarse, phases, brightness * coarse.exposure, coarse.weight * trust)
        shape = curve[phases] * coarse.exposure
        # Match sums over the pulse: least squares falls short where it is sharper than the curve.
        during = sum_in_time(shape > 0.05 * curve.max() * coarse.exposure, 3, 3)
        cubes = (coarse.excess, shape, coarse.variance)
        light, unit, variance = (np.einsum("txy,txy->xy", cube, during) for cube in cubes)
        spread = np.sqrt(variance + (0.2 * brightness * unit) ** 2) + 1e-3 * np.sqrt(variance.max())
        scale = np.sqrt(trust) / (spread + 1e-20)
        design = (terms * unit * scale).reshape(len(terms), -1).T
        shares = np.linalg.lstsq(design, (light * scale).ravel(), rcond=1e-4)[0]
        brightness = np.maximum(np.tensordot(shares, terms, 1), 0)
        expected = brightness * shape.sum(axis=0)
        surplus = pool(coarse.excess.sum(axis=0) - expected, 1, 1)
        allowed = 9 * pool(coarse.variance.sum(axis=0), 1, 1) + pool(0.35 * expected, 1, 1) ** 2
        trust = 1 / (1 + np.maximum(surplus, 0) ** 2 / (allowed + 1e-20))
    return _finished(coarse, brightness * shape, brightness, curve)


def total_light(coarse: Coarse) -> float:
    """The fall in χ² that a perfect description would reach, less three times its error."""
    # Neighbouring bins share their light but not their noise.
    scores = coarse.excess * np.sqrt(coarse.weight)
    return float(np.sum(scores[1:] * scores[:-1]) - 3 * np.sqrt(np.count_nonzero(scores)))
