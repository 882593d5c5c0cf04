"""Goodness of fit, from residuals summed along the ring, where a wrong model shows most."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from elvesjax.instrument.camera import Camera
from elvesjax.models.gains import pattern_chi2
from elvesjax.models.likelihood import Observation, bin_terms
from elvesjax.models.nuisance import gain_estimates
from elvesjax.recording.event import Event
from elvesjax.utils.compiling import on_host

_SIGNIFICANT = 5.0  # σ
# Of the signal. The integral is only good to the first, and the law of a real glow to the second.
_NEGLIGIBLE, _NEGLIGIBLE_IN_FLIGHT = 0.012, 0.05
_NOISY = 1.5  # times the expected variance
_REGIONS = 6  # along each side of the camera
_RING_BIN, _REGION_BIN = 5.0, 15.0  # µs
_CAUSES = (
    "the ring's light curve has another shape: other edges, more pulses or a thick layer",
    "the residuals differ from place to place: another blur, a tilt or stray light",
    "the brightness has a smooth pattern that is not the model's: another glow, or a flat field",
)


class Misfit(NamedTuple):
    """How far the residuals exceed the noise. Each χ² is per degree of freedom."""

    chi2_bins: float  # of single bins, weighted towards the signal
    chi2_ring: float  # of the whole ring's light curve
    chi2_regions: float  # of each region's light curve
    significance: float  # of the worst of those, and of the pattern of brightness, in σ
    unexplained: float  # the residual beyond the noise, as a share of the signal
    temperature: float  # what to divide the log likelihood by
    reason: str | None  # why the fit is poor, if it is


def ring_cells(
    passage: Float[np.ndarray, " pixel"], camera: Camera, frames: int, length: float, regions: int
) -> Int[np.ndarray, "pixel frame"]:
    """Number each bin by its region, and by its time since the ring's `passage` in that pixel."""
    step = max(length, camera.frame_length)
    since = (passage.max() - passage) / step, np.arange(frames) * camera.frame_length / step
    lag = np.add.outer(*since, dtype=np.float32).astype(int)
    x, y = (np.arange(size) * regions // size for size in camera.shape)
    lag += (x[:, None] * regions + y).reshape(-1, 1) * (lag[:, -1].max() + 1)
    return lag


def _chi2(cells: np.ndarray, score: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
    sums, sizes = (np.bincount(cells.ravel(), each.ravel()) for each in (score, weight))
    # A cell of a few counts has tails far heavier than χ².
    used = (np.bincount(cells.ravel(), weight.ravel() > 0) >= 12) & (sizes > 1e-4 * sizes.max())
    return float(np.sum(sums[used] ** 2 / sizes[used])), max(int(used.sum()), 1)


def chi2_sigmas(chi2: float, freedom: int) -> float:
    """χ² as a number of σ, by the cube root of Wilson and Hilferty (1931)."""
    variance = 2 / (9 * freedom)
    return float((np.cbrt(chi2 / freedom) - 1 + variance) / np.sqrt(variance))


def measure_misfit(
    event: Event,
    observation: Observation,
    passage: Float[np.ndarray, " pixel"],
    modes: Float[np.ndarray, " mode"],
    flight: bool,
) -> Misfit:
    """Judge the reference signal of a refitted observation, whose ring passes at `passage` µs.

    `modes` are the smooth patterns of brightness that it holds, in σ of their priors.
    """
    signal, camera = np.maximum(np.asarray(observation.reference), 0), event.camera
    _, score, weight = on_host(bin_terms(observation, observation.reference))
    strength = float(np.sum(weight * signal**2, dtype=float)) + 1e-9
    # Differences between neighbouring frames hold the noise, and little of a misfit.
    pair = np.minimum(weight[:, 1:], weight[:, :-1])
    near = (pair > 0) * (signal[:, 1:] + 0.01 * signal.max() + 1e-9)
    scatter = np.sum(near * np.diff(score) ** 2) / np.sum(near * (weight[:, 1:] + weight[:, :-1]))
    chance = 3 * np.sqrt(4 * np.sum(near**2.0)) / np.sum(near)
    noisy = float(scatter) if scatter > 1 + max(chance, 0.03) else 1.0

    # Bright pixels tell most, but an extra ring may light others too.
    brightness = signal.max(axis=1, keepdims=True) + 0.1 * signal.max() + 1e-9
    tests, weighted = [], (brightness * score, noisy * brightness**2 * weight)
    for length, regions in ((_RING_BIN, 1), (_REGION_BIN, _REGIONS)):
        cells = ring_cells(passage, camera, signal.shape[1], length, regions)
        tests.append(_chi2(cells, *weighted))
    log_gains, variances = gain_estimates(event, observation)
    variances = noisy * variances + np.asarray(observation.gain_sd).reshape(camera.shape) ** 2
    chi2, freedom = pattern_chi2(log_gains, variances, max(min(camera.shape) // _REGIONS, 1))
    tests.append((chi2 + float(modes @ modes), max(freedom, 1)))
    ring, region, pattern = (chi2 / freedom for chi2, freedom in tests)
    significance = max(chi2_sigmas(*test) for test in tests)
    surpluses = [max(chi2 - freedom, 0.0) for chi2, freedom in tests]
    unexplained = float(np.sqrt(noisy * max(surpluses[:2]) / strength))
    if chi2_sigmas(*tests[2]) > _SIGNIFICANT:
        unexplained = max(unexplained, float(np.sqrt(surpluses[2] / np.sum(1 / variances))))

    reason = None
    if significance > _SIGNIFICANT and unexplained > (
        _NEGLIGIBLE_IN_FLIGHT if flight else _NEGLIGIBLE
    ):
        cause = _CAUSES[int(np.argmax(np.multiply(surpluses, [2, 1, 2])))]
        reason = f"the model misses {unexplained:.0%} of the signal ({significance:.0f}σ); {cause}"
    elif noisy > _NOISY:
        reason = f"the values scatter {np.sqrt(noisy):.1f} times more than their noise should"
    widening = max(ring, region, pattern, 1.0) if significance > _SIGNIFICANT - 1 else 1.0
    return Misfit(float(scatter), ring, region, significance, unexplained, noisy * widening, reason)
