"""The strokes that may be an elve's, weighed against the storm's own rate.

An elve's stroke comes from a storm, whose rate per area the list itself shows. For a clock offset
δ, the likelihood of an elve is therefore

    L(δ) = (1 − p)·R(δ) + p·Σⱼ wⱼ·N(xⱼ − x(δ))·N(T − δ − tⱼ)

with p the chance that the network has the stroke, wⱼ the chance that stroke j makes an elve, and
R the rate of Σ w·N(x) in time. This is the likelihood ratio of catalogue cross-matching
(Sutherland and Saunders 1992, MNRAS 259, 413), with time as a third coordinate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import expit

from elvesjax.strokes.elve import Elve
from elvesjax.strokes.nadir import ellipse_covariance, gaussian, on_ground
from elvesjax.strokes.strokes import Column, Strokes

NEARBY = 900.0  # km from an elve's place: the strokes that are kept, for maps too

# An ellipse may be wrong: the share of results that lie a further σ km off.
_STRAY_SD, _STRAY_SHARE = 30.0, {"flight": 0.02, "poor_fit": 0.3, "ideal": 0.3}
_LEAST_RATE = 2e-8  # strokes per km² and s: ten a second over the whole Earth
_LOCAL = 10  # s either side, over which a storm's rate is taken as well
_PASSAGE = 20  # s either side of the track's closest approach, in which a stroke counts


class Candidates(NamedTuple):
    """In order of the clock offset that each would mean."""

    row: Int[np.ndarray, " stroke"]  # in the list
    offset: Column  # s
    variance: Column  # of that offset
    ratio: Column  # s; the stroke's term of L, without its N(t), over the first term
    missed: Float[np.ndarray, " offset"]  # the logarithm of the first term, on the grid


def elve_yield(peak_current: Column) -> Column:
    """The chance of an elve: a half at 88 kA (Blaes et al. 2016), and never nothing."""
    chance = 0.05 + 0.95 * expit((abs(peak_current.astype(float)) - 88) / 20)
    known = np.isfinite(chance)
    return np.where(known, chance, chance[known].mean() if known.any() else 1.0)


def near(
    elve: Elve, grid: Float[np.ndarray, " offset"], strokes: Strokes
) -> Bool[np.ndarray, " stroke"]:
    """Whether each stroke is within reach of the elve, for any clock offset on the `grid`."""
    offsets = elve.time - strokes.time
    kept = (offsets >= grid[0]) & (offsets <= grid[-1])
    if kept.any():
        path = elve.nadir_frames(np.append(grid[::20], 0), True).point(elve.places.mean(0))
        points = on_ground(strokes.latitude[kept], strokes.longitude[kept])
        kept[kept] = np.isfinite(KDTree(path).query(points, distance_upper_bound=NEARBY)[0])
    return kept


def candidates(
    elve: Elve, strokes: Strokes, grid: Float[np.ndarray, " offset"], moves: bool, detection: float
) -> Candidates:
    """`strokes` are in order of time, and the `grid` of offsets has steps of one second."""
    centre = elve.places.mean(axis=0)
    own = np.cov(elve.places.T) + elve.frame_covariance()
    stray = _STRAY_SHARE["poor_fit" if not elve.fits else "flight" if elve.flight else "ideal"]
    frames = elve.nadir_frames(grid, moves)
    slack = elve.added_variance(grid, moves)
    moves = moves and elve.ground_track is not None

    first, end = np.searchsorted(strokes.time, [elve.time - grid[-1], elve.time - grid[0]])
    index = np.arange(first, end)[::-1]
    points = on_ground(strokes.latitude[index], strokes.longitude[index])
    reach = 4 * np.sqrt(np.trace(own) + _STRAY_SD**2)
    path = frames.point(centre)[: None if moves else 1]
    distance, closest = KDTree(path).query(points, distance_upper_bound=reach)
    index, points, closest = (each[np.isfinite(distance)] for each in (index, points, closest))
    chosen = strokes.take(index)
    offset, weight = elve.time - chosen.time, elve_yield(chosen.peak_current)
    cell = np.clip(np.rint(offset - grid[0]).astype(int), 0, len(grid) - 1)
    round_variance = (chosen.major_sd**2 + chosen.minor_sd**2) / 2

    def density(away: np.ndarray, covariance: np.ndarray, added: np.ndarray) -> Column:
        wide = gaussian(away, covariance, added + _STRAY_SD**2)
        return (1 - stray) * gaussian(away, covariance, added) + stray * wide

    def around(middles: np.ndarray, half: int, which: np.ndarray) -> tuple[np.ndarray, Column]:
        """The cells about each of `middles`, and that stroke's w·N(x) in their frames."""
        cells = (middles[which, None] + np.arange(-half, half + 1)).ravel()
        rows = np.repeat(np.flatnonzero(which), 2 * half + 1)
        inside = (cells >= 0) & (cells < len(grid))
        cells, rows = cells[inside], rows[inside]
        if not moves:
            return cells, terms[rows]
        away = frames.take(cells).coordinates(points[rows]) - centre
        return cells, weight[rows] * density(away, own, slack[cells] + round_variance[rows])

    exact = elve.nadir_frames(offset, moves)
    ellipses = ellipse_covariance(chosen.major_sd, chosen.minor_sd, chosen.angle, exact.heading)
    terms = weight * density(exact.coordinates(points) - centre, own + ellipses, slack[cell])
    in_reach = np.linalg.norm(exact.point(centre) - points, axis=-1) < reach

    if moves:
        overall = np.bincount(*around(closest, _PASSAGE, np.ones(len(index), bool)), len(grid))
    else:
        overall = np.full(len(grid), terms.sum())
    # A list may be short, and a storm may flare. One stroke alone is no sign of either.
    cells, values = around(cell, _LOCAL, in_reach)
    largest = np.zeros(len(grid))
    np.maximum.at(largest, cells, values)
    local = (np.bincount(cells, values, len(grid)) - largest) / (2 * _LOCAL + 1)
    least = _LEAST_RATE * (weight.mean() if weight.size else 1.0)
    missed = (1 - detection) * (np.maximum(overall / len(grid), local) + least)

    ratio = detection * terms / np.interp(offset, grid, missed)
    variance = elve.time_sd**2 + chosen.time_sd.astype(float) ** 2
    columns = (each[in_reach] for each in (index, offset, variance, ratio))
    return Candidates(*columns, np.log(missed))  # type: ignore[call-arg]
