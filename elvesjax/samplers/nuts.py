"""NUTS on a density that importance sampling has mapped, with hops between its valleys.

The weighted draws give a transport that whitens the density. After each draw, a chain may hop along
the ridge: it keeps its offset from the ridge, and takes its own soft coordinates or some from the
proposal q, with a chance that goes as p/q (i-SIR: Andrieu, Lee and Vihola 2018, Bernoulli 24, 842).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer.hmc import HMCState

from elvesjax.samplers.chains import CHAINS, Segment, begin_chains, extend_chain
from elvesjax.samplers.density import Density, Points, host_space
from elvesjax.samplers.importance import Weighted
from elvesjax.samplers.ridge import step_to_ridge
from elvesjax.samplers.transport import (
    Transport,
    carry,
    carry_all,
    fit_transport,
    position_of,
    unbounded,
)
from elvesjax.samplers.weights import resample, tempered
from elvesjax.utils.threads import in_threads


@dataclass(frozen=True)
class NutsSettings:
    warmup: int = 40  # draws of each chain
    segment: int = 20  # and those that it makes between reports
    candidates: int = 8  # in a hop, the chain's own point included


class Whitened(NamedTuple):
    """A density with its transport. A coordinate that is held runs from 0 to 1, to no effect."""

    density: Density
    transport: Transport


def log_density(whitened: Whitened, position: Float[Array, " coordinate"]) -> Array:
    (point, stretch), space = carry(whitened.transport, position), whitened.density.space
    return whitened.density.evaluate(jnp.where(space.free, point, space.low)).log_density + stretch


@jax.jit
def _energy(whitened: Whitened, position: Float[Array, " coordinate"]) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda own: -log_density(whitened, own))(position)


def _hops(
    density: Density, weighted: Weighted, points: Points, count: int, random: np.random.Generator
) -> Points:
    proposal = weighted.proposal
    soft = proposal.sample(CHAINS * count, random)[0]
    soft[::count] = unbounded(points[:, proposal.soft], *proposal.bounds)
    parts = proposal.likeliest_parts(soft)
    centres = proposal.on_ridge(density, weighted.ridge, soft, parts, 1).reshape(CHAINS, count, -1)
    tried = centres + np.where(weighted.ridge.stiff, points - centres[:, 0], 0)[:, None]
    tried[:, 0] = points
    heights = step_to_ridge(density, weighted.ridge, np.vstack(tried)).log_density
    odds = heights - proposal.log_density(soft) + random.gumbel(size=len(soft))
    return tried[np.arange(CHAINS), odds.reshape(CHAINS, count).argmax(axis=1)]


def nuts_segments(
    density: Density, weighted: Weighted, seed: int, settings: NutsSettings
) -> Iterator[Segment]:
    """Endless segments [chain, draw], with points for their positions. The warm-up comes first."""
    space, random = host_space(density), np.random.default_rng(seed)
    low, high = np.where(space.free, space.low, 0), np.where(space.free, space.high, 1)
    pilot = weighted.points[resample(tempered(weighted.log_weights, 150), 1000, random)]
    pilot = np.where(space.free, pilot, random.random(pilot.shape))
    transport, starts = fit_transport(pilot, low, high, weighted.proposal.soft)
    whitened = Whitened(density, jax.device_put(transport))

    def at(state: HMCState, position: Float[Array, " coordinate"]) -> HMCState:
        energy, gradient = _energy(whitened, position)
        return state._replace(z=position, potential_energy=energy, z_grad=gradient)

    states = [at(state, state.z) for state in begin_chains(starts, seed, settings.warmup)]

    def placed(job: tuple[HMCState, np.ndarray, np.ndarray]) -> HMCState:
        state, before, after = job
        if np.array_equal(before, after):
            return state
        position = position_of(whitened.transport, unbounded(after, low, high))
        moved = at(state, jnp.asarray(position))
        return moved if np.isfinite(moved.potential_energy) else state

    extend = partial(extend_chain, log_density, whitened, warmup=settings.warmup, count=1)
    while True:
        draws = []
        for _ in range(settings.segment):
            ends = in_threads(lambda state: jax.block_until_ready(extend(state)), states)
            drawn = Segment(*map(np.concatenate, zip(*(end for _, end in ends), strict=True)))
            before = np.asarray(carry_all(whitened.transport, drawn.positions)[0], float)
            points = np.where(space.free, before, space.low)
            points = _hops(density, weighted, points, settings.candidates, random)
            jobs = zip(
                (state for state, _ in ends),
                before,
                np.where(space.free, points, before),
                strict=True,
            )
            states = list(map(placed, jobs))
            draws.append(Segment(points, drawn.steps + 1, drawn.diverging))
        yield Segment(*(np.stack(each, axis=1) for each in zip(*draws, strict=True)))
