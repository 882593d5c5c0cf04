"""Sequential Monte Carlo from the valleys' Laplace approximations to the density itself.

Particles drawn from a proposal q (`ridge`) pass through the tempered densities q^(1−λ)·p^λ (Del
Moral, Doucet and Jasra 2006). At λ = 1 they run on as Markov chains, whose states are the draws.
The proposal is fitted to their past at ever longer intervals (Roberts and Rosenthal 2007).

Every move is reversible with respect to q, so it is accepted with the ratio of the weights p/q. It
is a fresh draw from q, which crosses between valleys, or a Crank–Nicolson step within one component
(Cotter et al. 2013), which explores what q has missed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, ndtri

from elvesjax.samplers.density import Density, Labels, Points
from elvesjax.samplers.levenberg_marquardt import Linearised
from elvesjax.samplers.ridge import (
    FREEDOM,
    STIFF_FREEDOM,
    Located,
    Mask,
    Proposal,
    around,
    locate,
    refitted,
    times,
)
from elvesjax.samplers.weights import Weights, effective_size, pareto_smoothed, resample


@dataclass(frozen=True)
class SmcSettings:
    effective_draws: int = 1000
    particles: int = 64
    first_draws: int = 256  # from the valleys, of which the particles are chosen
    kept_share: float = 0.6  # effective share of the particles, which sets each rise of λ
    tempering_sweeps: int = 3  # moves of each particle at each λ
    most_stages: int = 15
    sweeps: int = 8  # before the proposal is first fitted, and between looks at the chains
    well_adapted: float = 0.45  # acceptance of fresh draws, at which it needs no fitting
    burn_in: float = 2.0  # fresh draws that a chain accepts before it counts, or a third of it
    valley_share: float = 0.08  # of the first proposal in the later ones
    least_fresh: float = 0.4  # share of the moves that are fresh draws; more where they succeed
    acceptance: float = 0.22  # of the Crank–Nicolson steps, which sets their length
    moves_per_draw: int = 12  # the limit, for each effective draw that is wanted
    least_moves: int = 7000  # and at least so many
    mixed: float = 1.4  # R̂ above which the chains run on,
    overtime: int = 24_000  # for up to so many more moves
    unmixed: float = 1.8  # R̂ above which they have failed


class Particles(NamedTuple):
    located: Located
    labels: Labels
    log_density: Weights
    derived: Any

    @property
    def log_weights(self) -> Weights:
        return self.log_density - self.located.log_proposal


class State(NamedTuple):
    """The particles, how they are moved, and how the last sweep went."""

    particles: Particles
    proposal: Proposal
    power: float = 0.0  # λ
    length: float = 0.7  # of a Crank–Nicolson step, from 0 to 1
    fresh_acceptance: float = 0.0
    step_acceptance: float = 0.0
    fresh_weights: Weights = np.zeros(0)
    fresh_share: float = 0.0
    moves: int = 0


class Samples(NamedTuple):
    """Draws of equal weight, chain after chain."""

    points: Points
    labels: Labels
    derived: Any
    log_density: Weights
    log_evidence: float
    log_evidence_error: float
    effective_size: float  # the least of any watched coordinate
    r_hat: float  # the greatest
    pareto_k: float  # of the weights of the fresh draws, which give the evidence
    calls: int  # of the density


def _proposed(
    density: Density,
    proposal: Proposal,
    old: Located,
    chosen: Labels,
    lengths: Float[np.ndarray, "point 2"],
    random: np.random.Generator,
) -> Particles:
    """Steps within the `chosen` components, of a soft and a stiff length. 1 is a fresh draw."""
    soft, means, labels = proposal.soft[chosen], proposal.means[chosen], proposal.labels[chosen]
    noise, near = random.standard_normal(old.points.shape), lengths[:, 0] < 1

    def spread(squares: np.ndarray, size: np.ndarray, freedom: float) -> np.ndarray:
        """A Student-t is a Gaussian of random variance, which is drawn given the old point."""
        return np.sqrt((freedom + near * squares) / random.chisquare(freedom + near * size))[
            :, None
        ]

    distances = proposal.distances(old.points)[np.arange(len(chosen)), chosen]
    steps = spread(distances, soft.sum(axis=1), FREEDOM) * times(proposal.roots[chosen], noise)
    noise *= spread(np.vecdot(old.offsets, old.offsets), (~soft).sum(axis=1), STIFF_FREEDOM)
    of_soft, of_stiff = lengths.T[..., None]
    points = means + np.sqrt(1 - of_soft**2) * (old.points - means) + of_soft * steps
    offsets = np.sqrt(1 - of_stiff**2) * old.offsets + of_stiff * noise
    located = locate(density, proposal, points, labels, offsets)
    found = density.evaluate(located.points, labels)
    return Particles(located, labels, found.log_density.astype(float), found.derived)


def sweep(
    density: Density, state: State, settings: SmcSettings, random: np.random.Generator
) -> State:
    """One Metropolis–Hastings move of each particle."""
    old, count = state.particles, len(state.particles.labels)
    fresh = random.permutation(count) < count * max(state.fresh_share, settings.least_fresh)
    odds = np.where(fresh[:, None], np.log(state.proposal.shares), old.located.log_parts)
    chosen = np.argmax(odds + random.gumbel(size=odds.shape), axis=1)
    lengths = np.minimum(state.length * 2 ** random.uniform(-1, 0.5, (count, 2)), 0.99)
    lengths[fresh] = 1
    new = _proposed(density, state.proposal, old.located, chosen, lengths, random)
    with np.errstate(invalid="ignore"):
        accepted = np.log(random.random(count)) < state.power * (new.log_weights - old.log_weights)

    def either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(accepted.reshape(-1, *[1] * (first.ndim - 1)), first, second)

    return state._replace(
        particles=jax.tree.map(either, new, old),
        fresh_acceptance=float(accepted[fresh].mean()),
        step_acceptance=float(accepted[~fresh].mean()),
        fresh_weights=new.log_weights[fresh],
        moves=state.moves + count,
    )


def _tuned(
    density: Density, state: State, sweeps: int, settings: SmcSettings, random: np.random.Generator
) -> list[State]:
    """The states after each of so many sweeps, which adapt the kind and the length of the moves."""
    states = []
    for _ in range(sweeps):
        state = sweep(density, state, settings, random)
        length = min(state.length * np.exp(1.5 * (state.step_acceptance - settings.acceptance)), 1)
        states.append(
            state := state._replace(
                length=length, fresh_share=min(2 * state.fresh_acceptance, 0.85)
            )
        )
    return states


def _rise(log_weights: Weights, most: float, share: float) -> float:
    """The rise of λ after which the particles are worth that `share` of their number."""
    finite, rise = log_weights[np.isfinite(log_weights)], most
    while effective_size(rise * finite) < share * len(finite):
        rise *= 0.8
    return rise


def _tempered(
    density: Density, proposal: Proposal, settings: SmcSettings, random: np.random.Generator
) -> State:
    """Particles from the proposal, carried to λ = 1."""
    count = max(settings.first_draws, settings.particles)
    chosen = random.choice(len(proposal.shares), count, p=proposal.shares)
    origin = Located(*[np.zeros((count, proposal.means.shape[1]))] * 4)
    state = State(
        _proposed(density, proposal, origin, chosen, np.ones((count, 2)), random),
        proposal,
        moves=count,
    )
    if not np.isfinite(state.particles.log_weights).any():
        raise FloatingPointError("the density is zero all around its valleys")
    for stage in range(settings.most_stages, 0, -1):
        weights, left = state.particles.log_weights, 1 - state.power
        rise = _rise(weights, left, settings.kept_share) if stage > 1 else left
        rows = resample(rise * weights, settings.particles, random)
        particles = jax.tree.map(lambda each, rows=rows: each[rows], state.particles)
        state = state._replace(
            particles=particles, power=1.0 if rise == left else state.power + rise
        )
        state = _tuned(density, state, settings.tempering_sweeps, settings, random)[-1]
        if rise == left:
            break
    return state


def _refitted(
    density: Density,
    first: Proposal,
    recent: Sequence[State],
    settings: SmcSettings,
    random: np.random.Generator,
) -> State:
    """The last state, with a proposal that is fitted to the `recent` ones and holds the `first`."""
    state, soft = recent[-1], dict(zip(first.labels.tolist(), first.soft, strict=True))
    points = np.vstack([each.particles.located.points for each in recent])
    labels = np.hstack([each.particles.labels for each in recent])
    renewals = sum(each.fresh_acceptance / 3 + each.step_acceptance / 8 for each in recent)
    fitted = refitted(density, points, labels, settings.particles * (1 + renewals), soft, random)
    if fitted is None:
        return state
    proposal, particles = fitted.blended(first, settings.valley_share), state.particles
    located = locate(density, proposal, particles.located.points, particles.labels)
    return state._replace(proposal=proposal, particles=particles._replace(located=located))


def _mixing(chains: Float[np.ndarray, "chain draw coordinate"]) -> tuple[float, float]:
    """The least effective size, from the scatter of the chains' means; and the greatest R̂.

    Both are of normal scores (Vehtari et al. 2021, Bayesian Analysis 16, 667).
    """
    count, length, _ = chains.shape
    worst = 1 / length
    for values in chains.reshape(count * length, -1).T:
        _, places, repeats = np.unique(values, return_inverse=True, return_counts=True)
        scores = ndtri((np.cumsum(repeats) - repeats / 2) / len(values))[places].reshape(count, -1)
        # A rare label leaves few chains to judge by, and matters only as much as it is common.
        worst = max(worst, scores.mean(axis=1).var(ddof=1) / max(scores.var(), 0.25))
    return count / worst, float(1 / np.sqrt(1 - min(worst, 0.999)))


def smc(
    density: Density,
    valleys: Sequence[Linearised],
    watched: Mask,
    settings: SmcSettings,
    random: np.random.Generator,
) -> Samples:
    """Draw from the `density`, starting from its `valleys`.

    The chains run until the `watched` coordinates and the label have mixed, or to a limit.
    """
    first = around(valleys)
    state, history = _tempered(density, first, settings, random), list[State]()
    limit = max(settings.moves_per_draw * settings.effective_draws, settings.least_moves)
    next_fit: float = settings.sweeps
    while True:
        history += _tuned(
            density, state, max(len(history) // 10, settings.sweeps), settings, random
        )
        state, fresh = history[-1], np.mean([each.fresh_acceptance for each in history])
        kept = history[int(min(len(history) / 3, settings.burn_in / (fresh + 1e-9))) :]
        own = (each.particles for each in kept)
        judged = [np.column_stack([each.located.points[:, watched], each.labels]) for each in own]
        size, r_hat = _mixing(np.stack(judged, axis=1))
        enough = size >= settings.effective_draws or state.moves >= limit
        if (enough and r_hat < settings.mixed) or state.moves >= limit + settings.overtime:
            break
        if len(history) >= next_fit and fresh < settings.well_adapted:
            state, next_fit = _refitted(density, first, kept, settings, random), 1.6 * len(history)

    def joined(*steps: np.ndarray) -> np.ndarray:
        return np.stack(steps, axis=1).reshape(-1, *steps[0].shape[1:])

    steps = ((each.particles.located.points, *each.particles[1:]) for each in kept)
    points, labels, log_density, derived = jax.tree.map(joined, *steps)
    weights, pareto_k = pareto_smoothed(np.hstack([each.fresh_weights for each in kept]))
    evidence = float(logsumexp(weights) - np.log(len(weights)))
    error = float(np.sqrt(max(1 / max(effective_size(weights), 1) - 1 / len(weights), 0)))
    facts = evidence, error, size, r_hat, pareto_k, 2 * state.moves
    return Samples(points, labels, derived, log_density, *facts)
