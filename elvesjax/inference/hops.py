"""Metropolis hops along the posterior's ridges, and between summits that NUTS seldom crosses."""

import numpy as np

from elvesjax.inference.chart import Point
from elvesjax.inference.proposal import Mixture
from elvesjax.inference.surrogate import Surrogate

_TRIES = 40


def propose_hop(
    point: Point, mixture: Mixture, surrogate: Surrogate, random: np.random.Generator
) -> tuple[Point, float]:
    """A point as far from the ridge elsewhere, and the gain in log density that it must show.

    The surrogate picks among the mixture's draws and the point itself, which is a reversible move
    for the surrogate's own density. Taking the hop by the true gain over that one makes it exact.
    """
    soft = np.concatenate([point[None, surrogate.linear.soft], mixture.sample(_TRIES, random)])
    centres, heights, _ = surrogate.central(soft)
    if not np.isfinite(heights[0]):
        return point, np.inf
    chosen = np.argmax(heights - mixture.log_density(soft) + random.gumbel(size=len(soft)))
    return point + centres[chosen] - centres[0], heights[chosen] - heights[0]
