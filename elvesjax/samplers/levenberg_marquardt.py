"""Levenberg–Marquardt within bounds (Moré 1978), for many starts in step.

Each iteration minimises |r + Jδ|² + λ|δ/scale|² for a few dampings λ at once. A second solve with
the same Jacobian then brings the step back onto a curved valley (Fan 2012, Math. Comp. 81, 447).

The residuals of all starts go through the compiled model as batches. J comes from central
differences in those batches: on a CPU, forward-mode derivatives of the model took up to ten times
as long to run, and four times as long to compile. The small normal equations need float64, and are
solved on the host.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from elvesjax.samplers.density import (
    Density,
    Point,
    Points,
    Space,
    evaluate_all,
    host_space,
    squares_of,
)

Jacobians = Float[np.ndarray, "point coordinate residual"]

_DAMPINGS = np.array([0.03, 1.0, 30.0])  # times the one that last did best
_DIFFERENCE, _LONGEST_STEP = 0.04, 3.0  # scales
_HOLD = 1e12  # the precision of a coordinate at a bound


@dataclass(frozen=True)
class FitSettings:
    iterations: int = 12
    tolerance: float = 0.05  # an iteration that gains fewer nats is the last
    hopeless: float = np.inf  # a start stops if it trails the best by this many of its last gains


class Optimum(NamedTuple):
    """Where a start ended. The `height` is −|r|²/2, with the space's Gaussian as the prior."""

    point: Point
    height: float
    jacobian: Float[np.ndarray, "coordinate residual"]  # before the last step
    iterations: int

    def fisher(self) -> Float[np.ndarray, "coordinate coordinate"]:
        jacobian = self.jacobian.astype(float)
        return jacobian @ jacobian.T


def jacobians(
    density: Density, points: Points, among: Bool[np.ndarray, " coordinate"] | None = None
) -> Jacobians:
    """The rows of the coordinates that are held, or not `among` those asked for, are 0."""
    space = host_space(density)
    among = space.free if among is None else among
    steps = np.diag(_DIFFERENCE * space.scale)[among]
    around = points[:, None] + np.concatenate([steps, -steps])
    residuals = evaluate_all(density, around.reshape(-1, points.shape[1])).residuals
    ahead, behind = np.split(residuals.reshape(*around.shape[:2], -1), 2, axis=1)
    slopes = np.zeros((*points.shape, residuals.shape[1]), np.float32)
    slopes[:, among] = (ahead - behind) / (2 * steps.sum(axis=1, keepdims=True, dtype="f4"))
    return slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, posinf=0, neginf=0)


def measured(density: Density, space: Space, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and the heights, for points with any leading axes."""
    residuals = evaluate_all(density, points.reshape(-1, points.shape[-1])).residuals
    residuals = residuals.reshape(*points.shape[:-1], -1)
    guide = (points - space.centre) ** 2 @ (space.precision * space.free)
    return residuals, -(squares_of(residuals) + guide) / 2


def _stepped(space: Space, curvature: np.ndarray, gradient: np.ndarray, start: Points) -> Points:
    """Newton's step in units of the scales, with the coordinates that it takes too far held."""
    end, held = start, np.broadcast_to(~space.free, start.shape)
    for _ in range(3):
        held = held | (end < space.low) | (end > space.high)
        wanted = (np.clip(end, space.low, space.high) - start) / space.scale
        system = curvature + _HOLD * held[..., None] * np.eye(start.shape[-1])
        step = np.linalg.solve(system, (gradient + _HOLD * held * wanted)[..., None])[..., 0]
        step = np.nan_to_num(step, posinf=0, neginf=0)
        end = start + space.scale * step
    shrink = _LONGEST_STEP / np.maximum(np.abs(step).max(axis=-1, keepdims=True), _LONGEST_STEP)
    return np.clip(start + shrink * (end - start), space.low, space.high)


def _trials(
    density: Density,
    space: Space,
    start: tuple[Points, np.ndarray],
    slopes: Jacobians,
    dampings: Float[np.ndarray, "point damping"],
) -> list[np.ndarray]:
    """Points, residuals and heights [point, trial]: a step for each damping, and its correction."""
    scaled, unit = slopes * space.scale[:, None], np.eye(len(space.scale))
    curvature = (scaled @ scaled.mT + unit * space.precision * space.scale**2)[:, None]
    curvature = curvature + dampings[..., None, None] * unit
    points, residuals = np.repeat(start[0][:, None], dampings.shape[1], axis=1), start[1][:, None]
    trials = []
    for _ in range(2):
        pull = residuals.astype(float) @ scaled.mT
        pull = pull + space.scale * space.precision * (points - space.centre)
        points = _stepped(space, curvature, -pull, points)
        residuals, heights = measured(density, space, points)
        trials.append((points, residuals, heights))
    return [np.concatenate(each, axis=1) for each in zip(*trials, strict=True)]


def levenberg_marquardt(density: Density, starts: Points, settings: FitSettings) -> list[Optimum]:
    """The optimum from each start, in their order."""
    space = host_space(density)
    floor = np.where(space.least_start < space.high, space.least_start, -np.inf)
    bounded = space._replace(low=np.maximum(space.low, floor))
    points = np.clip(starts, bounded.low, bounded.high)
    residuals, heights = measured(density, bounded, points)
    slopes = np.zeros((*points.shape, residuals.shape[1]), np.float32)
    dampings, counts = np.full(len(points), 5.0), np.zeros(len(points), int)
    active = np.arange(len(points))
    while len(active):
        slopes[active] = own = jacobians(density, points[active])
        tried, start = dampings[active, None] * _DAMPINGS, (points[active], residuals[active])
        trials = _trials(density, bounded, start, own, tried)
        rows, best = np.arange(len(active)), trials[2].argmax(axis=1)
        gains = np.nan_to_num(trials[2][rows, best] - heights[active])
        better = gains > 0
        for kept, trial in zip((points, residuals, heights), trials, strict=True):
            kept[active[better]] = trial[rows, best][better]
        chosen = tried[rows, best % len(_DAMPINGS)]
        dampings[active] = np.clip(np.where(better, chosen, 30 * tried[:, -1]), 0.05, 1e8)
        counts[active] += 1
        # A failure far from the top calls for more damping, and not for a stop.
        going = (gains > settings.tolerance) | (gains < -1)
        going &= (heights.max() - heights[active]) / settings.hopeless <= np.abs(gains)
        active = active[going & (counts[active] < settings.iterations)]
    return list(map(Optimum, points, heights.tolist(), slopes, counts.tolist()))
