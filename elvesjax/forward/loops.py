"""The integral's innermost loop, and its derivative, in the forms that XLA compiles well."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Curves = Float[Array, "pixel frame"]
Table = Float[Array, "term entry"]
Amounts = Float[Array, "term path pixel"]
Starts = Int[Array, "path pixel"]

_RUNS = jax.lax.GatherDimensionNumbers((1,), (), (0,))


def _add_term(total: Curves, entries: Array, amounts: Array, first: Starts) -> Curves:
    for amount, start in zip(amounts, first, strict=True):
        run = jax.lax.gather(
            entries, start[:, None], _RUNS, total.shape[1:], mode="promise_in_bounds"
        )
        total += amount[:, None] * run
    return total


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def weighted_runs(table: Table, amounts: Amounts, first: Starts, frames: int) -> Curves:
    """For each pixel, the sum over terms and paths of `frames` entries from `first` on."""
    # Unrolled, this becomes one vectorised loop: ten times quicker than einsum.
    total = jnp.zeros((first.shape[1], frames), table.dtype)
    for entries, by_path in zip(table, amounts, strict=True):
        total = _add_term(total, entries, by_path, first)
    return total


@weighted_runs.defjvp
def _weighted_runs_slope(frames: int, values: tuple, changes: tuple) -> tuple[Curves, Curves]:
    """Term by term, so that a gradient does not keep a cube for each."""
    table, amounts, first = values
    curves = weighted_runs(table, amounts, first, frames)
    step = jax.checkpoint(lambda total, term: (_add_term(total, term[0], term[1], first), None))

    def in_turn(*terms: Array) -> Curves:
        return jax.lax.scan(step, jnp.zeros_like(curves), terms)[0]

    return curves, jax.jvp(in_turn, (table, amounts), changes[:2])[1]


@jax.custom_jvp
def unfused_slope(values: Array) -> Array:
    """The identity. XLA would work its gradient out again at every point of every footprint."""
    return values


@unfused_slope.defjvp
def _unfused_slope_slope(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    # Nothing fuses across a branch. The second one is taken only if all is lost anyway.
    sound = ~jnp.isnan(values[0].ravel()[0])
    return values[0], jax.lax.cond(sound, lambda change: change, jnp.negative, changes[0])
