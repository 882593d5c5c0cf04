"""Sequential Monte Carlo ABC: a posterior from simulations alone, with no likelihood.

This is population Monte Carlo (Beaumont et al. 2009, Biometrika 96, 983). A generation:

1. draws parameters from a proposal, and simulates them all in one compiled batch;
2. keeps the simulations nearest to the data, from this generation and the last few;
3. moves each kept point to where a local regression puts it at the observed summary;
4. weights it by prior/proposal, the proposal being the mean of the pooled generations' own
   (Cornuet et al. 2012, Scand. J. Stat. 39, 798);
5. fits the next proposal to the weighted points.

The move comes before the weight, so the regression is unweighted: the moved points are draws of
proposal × likelihood. The result tends to the posterior given the summary as the tolerance tends
to 0. At any tolerance it is that posterior where the problem is linear and Gaussian.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PyTree, UInt32

from elvesjax.errors import ElvesError, UsageError
from elvesjax.samplers.abc_program import Simulator
from elvesjax.samplers.abc_proposal import (
    Gaussians,
    Points,
    Weights,
    effective_size,
    fit_gaussians,
    normalised,
    widened,
)
from elvesjax.samplers.abc_regression import Neighbours, nearest
from elvesjax.utils.progress import progress


@dataclass(frozen=True)
class Settings:
    """How much work a run does, and when it stops."""

    simulations: int = 10_000  # in each generation
    kept_share: float = 0.2  # the number of draws, over `simulations`
    pooled: int = 8  # generations whose simulations are searched together
    most_generations: int = 25
    lag: int = 2  # the run ends when the posterior agrees with that of so many generations ago
    agreement: float = 0.05  # in standard deviations, beyond the Monte Carlo error
    widening: float = 4.0  # the proposal's variance over the posterior's
    prior_share: float = 0.05  # of each generation; finds a mode that the proposal lacks
    least_effective_share: float = 0.1  # of the draws; with fewer, the run has not converged
    discrete_tolerance: float = 0.35  # widens a discrete parameter's posterior by 6%


class Facts(NamedTuple):
    """How a run went."""

    tolerance: float  # the regression's rms move of the draws, in posterior standard deviations
    generations: int
    simulator_calls: int
    effective_draws: float
    stalled: bool
    reason: str  # why it stalled, and what to do; empty if it did not


class Draws(NamedTuple):
    """Weighted draws of the posterior."""

    values: dict[str, np.ndarray]
    log_weights: Weights
    facts: Facts


class _Simulations(NamedTuple):
    keys: UInt32[np.ndarray, "simulation 2"]
    from_prior: Bool[np.ndarray, " simulation"]
    points: Points
    discrete: Float[np.ndarray, "simulation value"]
    differences: Float[np.ndarray, "simulation summary"]  # less the observed summary


class _Estimate(NamedTuple):
    """What is compared between generations."""

    mean: Float[np.ndarray, " value"]
    sd: Float[np.ndarray, " value"]
    entropy: float  # falls while separate modes still narrow, which `sd` does not show
    variance: float  # of the Monte Carlo error of `mean`, over `sd`²


def _keys(rng: np.random.Generator, count: int) -> UInt32[np.ndarray, "count 2"]:
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def _start_points(
    simulator: Simulator, start: Mapping[str, ArrayLike], data: PyTree, rng: np.random.Generator
) -> Points:
    """The unconstrained coordinates of the draws that the user gave."""
    unknown = [name for name in start if name not in simulator.sites]
    values = {name: np.asarray(start[name]) for name in start if name in simulator.shapes}
    if unknown or not values:
        raise UsageError(
            f"`start` has {', '.join(unknown) or 'no parameter'}, but the program's parameters "
            f"are {', '.join(simulator.shapes)}."
        )
    count = max(len(np.atleast_1d(value)) for value in values.values())
    for name, value in values.items():
        if value.shape != (wanted := (count, *simulator.shapes[name])):
            raise UsageError(f"`start[{name!r}]` has shape {value.shape}, and needs {wanted}.")
    points = np.asarray(simulator.locate(_keys(rng, count), values, data), float)
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) <= simulator.dimension + 1 or (np.ptp(points, axis=0) == 0).any():
        raise UsageError(
            f"`start` needs at least {simulator.dimension + 2} different draws that are finite "
            f"and inside the prior's bounds. {len(points)} of its {count} are inside."
        )
    return points


def _generation(
    simulator: Simulator,
    data: PyTree,
    observed: Float[np.ndarray, " summary"],
    proposal: Gaussians | None,
    settings: Settings,
    rng: np.random.Generator,
) -> _Simulations:
    """Simulate one batch, from the prior if there is no proposal."""
    count = settings.simulations
    keys = _keys(rng, count)
    if proposal is None:
        from_prior, points = np.ones(count, bool), np.zeros((count, simulator.dimension))
    else:
        from_prior, points = rng.random(count) < settings.prior_share, proposal.sample(rng, count)
    batch = jax.tree.map(np.asarray, simulator.simulate(keys, points, from_prior, data))
    # The proposal's far tails may overflow where the prior never goes. Those are just rejected.
    if (~batch.finite & from_prior).any() or batch.finite.mean() < 0.5:
        row = int(np.argmax(~batch.finite * (1 + from_prior)))
        inputs = keys[[row]], batch.points[[row]], from_prior[[row]], batch.points[[row]]
        values, _ = simulator.evaluate(*inputs, data)
        example = ", ".join(f"{name} = {np.asarray(value[0])}" for name, value in values.items())
        raise ElvesError(
            f"{(~batch.finite).sum()} of {count} simulations have data or a summary that are not "
            f"finite (NaN or infinity), such as the one at {example}. Mend the program there, or "
            "narrow the prior."
        )
    usable = batch.finite & np.isfinite(batch.points).all(axis=1)
    columns = keys, from_prior, batch.points.astype(float), batch.discrete
    return _Simulations(*(each[usable] for each in (*columns, batch.summaries - observed)))


def _log_weights(
    points: Points, log_prior: Weights, proposals: list[Gaussians | None], prior_share: float
) -> Weights:
    """log(prior/proposal), up to a constant. A proposal of None is the prior itself."""
    possible = np.isfinite(log_prior)
    log_prior = np.where(possible, log_prior, 0.0)
    fitted = [each.log_density(points) - log_prior for each in proposals if each is not None]
    of_prior = len(proposals) - (1 - prior_share) * len(fitted)
    terms = [np.full(len(points), np.log(of_prior)), *(np.log1p(-prior_share) + np.array(fitted))]
    return np.where(possible, -np.logaddexp.reduce(terms, axis=0), -np.inf)


def _flattened(log_weights: Weights, size: float) -> Weights:
    """The weights to a power that leaves `size` effective draws, for fitting a proposal."""
    for _ in range(60):
        if effective_size(log_weights) >= size:
            break
        log_weights = 0.8 * log_weights
    return log_weights


def _estimate(
    values: Points, log_density: Weights, log_weights: Weights, leverage: float
) -> _Estimate:
    weights = normalised(log_weights)
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    return _Estimate(mean, sd, float(-weights @ log_density), weights @ weights + leverage)


def _agree(old: _Estimate, new: _Estimate, agreement: float) -> bool:
    """Whether they differ by under `agreement` plus twice the Monte Carlo error."""
    error = np.sqrt(old.variance + new.variance)
    allowed, dimension = agreement + 2 * error, len(new.mean)
    change = np.maximum(np.abs(new.mean - old.mean), np.abs(new.sd - old.sd))
    same_moments = (change <= allowed * np.maximum(old.sd, new.sd)).all()
    return bool(same_moments and abs(new.entropy - old.entropy) <= allowed * np.sqrt(dimension))


def _trouble(near: Neighbours, size: float, settled: bool, settings: Settings) -> str:
    """Why the draws cannot be trusted yet, or nothing if they can."""
    if not near.surrounded:
        return (
            "no simulation comes near the observed data. Check that the program and its prior "
            "can produce them."
        )
    more = "Give more `simulations`, a `start` or a shorter summary."
    if size < settings.least_effective_share * len(near.rows):
        return f"only {size:.0f} of {len(near.rows)} draws carry the weight. {more}"
    if near.discrete_tolerance > settings.discrete_tolerance:
        return f"a discrete parameter's posterior is still too wide. {more}"
    return "" if settled else f"the posterior was still changing. {more}"


def smc_abc(
    simulator: Simulator,
    observed: Float[ArrayLike, " summary"],
    data: PyTree = None,
    *,
    start: Mapping[str, ArrayLike] | None = None,
    settings: Settings = Settings(),
    seed: int = 0,
) -> Draws:
    """Draw the posterior of a program's parameters, given the summary of the observed data.

    Args:
        simulator: the program. Use the same one for many events, and it is compiled once.
        observed: the observed data's summary.
        data: the pytree that the program and its summary take.
        start: draws of some or all parameters, to which the first proposal is fitted. They change
            how soon the run converges, and not what it converges to.
        settings: the size of a generation, and the rules for stopping.
        seed: of all the random numbers.

    Returns:
        The draws by name, their log weights, and the facts of the run.
    """
    rng, observed = np.random.default_rng(seed), np.asarray(observed)
    keep = round(settings.kept_share * settings.simulations)
    prior = np.asarray(simulator.locate(_keys(rng, 1000), {}, data), float)
    levels = np.nanquantile(np.clip(prior, -1e30, 1e30), [0.16, 0.5, 0.84], axis=0)
    low, centre, high = levels.reshape(3, -1)
    prior_scale = np.where(high > low, (high - low) / 2, 1.0)

    proposal = None
    if start is not None:
        points = _start_points(simulator, start, data, rng)
        fitted = fit_gaussians(points, np.zeros(len(points)))
        proposal = widened(fitted, centre, prior_scale, settings.widening)

    pool: deque[tuple[Gaussians | None, _Simulations]] = deque(maxlen=settings.pooled)
    history: list[_Estimate] = []
    for _ in progress(range(settings.most_generations), label="ABC", unit="generation"):
        pool.append((proposal, _generation(simulator, data, observed, proposal, settings, rng)))
        proposals, batches = zip(*pool, strict=True)
        pooled = _Simulations(*map(np.concatenate, zip(*batches, strict=True)))
        near = nearest(pooled.points, pooled.discrete, pooled.differences, keep)

        # Padded to one length, so that this is compiled once.
        count, padded = len(near.rows), np.resize(np.arange(len(near.rows)), 2 * keep)
        inputs = (
            each[near.rows[padded]] for each in (pooled.keys, pooled.points, pooled.from_prior)
        )
        values, log_prior = jax.tree.map(
            lambda leaf, count=count: np.asarray(leaf)[:count],
            simulator.evaluate(*inputs, near.adjusted[padded], data),
        )
        log_weights = _log_weights(near.adjusted, log_prior, list(proposals), settings.prior_share)
        if not np.isfinite(log_weights).any():
            raise ElvesError("ABC stalled: the observed data need parameters outside the prior.")

        flattened = _flattened(log_weights, 2 * settings.least_effective_share * count)
        fitted = fit_gaussians(near.adjusted, flattened)
        proposal = widened(fitted, centre, prior_scale, settings.widening)
        columns = np.hstack([near.adjusted, pooled.discrete[near.rows]])
        density, size = fitted.log_density(near.adjusted), effective_size(log_weights)
        history.append(_estimate(columns, density, log_weights, near.leverage))
        settled = len(history) > settings.lag and all(
            _agree(old, history[-1], settings.agreement) for old in history[-1 - settings.lag : -1]
        )
        reason = _trouble(near, size, settled, settings)
        if not reason or (settled and not near.surrounded):
            break

    calls = len(history) * settings.simulations
    facts = Facts(near.tolerance, len(history), calls, size, bool(reason), reason)
    return Draws({name: values[name] for name in simulator.shapes}, log_weights, facts)
