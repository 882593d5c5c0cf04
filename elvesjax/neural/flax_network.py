"""The Flax network: from an event's features to its posterior, and to how familiar it looks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from elvesjax.detection.summary import AZIMUTHS, RADII
from elvesjax.neural.examples import NOVELTIES
from elvesjax.neural.features import (
    CELL_FEATURES,
    COEFFICIENTS,
    FLIGHT_SIZES,
    OVERALL_FEATURES,
    Features,
)
from elvesjax.neural.flight_targets import AnyTargets, FlightTargets
from elvesjax.neural.mixture import Mixture, mixture_from
from elvesjax.neural.recipe import Schedule
from elvesjax.physics.current import EDGE_PAIRS

_BLOCKS = 3
_CHANNELS = 24  # that a cell hands on


class Answer(NamedTuple):
    posterior: Mixture
    novelty: Float[Array, "*event 3"]  # log probabilities: familiar, extra rings, outside


class _Block(nnx.Module):
    def __init__(self, width: int, linear: Callable[..., nnx.Linear]) -> None:
        self.value, self.gate = linear(width, width), linear(width, width)
        self.out = linear(width, width, 0.1)

    def __call__(self, state: Float[Array, "event width"]) -> Float[Array, "event width"]:
        normed = state * jax.lax.rsqrt(jnp.mean(state**2, axis=1, keepdims=True) + 1e-6)
        return state + self.out(self.value(normed) * jax.nn.silu(self.gate(normed)))


class PosteriorNetwork(nnx.Module):
    """A shared layer for each cell, then for each radius, then residual blocks over the whole.

    The current's edges enter last, and shape only τ and t0. The place and the axis therefore allow
    for every shape that was trained on, whichever is named.
    """

    def __init__(self, targets: AnyTargets, schedule: Schedule, rngs: nnx.Rngs) -> None:
        width, cell_width = schedule.width, schedule.width // 4
        self.components, self.size = schedule.components, targets.size
        row = self.components * (self.size + 2)
        ideal = CELL_FEATURES, COEFFICIENTS, OVERALL_FEATURES
        of_cell, coefficients, overall = (
            FLIGHT_SIZES if isinstance(targets, FlightTargets) else ideal
        )

        def linear(inputs: int, outputs: int, gain: float = 1.0) -> nnx.Linear:
            start = nnx.initializers.variance_scaling(gain**2, "fan_in", "uniform")
            return nnx.Linear(inputs, outputs, kernel_init=start, rngs=rngs)

        self.context = linear(overall, width // 2)
        self.to_cells = linear(width // 2, cell_width)
        self.cell_in = linear(of_cell, cell_width)
        self.cell_out = linear(cell_width, _CHANNELS)
        self.radius = linear(AZIMUTHS * _CHANNELS, cell_width)
        pooled = RADII * cell_width + coefficients * _CHANNELS + overall
        self.gather = linear(pooled, width)
        self.blocks = nnx.List([_Block(width, linear) for _ in range(_BLOCKS)])
        self.weights = linear(width, self.components, 0.1)
        self.rows = linear(width, row * (self.size - targets.of_current), 0.1)
        self.edges = nnx.Embed(len(EDGE_PAIRS), width, rngs=rngs)
        self.current_block = _Block(width, linear)
        self.current_rows = linear(width, row * targets.of_current, 0.1)
        self.novelty = linear(width, NOVELTIES, 0.1)
        self.widening = nnx.Param(jnp.zeros(self.size))  # set after training, on held-out events

    def __call__(self, features: Features, edges: Int[Array, " event"]) -> Answer:
        events = len(edges)
        context = self.to_cells(jax.nn.silu(self.context(features.overall)))
        cells = self.cell_out(
            jax.nn.silu(self.cell_in(features.cells.astype(float)) + context[:, None])
        )
        radii = jax.nn.silu(self.radius(cells.reshape(events, RADII, -1)))
        pooled = (radii, features.regression @ cells, features.overall)
        state = self.gather(jnp.concatenate([each.reshape(events, -1) for each in pooled], axis=1))
        for block in self.blocks:
            state = block(state)

        told = self.current_block(state + self.edges(edges))
        rows = jnp.concatenate([self.rows(state), self.current_rows(told)], axis=1)
        posterior = mixture_from(
            self.weights(state), rows, jax.lax.stop_gradient(self.widening[...])
        )
        return Answer(posterior, jax.nn.log_softmax(self.novelty(state)))
