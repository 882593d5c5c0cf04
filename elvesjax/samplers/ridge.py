"""A proposal that follows the curved ridges of a least-squares density.

The data fix most coordinates, the *stiff* ones s, so tightly that the residuals are linear in them.
For any value of the few *soft* ones φ, one Gauss–Newton step finds the best s, and s scatters about
it as a Gaussian:

    q(φ, s) = Σ_c π_c·t(φ; μ_c, Σ_c) × N(s; ŝ(φ), F⁻¹).

The step and F come from the Jacobian of whichever component c is likeliest at φ. So q is a proper
density, and a poor Jacobian costs time but not accuracy.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln, logsumexp, softmax

from elvesjax.samplers.density import Density, Labels, Points, Warp
from elvesjax.samplers.levenberg_marquardt import Linearised, linearise
from elvesjax.samplers.mixture import fit_mixture

Mask = Bool[np.ndarray, " coordinate"]
Square = Float[np.ndarray, "n n"]

_LINEAR = 0.25  # σ over its scale, up to which a coordinate is stiff
STEPS = 1
_FARTHEST = 3.5  # z, at which a search for the ridge may start
FREEDOM = 12.0  # of the Student-t
_BROADER = 1.1  # on the σ of a valley's Laplace approximation
_POINTS_PER_DIMENSION, _MOST_PARTS = 6, 5  # independent points that a component needs; per label
_SHRINKAGE = 2.0  # independent points for each dimension that the Gauss–Newton covariance is worth


class Component(NamedTuple):
    share: float
    soft: Mask
    mean: Float[np.ndarray, " soft"]
    root: Square  # Cholesky factor of the soft coordinates' covariance
    anchor: Linearised
    stiff_root: Square  # and of the stiff ones'
    slope: Float[np.ndarray, "stiff soft"]  # of the ridge at the anchor


def _component(
    share: float, soft: Mask, mean: np.ndarray, root: Square, anchor: Linearised
) -> Component:
    covariance = np.linalg.inv(anchor.precision[np.ix_(~soft, ~soft)])
    slope = -covariance @ anchor.precision[np.ix_(~soft, soft)]
    return Component(share, soft, mean, root, anchor, np.linalg.cholesky(covariance), slope)


def soft_coordinates(valleys: Sequence[Linearised]) -> Mask:
    """The nonlinear ones, and as many more as it takes for the rest to be linear in every valley."""
    soft = np.any([valley.space.nonlinear for valley in valleys], axis=0)
    for valley in valleys:
        while (stiff := np.flatnonzero(valley.space.free & ~soft)).size:
            sd = np.sqrt(np.diag(np.linalg.inv(valley.precision[np.ix_(stiff, stiff)])))
            if (reach := sd / valley.space.scales[stiff]).max() < _LINEAR:
                break
            soft[stiff[reach.argmax()]] = True
    if not soft.any():
        soft[np.argmax(valleys[0].space.free)] = True
    return soft


def around(valleys: Sequence[Linearised]) -> list[Component]:
    """A component for each valley. The lesser ones get more than their mass, which is rough."""
    shares, components = softmax([valley.log_mass / 3 for valley in valleys]), []
    for valley, share in zip(valleys, shares, strict=True):
        soft = soft_coordinates([each for each in valleys if each.label == valley.label])
        root = np.linalg.cholesky(np.linalg.inv(valley.precision)[np.ix_(soft, soft)])
        components.append(_component(share, soft, valley.point[soft], _BROADER * root, valley))
    return components


def refitted(
    density: Density,
    points: Points,
    labels: Labels,
    worth: float,
    soft: Mapping[int, Mask],
    random: np.random.Generator,
) -> list[Component]:
    """Components for `points` that are `worth` so many independent ones, anchored at some of them.

    Each covariance is shrunk towards the Gauss–Newton one at its anchor, which has no sampling noise.
    """
    clusters = []
    for label, mask in soft.items():
        own = points[labels == label]
        parts = min(
            len(own) * worth / len(points) / (_POINTS_PER_DIMENSION * mask.sum()), _MOST_PARTS
        )
        if parts < 0.1 or not np.ptp(own[:, mask], axis=0).all():
            continue
        log_parts = fit_mixture(
            own[:, mask], np.zeros(len(own)), int(np.ceil(parts)), random
        ).log_parts(own[:, mask])
        for part, members in enumerate(softmax(log_parts, axis=0)):
            if members.sum() > 0.01 * len(points):
                clusters.append((own[:, mask], members, own[log_parts[part].argmax()], label))
    if not clusters:
        return []
    anchors = linearise(density, *(np.array([cluster[n] for cluster in clusters]) for n in (2, 3)))
    components = []
    for (values, members, _, label), anchor in zip(clusters, anchors, strict=True):
        mask, share = soft[label], members.sum() / len(points)
        mean = members @ values / members.sum()
        scatter = (values - mean).T * members @ (values - mean) / members.sum()
        trust = 1 / (1 + _SHRINKAGE * mask.sum() / (share * worth))
        covariance = (
            trust * scatter + (1 - trust) * np.linalg.inv(anchor.precision)[np.ix_(mask, mask)]
        )
        components.append(_component(share, mask, mean, np.linalg.cholesky(covariance), anchor))
    return components


def distances(part: Component, points: Points) -> Float[np.ndarray, " point"]:
    """The squared Mahalanobis distances of the soft coordinates from a component's mean."""
    return np.sum(((points[:, part.soft] - part.mean) @ np.linalg.inv(part.root).T) ** 2, axis=1)


def log_parts(
    components: Sequence[Component], points: Points, labels: Labels
) -> Float[np.ndarray, "point component"]:
    """ln π_c·t(φ; μ_c, Σ_c), times (2π)^(soft/2). It is −∞ for a component of another label."""
    parts = np.full((len(points), len(components)), -np.inf)
    for index, part in enumerate(components):
        rows, size = np.flatnonzero(labels == part.anchor.label), len(part.mean)
        norm = gammaln((FREEDOM + size) / 2) - gammaln(FREEDOM / 2) - size / 2 * np.log(FREEDOM / 2)
        norm += np.log(part.share) - np.log(np.diag(part.root)).sum()
        parts[rows, index] = norm - (FREEDOM + size) / 2 * np.log1p(
            distances(part, points[rows]) / FREEDOM
        )
    return parts


class _Line(NamedTuple):
    """The density's warp, scaled to agree with the coordinates to first order at an anchor."""

    warp: Warp
    origin: Points
    scale: Points

    @classmethod
    def of(cls, density: Density, part: Component) -> "_Line":
        warp, anchor = density.warp(part.anchor.label), part.anchor.point
        value, slope = warp.forward(anchor)
        return cls(warp, value - slope * anchor, slope)

    def straightened(self, points: Points) -> tuple[Points, Points]:
        """The warped coordinates, and their derivatives."""
        values, slopes = self.warp.forward(points)
        return (values - self.origin) / self.scale, slopes / self.scale

    def restored(self, values: Points) -> Points:
        return self.warp.inverse(self.origin + self.scale * values)


class Located(NamedTuple):
    """Points, with the stiff coordinates' offsets from the ridge in their σ, and ln q."""

    points: Points
    offsets: Points  # 0 in the soft coordinates
    log_parts: Float[np.ndarray, "point component"]
    log_proposal: Float[np.ndarray, " point"]


def locate(
    density: Density,
    components: Sequence[Component],
    points: Points,
    labels: Labels,
    offsets: Points | None = None,
) -> Located:
    """Find the ridge at the soft coordinates of `points`, at the cost of one evaluation each.

    With `offsets`, the stiff coordinates are put that far from it. Otherwise they stay.
    """
    parts = log_parts(components, points, labels)
    nearest = parts.argmax(axis=1)
    groups = [(part, np.flatnonzero(nearest == index)) for index, part in enumerate(components)]
    groups = [(part, rows) for part, rows in groups if len(rows)]
    starts, points, found = points.copy(), points.copy(), np.zeros_like(points)
    for part, rows in groups:
        soft, anchor, line = part.soft, part.anchor.point, _Line.of(density, part)
        own = line.straightened(points[rows])[0]
        own[:, ~soft] = anchor[~soft] + (own[:, soft] - anchor[soft]) @ part.slope.T
        starts[np.ix_(rows, ~soft)] = line.restored(own)[:, ~soft].clip(-_FARTHEST, _FARTHEST)
    for step in range(STEPS):
        residuals = density.evaluate(starts, labels).residuals
        ridge = starts.copy()
        for part, rows in groups:
            stiff, line = ~part.soft, _Line.of(density, part)
            own = line.straightened(starts[rows])[0]
            slopes = np.nan_to_num(part.anchor.slopes(own, residuals[rows])[:, stiff])
            own[:, stiff] += slopes @ part.stiff_root @ part.stiff_root.T
            ridge[rows] = own
            if step + 1 < STEPS:
                starts[np.ix_(rows, stiff)] = line.restored(own)[:, stiff].clip(
                    -_FARTHEST, _FARTHEST
                )
    log_proposal = logsumexp(parts, axis=1) - points.shape[1] / 2 * np.log(2 * np.pi)
    for part, rows in groups:
        stiff, root, line = np.ix_(rows, ~part.soft), part.stiff_root, _Line.of(density, part)
        if offsets is not None:
            moved = ridge[rows]
            moved[:, ~part.soft] += offsets[stiff] @ root.T
            points[stiff] = line.restored(moved)[:, ~part.soft]
        own, stretch = (each[:, ~part.soft] for each in line.straightened(points[rows]))
        found[stiff] = (own - ridge[stiff]) @ np.linalg.inv(root).T
        log_proposal[rows] += np.log(stretch).sum(axis=1) - np.log(np.diag(root)).sum()
        # A point beyond the prior's bounds has stopped at the end of the grid, and has no weight.
        log_proposal[rows[(np.abs(points[stiff]) >= line.warp.grid[-1]).any(axis=1)]] = np.inf
    return Located(points, found, parts, log_proposal - np.sum(found**2, axis=1) / 2)
