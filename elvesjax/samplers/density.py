"""What every sampler takes: a density of least-squares form, and the space that it lives in."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from elvesjax.utils.compiling import lean_jit, on_host
from elvesjax.utils.threads import in_threads

Point = Float[np.ndarray, " coordinate"]
Points = Float[np.ndarray, "point coordinate"]

_CPU_BATCH, _BATCH = 16, 512  # points in a compiled step. A CPU's must stay in its cache


class Space(NamedTuple):
    """Each coordinate's bounds, which are equal where it is held, and what else is known of it.

    `centre` and `precision` are a Gaussian that stands in for the prior in a linear problem.
    """

    low: Float[Any, " coordinate"]
    high: Float[Any, " coordinate"]
    scale: Float[Any, " coordinate"]  # a change over which the residuals stop being linear
    centre: Float[Any, " coordinate"]
    precision: Float[Any, " coordinate"]
    least_start: Float[Any, " coordinate"]  # an optimiser stays above this
    nonlinear: Bool[Any, " coordinate"]  # never to be taken as linear

    @property
    def free(self) -> Bool[Any, " coordinate"]:
        return self.low < self.high


class Evaluation(NamedTuple):
    """The log density is `log_prior` − |`residuals`|²/2. Samplers hand `derived` through."""

    residuals: Float[Any, "... residual"]
    log_prior: Float[Any, "..."]
    derived: Float[Any, "... derived"]

    @property
    def log_density(self) -> Float[Array, "..."]:
        value = self.log_prior - jnp.sum(self.residuals**2, axis=-1) / 2
        return jnp.where(jnp.isnan(value), -jnp.inf, value)


class Density(Protocol):
    """A pytree whose `evaluate` is a pure function of a vector, finite in and near the bounds."""

    @property
    def space(self) -> Space: ...

    def evaluate(self, point: Float[Array, " coordinate"]) -> Evaluation: ...


def host_space(density: Density) -> Space:
    """The space as float64 NumPy arrays."""
    *numbers, nonlinear = density.space
    return Space(*(np.asarray(each, float) for each in numbers), np.asarray(nonlinear, bool))  # type: ignore[call-arg]


@lean_jit
def evaluate_batch(density: Density, points: Float[Array, "point coordinate"]) -> Evaluation:
    """The one compiled program that the fit, importance sampling and ABC share."""
    return jax.vmap(density.evaluate)(points)


def in_batches(step: Callable[..., Any], points: Points, *labels: np.ndarray) -> Any:
    """Run a compiled step on batches of one fixed size, and join the results on the host.

    The step also gets the batch's share of any `labels`, which have a row for each point.
    """
    count, coordinates = points.shape
    # Larger batches are cheaper for each point, but a Jacobian should fill two, for two cores.
    size = max(_CPU_BATCH, coordinates) if jax.default_backend() == "cpu" else _BATCH
    filled = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    batches = list(zip(*(each[filled] for each in (points.astype("f4"), *labels)), strict=True))
    results = in_threads(lambda batch: on_host(step(*batch)), batches)
    if len(results) == 1:
        return jax.tree.map(lambda part: part[:count].copy(), results[0])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def evaluate_all(density: Density, points: Points) -> Evaluation:
    return in_batches(lambda batch: evaluate_batch(density, batch), points)


def squares_of(residuals: Float[np.ndarray, "... residual"]) -> Float[np.ndarray, "..."]:
    """|r|², and ∞ where that is not a number."""
    return np.nan_to_num(np.vecdot(residuals, residuals).astype(float), nan=np.inf, posinf=np.inf)
