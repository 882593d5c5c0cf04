"""A proposal that follows the curved ridges of a least-squares density.

The data fix most coordinates, the *stiff* ones s, so tightly that the residuals are linear in them.
For any value of the few *soft* ones φ, one Gauss–Newton step finds the best s, and s scatters about
it. With t a Student-t,

    q(φ, s) = Σ_c π_c·t(φ; μ_c, Σ_c) × t(s; ŝ(φ), F⁻¹).

The step and F come from the Jacobian of whichever component c is likeliest at φ. So q is a proper
density, and a poor Jacobian costs time but not accuracy.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln, softmax

from elvesjax.samplers.density import Density, Labels, Points
from elvesjax.samplers.levenberg_marquardt import Linearised, linearise
from elvesjax.samplers.mixture import fit_mixture

Mask = Bool[np.ndarray, " coordinate"]
Matrices = Float[np.ndarray, "component coordinate coordinate"]

FREEDOM, STIFF_FREEDOM = 12.0, 15.0  # of the Student-t
_LINEAR = 0.18  # σ over its scale, up to which a coordinate is stiff
_FARTHEST = 3.5  # z, at which a search for the ridge may start
_POINTS_PER_DIMENSION, _MOST_PARTS = 6, 5  # independent points that a component needs; per label
_SHRINKAGE = 2.0  # independent points for each dimension that the Gauss–Newton covariance is worth


def _log_student(squares: np.ndarray, size: np.ndarray, freedom: float) -> np.ndarray:
    """Of unit scale in `size` dimensions, at these squared distances."""
    power = (freedom + size) / 2
    norm = gammaln(power) - gammaln(freedom / 2) - size / 2 * np.log(np.pi * freedom)
    return norm - power * np.log1p(squares / freedom)


class Proposal(NamedTuple):
    """The components of q. A matrix is zero outside the coordinates that it is for."""

    shares: Float[np.ndarray, " component"]
    labels: Int[np.ndarray, " component"]
    soft: Bool[np.ndarray, "component coordinate"]
    means: Points
    roots: Matrices  # Cholesky factors of Σ in the soft coordinates, and of F⁻¹ in the stiff ones
    inverse_roots: Matrices
    anchors: Points  # where the Jacobians were taken
    slopes: Matrices  # of the ridge there: ∂s/∂φ
    scores: Float[np.ndarray, "component coordinate residual"]

    def blended(self, other: "Proposal", share: float) -> "Proposal":
        """This mixture, with a `share` of another."""
        own = self._replace(shares=(1 - share) * self.shares / self.shares.sum())
        pairs = zip(own, other._replace(shares=share * other.shares), strict=True)
        return Proposal(*map(np.concatenate, pairs))

    def distances(self, points: Points) -> Float[np.ndarray, "point component"]:
        """The squared Mahalanobis distances of the soft coordinates from the components' means."""
        whitened = ((points - self.means[:, None]) * self.soft[:, None]) @ self.inverse_roots.mT
        return np.vecdot(whitened, whitened).T

    def log_volumes(self, chosen: np.ndarray) -> Float[np.ndarray, " component"]:
        return np.sum(np.log(np.diagonal(self.roots, axis1=1, axis2=2)) * chosen, axis=1)

    def log_parts(self, points: Points, labels: Labels) -> Float[np.ndarray, "point component"]:
        """ln π_c·t(φ; μ_c, Σ_c), and −∞ for a component of another label."""
        parts = _log_student(self.distances(points), self.soft.sum(axis=1), FREEDOM)
        parts += np.log(self.shares) - self.log_volumes(self.soft)
        return np.where(labels[:, None] == self.labels, parts, -np.inf)


def times(matrices: np.ndarray, vectors: Points) -> Points:
    """Each matrix times its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _component(
    share: float, soft: Mask, mean: np.ndarray, covariance: np.ndarray, anchor: Linearised
) -> tuple:
    """One row of a `Proposal`. Only the soft parts of the `mean` and the `covariance` count."""
    stiff, whole, slope = np.ix_(~soft, ~soft), np.outer(soft, soft) * covariance, 0 * covariance
    whole[stiff] = np.linalg.inv(anchor.precision[stiff])
    slope[np.ix_(~soft, soft)] = -whole[stiff] @ anchor.precision[np.ix_(~soft, soft)]
    root = np.linalg.cholesky(whole)
    return (
        share,
        anchor.label,
        soft,
        mean,
        root,
        np.linalg.inv(root),
        anchor.point,
        slope,
        anchor.scores,
    )


def _proposal(components: Sequence[tuple]) -> Proposal:
    return Proposal(*map(np.array, zip(*components, strict=True)))


def soft_coordinates(valleys: Sequence[Linearised]) -> Mask:
    """The nonlinear ones, and as many more as the rest need to be linear in every valley."""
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


def around(valleys: Sequence[Linearised]) -> Proposal:
    """A component for each valley. The lesser ones get more than their mass, which is rough."""
    shares, components = softmax([valley.log_mass / 3 for valley in valleys]), []
    for valley, share in zip(valleys, shares, strict=True):
        soft = soft_coordinates([each for each in valleys if each.label == valley.label])
        components.append(_component(share, soft, valley.point, valley.covariance, valley))
    return _proposal(components)


def refitted(
    density: Density,
    points: Points,
    labels: Labels,
    worth: float,
    soft: Mapping[int, Mask],
    random: np.random.Generator,
) -> Proposal | None:
    """For `points` that are `worth` so many independent ones, anchored at some of them.

    Each covariance is shrunk towards the Gauss–Newton one at its anchor, which has no sampling
    noise. There is no proposal if the points have not spread out.
    """
    clusters = []
    for label, mask in soft.items():
        own = points[labels == label]
        parts = len(own) / len(points) * worth / (_POINTS_PER_DIMENSION * mask.sum())
        if parts < 0.1 or len(np.unique(own[:, mask.argmax()])) < 3 * mask.sum():
            continue
        count = int(np.ceil(min(parts, _MOST_PARTS)))
        mixture = fit_mixture(own[:, mask], np.zeros(len(own)), count, random)
        log_parts = mixture.log_parts(own[:, mask])
        for part, members in enumerate(softmax(log_parts, axis=0)):
            if members.sum() > 0.01 * len(points):
                clusters.append((own, members, own[log_parts[part].argmax()], label))
    if not clusters:
        return None
    anchors = linearise(density, *(np.array([cluster[n] for cluster in clusters]) for n in (2, 3)))
    components = []
    for (own, members, _, label), anchor in zip(clusters, anchors, strict=True):
        share, mean = members.sum() / len(points), members @ own / members.sum()
        scatter = (own - mean).T * members @ (own - mean) / members.sum()
        trust = 1 / (1 + _SHRINKAGE * soft[label].sum() / (share * worth))
        covariance = trust * scatter + (1 - trust) * anchor.covariance
        components.append(_component(share, soft[label], mean, covariance, anchor))
    return _proposal(components)


class Located(NamedTuple):
    """Points, with the stiff coordinates' offsets from the ridge in their σ, and ln q."""

    points: Points
    offsets: Points  # 0 in the soft coordinates
    log_parts: Float[np.ndarray, "point component"]
    log_proposal: Float[np.ndarray, " point"]


def locate(
    density: Density,
    proposal: Proposal,
    points: Points,
    labels: Labels,
    offsets: Points | None = None,
) -> Located:
    """Find the ridge at the soft coordinates of `points`, at the cost of one evaluation each.

    With `offsets`, the stiff coordinates are put that far from it. Otherwise they stay. The ridge
    is followed in the density's warped coordinates, scaled to agree with z at the anchor.
    """
    warp, parts = density.warp, proposal.log_parts(points, labels)
    nearest = parts.argmax(axis=1)
    stiff, anchors, roots = (
        ~proposal.soft[nearest],
        proposal.anchors[nearest],
        proposal.roots[nearest],
    )
    origin, scale = warp.forward(anchors)

    def straightened(own: Points) -> Points:
        return anchors + (warp.forward(own)[0] - origin) / scale

    def restored(own: Points) -> Points:
        return np.where(stiff, warp.inverse(origin + scale * (own - anchors)), points)

    starts = restored(anchors + times(proposal.slopes[nearest], straightened(points) - anchors))
    starts = np.where(stiff, starts.clip(-_FARTHEST, _FARTHEST), starts)
    residuals, ridge = (
        np.nan_to_num(density.evaluate(starts, labels).residuals),
        straightened(starts),
    )
    gradients = -ridge
    for index in np.unique(nearest):
        gradients[nearest == index] -= residuals[nearest == index] @ proposal.scores[index].T
    ridge += times(roots, times(roots.mT, gradients * stiff))

    if offsets is not None:
        points = restored(ridge + times(roots, offsets * stiff))
    found = times(proposal.inverse_roots[nearest], (straightened(points) - ridge) * stiff)
    log_proposal = (
        np.logaddexp.reduce(parts, axis=1) - proposal.log_volumes(~proposal.soft)[nearest]
    )
    log_proposal += np.sum(stiff * np.log(warp.forward(points)[1] / scale), axis=1)
    log_proposal += _log_student(np.vecdot(found, found), stiff.sum(axis=1), STIFF_FREEDOM)
    # A point beyond the prior's bounds has stopped at the end of the warp, and has no weight.
    log_proposal[(np.abs(points) >= warp.reach).any(axis=1)] = np.inf
    return Located(points, found, parts, log_proposal)
