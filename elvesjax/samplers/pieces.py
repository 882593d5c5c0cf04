"""A ridge that bends, as pieces. Each has its own Jacobian, and serves the points nearest to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from elvesjax.samplers.density import Density, Points, Space, host_space
from elvesjax.samplers.levenberg_marquardt import Optimum, jacobians
from elvesjax.samplers.ridge import Ridge, make_ridge

_ITERATIONS = 4  # of k-means


class Pieces(NamedTuple):
    ridges: Sequence[Ridge]
    sites: Points
    weights: Float[np.ndarray, " coordinate"]  # of each coordinate in a distance

    def nearest(self, points: Points) -> Int[np.ndarray, " point"]:
        sites = self.sites * self.weights
        return np.argmax(points * self.weights @ sites.T - np.sum(sites**2, axis=1) / 2, axis=1)

    def joined(self, other: "Pieces") -> "Pieces":
        sites = np.vstack([self.sites, other.sites])
        return Pieces([*self.ridges, *other.ridges], sites, self.weights)


def pieces_at(
    space: Space, optima: Sequence[Optimum], stiff: Bool[np.ndarray, " coordinate"]
) -> Pieces:
    ridges = [make_ridge(space, optimum, stiff) for optimum in optima]
    return Pieces(ridges, np.array([each.point for each in optima]), ~stiff / space.scale)


def pieces_among(density: Density, like: Pieces, points: Points, count: int) -> Pieces:
    """At the centres of up to `count` clusters of these points, which come in a random order."""
    space, stiff, sites = host_space(density), like.ridges[0].stiff, points[:count]
    for _ in range(_ITERATIONS):
        owners = like._replace(sites=sites).nearest(points)
        sites = np.array([points[owners == each].mean(axis=0) for each in np.unique(owners)])
    sites = np.clip(sites, space.low, space.high)
    pairs = zip(sites, jacobians(density, sites, stiff), strict=True)
    return pieces_at(space, [Optimum(site, 0, slopes, 0) for site, slopes in pairs], stiff)
