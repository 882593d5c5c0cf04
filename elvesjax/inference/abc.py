"""The method `abc`, which is the paper's: SMC-ABC on light curves summed in the ring's frame.

A first run finds the sizes of the discrepancy and of the noise, from the scatter that no elve
explains. A second finds the elve, with each simulation's sizes drawn from the first. The fit gives
the first proposal and chooses the summaries. Where it finds several numbers of pulses likely, each
gets a run, and their odds are the fit's.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from elvesjax.inference import abc_programs as programs
from elvesjax.inference.abc_programs import Generator, Inputs, Pools
from elvesjax.inference.abc_summaries import (
    band_rotations,
    choose_summaries,
    elve_summary,
    errors_summary,
    warp_of,
)
from elvesjax.inference.answer import answer
from elvesjax.inference.fit import Fit
from elvesjax.model.posterior import Derived, Posterior
from elvesjax.parts.glow import LinearGlow
from elvesjax.parts.optics import ExactOptics
from elvesjax.results.result import Result
from elvesjax.samplers.abc_program import Simulator
from elvesjax.samplers.abc_smc import Facts, Settings, smc_abc
from elvesjax.samplers.density import Points, Warp
from elvesjax.samplers.levenberg_marquardt import Linearised
from elvesjax.samplers.weights import Weights, resample
from elvesjax.utils.compiling import on_device, on_host

_OF_ERRORS = Settings(simulations=2000, most_generations=15, agreement=0.15)
_OF_ELVE = Settings(3000, kept_share=1 / 3, most_generations=10, agreement=0.15, prior_share=0.02)
_OF_BEAMS = replace(_OF_ELVE, simulations=1500)
_DRAWS, _SIZE_DRAWS, _NEARBY = 2000, 400, 256
_FEWEST = 50  # effective draws
_RAREST = 0.03  # the fit's probability of a number of pulses, below which it gets no run
_FIRINGS = 64  # of the generator, where only its noise is used
_CHUNK = 20  # simulations at a time, which must stay in a CPU's cache

_simulators: dict[Any, Simulator] = {}


class _Run(NamedTuple):
    """Weighted draws for one number of pulses."""

    points: Points
    derived: Derived
    log_weights: Weights
    facts: Facts
    summaries: int


def _simulator(
    program: Callable[..., Any], summary: Callable[..., Any], inputs: Inputs, *recorded: str
) -> Simulator:
    """The same one for all events of the same shapes, so that it is compiled once."""
    chunk = _CHUNK if inputs.generator is None else 1
    if (key := (program, len(inputs.drawn), chunk)) not in _simulators:
        _simulators[key] = Simulator(program, summary, inputs, recorded=recorded, chunk=chunk)
    return _simulators[key]


def _around(valleys: Sequence[Linearised], count: int, random: np.random.Generator) -> Points:
    """Draws of Laplace's approximations. The lesser valleys get more than their share."""
    counts = random.multinomial(count, softmax([each.log_mass / 2 for each in valleys]))
    parts = [
        random.multivariate_normal(each.point, np.linalg.inv(each.precision), size, method="eigh")
        for each, size in zip(valleys, counts, strict=True)
    ]
    return random.permutation(np.vstack(parts)) * valleys[0].space.free


def _inputs(posterior: Posterior, best: Linearised, nearby: Points) -> Inputs:
    pulses = np.int32(best.label)
    fitted = programs.expected(posterior.pooled, on_device(best.point), pulses)[0]
    chosen = *choose_summaries(posterior, best, nearby), band_rotations(posterior, best)
    return Inputs(Pools.of(posterior), pulses, fitted, *on_device(chosen))


def _sizes(inputs: Inputs, random: np.random.Generator) -> tuple[np.ndarray, Facts]:
    """Draws of the sizes of the discrepancy and of the noise."""
    simulator = _simulator(programs.errors_program, errors_summary, inputs)
    observed = jax.jit(errors_summary)(inputs.pools.model.likelihood.data, inputs)
    values, log_weights, facts = smc_abc(
        simulator, observed, inputs, settings=_OF_ERRORS, seed=int(random.integers(2**31))
    )
    return values["sizes"][resample(log_weights, _SIZE_DRAWS, random)], facts


def _generator_serves(posterior: Posterior, pulses: int) -> bool:
    """The generator knows only the paper's glow and optics, and one pulse."""
    parts = type(posterior.model.glow), type(posterior.model.optics)
    return parts == (LinearGlow, ExactOptics) and pulses == 1


def _with_beams(
    inputs: Inputs, posterior: Posterior, best: Linearised, beams: int, random: np.random.Generator
) -> Inputs:
    generator = Generator.of(posterior, beams)
    if _generator_serves(posterior, best.label):
        return inputs._replace(generator=generator)
    keys = jax.random.split(jax.random.key(random.integers(2**31)), _FIRINGS)
    at_best = posterior.values_at(best.point, best.label), inputs.fitted
    return inputs._replace(beam_noise=programs.beam_noise(keys, generator, inputs.pools, *at_best))


def _elve(inputs: Inputs, warp: Warp, start: Points, random: np.random.Generator) -> _Run:
    """Draws of the elve, with the first proposal fitted to the points `start`."""
    settings, pools = _OF_ELVE if inputs.generator is None else _OF_BEAMS, inputs.pools
    simulator = _simulator(programs.elve_program, elve_summary, inputs, "outcome")
    departure = pools.departure(pools.model.likelihood.data, inputs.fitted)
    observed = departure, np.zeros(len(inputs.matching.rows) + 1)
    values, log_weights, facts = smc_abc(
        simulator,
        elve_summary(observed, inputs),
        inputs,
        start={"point": start @ np.asarray(inputs.drawn).T},
        settings=settings,
        seed=int(random.integers(2**31)),
    )
    # One more generation, at the draws, gives them their matched coordinates.
    count = settings.simulations
    draws = np.resize(np.arange(len(log_weights)), count)
    keys = random.integers(2**32, size=(count, 2), dtype=np.uint32)
    batch = simulator.simulate(keys, values["point"][draws], np.zeros(count, bool), inputs)
    points, derived, rest, mismatch = on_host(batch.recorded["outcome"])
    points, matched = np.nan_to_num(points.astype(float)), np.asarray(inputs.matching.rows)
    rest = rest - np.log(warp.forward(points)[1] @ matched.T).sum(
        axis=1
    )  # the prior's density in y
    rest -= (mismatch.astype(float) / programs.MISMATCH) ** 2 / 2
    weighted = np.nan_to_num(log_weights[draws] + rest, nan=-np.inf, neginf=-np.inf)
    size = 0.0
    if np.isfinite(weighted).any():  # simulations of the same draw count as one
        size = float(1 / np.sum(np.bincount(draws, softmax(weighted)) ** 2))
    facts = facts._replace(simulator_calls=facts.simulator_calls + count, effective_draws=size)
    used = len(matched) + int(np.asarray(inputs.scores).any(axis=1).sum())
    return _Run(points, derived, weighted if size else log_weights[draws], facts, used)


def _pulse_shares(valleys: Sequence[Linearised]) -> dict[int, float]:
    """The fit's probability of each number of pulses that is worth a run, the likeliest first."""
    masses = softmax([each.log_mass for each in valleys])
    totals = np.bincount([each.label for each in valleys], masses)
    kept = [int(label) for label in np.argsort(-totals) if totals[label] >= _RAREST]
    return {label: float(totals[label] / totals[kept].sum()) for label in kept}


def _failure(facts: Sequence[Facts], size: float) -> str | None:
    # A reason's first sentence is the cause. Its advice is for a program of the user's own.
    causes = [each.reason.split(". ")[0] for each in facts if each.stalled]
    if size < _FEWEST:
        causes.append(f"only {size:.0f} draws carry the weight")
    return f"ABC stalled: {causes[0]}. Use --method auto." if causes else None


def run_abc(fit: Fit, seed: int, beams: int | None = None) -> Result:
    """Infer an elve from simulations of its pooled light curves.

    Args:
        fit: the event's model, and the valleys that the first proposal is fitted to.
        seed: of all the random numbers.
        beams: so many beams of the Monte Carlo generator make each simulation, and the diagnostic
            `simulator` is "beams". The generator has only the paper's glow and optics and one
            pulse. For any other model the integral remains, with the scatter of so many beams at
            the best fit added to it, and `simulator` is "integral+beam_noise".

    Returns:
        The result, which is a `poor_fit` if a run stalls. Its `tolerance` is how far the regression
        moved the kept simulations to reach the data, in σ of the posterior.
    """
    random, posterior = np.random.default_rng(seed), fit.posterior
    shares, runs, facts = _pulse_shares(fit.valleys), [], []
    for pulses in shares:
        valleys = [each for each in fit.valleys if each.label == pulses]
        start = _around(valleys, _DRAWS, random)
        inputs = _inputs(posterior, valleys[0], start[:_NEARBY])
        sizes, of_sizes = _sizes(inputs, random)
        inputs = inputs._replace(sizes=on_device(sizes))
        if beams:
            inputs = _with_beams(inputs, posterior, valleys[0], beams, random)
        runs.append(_elve(inputs, warp_of(posterior, pulses), start, random))
        facts += [runs[-1].facts, of_sizes]

    weighted = list(zip(shares.values(), runs, strict=True))
    weights = np.concatenate([share * softmax(run.log_weights) for share, run in weighted])
    with np.errstate(divide="ignore"):
        rows = resample(np.log(weights), _DRAWS, random)
    parts = (
        (run.points, np.full(len(run.points), pulses), run.derived)
        for pulses, run in zip(shares, runs, strict=True)
    )
    points, labels, derived = jax.tree.map(lambda *each: np.concatenate(each)[rows], *parts)
    size = 1 / sum(share**2 / max(run.facts.effective_draws, 1) for share, run in weighted)
    simulator = "integral"
    if beams:
        serves = _generator_serves(posterior, next(iter(shares)))
        simulator = "beams" if serves else "integral+beam_noise"
    diagnostics = {
        "simulator": simulator,
        "simulator_calls": sum(each.simulator_calls for each in facts),
        "generations": sum(each.generations for each in facts),
        "tolerance": max(run.facts.tolerance for run in runs),
        "summaries": runs[0].summaries,
        "effective_sample_size": size,
    }
    return answer("abc", fit, points, labels, derived, diagnostics, failure=_failure(facts, size))
