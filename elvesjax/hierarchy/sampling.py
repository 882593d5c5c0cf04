"""Draw a population's hyperparameters with NUTS, and turn them into what is reported."""

from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from scipy.optimize import minimize

from elvesjax.hierarchy.likelihood import (
    COORDINATES,
    Events,
    Grid,
    cell_masses,
    centres,
    draw_weights,
    hyperparameters,
    log_posterior,
)
from elvesjax.hierarchy.members import HIGH
from elvesjax.utils.progress import progress

CHAINS = 8
_STEPS, _SETTLING = 150, 10  # of each chain and of the warm-up; those of a chain that are dropped
_STEP = 0.02  # of the differences that give the Hessian


class Chains(NamedTuple):
    """Draws in the unconstrained coordinates."""

    points: Float[np.ndarray, "chain draw coordinate"]
    diverged: Bool[np.ndarray, "chain draw"]


_value_and_slope = jax.jit(jax.value_and_grad(log_posterior))


def _laplace(events: Events, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and a square root of the covariance there. They only set the sampler's scales."""

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _value_and_slope(point, events, grid)
        return -float(value), -np.asarray(slope, float)

    start = np.zeros(COORDINATES)
    start[1] = 3.0  # a wide layer, under which every event has draws
    mode = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=[(-15, 15)] * COORDINATES).x
    steps = _STEP * np.eye(COORDINATES)
    hessian = np.array([cost(mode + step)[1] - cost(mode - step)[1] for step in steps]) / _STEP / 2
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return mode, axes / np.sqrt(np.maximum(curvatures, 0.25))


@jax.jit
def _advance(
    state: HMCState | None,
    key: PRNGKeyArray,
    mode: Array,
    scales: Array,
    events: Events,
    grid: Grid,
) -> tuple[HMCState, tuple[Array, Array] | None]:
    """Go on from `state` with these events, which may be new. Without a state, only make one."""

    def energy(z: Array) -> Array:
        return -log_posterior(mode + scales @ z, events, grid)

    start, step = hmc(energy, algo="NUTS")
    settings = {"step_size": 0.4, "target_accept_prob": 0.85, "max_tree_depth": 6}
    z = jnp.zeros(COORDINATES) if state is None else state.z
    fresh = start(z, _STEPS, rng_key=key, **settings)
    if state is None:
        return fresh, None

    def one(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, Array]]:
        after = step(state)
        return after, (mode + scales @ after.z, after.diverging)

    return jax.lax.scan(
        one, fresh._replace(i=state.i, adapt_state=state.adapt_state), length=_STEPS
    )


def sample(best: Events, variants: Iterable[Events], grid: Grid, seed: int) -> Chains:
    """One chain for each of the `variants`, which differ by the efficiency's own uncertainty.

    Each goes on from the one before, and all share one warm-up on the `best` events.
    """
    best = jax.device_put(best)
    mode, scales = _laplace(best, grid)
    keys = jax.random.split(jax.random.key(seed), CHAINS + 1)
    state, _ = _advance(None, keys[0], mode, scales, best, grid)
    parts = []
    each = progress(chain([best], variants), label="sampling", total=CHAINS + 1, unit="chain")
    for events, key in zip(each, keys, strict=True):
        state, drawn = _advance(state, key, mode, scales, events, grid)
        parts.append([np.asarray(part)[_SETTLING:] for part in drawn])
    return Chains(*map(np.stack, zip(*parts[1:], strict=True)))


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def quantities(point: Float[Array, " coordinate"], grid: Grid) -> dict[str, Array]:
    """The population's means, scatters and shares, over all its currents, for each draw."""
    h, _ = hyperparameters(point, grid)
    discharge, layer = cell_masses(h, grid)
    discharge /= discharge.sum()
    x, currents, heights = centres(grid.x_edges), discharge.sum((1, 2)), discharge.sum((0, 2))
    mean_x = currents @ x
    variance_x = currents @ (x - mean_x) ** 2
    median_x = jnp.interp(0.5, jnp.pad(jnp.cumsum(currents), (1, 0)), grid.x_edges)
    return {
        "he_mean": h.mu + h.b * mean_x,
        "he_scatter": jnp.sqrt(h.sigma**2 + h.b**2 * variance_x),
        "several_pulses": discharge[..., 1].sum(),
        "high_sources": heights[HIGH:].sum(),
        "h0_shares": heights,
        "peak_current_median": jnp.exp(median_x + grid.typical_log_current),
        "peak_current_scatter": jnp.sqrt(variance_x),
        "peak_current_shares": currents,
        "he_inside_prior": currents @ layer.sum(axis=1),
    }


@jax.jit
def effective_draws(point: Float[Array, " coordinate"], events: Events, grid: Grid) -> Array:
    """Kish's effective number of each event's draws, under this population."""
    weights, _ = draw_weights(hyperparameters(point, grid)[0], events, grid)
    weights /= weights.sum(axis=1, keepdims=True)
    return 1 / (weights**2).sum(axis=1)
