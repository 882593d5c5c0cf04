"""The ridge of a narrow density: the best stiff coordinates, given the soft ones.

The residuals are as good as linear in most coordinates, over the little that the data let them
move. These are the stiff ones. A Gauss–Newton step, δ = −(JJᵀ + P)⁻¹(J·r + P(x − c)) with one
Jacobian J for many points, takes them to the ridge, and their scatter about it is Gaussian. So only
the few soft coordinates need a sampler (variable projection: Golub and Pereyra 1973). A ridge that
bends far is followed in pieces, each with a J of its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from elvesjax.samplers.density import Density, Points, Space, evaluate_batch, host_space, in_batches
from elvesjax.samplers.levenberg_marquardt import Optimum
from elvesjax.utils.compiling import lean_jit

SUMMARIES = 20  # rows that a ridge has room for, beside those of the Jacobian
_PROBES = 48  # points at which the stiff coordinates are tested
_STIFF_SD = 0.35  # of a coordinate's scale
_CLEARANCE = 1.5  # σ from a bound
_LINEAR = 0.45  # nats by which the density may scatter about its Gaussian


class Ridge(NamedTuple):
    stiff: Bool[np.ndarray, " coordinate"]
    root: Float[np.ndarray, "coordinate stiff"]  # of the covariance; 0 in the other rows
    pull: Float[np.ndarray, "coordinate coordinate"]  # from x − c to the step
    rows: Float[Array, "coordinate+summary residual"]  # from r to the step, and to summaries

    @property
    def log_volume(self) -> float:
        """The log of the integral of exp(−|z|²/2) over the stiff coordinates."""
        root = self.root[self.stiff]
        return float(np.linalg.slogdet(root)[1] + len(root) / 2 * np.log(2 * np.pi))

    def whitened(self, offsets: Points) -> Float[np.ndarray, "point stiff"]:
        return offsets[:, self.stiff] @ np.linalg.inv(self.root[self.stiff]).T


class Step(NamedTuple):
    """The density at some points, and the points on the ridge beside them."""

    log_prior: Float[np.ndarray, " point"]
    squares: Float[np.ndarray, " point"]  # |r|²
    ridge: Points
    miss: Float[np.ndarray, " point"]  # the square of the distance to it, in its σ
    summaries: Float[np.ndarray, "point summary"]
    derived: Float[np.ndarray, "point derived"]

    @property
    def log_density(self) -> Float[np.ndarray, " point"]:
        return self.log_prior - self.squares / 2


@lean_jit
def _projected(rows: Array, residuals: Array) -> tuple[Array, Array]:
    return jnp.matmul(residuals, rows.T, precision="highest"), jnp.sum(residuals**2, axis=1)


def ridge_step(
    density: Density,
    rows: Sequence[Float[Array, "row residual"]],
    points: Float[Any, "point coordinate"],
) -> tuple[Any, ...]:
    """For a batch of points: each of the `rows` times r, |r|², the log prior, and the derived."""
    residuals, log_prior, derived = evaluate_batch(density, points)
    projected, squares = zip(*(_projected(each, residuals) for each in rows), strict=True)
    return projected, squares[0], log_prior, derived


def step_to_ridges(
    density: Density, ridges: Sequence[Ridge], owners: Int[np.ndarray, " point"], points: Points
) -> Step:
    """Evaluate the points, and step from each to its owner's ridge. Sorted owners are quickest."""

    def step(batch: Points, labels: np.ndarray) -> tuple[Any, ...]:
        present, places = np.unique(labels, return_inverse=True)
        projected, *rest = ridge_step(density, [ridges[each].rows for each in present], batch)
        return np.array(projected)[places, np.arange(len(batch))], *rest

    space = host_space(density)
    inside = np.clip(points, space.low, space.high)
    projected, squares, log_prior, derived = in_batches(step, inside, owners)
    steps, summaries = np.split(np.nan_to_num(projected, posinf=0, neginf=0), [points.shape[1]], 1)
    moved, miss = np.where(ridges[0].stiff, inside + steps, points), np.zeros(len(points))
    for owner in np.unique(owners):
        own, ridge = owners == owner, ridges[owner]
        moved[own] += (inside[own] - space.centre) @ ridge.pull.T
        miss[own] = np.sum(ridge.whitened(points[own] - moved[own]) ** 2, axis=1)
    possible = np.all(np.abs(inside - points) < 1e-6 * space.scale, axis=1) & ~np.isnan(log_prior)
    return Step(
        np.where(possible, log_prior.astype(float), -np.inf),
        np.nan_to_num(squares.astype(float), nan=np.inf, posinf=np.inf),
        moved,
        miss,
        summaries,
        derived,
    )


def step_to_ridge(density: Density, ridge: Ridge, points: Points) -> Step:
    return step_to_ridges(density, [ridge], np.zeros(len(points), int), points)


def covariance(
    space: Space, fisher: Float[np.ndarray, "n n"], among: Bool[np.ndarray, " n"]
) -> Float[np.ndarray, "among among"]:
    """Laplace's, of some coordinates with the others held."""
    return np.linalg.inv((fisher + np.diag(space.precision))[np.ix_(among, among)])


def make_ridge(space: Space, optimum: Optimum, stiff: Bool[np.ndarray, " coordinate"]) -> Ridge:
    size, own = len(stiff), covariance(space, optimum.fisher(), stiff)
    whole, root = np.zeros((size, size)), np.zeros((size, len(own)))
    whole[np.ix_(stiff, stiff)], root[stiff] = own, np.linalg.cholesky((own + own.T) / 2)
    rows = np.pad(-whole @ optimum.jacobian, ((0, SUMMARIES), (0, 0)))
    return Ridge(stiff, root, -whole * space.precision, jax.device_put(rows.astype(np.float32)))


def relaxed(
    density: Density, optimum: Optimum, points: Points, steps: int
) -> tuple[Points, np.ndarray]:
    """The best that a few damped steps make of each point, and its −|r|²/2. A cheap, rough fit."""
    space = host_space(density)
    damped = space._replace(precision=space.precision + 4 / space.scale**2)
    ridge = make_ridge(damped, optimum, space.free & ~space.nonlinear)
    ridge = ridge._replace(pull=0 * ridge.pull)
    best, heights = points.copy(), np.full(len(points), -np.inf)
    for _ in range(steps + 1):
        step = step_to_ridge(density, ridge, points)
        better = -step.squares / 2 > heights
        best[better], heights[better] = points[better], -step.squares[better] / 2
        points = np.clip(step.ridge, space.low, space.high)
    return best, heights


def find_ridge(
    density: Density, optimum: Optimum, random: np.random.Generator, soft: Sequence[int] = ()
) -> Ridge:
    """Make the loosest coordinates soft, one by one, until the rest are seen to be Gaussian.

    The nonlinear ones and those named as `soft` are so from the start.
    """
    space, fisher, point = host_space(density), optimum.fisher(), optimum.point
    stiff = space.free & ~space.nonlinear
    stiff[list(soft)] = False
    room = np.maximum(np.minimum(point - space.low, space.high - point), 1e-9)
    while stiff.any():
        sd = np.sqrt(np.diag(covariance(space, fisher, stiff)))
        looseness = sd * np.maximum(1 / (_STIFF_SD * space.scale), _CLEARANCE / room)[stiff]
        if looseness.max() < 1 and (stiff != space.free).any():
            ridge = make_ridge(space, optimum, stiff)
            normal = random.standard_normal((_PROBES, len(sd)))
            tried = step_to_ridge(density, ridge, point + normal @ ridge.root.T)
            offsets = ridge.whitened(point + normal @ ridge.root.T - np.median(tried.ridge, axis=0))
            guide = (point + normal @ ridge.root.T - space.centre) ** 2 @ space.precision
            errors = (tried.squares + guide - np.sum(offsets**2, axis=1)) / 2
            if np.subtract(*np.quantile(errors, [0.84, 0.16])) < 2 * _LINEAR:
                return ridge
            looseness = sd / space.scale[stiff]
        stiff[np.flatnonzero(stiff)[np.argmax(looseness)]] = False
    return make_ridge(space, optimum, stiff)
