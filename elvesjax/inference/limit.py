"""The Cramér–Rao limit: the least scatter that an unbiased estimate can have."""

import jax
import numpy as np

from elvesjax.models.likelihood import bin_terms
from elvesjax.models.linearisation import reference_at
from elvesjax.models.problem import Solution, make_problem
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE, Current
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.draws import Draws
from elvesjax.samplers.density import host_space
from elvesjax.samplers.ridge import covariance

_DIFFERENCE = 0.04  # scales


def cramer_rao(
    event: Event,
    truth: Parameters,
    prior: Prior,
    current: Current = GAUSSIAN_PULSE,
    seed: int = 0,
    count: int = 500,
) -> Draws:
    """Draws around the truth from the Gaussian whose precision is the Fisher matrix there.

    That is Σ ∂s·∂sᵀ/variance over every bin of the full integral, with no pooling. The prior says
    which parameters are free. It does not cut the draws off, but where the data say nothing, it
    holds their σ to its own range. The backgrounds count as unknown.
    """
    elve = {name: float(np.asarray(value)) for name, value in truth._asdict().items()}
    problem = make_problem(event, prior, current)
    unit = problem.plain_signal(Solution(elve | {"strength": 1.0}))[:, : len(event.values)]
    solution = Solution(elve | {"strength": elve["peak"] / unit.max()})
    reference = reference_at(problem, solution, rough=True)
    space, point, seen = host_space(reference.posterior), reference.point, reference.observation
    steps = np.diag(_DIFFERENCE * space.scale)[space.free]
    around = reference.solutions(point + np.vstack([steps, -steps]))
    ahead, behind = np.split(np.array(list(map(problem.plain_signal, around))), 2)
    slopes = (ahead - behind) / (2 * steps.sum(axis=1)[:, None, None])

    weight, sd = jax.device_get((bin_terms(seen, seen.reference).weight, seen.background_sd))
    shared, flat = np.vecdot(slopes, weight), (slopes * np.sqrt(weight)).reshape(len(steps), -1)
    fisher = np.zeros((len(point), len(point)))
    own = flat @ flat.T - shared / (weight.sum(axis=1) + sd**-2.0) @ shared.T
    fisher[np.ix_(space.free, space.free)] = own
    root = np.linalg.cholesky(covariance(space, fisher, space.free))
    moves = np.random.default_rng(seed).standard_normal((count, len(root))) @ root.T
    moves = moves / steps.sum(axis=1)
    draws = dict(
        zip(reference.host.names, reference.derived(point + moves @ steps).values.T, strict=True)
    )
    # These two come out of the simulator, so follow them to first order.
    for name in ("t0", "peak"):
        changes = np.subtract(*np.split(np.array([each.elve[name] for each in around]), 2)) / 2
        draws[name] = elve[name] + moves @ changes
    return draws
