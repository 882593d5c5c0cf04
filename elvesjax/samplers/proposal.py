"""A proposal that follows a ridge: a mixture for the soft coordinates, and Gaussian stiff ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from elvesjax.samplers.copula import Copula, fit_copula
from elvesjax.samplers.density import Density, Points, Space
from elvesjax.samplers.levenberg_marquardt import Optimum
from elvesjax.samplers.mixture import Mixture, boxed_gaussian, fit_mixture
from elvesjax.samplers.ridge import Ridge, covariance, step_to_ridge
from elvesjax.samplers.transport import log_stretch, unbounded, within_bounds
from elvesjax.samplers.weights import Weights, resample, tempered

Soft = Float[np.ndarray, "point soft"]  # the logits of the soft coordinates within their bounds
Parts = Int[np.ndarray, " point"]

_LAPLACE_DRAWS = 300
_REGRESSED = 1200  # points


class Trend(NamedTuple):
    """For each part of a mixture, the ridge as a quadratic in the soft coordinates."""

    origin: Float[np.ndarray, "part soft"]
    coefficients: Float[np.ndarray, "part feature coordinate"]


class Proposal(NamedTuple):
    space: Space
    soft: Bool[np.ndarray, " coordinate"]
    copulas: tuple[Copula, ...]  # whose parts are numbered through
    shares: Float[np.ndarray, " copula"]
    trend: Trend

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.space.low[self.soft], self.space.high[self.soft]

    def blended(self, other: "Proposal", share: float) -> "Proposal":
        """This proposal with a `share` of another."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        trend = Trend(*map(np.concatenate, zip(self.trend, other.trend, strict=True)))
        return self._replace(copulas=self.copulas + other.copulas, shares=shares, trend=trend)

    def sample(self, count: int, random: np.random.Generator) -> tuple[Soft, Parts]:
        """Points, and the part that each came from."""
        chosen, first = random.choice(len(self.shares), count, p=self.shares), 0
        soft, parts = np.empty((count, self.soft.sum())), np.empty(count, int)
        for index, copula in enumerate(self.copulas):
            own = chosen == index
            soft[own], parts[own] = copula.sample(own.sum(), random)
            parts[own] += first
            first += len(copula.mixture.shares)
        return soft, parts

    def likeliest_parts(self, soft: Soft) -> Parts:
        pairs = zip(self.copulas, np.log(self.shares), strict=True)
        return np.vstack([copula.log_parts(soft) + share for copula, share in pairs]).argmax(axis=0)

    def log_density(self, soft: Soft) -> Weights:
        """Per unit of the soft coordinates themselves."""
        each = np.log(self.shares)[:, None] + [copula.log_density(soft) for copula in self.copulas]
        return np.logaddexp.reduce(each) - log_stretch(soft, *self.bounds)

    def guesses(self, soft: Soft, parts: Parts) -> Points:
        """Points near the ridge, each by the trend of its own part."""
        values = within_bounds(soft, *self.bounds)
        features = _features((values - self.trend.origin[parts]) / self.space.scale[self.soft])
        points = np.einsum("pf,pfc->pc", features, self.trend.coefficients[parts])
        points[:, self.soft] = values
        return np.clip(points, self.space.low, self.space.high)

    def on_ridge(
        self, density: Density, ridge: Ridge, soft: Soft, parts: Parts, steps: int
    ) -> Points:
        points = self.guesses(soft, parts)
        for _ in range(steps if ridge.stiff.any() else 0):
            points = step_to_ridge(density, ridge, points).ridge
        return points


def _features(offsets: Soft) -> Float[np.ndarray, "point feature"]:
    return np.hstack([np.ones((len(offsets), 1)), offsets, offsets**2])


def _regressed(
    space: Space, soft: np.ndarray, points: Points, weights: Float[np.ndarray, "part point"]
) -> Trend:
    weights = weights / weights.sum(axis=1, keepdims=True)
    origin, coefficients = weights @ points[:, soft], []
    for own, centre in zip(weights, origin, strict=True):
        features = _features((points[:, soft] - centre) / space.scale[soft])
        normal, mean = (features.T * own) @ features, own @ points
        # A part with few points keeps to a line, and to its mean.
        doubt = np.repeat([0, 0.02, 1], [1, len(centre), len(centre)]) * (own @ own)
        normal += np.diag(doubt * np.diag(normal) + 1e-12)
        fitted = np.linalg.solve(normal, (features.T * own) @ (points - mean))
        fitted[0] += mean
        coefficients.append(fitted)
    return Trend(origin, np.array(coefficients))


def laplace_proposal(
    space: Space, ridge: Ridge, optima: Sequence[Optimum], random: np.random.Generator
) -> Proposal:
    """A part for each optimum, from its Laplace approximation cut off at the bounds."""
    free, soft = space.free, space.free & ~ridge.stiff
    bounds, mixtures, trends = (space.low[soft], space.high[soft]), [], []
    for optimum in optima:
        whole, own = covariance(space, optimum.fisher(), free), soft[free]
        spread = whole[np.ix_(own, own)]
        means = np.tile(optimum.point[soft], (_LAPLACE_DRAWS, 1))
        quantiles = random.uniform(1e-6, 1, means.shape)
        values, _ = boxed_gaussian(means, (spread + spread.T) / 2, bounds, quantiles)
        mixtures.append(fit_mixture(unbounded(values, *bounds), np.zeros(len(values)), 1, random))
        coefficients = np.zeros((1 + 2 * soft.sum(), len(free)))
        coefficients[0] = optimum.point
        slopes = np.linalg.solve(spread, whole[own]) * space.scale[soft, None]
        coefficients[1 : 1 + soft.sum(), free] = slopes
        trends.append((optimum.point[soft], coefficients))
    mixture = Mixture(*map(np.concatenate, zip(*mixtures, strict=True)))
    shares = softmax(np.array([optimum.height for optimum in optima]) / 6)
    trend = Trend(*map(np.array, zip(*trends, strict=True)))
    copula = Copula.plain(mixture._replace(shares=shares))
    return Proposal(space, soft, (copula,), np.ones(1), trend)


def fit_proposal(
    like: Proposal,
    soft: Soft,
    on_ridge: Points,
    log_weights: Weights,
    parts: int,
    random: np.random.Generator,
) -> Proposal:
    """Fit the mixture to weighted draws, and the trends to the ridge beside them."""
    copula = fit_copula(soft, log_weights, parts, random)
    chosen = np.unique(resample(tempered(log_weights, _REGRESSED / 3), _REGRESSED, random))
    member = softmax(copula.log_parts(soft[chosen]) / 2, axis=0) + 1e-9
    trend = _regressed(like.space, like.soft, on_ridge[chosen], member)
    return like._replace(copulas=(copula,), shares=np.ones(1), trend=trend)
