"""Adaptive multiple importance sampling (Cornuet et al. 2012, Scand. J. Stat. 39, 798) on a ridge.

Round k draws soft coordinates s from a mixture q_k, and stiff ones z from the Gaussian about the
ridge at s. With n_k draws in each round, every draw has the weight

    w = p(s, z) / (N(z | s) · Σ n_k q_k(s) · a),

and the sum of the weights estimates the evidence. The first step towards the ridge already tells
roughly what w will be, so a light draw is finished only with a chance a < 1 (rejection control:
Liu, Chen and Wong 1998, JASA 93, 1022). A poor proposal costs draws, and not accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from elvesjax.samplers.density import Density, Points, host_space
from elvesjax.samplers.levenberg_marquardt import Optimum
from elvesjax.samplers.pieces import Pieces, pieces_among, pieces_at
from elvesjax.samplers.proposal import Proposal, Soft, fit_proposal, laplace_proposal
from elvesjax.samplers.ridge import Ridge, find_ridge, step_to_ridges
from elvesjax.samplers.weights import Weights, effective_size, pareto_smoothed, resample, tempered

_FAR = 6.0  # σ² from the ridge, beyond which one Gauss–Newton step does not reach it
_LEAST_CHANCE = 0.05  # of being finished
_BENT = 0.3  # nats by which the stiff coordinates may scatter the weights, with one Jacobian


@dataclass(frozen=True)
class ImportanceSettings:
    effective_draws: int = 1000
    most_draws: int = 20_000
    fewest_effective: float = 0.0  # short of these, it goes on for `overtime` times as long
    overtime: int = 3
    draws_per_dimension: int = 64  # in a round of adaptation, for each soft coordinate
    parts: int = 10  # of the mixture, at most
    pieces: int = 10  # of a ridge that bends, beside those of the optima
    defence: float = 0.1  # share of the draws that stay with the optima's own Gaussians
    heaviest: float = 0.01  # share of all weight that one draw may have, whatever k̂ says
    soft: tuple[int, ...] = ()  # coordinates that are not to be stiff, however they look


class Weighted(NamedTuple):
    """The finished draws with Pareto-smoothed weights, and the proposal that was learnt."""

    points: Points
    derived: Float[np.ndarray, "point derived"]
    squares: Float[np.ndarray, " point"]
    log_weights: Weights
    effective_size: float
    pareto_k: float
    sound: bool  # whether no few draws dominate
    log_evidence: float
    log_evidence_error: float
    drawn: int
    calls: int
    ridge: Ridge
    proposal: Proposal


class _Draws(NamedTuple):
    soft: Soft
    points: Points
    on_ridge: Points
    derived: Float[np.ndarray, "point derived"]
    squares: Float[np.ndarray, " point"]
    log_ratio: Weights  # p(s, z) / (N(z | s) · a)
    log_marginal: Weights  # a smoother estimate of p(s) / a, to adapt by
    log_proposal: Weights  # Σ n_k q_k(s)


def _round(
    density: Density,
    pieces: Pieces,
    proposal: Proposal,
    count: int,
    bar: float,
    random: np.random.Generator,
) -> tuple[_Draws, int]:
    """The finished draws, and the calls of the density that they took.

    A draw is sure to be finished if its log weight promises the `bar`.
    """
    soft, parts = proposal.sample(count, random)
    ridges, centres = pieces.ridges, proposal.guesses(soft, parts)
    owners = pieces.nearest(centres)
    soft, centres, owners = (each[np.argsort(owners)] for each in (soft, centres, owners))
    volumes = np.array([ridge.log_volume for ridge in ridges])[owners]
    chances, calls = np.ones(count), 0
    if ridges[0].stiff.any():
        first = step_to_ridges(density, ridges, owners, centres)
        promise = first.log_density + volumes + first.miss / 2 - proposal.log_density(soft)
        if np.isfinite(bar):
            chances = np.maximum(np.exp(np.fmin(promise - bar, 0)), _LEAST_CHANCE)
        # Systematically, so that a round never ends with none.
        kept = np.diff(np.floor(np.cumsum(chances) + random.random()), prepend=0) > 0
        soft, owners, volumes, chances = soft[kept], owners[kept], volumes[kept], chances[kept]
        centres, far = first.ridge[kept], first.miss[kept] > _FAR
        if far.any():
            centres[far] = step_to_ridges(density, ridges, owners[far], centres[far]).ridge
        calls = count + int(far.sum())

    roots = np.array([ridge.root for ridge in ridges])[owners]
    normal = random.standard_normal((len(soft), roots.shape[-1]))
    points = centres + np.einsum("pcs,ps->pc", roots, normal)
    step, drawn = step_to_ridges(density, ridges, owners, points), np.sum(normal**2, axis=1)
    log_density = step.log_density + volumes - np.log(chances)
    # Far from the ridge its linear picture may promise more than there is.
    hopeful = np.minimum(step.miss, drawn + 2 * np.sqrt(2 * normal.shape[1]) + 10)
    estimates = log_density + drawn / 2, log_density + hopeful / 2, np.full(len(soft), -np.inf)
    draws = _Draws(soft, points, step.ridge, step.derived, step.squares, *estimates)
    return draws, calls + len(soft)


def _is_bent(draws: _Draws, log_weights: Weights) -> bool:
    """Whether the stiff coordinates, where the weight lies, are not the ridge's Gaussian."""
    finite = np.isfinite(log_weights)
    errors = draws.log_ratio[finite] - draws.log_marginal[finite]
    return bool(finite.any() and softmax(log_weights[finite]) @ np.abs(errors) > _BENT)


def _bar(log_weights: Weights, log_evidence: float) -> float:
    """Somewhat under the weight of a typical draw from the posterior, so that even draws pass."""
    own = log_weights[np.isfinite(log_weights)]
    return min(softmax(own) @ own - 0.5, log_evidence + 0.7) if len(own) else -np.inf


def importance_sample(
    density: Density,
    optima: Sequence[Optimum],
    random: np.random.Generator,
    settings: ImportanceSettings,
) -> Weighted:
    """Sample around all the `optima`, best first, until there are enough effective draws."""
    space, ridge = host_space(density), find_ridge(density, optima[0], random, settings.soft)
    proposal = laplace = laplace_proposal(space, ridge, optima, random)
    pieces = of_optima = pieces_at(space, optima, ridge.stiff)
    size, wanted = int(laplace.soft.sum()), settings.effective_draws
    least = settings.draws_per_dimension * max(size, 4)
    history: list[tuple[Proposal, int]] = []
    draws, count, used, calls, bar, bent = None, least, 0, 0, -np.inf, False
    while True:
        new, spent = _round(density, pieces, proposal, count, bar, random)
        used, calls = used + count, calls + spent
        for earlier, number in history:
            np.logaddexp(
                new.log_proposal, earlier.log_density(new.soft) + np.log(number), new.log_proposal
            )
        draws = new if draws is None else _Draws(*map(np.concatenate, zip(draws, new, strict=True)))
        latest = proposal.log_density(draws.soft)
        np.logaddexp(draws.log_proposal, latest + np.log(count), draws.log_proposal)
        history.append((proposal, count))

        raw = draws.log_ratio - draws.log_proposal
        reached = effective_size(raw)
        if (reached >= 0.7 * wanted and len(history) > 2) or used >= settings.most_draws:
            log_weights, k = pareto_smoothed(raw)
            sound = k <= 0.7 or softmax(log_weights).max() < settings.heaviest
            smoothed = effective_size(log_weights)
            patience = settings.overtime if smoothed < settings.fewest_effective else 1
            if (smoothed >= wanted and sound) or used >= patience * settings.most_draws:
                break

        marginal, latest = draws.log_marginal - draws.log_proposal, latest[-len(new.soft) :]
        fitted = tempered(marginal, 8 * size + 20)
        bar = _bar(new.log_marginal - latest, float(logsumexp(marginal)))
        bent = bent or _is_bent(draws, fitted)
        proposal = fit_proposal(laplace, draws.soft, draws.on_ridge, fitted, settings.parts, random)
        proposal = proposal.blended(laplace, settings.defence)
        if bent:
            typical = draws.on_ridge[resample(tempered(fitted, 300), 600, random)]
            own = pieces_among(density, of_optima, typical, settings.pieces)
            pieces, calls = own.joined(of_optima), calls + 2 * len(own.sites) * ridge.root.shape[1]

        efficiency = effective_size(new.log_ratio - latest) / count
        missing = 1.1 * max(wanted - reached, 0.1 * wanted) / max(efficiency, 0.02)
        # A round's own efficiency is noisy where it is low, and a long round would overshoot.
        longest = min(used * min(2 * efficiency + 0.1, 1.5), settings.most_draws - used)
        count = int(min(missing, max(least, longest)))
        count = 64 * -(-count // 64)

    shares = softmax(raw)
    return Weighted(
        draws.points,
        draws.derived,
        draws.squares,
        log_weights,
        effective_size(log_weights),
        k,
        bool(sound),
        float(logsumexp(raw)),
        float(np.sqrt(max(shares @ shares - 1 / used, 0))),
        used,
        calls,
        ridge,
        proposal,
    )
