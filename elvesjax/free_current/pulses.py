"""Fit trains of pulses to the event, and weigh them, with the geometry free to follow.

Near one geometry the pools are linear in it and in the waveform, so all of this works on a matrix
of about a hundred rows, and never calls the simulator.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares
from scipy.special import logsumexp

from elvesjax.free_current.knots import Knots, Powers, smooth_root
from elvesjax.free_current.target import FreeTarget
from elvesjax.free_current.trains import (
    SHORTEST_GAP,
    Edges,
    Train,
    make_train,
    train_bounds,
    train_powers,
)
from elvesjax.inference.chart import Chart, Point, unfold_all
from elvesjax.inference.proposal import boxed_gaussian
from elvesjax.physics.current import EDGE_PAIRS

# No real pulse has one of our shapes. It may stray by this much, without counting as another.
_SLACK, _SLACK_FLOOR, _SLACK_LENGTH = 0.1, 0.01, 12.0  # of the power; of its peak; µs
_TAUS = np.array(list(product(np.geomspace(3, 34, 6), np.geomspace(6, 48, 5))))
_SHAPES_TRIED = 3  # for several pulses, beside the Gaussian one
_DRAWS = 400


@dataclass(frozen=True)
class Linear:
    """The log likelihood near `point`: `level` − |moves·(p − point) + rows·powers − data|² / 2."""

    chart: Chart
    knots: Knots
    point: Point
    energy: float
    moves: Float[np.ndarray, "row coordinate"]
    rows: Float[np.ndarray, "row knot"]
    data: Float[np.ndarray, " row"]
    level: float


def linear_near(target: FreeTarget, point: Point, powers: Powers | None = None) -> Linear:
    """For waveforms like `powers`, or like the best free one. The slack is integrated out."""
    solution, knots = target.solve_at(point), target.responder.knots
    powers = solution.powers if powers is None else np.maximum(powers, 0)
    sizes = gaussian_filter1d(powers, 3 / knots.step)
    slack = smooth_root(knots, _SLACK * sizes + _SLACK_FLOOR * sizes.max(), _SLACK_LENGTH)
    columns = [target.pooled_tangents(point, powers).T, solution.design, target.data.reshape(-1, 1)]
    stacked = np.hstack(columns)
    gram, count = stacked.T @ stacked, len(point)
    shared = slack.T @ gram[count:-1]
    root = np.linalg.cholesky(np.eye(len(slack)) + shared[:, count:-1] @ slack)
    taken = solve_triangular(root, shared, lower=True)
    gram -= taken.T @ taken
    upper = np.linalg.cholesky(gram + np.diag(1e-9 * np.abs(np.diag(gram)) + 1e-12)).T
    level = -(upper[-1, -1] ** 2) / 2 - np.log(np.diag(root)).sum()
    moves, rows, data = upper[:-1, :count], upper[:-1, count:-1], upper[:-1, -1]
    return Linear(target.chart, knots, point, powers.sum() + 1e-9, moves, rows, data, level)


class TrainFit(NamedTuple):
    edges: Edges
    point: Point
    train: Train
    log_evidence: float
    draws: Train  # near the posterior's, and unweighted

    @property
    def pulses(self) -> int:
        return len(self.train) // 2 - 1


def first_trains(linear: Linear, most: int) -> list[list[tuple[Edges, Train]]]:
    """For 1 to `most` pulses, the best few shapes, with pulses added greedily one at a time."""
    knots, size = linear.knots, len(linear.knots.numbers)
    wide = knots._replace(numbers=np.arange(-size, size + 1))
    lone = np.hstack([np.log(_TAUS), np.zeros((len(_TAUS), 2))])
    shapes = np.concatenate([train_powers(lone, edges, wide) for edges in EDGE_PAIRS])
    shifted = shapes.astype(np.float32)[:, size + np.arange(size)[:, None] - np.arange(size)]
    moves = linear.moves * linear.chart.scales(linear.point) / 4
    keep = np.linalg.inv(np.linalg.cholesky(np.eye(len(moves)) + moves @ moves.T))
    atoms, data = (keep @ linear.rows).astype(np.float32) @ shifted, keep @ linear.data

    shape, chosen = np.arange(len(atoms)), np.empty((len(atoms), 0), int)
    match, room = data @ atoms, np.einsum("srk,srk->sk", atoms, atoms).astype(float)
    least, gained = 1e-3 * room + 1e-20, np.zeros(len(atoms))
    shadows: list[np.ndarray] = []
    starts: list[list[tuple[Edges, Train]]] = []
    for _ in range(most):
        gains = np.maximum(match, 0) ** 2 / (room + least)
        near = abs(knots.times - knots.times[chosen][..., None]) < SHORTEST_GAP
        best = np.where(near.any(axis=1), -1, gains).argmax(axis=1)
        chosen, gained = np.column_stack([chosen, best]), gained + gains[shape, best]
        # Gram–Schmidt: take what the new pulse can explain out of all the other places.
        shadow = (atoms[shape, :, best][:, None] @ atoms)[:, 0].astype(float)
        shadow -= sum(each * each[shape, best, None] for each in shadows)
        norm = np.sqrt(room + least)[shape, best, None]
        shadows.append(shadow / norm)
        match = match - shadows[-1] * match[shape, best, None] / norm
        room = np.maximum(room - shadows[-1] ** 2, 0)

        by_edges = gained.reshape(len(EDGE_PAIRS), -1)
        starts.append([])
        tried = _SHAPES_TRIED if len(starts) > 1 else None
        for pair in {0, *np.argsort(-by_edges.max(axis=1))[:tried]}:
            own = pair * len(_TAUS) + (taus := by_edges[pair].argmax())
            energies = np.linalg.lstsq(atoms[own][:, chosen[own]], data)[0]
            energies = np.maximum(energies, 0.02 * linear.energy)
            train = make_train(_TAUS[taus], knots.times[chosen[own]], energies)
            starts[-1].append((EDGE_PAIRS[pair], train))
    return starts


def fit_train(
    linear: Linear, edges: Edges, train: Train, reach: float, random: np.random.Generator
) -> TrainFit:
    """The best train from this start, with the geometry moved by at most `reach` of its scales."""
    chart, count = linear.chart, len(linear.point)
    box = train_bounds(linear.knots, linear.energy, len(train) // 2 - 1)
    low, high = np.concatenate([chart.low, box[0]]), np.concatenate([chart.high, box[1]])
    scales = np.concatenate([chart.scales(linear.point), np.ones(len(train))])
    scales[count + 2 :: 2] = 10.0  # µs
    centre, precision = np.hstack([chart.guide(), [box.mean(axis=0), np.ptp(box, axis=0) ** -2.0]])

    def misses(numbers: np.ndarray) -> np.ndarray:
        powers = train_powers(numbers[..., count:], edges, linear.knots)
        moved = (numbers[..., :count] - linear.point) @ linear.moves.T
        return moved + powers @ linear.rows.T - linear.data

    def guided(numbers: np.ndarray) -> np.ndarray:
        return np.concatenate([misses(numbers), np.sqrt(precision) * (numbers - centre)], axis=-1)

    def slopes(numbers: np.ndarray) -> np.ndarray:
        here, *moved = guided(numbers + np.vstack([0 * scales, np.diag(0.01 * scales)]))
        return (np.array(moved) - here).T / (0.01 * scales)

    start = np.concatenate([linear.point, train])
    near = np.where(np.arange(len(start)) < count, reach * scales, np.inf)
    bounds = np.maximum(low, start - near), np.minimum(high, start + near)
    best = least_squares(
        guided, np.clip(start, *bounds), slopes, bounds, x_scale=scales, ftol=2e-3, max_nfev=25
    )

    covariance = np.linalg.inv(best.jac.T @ best.jac + 8 * np.diag(precision))
    quantiles = random.uniform(1e-9, 1, (_DRAWS, len(start)))
    means = np.tile(best.x, (_DRAWS, 1))
    draws, log_proposal = boxed_gaussian(means, covariance, (low, high), quantiles)
    log_prior = unfold_all(chart, draws[:, :count])[1] - np.log(np.ptp(box, axis=0)).sum()
    log_weights = log_prior - np.sum(misses(draws) ** 2, axis=1) / 2 - log_proposal
    log_evidence = linear.level + logsumexp(log_weights) - np.log(_DRAWS * len(EDGE_PAIRS))
    return TrainFit(edges, best.x[:count], best.x[count:], float(log_evidence), draws[:, count:])


def fit_trains(linear: Linear, counts: range, random: np.random.Generator) -> list[TrainFit]:
    """Trains of these lengths, best first. Longer ones are left out once they stop helping."""
    fits: list[TrainFit] = []
    for count, starts in enumerate(first_trains(linear, counts[-1]), 1):
        if count in counts:
            fits += [fit_train(linear, *start, 1.0, random) for start in starts]
            fits.sort(key=lambda fit: -fit.log_evidence)
            if fits[0].pulses < count - 1:
                break
    return fits
