"""NUTS on the dynamic model, started and preconditioned by importance sampling."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer.hmc import HMCState

from elvesjax.inference.answer import judged_result
from elvesjax.inference.chains import CHAINS, Segment, begin_chains, extend_chain, measure_mixing
from elvesjax.inference.chart import Chart, Points, unfold
from elvesjax.inference.fit import Fit
from elvesjax.inference.importance import Weighted, importance_sample
from elvesjax.inference.likelihood import Observation, log_likelihood
from elvesjax.inference.scene import Scene, render
from elvesjax.inference.target import in_parallel
from elvesjax.inference.transport import Transport, carry, carry_all, fit_transport
from elvesjax.inference.weights import resample, tempered
from elvesjax.physics.parameters import Parameters
from elvesjax.posterior.result import Result
from elvesjax.progress import progress

_PILOT = 300  # effective draws that shape the preconditioner
_SEGMENT, _WARMUP = 25, 50  # draws of each chain
_FEWEST, _MOST_GRADIENTS = 150, 18_000
_WANTED, _CONVERGED = 300, 1.02  # effective draws, and R̂


class _Problem(NamedTuple):
    observation: Observation
    scene: Scene
    chart: Chart
    transport: Transport


def log_posterior(observation: Observation, scene: Scene, chart: Chart, point: Array) -> Array:
    """The log density in a chart's coordinates, less a constant."""
    settings, log_prior = unfold(chart, point)
    signal, rendered = render(settings, chart.form, scene)
    for name in chart.derived:
        value, marginal = getattr(rendered, name), chart.prior[name]
        log_prior = jnp.where(
            (marginal.low <= value) & (value <= marginal.high), log_prior, -jnp.inf
        )
    return log_prior + log_likelihood(observation, signal)


def _log_density(problem: _Problem, position: Float[Array, " coordinate"]) -> Array:
    point, stretch = carry(problem.transport, position)
    return log_posterior(*problem[:3], point) + stretch


def _begin(weighted: Weighted, points: Points, seed: int) -> tuple[_Problem, list[HMCState]]:
    target = weighted.fit.target
    chart = target.chart
    leading = np.isin(np.arange(len(chart.names)), weighted.surrogate.linear.soft)
    low, high = chart.walls
    transport, positions = fit_transport(points, low, high, leading)
    states = begin_chains(positions, seed, _WARMUP)
    return _Problem(target.observation, target.scene, chart, transport), states


def _advance(problem: _Problem, states: list[HMCState]) -> tuple[list[HMCState], Segment]:
    """One more segment of each chain, with points in the place of the positions."""

    def extend(state: HMCState) -> tuple[HMCState, Segment]:
        state, segment = extend_chain(_log_density, problem, state, _WARMUP, _SEGMENT)
        points = carry_all(problem.transport, segment.positions)[0]
        return state, jax.device_get(segment._replace(positions=points))

    states, segments = zip(*in_parallel(extend, states), strict=True)
    return list(states), Segment(*map(np.stack, zip(*segments, strict=True)))


def run_nuts(fit: Fit, seed: int, weighted: Weighted | None = None) -> Result:
    """Sample until the chains agree. `weighted` draws, if given, spare the pilot run."""
    random = np.random.default_rng(seed)
    weighted = weighted or importance_sample(fit, _PILOT, random)
    fit = weighted.fit
    pilot = weighted.draws.points[
        resample(tempered(weighted.pooled.log_weights, 150), 1000, random)
    ]
    problem, states = _begin(weighted, pilot, seed)

    gradients, warming, parameters, diverging = 0, _WARMUP, [], []
    with progress(label="NUTS", total=_MOST_GRADIENTS, unit=" gradients") as bar:
        while True:
            states, segment = _advance(problem, states)
            gradients += (spent := int(segment.steps.sum()))
            bar.update(min(spent, _MOST_GRADIENTS - bar.n))
            if (warming := warming - _SEGMENT) >= 0:
                continue
            points = segment.positions.reshape(CHAINS * _SEGMENT, -1).astype(float)
            parameters.append(fit.target.evaluate(points).parameters.reshape(CHAINS, _SEGMENT, -1))
            diverging.append(segment.diverging)
            columns = np.concatenate(parameters, axis=1).reshape(-1, len(Parameters._fields)).T
            draws = dict(zip(Parameters._fields, columns, strict=True))
            mixing = measure_mixing(draws, np.array(diverging))
            mixed = mixing.r_hat <= _CONVERGED and mixing.effective_sample_size >= _WANTED
            if (mixed and mixing.draws >= CHAINS * _FEWEST) or gradients >= _MOST_GRADIENTS:
                break
    diagnostics = {**mixing.diagnostics(), "gradient_calls": gradients}
    judge = partial(judged_result, warnings=mixing.warnings(), failure=mixing.failure())
    return judge("nuts", draws, fit.event, fit.observation, fit.misfit, diagnostics)
