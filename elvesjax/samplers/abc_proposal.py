"""The proposal of a generation: a mixture of Gaussians, fitted to weighted draws and widened."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

Points = Float[np.ndarray, "draw coordinate"]
Weights = Float[np.ndarray, " draw"]

_MOST_COMPONENTS = 6
_EM_STEPS = 25
_LEAST_OVERLAP = 1e-3  # the share of a component's draws that joins it to another


class Gaussians(NamedTuple):
    """A mixture. Each component's covariance is `factor @ factor.T`."""

    shares: Float[np.ndarray, " component"]
    means: Float[np.ndarray, "component coordinate"]
    factors: Float[np.ndarray, "component coordinate coordinate"]

    def log_components(self, points: Points) -> Float[np.ndarray, "component draw"]:
        """The log of each component's share times its density."""
        whitened = (points - self.means[:, None]) @ np.linalg.inv(self.factors).mT
        volume = np.linalg.slogdet(self.factors)[1] + points.shape[1] / 2 * np.log(2 * np.pi)
        return (np.log(self.shares) - volume)[:, None] - (whitened**2).sum(axis=-1) / 2

    def log_density(self, points: Points) -> Weights:
        """The log density of the mixture."""
        return np.logaddexp.reduce(self.log_components(points), axis=0)

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        """Independent draws."""
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        points = rng.standard_normal((count, self.means.shape[1]))
        for index, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            points[chosen == index] = mean + points[chosen == index] @ factor.T
        return points


def normalised(log_weights: Weights) -> Weights:
    """Weights that sum to 1."""
    return np.exp(log_weights - logsumexp(log_weights))


def effective_size(log_weights: Weights) -> float:
    """Kish's effective number of draws, (Σw)²/Σw²."""
    return float(1 / (normalised(log_weights) ** 2).sum())


def _moments(points: Points, memberships: Float[np.ndarray, "component draw"]) -> Gaussians:
    shares = memberships.sum(axis=1)
    means = memberships @ points / shares[:, None]
    centred = points - means[:, None]
    covariances = (memberships[..., None] * centred).mT @ centred / shares[:, None, None]
    # No component is narrower than single precision resolves.
    floor = (1e-7 * (np.abs(means) + points.std(axis=0))) ** 2 + 1e-60
    floor += 1e-9 * np.diagonal(covariances, axis1=1, axis2=2)
    covariances += floor[..., None] * np.eye(points.shape[1])
    return Gaussians(shares / shares.sum(), means, np.linalg.cholesky(covariances))


def _split(mixture: Gaussians, points: Points, weights: Weights, which: int) -> Gaussians | None:
    """Cut one component in two and refit all by EM. None if one is left with too few draws."""
    memberships = np.exp(mixture.log_components(points) - mixture.log_density(points)) * weights
    own = memberships[which] / memberships[which].sum()
    centred = points - mixture.means[which]
    # Two clusters show as a low kurtosis along the line between them.
    standard = centred / np.sqrt((mixture.factors[which] ** 2).sum(axis=1))
    axes = np.linalg.eigh((own[:, None] * standard).T @ standard)[1]
    along = np.hstack([standard, standard @ axes])
    side = along[:, np.argmin(own @ along**4 / ((own @ along**2) ** 2 + 1e-60))] > 0
    memberships = np.vstack([memberships, memberships[which] * side])
    memberships[which] *= ~side
    for _ in range(_EM_STEPS):
        sizes = memberships.sum(axis=1) ** 2 / ((memberships**2).sum(axis=1) + 1e-300)
        if sizes.min() < 5 * (points.shape[1] + 1):
            return None
        mixture = _moments(points, memberships)
        logs = mixture.log_components(points)
        memberships = np.exp(logs - np.logaddexp.reduce(logs, axis=0)) * weights
    return mixture


def fit_gaussians(points: Points, log_weights: Weights) -> Gaussians:
    """Add components for as long as the Bayesian information criterion improves."""
    weights, size = normalised(log_weights), effective_size(log_weights)
    dimension = points.shape[1]
    cost = (dimension + 1) * (dimension + 2) / 4 * np.log(size) / size
    best = _moments(points, weights[None])
    while dimension and len(best.shares) < _MOST_COMPONENTS:
        volumes = np.log(best.shares) + np.linalg.slogdet(best.factors)[1]
        more = _split(best, points, weights, int(volumes.argmax()))
        if more is None or weights @ (more.log_density(points) - best.log_density(points)) < cost:
            break
        best = more
    return best


def separate_modes(draws: Points, points: Points) -> Int[np.ndarray, " point"]:
    """Number the groups of `draws` that have gaps between them, and give each point's group."""
    mixture = fit_gaussians(draws, np.zeros(len(draws)))
    memberships = np.exp(mixture.log_components(draws) - mixture.log_density(draws))
    overlap = memberships @ memberships.T / memberships.sum(axis=1)
    count, groups = connected_components(overlap > _LEAST_OVERLAP, directed=False)
    if count == 1:
        return np.zeros(len(points), int)
    return groups[mixture.log_components(points).argmax(axis=0)]


def widened(
    mixture: Gaussians,
    prior_centre: Float[np.ndarray, " coordinate"],
    prior_scale: Float[np.ndarray, " coordinate"],
    factor: float,
) -> Gaussians:
    """The mixture as it would be if the data had 1/`factor` of their information.

    Variances that the data set grow by `factor`. Those that the prior sets hardly grow, since
    each widened direction costs effective draws. Along those the mean moves back towards the
    prior's, or else the weights would have to undo the data's pull. A tenth of the draws are twice
    as wide again, to bound the weights in the tails.
    """
    axes, widths, _ = np.linalg.svd(mixture.factors / prior_scale[:, None])
    kept = 1 / (1 + (factor - 1) * np.minimum(widths**2, 1.0))
    factors = prior_scale[:, None] * axes * (1.1 * widths * np.sqrt(factor * kept))[:, None]
    offsets = np.einsum("kc,kca->ka", (mixture.means - prior_centre) / prior_scale, axes)
    means = mixture.means - prior_scale * np.einsum("kca,ka->kc", axes, (1 - kept) * offsets)
    return Gaussians(
        np.concatenate([0.9 * mixture.shares, 0.1 * mixture.shares]),
        np.concatenate([means, means]),
        np.concatenate([factors, 2 * factors]),
    )
