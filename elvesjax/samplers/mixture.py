"""Densities to propose from: mixtures of Student-t."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, softmax

from elvesjax.samplers.weights import Weights, effective_size, resample

Points = Float[np.ndarray, "point dimension"]

_FREEDOM = 10.0
_FITTED_POINTS = 1500


class Mixture(NamedTuple):
    """Of multivariate Student-t. All parts are worked out at once, which SciPy's cannot do."""

    shares: Float[np.ndarray, " part"]
    means: Float[np.ndarray, "part dimension"]
    roots: Float[np.ndarray, "part dimension dimension"]  # Cholesky factors of the scales

    def sample(
        self, count: int, random: np.random.Generator
    ) -> tuple[Points, Int[np.ndarray, " point"]]:
        """Points, and the part that each came from."""
        part = random.choice(len(self.shares), count, p=self.shares)
        normal = random.standard_normal((count, self.means.shape[1], 1))
        stretch = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
        return self.means[part] + stretch * (self.roots[part] @ normal)[..., 0], part

    def log_parts(self, points: Points) -> Float[np.ndarray, "part point"]:
        size = self.means.shape[1]
        whitened = np.linalg.inv(self.roots) @ (points.T - self.means[..., None])
        squares = np.einsum("kdn,kdn->kn", whitened, whitened)
        volume = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        norm = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2)
        norm += np.log(self.shares) - size / 2 * np.log(_FREEDOM * np.pi) - volume
        # NumPy's logarithm is vectorised only in float32, which is good to 1e-5 nats here.
        spread = np.log(1 + squares / _FREEDOM, dtype=np.float32)
        return norm[:, None] - (_FREEDOM + size) / 2 * spread

    def log_density(self, points: Points) -> Weights:
        parts = self.log_parts(points)
        top = parts.max(axis=0)
        return top + np.log(np.exp(parts - top, dtype=np.float32).sum(axis=0))

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture with a `share` of another."""
        own, added = self._replace(shares=self.shares * (1 - share)), other.shares * share
        pairs = zip(own, other._replace(shares=added), strict=True)
        return Mixture(*(np.concatenate(pair) for pair in pairs))


def around(centres: Points, covariance: Float[np.ndarray, "dimension dimension"]) -> Mixture:
    roots = np.broadcast_to(np.linalg.cholesky(covariance), (len(centres), *covariance.shape))
    return Mixture(np.full(len(centres), 1 / len(centres)), centres, roots)


def fit_mixture(
    points: Points, log_weights: Weights, parts: int, random: np.random.Generator
) -> Mixture:
    """Fit by expectation and maximisation, with fewer parts where the points are few."""
    size, worth = points.shape[1], min(effective_size(log_weights), _FITTED_POINTS)
    parts = int(np.clip(worth // (5 * size), 1, parts))
    points = points[resample(log_weights, _FITTED_POINTS, random)]
    overall = np.atleast_2d(np.cov(points.T))
    overall += np.diag(1e-9 * np.diag(overall) + 1e-20)
    mixture = around(points[:parts], overall / parts ** (2 / size))
    for _ in range(8 if parts > 1 else 1):
        member = softmax(mixture.log_parts(points).astype(np.float32), axis=0).astype(float) + 1e-12
        counts = member.sum(axis=1)
        means = member @ points / counts[:, None]
        offsets = points - means[:, None]
        scatter = (offsets * member[..., None]).swapaxes(1, 2) @ offsets / counts[:, None, None]
        # A part with few points leans on the shape of the others, and does not collapse.
        typical = np.tensordot(counts / counts.sum(), scatter, 1) + 1e-6 * overall
        lean = (size / (size + counts * worth / len(points)))[:, None, None]
        mixture = Mixture(
            softmax(np.log(counts)), means, np.linalg.cholesky(scatter + lean * typical)
        )
    return mixture
