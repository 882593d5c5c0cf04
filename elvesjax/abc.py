"""A posterior for any NumPyro program that simulates, with no likelihood and no training."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from elvesjax.errors import ElvesError, UsageError
from elvesjax.samplers.abc_program import Simulator, as_vector
from elvesjax.samplers.abc_proposal import normalised
from elvesjax.samplers.abc_smc import Settings, smc_abc

_FEWEST_SIMULATIONS = 500
_LONGEST_SUMMARY = 2000


def abc(
    program: Callable[[], PyTree],
    observed: PyTree,
    *,
    summary: Callable[[PyTree], ArrayLike] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    simulations: int = Settings.simulations,
) -> dict[str, np.ndarray]:
    """Infer a program's parameters by sequential Monte Carlo approximate Bayesian computation.

    Args:
        program: a NumPyro model without arguments or observations, which returns one simulated
            data set: an array, or a tuple or dictionary of arrays. Its sample sites are the
            parameters, apart from those that it returns and those of more than 64 values.
        observed: the data, in the shape that the program returns.
        summary: a JAX function from one data set to a vector. By default it is all the data.
        start: draws by name, such as a network's, that serve as the first proposal.
        seed: of all the random numbers.
        simulations: the size of a generation. A fifth as many draws are returned.

    Returns:
        Draws of equal weight for each parameter, along the first axis of its array.

    Raises:
        ElvesError: if the shapes disagree, or the data or a simulation are not finite.

    Warns:
        RuntimeWarning: if the run stalls. The message says why, and the draws are not reliable.
    """
    if not isinstance(simulations, int | np.integer) or simulations < _FEWEST_SIMULATIONS:
        raise UsageError(f"`simulations` must be a whole number, {_FEWEST_SIMULATIONS} or more.")
    summarise = summary or (lambda simulated: simulated)
    simulator = Simulator(lambda _: program(), lambda simulated, _: summarise(simulated))
    target = np.asarray(as_vector(summarise(_like(simulator.output, observed))))
    if not np.isfinite(target).all():
        raise ElvesError("the summary of the observed data is not finite (NaN or infinity).")
    if not 0 < target.size <= (most := min(_LONGEST_SUMMARY, simulations // 5)):
        raise UsageError(
            f"there are {target.size} numbers to compare, and {simulations} simulations a "
            f"generation allow 1 to {most}. Give a `summary` of that length."
        )
    settings = Settings(simulations=int(simulations))
    values, log_weights, facts = smc_abc(
        simulator, target, start=start, settings=settings, seed=seed
    )
    if facts.stalled:
        message = f"ABC stalled after {facts.generations} generations: {facts.reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    # Systematic resampling repeats as few draws as it can.
    rng, count = np.random.default_rng([seed, 1]), simulations // 5
    marks = (rng.random() + rng.permutation(count)) / count
    rows = np.searchsorted(np.cumsum(normalised(log_weights))[:-1], marks)
    return {name: value[rows] for name, value in values.items()}


def _like(output: PyTree, observed: Any) -> PyTree:
    """The observed data as arrays, checked against the shapes that the program returns."""
    structure: Any  # JAX's PyTreeDef has no usable type
    shapes, structure = jax.tree.flatten(output)
    try:
        arrays = [np.asarray(each) for each in structure.flatten_up_to(observed)]
        finite = all(np.isfinite(each).all() for each in arrays)
    except (TypeError, ValueError) as error:
        wanted = jax.tree.map(lambda leaf: leaf.shape, output)
        raise UsageError(
            f"`observed` must be numbers in the shapes that the program returns: {wanted}."
        ) from error
    for simulated, array in zip(shapes, arrays, strict=True):
        if simulated.shape != array.shape:
            raise UsageError(
                f"the program returns data of shape {simulated.shape}, but the observed data have "
                f"shape {array.shape}. It must return one data set like the observed one."
            )
    if not finite:
        raise ElvesError("the observed data have values that are not finite (NaN or infinity).")
    return structure.unflatten(map(jax.numpy.asarray, arrays))
