"""Sequential Monte Carlo from the valleys' Laplace approximations to the density itself.

Particles drawn from a proposal q (`ridge`) pass through the tempered densities q^(1−λ)·p^λ (Del
Moral, Doucet and Jasra 2006). At λ = 1 the proposal is fitted to them a few times, and then held
while they run on as independent Markov chains, whose states are the draws.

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
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtri
from scipy.stats import rankdata

from elvesjax.samplers.density import Density, Labels, Points
from elvesjax.samplers.levenberg_marquardt import Linearised
from elvesjax.samplers.ridge import (
    FREEDOM,
    Component,
    Located,
    Mask,
    around,
    distances,
    locate,
    refitted,
)
from elvesjax.samplers.weights import effective_size, pareto_smoothed, resample


@dataclass(frozen=True)
class SmcSettings:
    effective_draws: int = 1000
    particles: int = 128
    kept_share: float = 0.5  # effective share of the particles, which sets each rise of λ
    tempering_sweeps: int = 2  # moves of each particle at each λ
    most_stages: int = 15
    adaptations: int = 3
    sweeps: int = 7  # between adaptations, and between looks at the effective number of draws
    valley_share: float = 0.06  # of the first proposal in the later ones
    fresh_share: float = 0.35  # of the moves
    acceptance: float = 0.3  # of the Crank–Nicolson steps, which sets their length
    moves_per_draw: int = 10  # the limit, for each effective draw that is wanted
    least_moves: int = 7000  # and at least so many
    mixed: float = 1.45  # R̂ above which the chains run on, for up to
    overtime: float = 3.0  # so many times that limit
    unmixed: float = 1.8  # R̂ above which they have failed


class Particles(NamedTuple):
    located: Located
    labels: Labels
    log_density: Float[np.ndarray, " point"]
    derived: Any

    @property
    def log_weights(self) -> Float[np.ndarray, " point"]:
        return np.nan_to_num(
            self.log_density - self.located.log_proposal, nan=-np.inf, neginf=-np.inf
        )


class Samples(NamedTuple):
    """Draws of equal weight, chain after chain."""

    points: Points
    labels: Labels
    derived: Any
    log_density: Float[np.ndarray, " point"]
    log_evidence: float
    log_evidence_error: float
    effective_size: float  # the least of any coordinate
    r_hat: float  # the greatest of any coordinate
    pareto_k: float  # of the weights of the fresh draws, which give the evidence
    calls: int  # of the density


def _picked(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda each: each[rows], tree)


def _choice(log_weights: Float[np.ndarray, "point option"], random: np.random.Generator) -> Labels:
    return np.argmax(log_weights + random.gumbel(size=log_weights.shape), axis=1)


def _proposed(
    density: Density,
    proposal: Sequence[Component],
    old: Located,
    chosen: Labels,
    lengths: np.ndarray,
    random: np.random.Generator,
) -> Particles:
    """Steps of these `lengths` within the `chosen` components. One of length 1 forgets its start."""
    noise, kept = (
        lengths[:, None] * random.standard_normal(old.points.shape),
        np.sqrt(1 - lengths**2)[:, None],
    )
    points = old.points.copy()
    for index, part in enumerate(proposal):
        soft = np.ix_(rows := chosen == index, part.soft)
        # A Student-t is a Gaussian of random variance, which is drawn given the old point.
        near = lengths[rows] < 1
        squares = FREEDOM + near * distances(part, points[rows])
        stretch = np.sqrt(squares / random.chisquare(FREEDOM + near * len(part.mean)))[:, None]
        points[soft] = (
            part.mean
            + kept[rows] * (points[soft] - part.mean)
            + stretch * noise[soft] @ part.root.T
        )
    labels = np.array([part.anchor.label for part in proposal])[chosen]
    located = locate(density, proposal, points, labels, kept * old.offsets + noise)
    found = density.evaluate(located.points, labels)
    return Particles(located, labels, found.log_density.astype(float), found.derived)


def _fresh(proposal: Sequence[Component], count: int, random: np.random.Generator) -> Labels:
    return _choice(np.tile(np.log([part.share for part in proposal]), (count, 1)), random)


class Sweep(NamedTuple):
    particles: Particles
    acceptance: float  # of the steps
    fresh_weights: Float[np.ndarray, " fresh"]


def sweep(
    density: Density,
    proposal: Sequence[Component],
    old: Particles,
    power: float,
    length: float,
    settings: SmcSettings,
    random: np.random.Generator,
) -> Sweep:
    """One Metropolis–Hastings move of each particle, at λ = `power`."""
    count = len(old.labels)
    fresh = random.random(count) < settings.fresh_share
    chosen = np.where(
        fresh, _fresh(proposal, count, random), _choice(old.located.log_parts, random)
    )
    lengths = np.where(fresh, 1.0, np.minimum(length * 2 ** random.uniform(-1, 1, count), 1.0))
    new = _proposed(density, proposal, old.located, chosen, lengths, random)
    with np.errstate(invalid="ignore"):
        accepted = np.log(random.random(count)) < power * (new.log_weights - old.log_weights)
    moved = jax.tree.map(
        lambda a, b: np.where(accepted.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
    )
    return Sweep(moved, float(accepted[~fresh].mean()), new.log_weights[fresh])


def _next_power(log_weights: np.ndarray, power: float, share: float) -> float:
    """The λ at which the particles are worth that `share` of those of any weight."""
    finite = log_weights[np.isfinite(log_weights)]

    def surplus(rise: float) -> float:
        return effective_size(rise * finite) - share * len(finite)

    return 1.0 if surplus(1 - power) >= 0 else power + brentq(surplus, 0, 1 - power, xtol=1e-12)


def _mixing(chains: Float[np.ndarray, "chain draw coordinate"]) -> tuple[float, float]:
    """The least effective size, from the scatter of the chains' mean ranks, and the greatest R̂."""
    count, length, _ = chains.shape
    flat = chains.reshape(count * length, -1)
    scores = ndtri((rankdata(flat, axis=0) - 0.5) / len(flat)).reshape(chains.shape)
    total, between = scores.var(axis=(0, 1)), scores.mean(axis=1).var(axis=0, ddof=1)
    share = float(np.max(between / (total + 1e-12)).clip(1 / length, 0.999))
    return count / share, float(np.sqrt(1 / (1 - share)))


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
    proposal = first = around(valleys)
    soft, count = {part.anchor.label: part.soft for part in first}, settings.particles
    nothing = np.zeros((2 * count, len(valleys[0].point)))
    origin = Located(nothing, nothing, nothing, nothing)
    particles = _proposed(
        density, first, origin, _fresh(first, 2 * count, random), np.ones(2 * count), random
    )
    if not np.isfinite(particles.log_weights).any():
        raise FloatingPointError("the density is zero all around its valleys")
    length, power, moves, history = 0.5, 0.0, 2 * count, []

    def run(sweeps: int, adapt: bool) -> list[Sweep]:
        nonlocal particles, length, moves
        done = []
        for _ in range(sweeps):
            done.append(sweep(density, proposal, particles, power, length, settings, random))
            particles, moves = done[-1].particles, moves + count
            length = min(
                length * np.exp(adapt * 2 * (done[-1].acceptance - settings.acceptance)), 1.0
            )
        return done

    for stage in range(settings.most_stages, 0, -1):
        before, power = (
            power,
            _next_power(particles.log_weights, power, settings.kept_share) if stage > 1 else 1.0,
        )
        particles = _picked(
            particles, resample((power - before) * particles.log_weights, count, random)
        )
        history = run(settings.sweeps if power == 1 else settings.tempering_sweeps, adapt=True)
        if power == 1:
            break

    for round_ in range(settings.adaptations):
        recent = [each.particles for each in history[-3 * settings.sweeps :]]
        points, labels = (
            np.vstack([each.located.points for each in recent]),
            np.hstack([each.labels for each in recent]),
        )
        fitted = refitted(
            density, points, labels, count * (1 + len(recent) / settings.sweeps / 2), soft, random
        )
        total = sum(part.share for part in fitted) + settings.valley_share
        proposal = [part._replace(share=part.share / total) for part in fitted]
        proposal += [
            part._replace(share=part.share * settings.valley_share / total) for part in first
        ]
        particles = particles._replace(
            located=locate(density, proposal, particles.located.points, particles.labels)
        )
        history += run(settings.sweeps, adapt=True) if round_ + 1 < settings.adaptations else []

    run(settings.sweeps // 2, adapt=True)
    begun, limit = (
        moves,
        max(settings.moves_per_draw * settings.effective_draws, settings.least_moves),
    )
    kept: list[Sweep] = []
    while True:
        kept += run(settings.sweeps, adapt=False)
        chains = jax.tree.map(
            lambda *steps: np.stack(steps, axis=1), *(each.particles for each in kept)
        )
        size, r_hat = _mixing(np.dstack([chains.located.points[..., watched], chains.labels]))
        spent = (moves - begun) / limit
        if (
            r_hat < settings.mixed and (size >= settings.effective_draws or spent >= 1)
        ) or spent >= settings.overtime:
            break
    drawn = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:]), chains)
    weights, pareto_k = pareto_smoothed(np.hstack([each.fresh_weights for each in kept]))
    evidence = float(logsumexp(weights) - np.log(len(weights)))
    error = float(np.sqrt(max(1 / max(effective_size(weights), 1) - 1 / len(weights), 0)))
    return Samples(
        drawn.located.points,
        drawn.labels,
        drawn.derived,
        drawn.log_density,
        evidence,
        error,
        size,
        r_hat,
        pareto_k,
        2 * moves,
    )
