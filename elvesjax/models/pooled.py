"""The likelihood of pooled light curves: quadratic in their difference Δ from a reference.

    −2 ln L = min over n of |(S + W·o)/√W − √W·(Δ + U·n)|² + |n₀ + n|²,

with S and W the pooled score and weight of the full likelihood at the reference. The columns of U
are the nuisance terms, in units of their priors: each pool's background and gain, and the `modes`
that all pools share. o and n₀ are what the reference already holds of those.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from elvesjax.models.pools import Pooled


def _summed(values: Any) -> Any:
    """Over the lags. As a product, which XLA runs several times faster than a sum."""
    ones = np.ones((values.shape[-1], 1), np.float32)
    if isinstance(values, np.ndarray):
        return values @ ones
    return jnp.matmul(values, ones, precision="highest")


class PooledLikelihood(NamedTuple):
    reference: Float[Any, "pool lag"]  # the quick model's curves
    root_weight: Float[Any, "pool lag"]
    data: Float[Any, "pool lag"]  # the reference's residuals, before `deflated`
    local: Float[Any, "2 pool lag"]  # what a pool's background and gain can take away
    gain_filter: Float[Any, "pool lag"]  # measures a curve's size, in units of the reference's
    looseness: Float[Any, "pool 1"]  # 0 where the gain is known, 1 where it is open
    basis: Float[Any, "row mode"]  # Q of the modes, stacked on their prior, as Q·R
    transposed: Float[Any, "mode row"]  # Qᵀ. XLA repacks a right-hand factor at every call
    inverse: Float[Any, "mode mode"]  # R⁻¹, which is also the root of the modes' covariance

    def deflated(self, values: Any) -> Any:
        """Whitened values [..., pool, lag], less what the pools' backgrounds and gains take."""
        for direction in self.local:
            values = values - direction * _summed(direction * values)
        return values

    def change(self, difference: Any, library: Any = jnp) -> Any:
        """Δ. Where the gain is open, a change of size is made linear in the gain's logarithm."""
        size = _summed(self.gain_filter * difference)
        gain = library.maximum(1 + self.looseness * size, 0.05)
        logarithm = library.log(gain) / (self.looseness + 1e-9)
        logarithm = library.where(self.looseness > 0.01, logarithm, size)
        return (difference - size * self.reference) / gain + self.reference * logarithm

    def residuals(
        self, curves: Float[Array, "pool lag"], held: Float[Array, " mode"]
    ) -> tuple[Float[Array, " row"], Float[Array, " mode"]]:
        """The data's rows and then the modes', and the best n. The curves hold n₀ = `held`."""
        change = self.change(curves - self.reference)
        rows = self.deflated(self.data - self.root_weight * change).ravel()
        if not len(held):
            return rows, held
        rows = jnp.concatenate([rows, -held])
        along = jnp.matmul(self.transposed, rows, precision="highest")
        left = rows - jnp.matmul(self.basis, along, precision="highest")
        return left, jnp.matmul(self.inverse, along, precision="highest")

    def design(self, modes: Float[np.ndarray, "mode pool lag"]) -> Float[np.ndarray, "mode row"]:
        return self.deflated(modes * self.root_weight).reshape(len(modes), self.data.size)

    def with_modes(self, design: Float[np.ndarray, "mode row"]) -> "PooledLikelihood":
        unit = np.eye(len(design))
        inverse = solve_triangular(np.linalg.cholesky(design @ design.T + unit).T, unit)
        basis = np.vstack([design.T @ inverse, inverse])
        return self._replace(basis=basis, transposed=basis.T, inverse=inverse)


def pooled_likelihood(
    reference: Pooled,
    score: Pooled,
    weight: Pooled,
    variances: Float[np.ndarray, "2 pool"],
    smooth_gain_sd: Float[np.ndarray, " pool"],
    held: Pooled,
    gain_scores: Float[np.ndarray, " pool"] | None,
) -> PooledLikelihood:
    """Without modes. `variances` are the priors of each pool's background and log gain.

    At their best in the reference, they have moved by σ²·(S·u). `gain_scores` is S·u for the gains,
    or None in a rough reference, where nothing has moved. `held` is what the reference's signal
    holds of the modes.
    """
    root = np.sqrt(weight + 1e-12 * weight.max() + 1e-30)
    directions = np.stack([np.ones_like(reference), reference])
    moved, doubt = np.zeros_like(variances), np.zeros((len(reference), 1))
    information = np.sum(weight * reference**2, axis=-1, keepdims=True)
    if gain_scores is not None:
        doubt = np.sqrt((variances[1] + smooth_gain_sd**2)[:, None] * information)
        moved = variances * np.stack([score.sum(axis=-1), gain_scores])
    columns = np.moveaxis(np.sqrt(variances)[..., None] * root * directions, 0, -1)
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    local = np.moveaxis(vectors * np.sqrt(1 - (1 + sizes**2) ** -0.5)[:, None], -1, 0)
    gain_filter, none = weight * reference / (information + 1e-6), np.zeros((0, 0))
    own = PooledLikelihood(
        reference, root, root, local, gain_filter, doubt / (1 + doubt), none, none, none
    )
    seen = own.change(score / root**2, np) + np.sum(moved[..., None] * directions, axis=0)
    return own._replace(data=root * (seen + held))
