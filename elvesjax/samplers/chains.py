"""NumPyro's NUTS on a density that has been whitened (Hoffman and Gelman 2014)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import ParamInfo

CHAINS = 4
_DEEPEST = 5  # a whitened density needs far fewer than these 2⁵ steps


class Segment(NamedTuple):
    positions: Float[np.ndarray, "... draw dimension"]
    steps: Float[np.ndarray, "... draw"]
    diverging: Float[np.ndarray, "... draw"]


def _begun(
    log_density: Callable[[Array], Array], start: Array, key: PRNGKeyArray, warmup: int
) -> tuple[NUTS, HMCState]:
    kernel = NUTS(
        potential_fn=lambda position: -log_density(position),
        step_size=0.3,
        target_accept_prob=0.9,  # an echo that is nearly absent makes a cliff
        adapt_mass_matrix=False,
        max_tree_depth=_DEEPEST,
    )
    # Asking for the energy here would compile the gradient twice. So this one is made up.
    return kernel, kernel.init(key, warmup, ParamInfo(start, jnp.float32(1e6), 0 * start))


@partial(jax.jit, static_argnames="warmup")
def _first_state(start: Array, key: PRNGKeyArray, warmup: int) -> HMCState:
    return _begun(jnp.sum, start, key, warmup)[1]


def begin_chains(
    positions: Float[np.ndarray, "draw dimension"], seed: int, warmup: int
) -> list[HMCState]:
    """Chains that start from some of these positions.

    Their energy is made up, so the first step accepts any move. Set it if the density is stiff.
    """
    starts = positions[:: len(positions) // CHAINS][:CHAINS].astype(np.float32)
    keys = np.random.SeedSequence(seed).generate_state(2 * CHAINS).reshape(CHAINS, 2)
    return [_first_state(start, key, warmup) for start, key in zip(starts, keys, strict=True)]


@partial(jax.jit, static_argnames=("log_density", "warmup", "count"))
def extend_chain(
    log_density: Callable[[Any, Array], Array],
    problem: Any,
    state: HMCState,
    warmup: int,
    count: int,
) -> tuple[HMCState, Segment]:
    """`count` more draws. The step size adapts during the chain's first `warmup` draws."""
    kernel, _ = _begun(partial(log_density, problem), state.z, state.rng_key, warmup)

    def step(before: HMCState, _: None) -> tuple[HMCState, Segment]:
        after = kernel.sample(before, (), {})
        return after, Segment(after.z, after.num_steps, after.diverging)

    return jax.lax.scan(step, state, length=count)
