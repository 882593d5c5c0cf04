"""The linear terms that all pools share: the free waveform, patterns of brightness, reshaping."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.forward.spectral import Window
from elvesjax.models import discrepancy
from elvesjax.models.discrepancy import Patterns, Stack
from elvesjax.models.pooled import PooledLikelihood
from elvesjax.models.pools import Pooled
from elvesjax.models.problem import Problem
from elvesjax.models.scene import Elve, Grid, Response, response_of
from elvesjax.models.waveform import (
    LOOSENING,
    FreeWaveform,
    Knots,
    Powers,
    envelope_of,
    likeliest_root,
    sign_test,
    spectrum_of,
    through,
)
from elvesjax.physics.geometry import EARTH_RADIUS
from elvesjax.utils.compiling import on_host

_SEEN = (0.002, 0.5, 0.998)  # quantiles of the light


class Modes(NamedTuple):
    """In their order: a mode for each knot of a free waveform, the patterns, the reshapings."""

    knots: int
    patterns: Patterns
    curves: Stack  # of the patterns, then of the reshapings

    def split(self, amounts: np.ndarray) -> list[np.ndarray]:
        return np.split(amounts, [self.knots, self.knots + self.patterns.shape[1]], axis=-1)

    def reshaping(self, amounts: Float[np.ndarray, " mode"]) -> Pooled:
        return np.tensordot(self.split(amounts)[2], self.curves[self.patterns.shape[1] :], 1)


def _reshapings(
    problem: Problem, grid: Grid, elve: Elve, powers: Powers, seen: tuple[float, float, float]
) -> Stack:
    """`seen` are the nearest, the middle and the farthest range of the light."""
    window, length = on_host(grid.window), problem.event.camera.frame_length
    whole, direct = (
        response_of(problem.scene, grid, own, problem.names)
        for own in (elve, {**elve, "reflection": 0.0})
    )
    curves, ranges = through(whole.transfer, powers, window, length), np.hypot(*whole.offsets[:2])
    echo = curves - through(direct.transfer, powers * direct.norm / whole.norm, window, length)
    shapes = discrepancy.shape_modes(Knots.of(window, len(powers)), powers)
    trends, step = discrepancy.range_trends(ranges, seen[1]), float(window.step)
    reshaped = trends[:, None, :, None] * through(whole.transfer, shapes, window, length)
    timing = discrepancy.timing_modes(discrepancy.range_bumps(ranges, seen[::2]), curves, step)
    return np.concatenate(
        [*reshaped, timing, discrepancy.echo_modes(trends, curves - echo, echo, step)]
    )


def discrepancy_modes(
    problem: Problem,
    grid: Grid,
    elve: Elve,
    offsets: Float[np.ndarray, "3 pixel"],
    powers: Powers,
    curves: Pooled,
    realism: float,
) -> Modes:
    """`offsets` lead from the source to each pixel. The glow's modes scale with its `realism`."""
    parts, reshapings = [np.zeros((len(problem.lit), 0))], np.zeros((0, *problem.shape))
    if problem.event.gain_error is not None:
        parts.append(discrepancy.row_modes(problem.event.camera.shape))
    if problem.scene.flight:
        ranges, distances = np.hypot(*offsets[:2]), np.linalg.norm(offsets, axis=0)
        seen = tuple(np.quantile(ranges, _SEEN, weights=problem.lit, method="inverted_cdf"))
        bumps, bearings = discrepancy.range_bumps(ranges, seen[::2]), np.arctan2(*offsets[1::-1])
        cos_incidence = offsets[2] / distances + distances / EARTH_RADIUS
        parts.append(discrepancy.sensitivity_modes(np.asarray(problem.pixels.centres)))
        parts.append(realism * discrepancy.glow_modes(bumps, bearings, cos_incidence))
        reshapings = realism * _reshapings(problem, grid, elve, powers, seen)
    patterns = np.hstack(parts)
    patterns -= problem.lit @ patterns  # the overall brightness is free anyway
    pooled = problem.pool_means(patterns).T if patterns.size else np.zeros((0, len(curves)))
    stack = np.concatenate([pooled[..., None] * curves, reshapings])
    return Modes(len(powers) if problem.free else 0, patterns, stack)


def with_free_waveform(
    likelihood: PooledLikelihood,
    modes: Modes,
    response: Response,
    window: Window,
    powers: Powers,
    frame_length: float,
) -> tuple[PooledLikelihood, FreeWaveform, Float[np.ndarray, "lag mode"]]:
    """The likelihood with every mode, the waveform, and what its modes add to the peak's pixel."""
    knots = Knots.of(window, len(powers))
    each_knot = through(response.transfer, np.eye(len(powers)), window, frame_length)
    design, data = likelihood.design(each_knot), likelihood.deflated(likelihood.data).ravel()
    gram = design @ design.T
    energy = max(abs(powers.sum()), 0.2 * np.abs(powers).sum(), 1e-6)
    envelope = envelope_of(powers, knots)
    root = LOOSENING * likeliest_root(knots, envelope, gram, design @ data + gram @ powers, energy)
    likelihood = likelihood.with_modes(
        np.vstack([root.T @ design, likelihood.design(modes.curves)])
    )

    gains, light = np.abs(response.transfer.real[:, :1]), likelihood.reference**2
    trust = np.sum(likelihood.root_weight**2 * light, axis=1) / (light.sum(axis=1) + 1e-30)
    trust = trust[:, None] / (np.sum(trust[:, None] * gains**2) + 1e-30)
    signs = sign_test(knots, powers, root, likelihood.inverse[: len(powers)])
    waveform = FreeWaveform(
        spectrum_of(powers), response.transfer, trust, root, np.linalg.inv(root), signs
    )
    return likelihood, waveform, each_knot[:, -2].T @ root
