"""Levenberg–Marquardt from many starts at once, with Jacobians from differences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.samplers.density import Density, Labels, Point, Points, Space
from elvesjax.utils.threads import in_threads

_DIFFERENCE = 0.02  # of a coordinate's scale
_LONGEST_STEP = 3.0  # scales
_LOWEST = 1e9  # nats below zero, which stands for a density of zero


@dataclass(frozen=True)
class FitSettings:
    iterations: int = 12
    tolerance: float = 0.3  # nats; a start that gains less has converged
    hopeless: float = 25.0  # nats behind the best, beyond what four more such steps would gain
    dampings: tuple[float, ...] = (0.1, 1.0, 10.0, 100.0)  # factors that are tried side by side


class Linearised(NamedTuple):
    """The Gauss–Newton approximation of a density at a point."""

    point: Point
    label: int
    log_density: float
    space: Space
    precision: Float[np.ndarray, "coordinate coordinate"]  # JᵀWᵀWJ + I
    scores: Float[np.ndarray, "coordinate residual"]  # JᵀWᵀW
    residuals: Float[np.ndarray, " residual"]

    def slopes(self, points: Points, residuals: Float[np.ndarray, "point residual"]) -> Points:
        """The gradients of the log density at other points, by this Jacobian."""
        return -(residuals @ self.scores.T) - points

    @property
    def covariance(self) -> Float[np.ndarray, "coordinate coordinate"]:
        return np.linalg.inv(self.precision)

    @property
    def log_mass(self) -> float:
        """Laplace's approximation of the integral around the point, less a constant."""
        return self.log_density - np.linalg.slogdet(self.precision)[1] / 2


def linearise(density: Density, points: Points, labels: Labels) -> list[Linearised]:
    spaces = [density.space(*each) for each in zip(points, labels, strict=True)]
    moves = [np.diag(_DIFFERENCE * space.scales)[space.free] for space in spaces]
    around = [np.vstack([point, point + own]) for point, own in zip(points, moves, strict=True)]
    sizes = [len(each) for each in around]
    found, ends = density.evaluate(np.vstack(around), np.repeat(labels, sizes)), np.cumsum(sizes)

    def at(index: int) -> Linearised:
        space, first, size = spaces[index], ends[index] - sizes[index], points.shape[1]
        residuals = np.nan_to_num(found.residuals[first : ends[index]], posinf=0, neginf=0)
        steps = moves[index].sum(axis=1, keepdims=True, dtype=np.float32)
        rows, transposed = density.weighted((residuals[1:] - residuals[0]) / steps, residuals[0])
        precision, scores = np.eye(size), np.zeros((size, residuals.shape[1]), np.float32)
        exact = rows.astype(float)
        precision[np.ix_(space.free, space.free)] += exact @ exact.T
        scores[space.free] = transposed(rows)
        log_density = float(found.log_density[first])
        return Linearised(
            points[index], int(labels[index]), log_density, space, precision, scores, residuals[0]
        )

    return in_threads(at, range(len(points)))


def _steps(at: Linearised, dampings: np.ndarray, slopes: Points) -> Points:
    matrices = at.precision + dampings[:, None, None] * np.diag(at.space.scales**-2.0)
    steps = np.linalg.solve(matrices, slopes[..., None])[..., 0]
    longest = np.abs(steps / at.space.scales).max(axis=1, keepdims=True)
    return steps / np.maximum(longest / _LONGEST_STEP, 1)


def levenberg_marquardt(
    density: Density, starts: Points, labels: Labels, settings: FitSettings, best: float = -np.inf
) -> list[Linearised]:
    """The end of each start's climb. Those that trail `best` or each other too far stop early.

    Each trial step is followed by a second one with the same Jacobian, which brings it back to the
    floor of a curved valley (as the geodesic acceleration of Transtrum and Sethna 2012 does).
    """
    ends, factors = linearise(density, starts, labels), np.array(settings.dampings)
    dampings, active = np.ones(len(ends)), list(range(len(ends)))
    for _ in range(settings.iterations):
        own, tried = [ends[index] for index in active], dampings[active, None] * factors
        repeated = np.repeat(labels[active], len(factors))
        slopes = (at.slopes(at.point[None], at.residuals[None]) for at in own)
        first = np.array(
            [at.point + _steps(at, *each) for at, *each in zip(own, tried, slopes, strict=True)]
        )
        found = density.evaluate(np.concatenate(first), repeated)
        residuals = np.nan_to_num(found.residuals).reshape(*first.shape[:2], -1)
        second = first + np.array(
            [
                _steps(at, 10 * damping + 10, at.slopes(*each))
                for at, damping, *each in zip(own, tried, first, residuals, strict=True)
            ]
        )
        heights = np.hstack(
            [
                each.log_density.reshape(len(own), -1)
                for each in (found, density.evaluate(np.concatenate(second), repeated))
            ]
        )
        heights = np.maximum(heights, -_LOWEST)
        chosen, gains = (
            heights.argmax(axis=1),
            heights.max(axis=1) - [max(at.log_density, -_LOWEST) for at in own],
        )
        rows, improved = np.arange(len(own)), gains > 0
        dampings[active] = np.where(
            improved, tried[rows, chosen % len(factors)], 1e3 * dampings[active]
        ).clip(0.3)
        moved = np.array(active)[improved]
        if len(moved):
            points = np.hstack([first, second])[rows, chosen][improved]
            for index, end in zip(moved, linearise(density, points, labels[moved]), strict=True):
                ends[index] = end
        best = max(best, *(end.log_density for end in ends))
        active = [
            index
            for index, gain in zip(active, gains, strict=True)
            if (gain > settings.tolerance or (gain <= 0 and dampings[index] < 2e3))
            and ends[index].log_density + 4 * max(gain, 0) > best - settings.hopeless
        ]
        if not active:
            break
    return ends


def distinct(optima: Sequence[Linearised], behind: float, apart: float = 1.5) -> list[Linearised]:
    """One optimum for each valley whose mass trails the greatest by less than `behind` nats.

    Optima share a valley if no coordinate differs by over `apart` of its σ.
    """
    ranked = sorted(optima, key=lambda each: -each.log_mass)
    kept: list[tuple[Linearised, Point]] = []
    for optimum in ranked:
        near = (
            other.label == optimum.label
            and np.all(np.abs(optimum.point - other.point) < apart * sd)
            for other, sd in kept
        )
        if not kept or (optimum.log_mass > ranked[0].log_mass - behind and not any(near)):
            kept.append((optimum, np.sqrt(np.diag(optimum.covariance))))
    return [optimum for optimum, _ in kept]
