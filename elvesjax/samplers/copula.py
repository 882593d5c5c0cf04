"""A mixture behind a map that makes each coordinate about Gaussian (a copula: Sklar 1959).

The map takes up each coordinate's own heaps and shoulders, which leaves the mixture's few parts to
follow how the coordinates depend on each other.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, softmax

from elvesjax.samplers.mixture import Mixture, Points, fit_mixture
from elvesjax.samplers.weights import Weights, tempered

Knots = Float[np.ndarray, "dimension knot"]

_INNER = np.linspace(-1.8, 1.8, 8)  # σ of the Gaussian at which the map bends
_SCORES = np.r_[_INNER[0] - 1, _INNER, _INNER[-1] + 1]
_LEAST_EFFECTIVE = 250  # draws behind the knots; fewer would make the map ragged


def _mapped(points: Points, before: Knots, after: Knots) -> tuple[Points, Weights]:
    """Linearly between the knots and beyond them, with the log of the stretch."""
    rows, slopes = np.arange(len(before)), np.diff(after) / np.diff(before)
    piece = np.sum(points[..., None] > before[:, 1:-1], axis=-1)
    mapped = after[rows, piece] + slopes[rows, piece] * (points - before[rows, piece])
    return mapped, np.log(slopes)[rows, piece].sum(axis=1)


def _scores(dimensions: int) -> Knots:
    return np.tile(_SCORES, (dimensions, 1))


class Copula(NamedTuple):
    knots: Knots  # where each coordinate has the `_SCORES`
    mixture: Mixture  # of the scores

    @classmethod
    def plain(cls, mixture: Mixture) -> "Copula":
        return cls(_scores(mixture.means.shape[1]), mixture)

    def sample(
        self, count: int, random: np.random.Generator
    ) -> tuple[Points, Int[np.ndarray, " point"]]:
        """Points, and the part that each came from."""
        scores, parts = self.mixture.sample(count, random)
        return _mapped(scores, _scores(len(self.knots)), self.knots)[0], parts

    def log_parts(self, points: Points) -> Float[np.ndarray, "part point"]:
        scores, stretch = _mapped(points, self.knots, _scores(len(self.knots)))
        return self.mixture.log_parts(scores) + stretch

    def log_density(self, points: Points) -> Weights:
        scores, stretch = _mapped(points, self.knots, _scores(len(self.knots)))
        return self.mixture.log_density(scores) + stretch


def fit_copula(
    points: Points, log_weights: Weights, parts: int, random: np.random.Generator
) -> Copula:
    weights = softmax(tempered(log_weights, _LEAST_EFFECTIVE))
    inner = np.quantile(points, ndtr(_INNER), axis=0, weights=weights, method="inverted_cdf").T
    sd = np.sqrt(weights @ (points - weights @ points) ** 2)[:, None] + 1e-9
    inner = inner + 1e-2 * sd * _INNER  # no two knots may meet
    knots = np.hstack([inner[:, :1] - sd, inner, inner[:, -1:] + sd])
    scores = _mapped(points, knots, _scores(len(knots)))[0]
    return Copula(knots, fit_mixture(scores, log_weights, parts, random))
