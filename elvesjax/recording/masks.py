"""Pixels and frames that say nothing about the light."""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from elvesjax.instrument.readout import Adc, Readout
from elvesjax.recording.pooling import pool, sum_in_time

_DARK = 0.15  # counts per pixel and frame: a quarter of the darkest night sky


def saturated(
    values: Shaped[np.ndarray, "frame x y"], kind: str, readout: Readout
) -> Bool[np.ndarray, "frame x y"] | None:
    """The values at the top of the readout's range, or None if there are none."""
    top = values.max()
    if values.dtype.kind in "iu" and top == np.iinfo(values.dtype).max:
        return values == top
    if kind == "counts" and top == 255 and np.count_nonzero(values == top) > 2:
        return values == top  # one-byte counts, saved in a wider type
    if kind == "adc" and isinstance(readout, Adc) and top == readout.full_scale:
        return values == top
    return None


def switch_frames(
    activity: Float[np.ndarray, "frame x y"], usable: Bool[np.ndarray, "x y"], block: int
) -> Int[np.ndarray, "block_x block_y"]:
    """The frame from which each block is at low sensitivity, or the number of frames if never.

    `activity` is in counts. A block is judged by its fall alone: a bright elve is no evidence.
    """
    sums = pool(activity, block)
    frames = len(sums)
    first = np.full(sums.shape[1:], frames)
    falls = (sums[1:] < 0.35 * sums[:-1]) & (sums[:-1] > 25)
    for before, x, y in zip(*np.nonzero(falls), strict=True):
        earlier, later = sums[: before + 1, x, y], sums[before + 1 :, x, y]
        # Light that merely ends, such as a particle's, falls back to the sky and no further.
        if later.min() < 0.4 * earlier.min() and later.mean() < 0.35 * earlier.max():
            dark = later[:8].mean() < 0.5 * earlier.min() or later[0] < 0.1 * earlier[-2:].min()
            first[x, y] = min(first[x, y], before + 1) if dark else first[x, y]
        elif before and later.max() < 0.05 * earlier[-2:].min() and earlier.min() > 25:
            first[x, y] = min(first[x, y], before + 1)
    span = min(frames, 8)
    while_on = np.arange(frames)[:, None, None] <= np.maximum(first - span, 0)
    rates = sum_in_time(sums, 0, span - 1) / (span * np.maximum(pool(usable, block), 1))
    floors = np.where(while_on, rates, np.inf).min(axis=0)
    sky = np.sort(floors, axis=None)[-min(3, floors.size)]
    return np.where(floors < min(_DARK, 0.12 * sky), 0, first)


def hot_pixels(
    rate: Float[np.ndarray, "x y"], floor: Float[np.ndarray, "x y"], usable: Bool[np.ndarray, "x y"]
) -> Bool[np.ndarray, "x y"]:
    """Pixels far above their neighbours, in their mean `rate` and even at their dimmest."""
    neighbours = pool(usable, 1, 1) - usable
    around = (pool(rate * usable, 1, 1) - rate * usable) / np.maximum(neighbours, 1)
    return usable & (neighbours > 2) & (rate > 4 * around + 2) & (floor > 0.3 * rate)
