"""Each pixel's background and noise, from the frames in which nothing lights it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from elvesjax.recording.pooling import pool, sum_in_time, unpool

_CELL, _MARGIN = 2, 2  # light is sought in 6 × 6 pixels and three bins, every second pixel
_LIT = 3.0  # σ
_RISE_BINS, _DECAY_BINS = 2, 3  # kept clear around the light, for the tails below the threshold
_FEWEST_QUIET_BINS = 3
_PATCH = 8  # pixels that share a local level: one tube of Mini-EUSO
_LARGEST_PULL = 3.0  # σ

Image = Float[np.ndarray, "x y"]


class Binned(NamedTuple):
    """Sums over a few frames each: of the values, of their variance and of the valid frames."""

    total: Float[np.ndarray, "bin x y"]
    variance: Float[np.ndarray, "bin x y"]
    exposure: Float[np.ndarray, "bin x y"]


class Background(NamedTuple):
    level: Image
    error: Image
    noise: Image  # of one quiet frame


def _around(cube: Float[np.ndarray, "bin x y"]) -> Float[np.ndarray, "bin cell_x cell_y"]:
    return sum_in_time(pool(cube, _CELL, _MARGIN), 1, 1)


def quiet_bins(binned: Binned) -> Bool[np.ndarray, "bin x y"]:
    """Where and when the neighbourhood of a pixel rests on the floor of its light curve."""
    total = _around(binned.total)
    variance = total if binned.variance is binned.total else _around(binned.variance)
    exposure = _around(binned.exposure)
    seen = exposure > 0.3 * exposure.max(axis=0)
    weight = 1 / np.maximum(exposure, 1)
    level, error = total * weight, np.sqrt(np.maximum(variance, 0)) * weight
    # The lowest of a dozen quiet values lies about 1.5 σ under their mean.
    floor = np.where(seen, level + 1.5 * error, np.inf).min(axis=0)
    for _ in range(2):
        lit = seen & (level - floor > _LIT * error)
        quiet = seen & ~sum_in_time(lit, _DECAY_BINS, _RISE_BINS)
        count = quiet.sum(axis=0, dtype=np.float32)
        floor = np.where(count > 0, (level * quiet).sum(axis=0) / np.maximum(count, 1), floor)
    # A curve that only touches its lowest value is lit throughout.
    quiet &= count >= _FEWEST_QUIET_BINS
    if not quiet.any():
        ceiling = np.where(seen, level + _LIT * error, np.inf).min()
        quiet = seen & (level <= ceiling)
    return unpool(quiet, _CELL, binned.total.shape)


def _scatter(squares: np.ndarray, weight: np.ndarray, freedom: int, scale: float) -> float:
    """The variance between true values that explains weighted `squares` beyond their noise."""
    if freedom < 1:
        return scale
    # Chance alone moves the sum by √(2 × freedom), which should not count as unevenness.
    surplus = float(squares.sum()) - freedom - np.sqrt(2 * freedom)
    return max(surplus, 0.0) / (float(weight.sum()) * freedom / np.count_nonzero(weight))


def _shrink(mean: Image, weight: Image) -> tuple[Image, Image]:
    """Empirical Bayes for noisy means of precision `weight`: pixel towards patch towards camera.

    Each pull is as strong as the data show the background to be even. Returns the estimates and
    their variance. A pixel of weight 0 gets its patch's level.
    """
    tiny = np.float32(1e-20)
    typical = 1 / float(weight.max())
    patch_weight = pool(weight, _PATCH)
    patch_mean = pool(weight * mean, _PATCH) / (patch_weight + tiny)
    patches = int(np.count_nonzero(patch_weight))
    squares = weight * (mean - unpool(patch_mean, _PATCH, mean.shape)) ** 2
    within = _scatter(squares, weight, int(np.count_nonzero(weight)) - patches, typical)

    pixel_weight = weight / (1 + weight * within)
    patch_weight = pool(pixel_weight, _PATCH)
    patch_mean = pool(pixel_weight * mean, _PATCH) / (patch_weight + tiny)
    squares = patch_weight * (patch_mean - np.average(patch_mean, weights=patch_weight)) ** 2
    between = _scatter(squares, patch_weight, patches - 1, typical)

    camera_weight = patch_weight / (1 + patch_weight * between)
    camera_mean = np.average(patch_mean, weights=camera_weight)
    pull = 1 / (1 + patch_weight * between)
    local = unpool(patch_mean + pull * (camera_mean - patch_mean), _PATCH, mean.shape)
    local_variance = unpool(pull * between + pull**2 / camera_weight.sum(), _PATCH, mean.shape)

    pull = 1 / (1 + weight * within)
    # A lone pixel far from the rest is believed, however even they are.
    limit = _LARGEST_PULL / np.sqrt(weight + tiny)
    estimate = mean + np.clip(pull * (local - mean), -limit, limit)
    return estimate, pull * within + pull**2 * local_variance


def estimate_background(binned: Binned, quiet: Bool[np.ndarray, "bin x y"]) -> Background:
    """Average each pixel's `quiet` bins, and pool what the pixels have in common.

    For Poisson counts, pass the same array as `total` and `variance`.
    """
    chosen = quiet.astype(np.float32)
    exposure = np.einsum("txy,txy->xy", binned.exposure, chosen)
    if not exposure.any():
        chosen = np.ones_like(chosen)
        exposure = binned.exposure.sum(axis=0)
    frames = np.maximum(exposure, 1)
    mean = np.einsum("txy,txy->xy", binned.total, chosen) / frames
    poisson = binned.variance is binned.total
    variance = mean if poisson else np.einsum("txy,txy->xy", binned.variance, chosen) / frames
    # A pixel's own variance would give low fluctuations more weight, so take its patch's.
    overall = max(float(np.average(variance, weights=exposure)), 1 / float(exposure.sum()))
    local = (pool(variance * exposure, _PATCH) + 16 * overall) / (pool(exposure, _PATCH) + 16)
    local = unpool(local, _PATCH, mean.shape)
    level, level_variance = _shrink(mean, exposure / local)
    if poisson:
        variance = level = np.maximum(level, 0.02 * overall)
    else:
        # Second differences overlap, so n frames fix a variance to about 2/√n.
        variance = np.maximum(_shrink(variance, exposure / (4 * local**2))[0], 0.02 * overall)
    parts = (level, np.sqrt(level_variance), np.sqrt(variance))
    return Background(*(part.astype(np.float32) for part in parts))
