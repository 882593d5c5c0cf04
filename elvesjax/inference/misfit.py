"""Goodness of fit, from residuals summed along the ring, where a wrong model shows most."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from elvesjax.inference.likelihood import Observation
from elvesjax.inference.nuisance import terms_of
from elvesjax.instrument.camera import Camera

_SIGNIFICANT = 5.0  # σ
_NEGLIGIBLE = 0.012  # of the signal; the integral itself is only good to about this
_NOISY = 1.5  # times the expected variance
_REGIONS = 6  # along each side of the camera
_RING_BIN, _REGION_BIN = 5.0, 15.0  # µs


class Misfit(NamedTuple):
    """How far the residuals exceed the noise. Each χ² is per degree of freedom."""

    chi2_bins: float  # of single bins, weighted towards the signal
    chi2_ring: float  # of the whole ring's light curve
    chi2_regions: float  # of each region's light curve
    significance: float  # of the worse of those two, in σ
    unexplained: float  # the residual beyond the noise, as a share of the signal
    temperature: float  # what to divide the log likelihood by
    reason: str | None  # why the fit is poor, if it is


def ring_cells(
    passage: Float[np.ndarray, " pixel"], camera: Camera, frames: int, length: float, regions: int
) -> Int[np.ndarray, "pixel frame"]:
    """Number each bin by its region, and by its time since the ring's `passage` in that pixel."""
    since = (np.arange(frames) + 0.5) * camera.frame_length - passage[:, None]
    lag = ((since - since.min()) / max(length, camera.frame_length)).astype(int)
    x, y = (np.arange(size) * regions // size for size in camera.shape)
    return (x[:, None] * regions + y).reshape(-1, 1) * (lag.max() + 1) + lag


def _chi2(cells: np.ndarray, score: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
    sums, sizes = (np.bincount(cells.ravel(), each.ravel()) for each in (score, weight))
    # A cell of a few counts has tails far heavier than χ².
    used = (np.bincount(cells.ravel(), weight.ravel() > 0) >= 12) & (sizes > 1e-4 * sizes.max())
    return float(np.sum(sums[used] ** 2 / sizes[used])), max(int(used.sum()), 1)


def chi2_sigmas(chi2: float, freedom: int) -> float:
    variance = 2 / (9 * freedom)  # Wilson and Hilferty's cube root
    return float((np.cbrt(chi2 / freedom) - 1 + variance) / np.sqrt(variance))


def measure_misfit(
    observation: Observation, passage: Float[np.ndarray, " pixel"], camera: Camera
) -> Misfit:
    """Judge the reference signal of a refitted observation, whose ring passes at `passage` µs."""
    signal = np.asarray(observation.reference)
    _, score, weight = jax.device_get(terms_of(observation, observation.reference))
    strength = float(np.sum(weight * signal**2, dtype=float)) + 1e-9
    # Differences between neighbouring frames hold the noise, and little of a misfit.
    pair = np.minimum(weight[:, 1:], weight[:, :-1])
    near = (pair > 0) * (signal[:, 1:] + 0.01 * signal.max() + 1e-9)
    scatter = np.sum(near * np.diff(score) ** 2) / np.sum(near * (weight[:, 1:] + weight[:, :-1]))
    chance = 3 * np.sqrt(4 * np.sum(near**2.0)) / np.sum(near)
    noisy = float(scatter) if scatter > 1 + max(chance, 0.03) else 1.0

    # Bright pixels tell most, but an extra ring may light others too.
    brightness = signal.max(axis=1, keepdims=True) + 0.1 * signal.max() + 1e-9
    tests = []
    for length, regions in ((_RING_BIN, 1), (_REGION_BIN, _REGIONS)):
        cells = ring_cells(passage, camera, signal.shape[1], length, regions)
        tests.append(_chi2(cells, brightness * score, noisy * brightness**2 * weight))
    ring, region = (chi2 / freedom for chi2, freedom in tests)
    significance = max(chi2_sigmas(*test) for test in tests)
    surplus = max(max(chi2 - freedom for chi2, freedom in tests), 0.0)
    unexplained = float(np.sqrt(noisy * surplus / strength))

    reason = None
    if significance > _SIGNIFICANT and unexplained > _NEGLIGIBLE:
        cause = (
            "the ring's light curve has another shape: other edges, more pulses or a thick layer"
            if tests[0][0] - tests[0][1] > surplus / 2
            else "the residuals differ from place to place: another blur, a tilt or stray light"
        )
        reason = f"the model misses {unexplained:.0%} of the signal ({significance:.0f}σ); {cause}"
    elif noisy > _NOISY:
        reason = f"the values scatter {np.sqrt(noisy):.1f} times more than their noise should"
    widening = max(ring, region, 1.0) if significance > _SIGNIFICANT - 1 else 1.0
    return Misfit(float(scatter), ring, region, significance, unexplained, noisy * widening, reason)
