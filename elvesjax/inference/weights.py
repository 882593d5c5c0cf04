"""Importance weights: how good they are, the evidence in them, and draws of equal weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

Weights = Float[np.ndarray, " draw"]


def effective_size(log_weights: Weights) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(softmax(log_weights) ** 2))


def tempered(log_weights: Weights, size: float) -> Weights:
    """The log weights, flattened just enough for an effective `size`."""
    finite = np.isfinite(log_weights)
    size = min(size, finite.sum() / 2)
    if effective_size(log_weights) >= size:
        return log_weights
    own = log_weights[finite]
    power = brentq(lambda log: effective_size(np.exp(log) * own) - size, -60, 0, xtol=0.02)
    return np.where(finite, np.exp(power) * np.where(finite, log_weights, 0), -np.inf)


def pareto_k(log_weights: Weights) -> float:
    """The shape of the weights' tail, by the estimator of Zhang and Stephens. Under 0.7 is good."""
    count = int(np.ceil(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))))
    largest = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    tail = (largest[1:] - largest[0])[largest[1:] > largest[0] + 1e-100]  # or 1 / tail overflows
    if len(tail) < 5:
        return np.nan
    size, nodes = len(tail), 30 + int(np.sqrt(len(tail)))
    grid = 1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))
    rates = 1 / tail[-1] + grid / (3 * tail[int(size / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    rate = softmax(size * (np.log(-rates / shapes) - shapes - 1)) @ rates
    # The customary weak prior, worth ten draws at 0.5.
    return float((np.log1p(-rate * tail).sum() + 5) / (size + 10))


def resample(
    log_weights: Weights, count: int, random: np.random.Generator
) -> Int[np.ndarray, " n"]:
    """Systematic resampling, in a random order."""
    edges = np.cumsum(softmax(log_weights))
    marks = (np.arange(count) + random.random()) / count * edges[-1]
    return random.permutation(np.searchsorted(edges, marks))


def thin(
    log_weights: Weights, count: int, random: np.random.Generator
) -> tuple[Int[np.ndarray, " n"], Weights]:
    """Choose about `count` draws by weight, none twice. Returns them and their log chances.

    A chosen draw's weight over its chance keeps every weighted sum unbiased.
    """
    weights = softmax(log_weights)
    chances = np.minimum(count * weights, 1)
    for _ in range(10):
        spare, rest = count - np.sum(chances == 1), weights[chances < 1].sum()
        if spare <= 0 or rest < 1e-200:
            break
        chances = np.maximum(chances, np.minimum(weights * spare / rest, 1))
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum([random.random(), *chances]))))
    return chosen, np.log(chances[chosen])


class Pooled(NamedTuple):
    log_weights: Weights
    effective_size: float
    log_evidence: float
    log_evidence_error: float


def pool(batches: Sequence[Weights]) -> Pooled:
    """Join batches whose weights each sum to an estimate of the evidence.

    Each counts by its effective size, so that a poor early proposal does not spoil the rest.
    """
    sizes = np.array([effective_size(batch) for batch in batches]) + 1e-9
    shares = sizes / sizes.sum()
    parts = [batch + np.log(share) for batch, share in zip(batches, shares, strict=True)]
    log_weights = np.concatenate(parts)
    log_evidence = float(logsumexp(log_weights))
    variance = sum(len(part) * np.var(np.exp(part - log_evidence)) for part in parts if len(part))
    return Pooled(log_weights, effective_size(log_weights), log_evidence, float(np.sqrt(variance)))
