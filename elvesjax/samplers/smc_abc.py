"""Approximate Bayesian computation by sequential Monte Carlo (Beaumont et al. 2009), on a ridge.

A particle's residuals are the observation less its simulation, in units of the noise. They are cut
down to summaries s: the directions in which the particles differ by more than a share of the noise.
With simulated noise ε and a tolerance h, a particle has the weight

    w = prior / proposal · exp(−|s + ε|²/2h²).

The tolerance shrinks until h² + var ε = 1. The kernel then stands for the rest of the noise, which
makes the answer exact for these summaries (Wilkinson 2013, Stat. Appl. Genet. Mol. Biol. 12, 129).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from elvesjax.samplers.density import Density, Points, evaluate_all, host_space
from elvesjax.samplers.levenberg_marquardt import Optimum
from elvesjax.samplers.proposal import Proposal, fit_proposal, laplace_proposal
from elvesjax.samplers.ridge import SUMMARIES, Ridge, find_ridge, step_to_ridge
from elvesjax.samplers.weights import Weights, effective_size, tempered
from elvesjax.utils.progress import progress

Residuals = Float[np.ndarray, "simulation residual"]


@dataclass(frozen=True)
class AbcSettings:
    particles: int = 1000
    generations: int = 12  # at most, before the last one
    last_generation: int = 8  # times the particles
    kept: float = 0.1  # share of the particles that a tolerance must leave effective
    learnt_from: int = 256  # simulations that choose the summaries
    faintest: float = 0.03  # variance of a summary, in units of the noise's
    defence: float = 0.1  # share of the particles that stay around the optima


class Population(NamedTuple):
    points: Points
    log_weights: Weights
    tolerances: tuple[float, ...]
    summaries: int
    calls: int


def _with_summaries(
    density: Density, ridge: Ridge, points: Points, settings: AbcSettings
) -> tuple[Ridge, int]:
    """The ridge with the principal components of these simulations, apart from its stiff ones."""
    rows = np.array(ridge.rows)
    spread = np.nan_to_num(evaluate_all(density, points).residuals, posinf=0, neginf=0)
    spread -= np.median(spread[:64], axis=0)
    stiff = np.linalg.qr(rows[:-SUMMARIES][ridge.stiff].T.astype(float))[0].astype(np.float32)
    spread -= spread @ stiff @ stiff.T
    # A wild simulation needs only to be seen as wild.
    spread /= np.maximum(np.linalg.norm(spread, axis=1, keepdims=True) / 8, 1)
    values, vectors = np.linalg.eigh((spread @ spread.T).astype(float) / len(spread))
    count = int(np.clip(np.sum(values > settings.faintest), 1, SUMMARIES))
    rows[-SUMMARIES:] = 0
    rows[-count:] = np.linalg.qr(spread.T @ vectors[:, -count:])[0].T
    return ridge._replace(rows=jax.device_put(rows)), count


def _tolerance(ratios: Weights, squares: Weights, finest: float, wanted: float) -> float:
    """The least tolerance that leaves enough effective particles, or nearly as many as any does."""
    tolerances = finest * np.geomspace(1, 30, 40)
    sizes = np.array([effective_size(ratios - squares / (2 * each**2)) for each in tolerances])
    return float(tolerances[np.argmax(sizes >= min(wanted, 0.5 * sizes.max()))])


def _generation(
    density: Density,
    ridge: Ridge,
    proposal: Proposal,
    count: int,
    scatter: Residuals | None,
    random: np.random.Generator,
    settings: AbcSettings,
) -> tuple[np.ndarray, Points, Points, Weights, Weights, int, float]:
    soft, parts = proposal.sample(count, random)
    centres = proposal.on_ridge(density, ridge, soft, parts, 2)
    ridge, size = _with_summaries(density, ridge, centres[: settings.learnt_from], settings)
    normal = random.standard_normal((count, ridge.root.shape[1]))
    points = centres + normal @ ridge.root.T
    step = step_to_ridge(density, ridge, points)
    # The stiff coordinates have summaries of their own, whose kernel is all of their noise.
    stiff = step.miss - np.sum(normal**2, axis=1)
    guide = (points - proposal.space.centre) ** 2 @ (proposal.space.precision * ridge.stiff)
    ratios = step.log_prior - proposal.log_density(soft) - (stiff - guide) / 2
    variance = min(0.5, 1.2 / size)
    gaps = step.summaries[:, -size:] + np.sqrt(variance) * random.standard_normal((count, size))
    if scatter is not None:
        mixed = random.standard_normal((count, len(scatter))) / np.sqrt(len(scatter))
        added = mixed @ (scatter @ np.asarray(ridge.rows).T)
        gaps, points = gaps + added[:, -size:], points + added[:, :-SUMMARIES]
    squares = np.where(np.isfinite(step.squares), np.sum(gaps**2, axis=1), np.inf)
    return soft, points, step.ridge, ratios, squares, size, np.sqrt(1 - variance)


def smc_abc(
    density: Density,
    optima: Sequence[Optimum],
    random: np.random.Generator,
    settings: AbcSettings,
    scatter: Residuals | None = None,
) -> Population:
    """Start around all the `optima`. `scatter` holds samples of the simulator's own noise."""
    ridge, space = find_ridge(density, optima[0], random), host_space(density)
    proposal = laplace = laplace_proposal(space, ridge, optima, random)
    tolerances: list[float] = []
    calls, reached = 0, 0
    for generation in progress(range(settings.generations + 1), label="ABC", unit=" generations"):
        last = reached > 2 or generation == settings.generations
        count = settings.particles * (settings.last_generation if last else 1)
        soft, points, centres, ratios, squares, size, finest = _generation(
            density, ridge, proposal, count, scatter, random, settings
        )
        tolerances.append(_tolerance(ratios, squares, finest, settings.kept * settings.particles))
        log_weights = ratios - squares / (2 * tolerances[-1] ** 2)
        calls, reached = calls + 3 * count, reached + (tolerances[-1] <= 1.3)
        if last:
            break
        fitted = tempered(log_weights, settings.kept * count)
        proposal = fit_proposal(laplace, soft, centres, fitted, 6, random)
        proposal = proposal.blended(laplace, settings.defence)
    return Population(
        np.clip(points, space.low, space.high), log_weights, tuple(tolerances), size, calls
    )
