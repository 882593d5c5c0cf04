"""How uneven the pixels' gains are, told apart from a pattern that the model cannot make.

A real gain error jumps from pixel to pixel, or from tube to tube. A wrong model errs smoothly. So
the scatter is measured from the differences between neighbours alone.
"""

import numpy as np
from jaxtyping import Float

Map = Float[np.ndarray, "x y"]

_BLOCKS = (4, 8)  # sides of the blocks of pixels whose gains may err together
_SIGNIFICANT = 4.0  # σ
_LARGEST_SD = 0.9
BLINDING_GAIN_SD = 0.25  # beyond it, the pattern of brightness hardly tells one dipole from another


def _excess_variance(steps: np.ndarray, variances: np.ndarray) -> float:
    """What the steps have beyond their `variances`, by maximum likelihood. 0 unless significant."""
    if np.sum((steps**2 / variances - 1) / variances) < _SIGNIFICANT * np.sqrt(
        2 * np.sum(variances**-2.0)
    ):
        return 0.0
    excess = 0.0
    for _ in range(12):
        trust = (variances + excess) ** -2.0
        excess = max(trust @ (steps**2 - variances) / trust.sum(), 0.0)
    return excess


def _neighbours(values: Map, variances: Map, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Second differences across the borders of blocks of this side, which no slope enters."""
    steps, sizes = [], []
    for own, doubt in ((values, variances), (values.T, variances.T)):
        if side > 1:  # along a border, its pixels share their step
            weights = 1 / doubt[:, : doubt.shape[1] // side * side].reshape(len(own), -1, side)
            own = own[:, : weights[0].size].reshape(weights.shape)
            own, doubt = (own * weights).sum(-1) / weights.sum(-1), 1 / weights.sum(-1)
        first = np.arange(side - 1, len(own) - 2, side if side > 1 else 2)
        steps.append(own[first] - 2 * own[first + 1] + own[first + 2])
        sizes.append(doubt[first] + 4 * doubt[first + 1] + doubt[first + 2])
    return np.concatenate(steps, axis=None), np.concatenate(sizes, axis=None)


def pixel_scatter(log_gains: Map, variances: Map) -> float:
    """The σ of the log gains from pixel to pixel, beyond the `variances` of their estimates."""
    return min(
        float(np.sqrt(_excess_variance(*_neighbours(log_gains, variances, 1)) / 6)), _LARGEST_SD
    )


def gain_scatter(log_gains: Map, variances: Map) -> float:
    """The σ that the pixels' log gains have, beyond the `variances` of their estimates.

    Gains that err a block at a time average out less, and count for that much more.
    """
    variance = own = pixel_scatter(log_gains, variances) ** 2
    for side in (side for side in _BLOCKS if 2 * side <= min(log_gains.shape)):
        shared = _excess_variance(*_neighbours(log_gains, variances + own, side)) / 2
        variance = max(variance, own + shared * side**2)
    return min(float(np.sqrt(variance)), _LARGEST_SD)
