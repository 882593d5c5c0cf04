"""A mixture of Gaussians with full covariances: the density that the Flax network puts out."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Mixture(NamedTuple):
    """Each component is a chain: a coordinate is Gaussian given the earlier ones.

    With u = (point − mean) / scale, u + coupling·u is standard normal. So the density needs no
    matrix inverse, and the first few coordinates' own density is the start of the chain.
    """

    log_weight: Float[Array, "*event component"]
    mean: Float[Array, "*event component coordinate"]
    log_scale: Float[Array, "*event component coordinate"]
    coupling: Float[Array, "*event component coordinate coordinate"]  # below the diagonal

    def leading_log_probs(self, point: Float[Array, " coordinate"]) -> Float[Array, " coordinate"]:
        """Entry n is the log density of the first n + 1 coordinates. The last is the whole."""
        scaled = (point - self.mean) * jnp.exp(-self.log_scale)
        normal = scaled + (self.coupling * scaled[:, None, :]).sum(-1)
        links = -0.5 * normal**2 - self.log_scale - 0.5 * math.log(2 * math.pi)
        chains = links @ jnp.triu(jnp.ones((len(point), len(point))))
        return jax.nn.logsumexp(self.log_weight[:, None] + chains, axis=0)

    def sample(
        self, random: np.random.Generator, count: int
    ) -> Float[np.ndarray, "count coordinate"]:
        """Draws from one event's mixture, on the host."""
        identity = np.eye(self.mean.shape[-1])
        factor = np.exp(self.log_scale)[..., None] * np.linalg.inv(identity + self.coupling)
        chosen = np.argmax(self.log_weight + random.gumbel(size=(count, len(factor))), axis=1)
        normal = random.standard_normal((count, len(identity)))
        return np.asarray(self.mean)[chosen] + np.einsum("nij,nj->ni", factor[chosen], normal)
