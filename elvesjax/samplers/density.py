"""What the optimiser and the samplers take: a density whose prior is about a standard normal."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from elvesjax.utils.compiling import on_host, own_stream
from elvesjax.utils.threads import in_threads

Point = Float[np.ndarray, " coordinate"]
Points = Float[np.ndarray, "point coordinate"]
Labels = Int[np.ndarray, " point"]

_CPU_BATCH, _BATCH = 16, 256  # points in a compiled step. A CPU's must stay in its cache


class Space(NamedTuple):
    """What is known of each coordinate, near a point."""

    free: Bool[np.ndarray, " coordinate"]  # whether it has any effect
    nonlinear: Bool[np.ndarray, " coordinate"]  # never to be taken as linear
    scales: Point  # a change over which the residuals stay about linear


class Evaluation(NamedTuple):
    """The residuals guide proposals, and only the density decides. `derived` is handed through."""

    residuals: Float[Any, "... residual"]
    log_density: Float[Any, "..."]
    derived: Any


class Warp(NamedTuple):
    """For each coordinate z, an increasing function y(z) in which the residuals are more linear."""

    reach: float  # the tables run from z = −reach to reach
    tables: Float[np.ndarray, "coordinate knot"]  # rescaled so that all of them rise as one

    @classmethod
    def of(cls, reach: float, tables: Float[np.ndarray, "coordinate knot"]) -> "Warp":
        unit = (tables - tables[:, :1]) / np.ptp(tables, axis=1, keepdims=True)
        unit += 1e-7 * np.linspace(0, 1, tables.shape[1])  # so that it rises everywhere
        return cls(reach, unit + 2 * np.arange(len(tables))[:, None])

    def forward(self, points: Points) -> tuple[Points, Points]:
        """y and dy/dz."""
        count, knots = self.tables.shape
        place = (points + self.reach) * ((knots - 1) / (2 * self.reach))
        index = np.clip(place, 0, knots - 2).astype(int)
        low, high = (self.tables.take(index + knots * np.arange(count) + n) for n in (0, 1))
        return low + (high - low) * (place - index), (high - low) * ((knots - 1) / (2 * self.reach))

    def inverse(self, values: Points) -> Points:
        """z, which stops at ±`reach`."""
        count, knots = self.tables.shape
        values, first = values.clip(self.tables[:, 0], self.tables[:, -1]), knots * np.arange(count)
        index = (np.searchsorted(self.tables.ravel(), values) - 1).clip(first, first + knots - 2)
        low, high = self.tables.take(index), self.tables.take(index + 1)
        return self.reach * (2 * (index - first + (values - low) / (high - low)) / (knots - 1) - 1)


class Density(Protocol):
    """A density of a point and an integer label, such as the number of pulses."""

    def evaluate(self, points: Points, labels: Labels) -> Evaluation: ...

    def space(self, point: Point, label: int) -> Space: ...

    @property
    def warp(self) -> Warp: ...

    def weighted(
        self, vectors: Float[np.ndarray, "vector residual"], residuals: np.ndarray
    ) -> tuple[Float[np.ndarray, "vector row"], Callable[[np.ndarray], np.ndarray]]:
        """W·`vectors`, and a function that applies Wᵀ.

        Near these `residuals` r, the log density is about −(|W·r|² + |point|²)/2.
        """
        ...


def in_batches(step: Callable[..., Any], points: Points, labels: Labels) -> Any:
    """Run a compiled step on batches of one fixed size, and join the results on the host.

    The batches do not depend on the number of cores, and so neither do the results.
    """
    count, size = len(points), _CPU_BATCH if jax.default_backend() == "cpu" else _BATCH
    filled = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    batches = list(zip(points.astype("f4")[filled], labels.astype("i4")[filled], strict=True))

    def run(batch: tuple[Points, Labels]) -> Any:
        with own_stream():
            return on_host(step(*batch))

    results = in_threads(run, batches)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
