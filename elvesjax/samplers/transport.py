"""Maps from a position u, which is about a standard normal, to a point z in one valley.

Each is triangular (Parno and Marzouk 2018): with the least constrained coordinates first,

    z_i = m_i + σ_i·u_i + Σ_j b_ij·(z_j − m_j) + Σ_jk c_ijk·s_j·s_k,    j, k < i,

where s is 1, z − m or Φ(z) − Φ(m). The last term follows a curved ridge, and the Jacobian is Πσ_i.
Valleys of one label share each point in proportion to their Student-t densities there. The maps
change how fast a sampler mixes, and not what it samples.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtr, softmax

from elvesjax.samplers.density import Labels, Points
from elvesjax.samplers.levenberg_marquardt import Linearised

MOST_VALLEYS = 8  # there are always so many maps, so that one compiled program serves
_LEADING = 12  # coordinates, along which a ridge may curve
_FREEDOM = 6.0  # of the Student-t
_POINTS_PER_DIMENSION = 1.5  # independent points, below which Laplace's approximation is better
_LEAST_SHARE = 0.02  # of a valley that no point lies in


class Region(NamedTuple):
    """Where a valley lies: a Student-t in the coordinates that the density is not linear in."""

    label: Any
    log_norm: Any  # ln of its share of the mass over its volume
    mean: Float[Any, "... coordinate"]
    whitening: Float[Any, "... coordinate coordinate"]
    size: Any  # the number of those coordinates

    def log_density(self, point: Float[Any, "... coordinate"], library: Any = jnp) -> Any:
        offsets = library.sum(self.whitening * (point - self.mean)[..., None, :], axis=-1)
        squares = library.sum(offsets**2, axis=-1)
        return self.log_norm - (_FREEDOM + self.size) / 2 * library.log1p(squares / _FREEDOM)


class Transport(NamedTuple):
    """One map, or several along a leading axis. Rows are in the `order` of the coordinates."""

    order: Int[Any, "... row"]
    mean: Float[Any, "... coordinate"]
    sd: Float[Any, "... row"]
    linear: Float[Any, "... row coordinate"]
    curved: Float[Any, "... row term term"]
    log_share: Any  # of the mass; −∞ for a map that only fills the number up
    region: Region

    def point(self, position: Float[Array, " coordinate"]) -> Float[Array, " coordinate"]:
        leading, phi = self.order[:_LEADING], jax.scipy.special.ndtr
        middle = phi(self.mean[leading])

        def add(offsets: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            index, own, linear, curved = row
            bent = phi((self.mean + offsets)[leading]) - middle
            s = jnp.append(1.0, jnp.stack([offsets[leading], bent], axis=-1))
            own += jnp.sum(linear * offsets) + jnp.sum(curved * s * s[:, None])
            return offsets.at[index].set(own), None

        rows = self.order, self.sd * position[self.order], self.linear, self.curved
        return self.mean + jax.lax.scan(add, jnp.zeros_like(position), rows)[0]

    def position(self, point: Float[np.ndarray, " coordinate"]) -> Float[np.ndarray, " coordinate"]:
        """The inverse of `point`."""
        offsets, s = point - self.mean, _terms(point[None], self.mean, self.order)[0]
        own = (offsets[self.order] - self.linear @ offsets - self.curved @ s @ s) / self.sd
        return own[np.argsort(self.order)]


def _terms(points: Points, mean: np.ndarray, order: np.ndarray) -> Float[np.ndarray, "point term"]:
    own = np.stack([points - mean, ndtr(points) - ndtr(mean)], axis=-1)[:, order[:_LEADING]]
    return np.column_stack([np.ones(len(points)), own.reshape(len(points), -1)])


def _region(
    valley: Linearised, soft: np.ndarray, points: Points, worth: float, share: float
) -> Region:
    size, own = len(soft), np.ix_(soft, soft)
    mean, covariance = valley.point, np.linalg.inv(valley.precision)
    if worth > 2 * soft.sum():
        trust = worth / (worth + soft.sum())
        mean, covariance = points.mean(0), trust * np.cov(points.T) + (1 - trust) * covariance
    whitening, root = np.zeros((size, size)), np.linalg.cholesky(covariance[own])
    whitening[own] = np.linalg.inv(root)
    log_norm = np.log(share) - np.log(np.diag(root)).sum()
    return Region(valley.label, log_norm, mean, whitening, float(soft.sum()))


def memberships(
    regions: Sequence[Region], points: Points, labels: Labels
) -> Float[np.ndarray, "point valley"]:
    """The share of each point that belongs to each valley."""
    logs = [
        np.where(labels == each.label, each.log_density(points, np), -np.inf) for each in regions
    ]
    return softmax(np.transpose(logs), axis=1)


def _regression(
    target: np.ndarray, linear: np.ndarray, candidates: np.ndarray, worth: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Least squares on all `linear` columns, and on the `candidates` that lower Schwarz's BIC.

    Returns both sets of coefficients, and the σ that is left.
    """
    basis = np.linalg.qr(linear)[0]
    chosen: list[np.intp] = []
    left, others = (each - basis @ (basis.T @ each) for each in (target, candidates))
    floor = 1e-9 * np.sum(candidates**2, axis=0) + 1e-30
    while others.size and linear.shape[1] + len(chosen) < worth / 3:
        norms = np.sum(others**2, axis=0) + floor
        gains = (left @ others) ** 2 / norms
        if worth * gains[best := gains.argmax()] < np.log(worth) * (left @ left):
            break
        unit = others[:, best] / np.sqrt(norms[best])
        left, others = left - unit * (unit @ left), others - np.outer(unit, unit @ others)
        chosen.append(best)
    design, curved = np.hstack([linear, candidates[:, chosen]]), np.zeros(candidates.shape[1])
    own, curved[chosen] = np.split(np.linalg.lstsq(design, target)[0], [linear.shape[1]])
    return own, curved, float(left.std() / np.sqrt(max(1 - design.shape[1] / worth, 0.5)))


def _transport(
    valley: Linearised, points: Points, worth: float, share: float, region: Region
) -> Transport:
    """Fitted to `points` that are `worth` so many independent ones, or else Laplace's."""
    space, size = valley.space, len(valley.point)
    covariance = np.linalg.inv(valley.precision)
    reach = np.sqrt(np.diag(covariance)) / space.scales
    order = np.lexsort((-reach, ~space.nonlinear, ~space.free))
    root, terms = np.linalg.cholesky(covariance[np.ix_(order, order)]), 2 * min(size, _LEADING) + 1
    sd, linear, curved = (
        np.diag(root).copy(),
        np.zeros((size, size)),
        np.zeros((size, terms, terms)),
    )
    linear[:, order] = np.tril(-sd[:, None] * np.linalg.inv(root), -1)
    mean, free = np.where(space.free, valley.point, 0), space.free.sum()
    if worth > _POINTS_PER_DIMENSION * free + 5 and np.ptp(points[:, space.free], axis=0).all():
        mean = np.where(space.free, points.mean(axis=0), 0)
        offsets, s = points - mean, _terms(points, mean, order)
        for row in range(free):
            j, k = (each[1:] for each in np.triu_indices(min(2 * row + 1, terms)))
            known = np.column_stack([s[:, 0], offsets[:, order[:row]]])
            own, curved[row, j, k], sd[row] = _regression(
                offsets[:, order[row]], known, s[:, j] * s[:, k], worth
            )
            curved[row, 0, 0], linear[row, order[:row]] = own[0], own[1:]
    return Transport(order, mean, sd, linear, curved, np.log(share), region)


def laplace_transports(valleys: Sequence[Linearised]) -> list[Transport]:
    """A linear map for each valley, from its curvature alone."""
    shares = np.maximum(softmax([valley.log_mass for valley in valleys]), _LEAST_SHARE)
    none = np.zeros((0, len(valleys[0].point)))
    return [
        _transport(valley, none, 0, share, _region(valley, _soft(valleys, valley), none, 0, share))
        for valley, share in zip(valleys, shares, strict=True)
    ]


def _soft(valleys: Sequence[Linearised], valley: Linearised) -> np.ndarray:
    """The coordinates that tell the valleys of one label apart."""
    own = [each for each in valleys if each.label == valley.label]
    sd = np.sqrt(np.max([np.diag(np.linalg.inv(each.precision)) for each in own], axis=0))
    apart = np.ptp([each.point for each in own], axis=0) > 3 * sd
    return (valley.space.nonlinear | apart) & valley.space.free


def fit_transports(
    valleys: Sequence[Linearised],
    points: Points,
    labels: Labels,
    worth: float,
    random: np.random.Generator,
) -> list[Transport]:
    """A map for each valley, from draws that are `worth` so many independent ones."""
    regions = [each.region for each in laplace_transports(valleys)]
    for _ in range(4):  # expectation and maximisation
        edges = memberships(regions, points, labels).cumsum(axis=1)
        chosen = np.sum(edges[:, :-1] < random.random((len(points), 1)), axis=1)
        shares = np.bincount(chosen, minlength=len(valleys)) / len(points)
        groups = [
            (points[chosen == index], worth * share, max(share, _LEAST_SHARE))
            for index, share in enumerate(shares)
        ]
        regions = [
            _region(valley, _soft(valleys, valley), *group)
            for valley, group in zip(valleys, groups, strict=True)
        ]
    return [
        _transport(valley, *group, region)
        for valley, group, region in zip(valleys, groups, regions, strict=True)
    ]


def stacked(transports: Sequence[Transport]) -> Transport:
    """The maps along a leading axis, on the device."""
    first = transports[0]
    spare = first._replace(log_share=-np.inf, region=first.region._replace(log_norm=-np.inf))
    filled = [*transports, *[spare] * (MOST_VALLEYS - len(transports))]
    return jax.tree.map(lambda *leaves: jnp.asarray(np.array(leaves)), *filled)
