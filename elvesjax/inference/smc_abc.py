"""Approximate Bayesian computation by sequential Monte Carlo, for any simulator.

Each generation proposes from a mixture fitted to the last one, simulates, and weights each particle
by the prior over the proposal, times a Gaussian kernel of its distance from the observation. The
tolerance is the least that leaves a set effective sample size. The summaries are learnt afresh
each time: they are the directions in which the simulations differ by more than their noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from elvesjax.errors import ElvesError
from elvesjax.inference.proposal import Mixture, Points, fit_mixture
from elvesjax.inference.transport import unbounded, within_bounds
from elvesjax.inference.weights import Weights, effective_size, tempered
from elvesjax.progress import progress

Features = Float[np.ndarray, "point feature"]

_KEPT = 0.3  # of the effective sample size that the proposal would give at the last tolerance
_MOST_GENERATIONS = 60
_MOST_SUMMARIES = 24
_FAINTEST_SUMMARY = 0.3  # variance, in units of the noise's
_LEARNT_FROM = 250  # simulations
_FINEST = 1.0  # tolerance; what remains, the regression removes
_NEAR = 5.0  # tolerance, down to which the first proposal stands in for the prior
_STALLED = 0.9  # of the tolerance four generations before, or ten while it is wide
_LAST_GENERATION = 5  # times the particles


class Simulator(NamedTuple):
    """Features are in units of their noise. `expected` is their mean, and `noisy` adds to it.

    The summaries are blind to any change of the features along `unknown`.
    """

    expected: Callable[[Points, np.random.Generator], Features]
    noisy: Callable[[Features, np.random.Generator], Features]
    observed: Float[np.ndarray, " feature"]
    log_prior: Callable[[Points], Weights]
    bounds: tuple[np.ndarray, np.ndarray]
    unknown: Float[np.ndarray, " feature"] | None = None


class Population(NamedTuple):
    points: Points
    log_weights: Weights
    tolerances: tuple[float, ...]
    summaries: Float[np.ndarray, "feature summary"]
    calls: int


def _directions(
    expected: Features, unknown: np.ndarray | None
) -> Float[np.ndarray, "feature summary"]:
    spread = expected[:_LEARNT_FROM] - expected[:_LEARNT_FROM].mean(axis=0)
    if unknown is not None:
        spread -= np.outer(spread @ unknown, unknown) / (unknown @ unknown)
    values, vectors = np.linalg.eigh(spread @ spread.T / len(spread))
    count = int(np.clip(np.sum(values > _FAINTEST_SUMMARY), 1, _MOST_SUMMARIES))
    return np.linalg.qr(spread.T @ vectors[:, -count:])[0]


def _inside_prior(
    simulator: Simulator, proposal: Mixture, count: int, random: np.random.Generator
) -> tuple[Points, Weights]:
    found, log_priors = [], []
    for _ in range(200):
        points = proposal.sample(2 * count, random)
        log_prior = simulator.log_prior(points)
        found.append(points[np.isfinite(log_prior)])
        log_priors.append(log_prior[np.isfinite(log_prior)])
        if sum(map(len, found)) >= count:
            points = np.concatenate(found)[:count]
            return points, np.concatenate(log_priors)[:count]
    raise ElvesError("the prior hardly reaches this elve. Widen it with --prior.")


def _tolerance(ratios: Weights, squares: Weights, before: float) -> float:
    """The least tolerance that keeps enough of the particles, or else the one that keeps most."""
    widest = min(1.3 * before, 2 * np.sqrt(squares.max()) + _FINEST)
    tolerances = np.geomspace(_FINEST, max(widest, _FINEST), 120)
    sizes = np.array([effective_size(ratios - squares / (2 * each**2)) for each in tolerances])
    wanted = min(max(_KEPT * sizes.max(), 0.12 * len(ratios)), sizes.max())
    return float(tolerances[np.argmax(sizes >= wanted)])


def _adjusted(
    simulator: Simulator, points: Points, log_weights: Weights, gaps: Features, *, curved: bool
) -> Points:
    """Move each particle to where it would lie, had it met the observation (Beaumont's step).

    `curved` also allows for the square of each coordinate's shift, which takes more particles.
    """
    free, weights = unbounded(points, *simulator.bounds), softmax(log_weights)

    def explained(by: Features) -> Points:
        centred = by - weights @ by
        normal = (centred.T * weights) @ centred + 1e-6 * np.eye(by.shape[1])
        return by @ np.linalg.solve(normal, (centred.T * weights) @ free)

    shifts = explained(gaps)
    if curved:
        shifts = explained(np.hstack([gaps, np.square(shifts / shifts.std(axis=0))]))
    return within_bounds(free - shifts, *simulator.bounds)


def smc_abc(
    simulator: Simulator, first: Mixture, particles: int, random: np.random.Generator
) -> Population:
    """Shrink the tolerance until it stalls. The `first` proposal should cover the posterior."""
    proposal, tolerances, calls, last = first, [np.inf] * 10, 0, False
    for generation in progress(range(_MOST_GENERATIONS), label="ABC", unit=" generations"):
        count = particles * (_LAST_GENERATION if last else 1)
        points, log_prior = _inside_prior(simulator, proposal, count, random)
        # At a wide tolerance the posterior is the whole prior, which the proposal cannot reach.
        held = tolerances[-1] > _NEAR and not last
        ratios = (first.log_density(points) if held else log_prior) - proposal.log_density(points)
        expected = simulator.expected(points, random)
        summaries = _directions(expected, simulator.unknown)
        gaps = (simulator.noisy(expected, random) - simulator.observed) @ summaries
        squares, calls = np.sum(gaps**2, axis=1), calls + count
        tolerance = _tolerance(ratios, squares, tolerances[-1])
        log_weights = ratios - squares / (2 * tolerance**2)
        tolerances.append(tolerance)
        if last:
            break
        chosen = tempered(log_weights, 0.12 * count)
        # From far off, the regression saves many generations. Nearer, it would narrow too much.
        if tolerance > 2 * _NEAR:
            points = _adjusted(simulator, points, chosen, gaps, curved=False)
        proposal = fit_mixture(points, chosen, 3, random)
        stalled = tolerance > _STALLED * tolerances[-11 if held else -5]
        last = stalled or tolerance <= _FINEST or generation == _MOST_GENERATIONS - 2
    points = _adjusted(simulator, points, log_weights, gaps, curved=True)
    return Population(points, log_weights, tuple(tolerances[10:]), summaries, calls)
