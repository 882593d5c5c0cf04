"""Two descriptions of an event's light: a ring that spreads, and a glow that stays in place.

Both are a brightness map times one light curve. The ring's curve reaches each place with its own
delay. Neither needs a current shape, and together they take a few milliseconds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.decode.ring import Paths
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import bin_frames, pool, sum_in_time
from elvesjax.recording.trigger import cell_size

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
    around = sum_in_time(pool(excess, 1, 1), 1, 1) / 27
    total = variance + event.variance_per_signal * np.maximum(around - np.sqrt(variance) / 2, 0)
    weight = np.divide(1, total, out=np.zeros_like(total), where=variance > 0)
    bin_length = size * event.camera.frame_length
    exposure /= size * cell**2
    return Coarse(excess, variance, exposure, weight, event.camera.shape, cell, size, bin_length)


def fit_light(coarse: Coarse, ring: Paths | None, smoothing: int) -> Fit:
    """Fit a curve, and a map smooth over `smoothing` cells each way. No `ring` is a glow."""
    bins, *shape = coarse.excess.shape
    lags, response = np.zeros(shape, int), coarse.exposure
    if ring is not None:
        images = np.stack([ring.time, ring.distance**-3]).reshape(2, *coarse.pixels)
        delay, falloff = pool(images, coarse.cell) / pool(np.ones_like(images), coarse.cell)
        lags = np.rint((delay.max() - delay) / coarse.bin_length).astype(int)
        response = response * (falloff / falloff.max())
    time = np.arange(bins)[:, None, None] + lags
    data = coarse.excess * coarse.weight * response
    norm = coarse.weight * response**2

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return (np.maximum(top, 0) / (bottom + 1e-3 * bottom.max() + 1e-30)).astype(np.float32)

    def along_time(cube: Cells) -> Float[np.ndarray, " time"]:
        return np.convolve(np.bincount(time.ravel(), cube.ravel()), [1, 2, 1])[1:-1]

    def over_cells(cube: Cells) -> Float[np.ndarray, "cell_x cell_y"]:
        return pool(cube.sum(axis=0), 1, smoothing)

    brightness = ratio(over_cells(data), over_cells(norm))
    brightness += 0.3 * brightness.max() * (ring is not None)
    for _ in range(2):
        curve = ratio(along_time(data * brightness), along_time(norm * brightness**2))
        shifted = curve[time]
        brightness = ratio(over_cells(data * shifted), over_cells(norm * shifted**2))
    model = brightness * shifted * response
    gain = float(np.sum(coarse.weight * model * (2 * coarse.excess - model)))
    return Fit(gain, model, brightness, curve)


def total_light(coarse: Coarse) -> float:
    """The fall in χ² that a perfect description would reach, less three times its error."""
    # Neighbouring bins share their light but not their noise.
    scores = coarse.excess * np.sqrt(coarse.weight)
    return float(np.sum(scores[1:] * scores[:-1]) - 3 * np.sqrt(np.count_nonzero(scores)))
