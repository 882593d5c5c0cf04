"""The one call that takes many results to their population."""

from collections.abc import Iterable, Sequence
from itertools import repeat

import numpy as np
from numpyro.diagnostics import effective_sample_size

from elvesjax.errors import ElvesError, UsageError
from elvesjax.hierarchy.efficiency import Conditions, Efficiency, load_efficiency
from elvesjax.hierarchy.likelihood import Events, Grid, make_events, make_grid, selected
from elvesjax.hierarchy.members import HEIGHT_EDGES, Member, Results, listed, read_members
from elvesjax.hierarchy.result import QUANTITIES, Population
from elvesjax.hierarchy.sampling import CHAINS, effective_draws, quantities, sample
from elvesjax.utils.files import PathLike

_FEWEST_EVENT_DRAWS = 10
_FEWEST_DRAWS = 100
_MOST_DIVERGENT = 0.02
_LEAST_INSIDE = 0.95  # of the layer's heights, within the events' prior
_LEAST_CHANCE = 0.05  # of detecting the weakest stroke at the best distance
_CELLS_IN_A_BIN = 4  # of the currents that are reported


def population(
    results: Results, *, efficiency: Efficiency | PathLike | None = None, seed: int = 0
) -> Population:
    """Infer the distributions of the layer's height, the source's height, current and pulses.

    Args:
        results: results, their files, or folders of those. Each event's prior is divided out.
        efficiency: a file from `elvesjax efficiency`. With it the population is corrected for the
            elves that were missed. Without it, it is that of the detected elves.
        seed: of the sampler.

    Returns:
        The posterior. Its `warnings` name the results that were left out, and what not to trust.

    Raises:
        ElvesError: if there are fewer than two usable results, or they cannot be pooled.
    """
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32):
        raise UsageError(f"the seed is {seed!r}, and must be a whole number from 0 to 2³² − 1.")
    if efficiency is not None:
        efficiency = (
            efficiency if isinstance(efficiency, Efficiency) else load_efficiency(efficiency)
        )
        efficiency.check_enough()
    members, warnings = read_members(results)
    grid = make_grid(members)
    best = plain = make_events(members, grid)
    variants: Iterable[Events] = repeat(plain, CHAINS)
    if efficiency is not None:
        warnings += _check_efficiency(efficiency, members, grid)
        best = selected(plain, members, grid, efficiency)
        fits = efficiency.coefficients(np.random.default_rng(seed), CHAINS // 2)
        variants = (selected(plain, members, grid, efficiency, fit) for fit in fits)

    points, diverged = sample(best, variants, grid, seed)
    points = points.reshape(diverged.size, -1)
    draws = {name: np.asarray(each, float) for name, each in quantities(points, grid).items()}
    inside = float(np.median(draws.pop("he_inside_prior")))
    draws, edges, unknown = _reported(draws, members, grid)
    sizes = np.asarray(effective_draws(np.median(points, axis=0), best, grid))
    diagnostics = {
        "effective_draws": min(_mixing(draws[name]) for name in QUANTITIES if name in draws),
        "divergent_share": float(diverged.mean()),
        "fewest_event_draws": float(sizes.min()),
    }
    warnings += unknown + _doubts(members, sizes, inside, diagnostics)
    layers = np.array([(np.median(each.he.draws), each.he.draws.std()) for each in members])
    corrected = efficiency is not None
    return Population(len(members), corrected, draws, edges, layers, diagnostics, tuple(warnings))


def _check_efficiency(efficiency: Efficiency, members: Sequence[Member], grid: Grid) -> list[str]:
    """Refuse events that the efficiency does not describe, and warn where it is stretched."""
    for member in members:
        if None in (member.log_current, member.distance, member.background):
            raise ElvesError(
                f"{member.name} has no inferred peak current, place or frames, which the "
                "efficiency depends on. Reconstruct with --assume flight, or leave it out."
            )
        if member.camera != efficiency.camera:
            raise ElvesError(
                f"{member.name} is from the {member.camera} camera, and the efficiency is that of "
                f"{efficiency.camera}. Measure it on this camera's skies."
            )
    warnings, known = [], efficiency.injections
    darkest, brightest = np.min(known.background) / 1.5, np.max(known.background) * 1.5
    farthest = 1.1 * np.max(known.distance)
    if beyond := [
        member.name
        for member in members
        if member.background is not None and member.distance is not None
        if not darkest <= member.background <= brightest or member.distance > farthest
    ]:
        warnings.append(
            f"The injections do not reach the background or the distance of {listed(beyond)}. "
            "Measure the efficiency on skies like theirs."
        )
    weakest = float(np.exp(np.min(grid.x_edges) + grid.typical_log_current))
    typical = np.median([member.background for member in members]), np.median(known.he)
    distances = np.array([member.distance for member in members])
    if efficiency.chance(Conditions(distances, weakest, *typical, 0, 0)).max() < _LEAST_CHANCE:
        warnings.append(
            f"The population reaches down to {weakest:.0f} kA, where almost no elve is detected, "
            "so its weakest part is an extrapolation. To avoid that, reconstruct with a prior "
            "on peak_current that starts higher."
        )
    return warnings


def _reported(
    draws: dict[str, np.ndarray], members: Sequence[Member], grid: Grid
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], list[str]]:
    """The draws of what the results can tell, the bins' edges, and warnings about the rest."""
    draws, edges, warnings = dict(draws), {}, []
    no_height = [member.name for member in members if member.heights is None]
    no_current = [member.name for member in members if member.log_current is None]
    if no_height:
        del draws["high_sources"], draws["h0_shares"]
        warnings.append(f"Source heights are left out: h0 was not inferred in {listed(no_height)}.")
    else:
        edges["h0"] = np.array(HEIGHT_EDGES)
    if no_current:
        draws = {name: each for name, each in draws.items() if "peak_current" not in name}
        if len(no_current) < len(members):
            warnings.append(f"Currents are left out: none was inferred in {listed(no_current)}.")
    else:
        shares = draws["peak_current_shares"]
        draws["peak_current_shares"] = shares.reshape(len(shares), -1, _CELLS_IN_A_BIN).sum(axis=-1)
        log_edges = np.asarray(grid.x_edges)[::_CELLS_IN_A_BIN] + grid.typical_log_current
        edges["peak_current"] = np.exp(log_edges).round(1)
    if all(member.pulses is None for member in members):
        warnings.append(
            "No result counts its pulses, so the share of several pulses is only its prior. "
            "Reconstruct with --method auto."
        )
    return draws, edges, warnings


def _mixing(draws: np.ndarray) -> float:
    """The effective draws, with each chain about its own mean: they differ in their efficiency."""
    chains = draws.reshape(CHAINS, -1)
    if not np.ptp(draws):
        return float(len(draws))
    return float(abs(effective_sample_size(chains - chains.mean(axis=1, keepdims=True))))


def _doubts(
    members: Sequence[Member], sizes: np.ndarray, inside: float, diagnostics: dict[str, float]
) -> list[str]:
    warnings = []
    if few := [members[row].name for row in np.flatnonzero(sizes < _FEWEST_EVENT_DRAWS).tolist()]:
        warnings.append(
            f"Fewer than {_FEWEST_EVENT_DRAWS} draws carry the weight of {listed(few)}. Such an "
            "event is far from the others, or its prior was too narrow. Check it, and whether the "
            "answer changes without it."
        )
    if inside < _LEAST_INSIDE:
        warnings.append(
            f"{1 - inside:.0%} of this population's layers lie outside the events' prior on he. "
            "Reconstruct with a wider one."
        )
    mixed = diagnostics["effective_draws"] >= _FEWEST_DRAWS
    if not mixed or diagnostics["divergent_share"] > _MOST_DIVERGENT:
        warnings.append(
            f"The sampler mixed poorly: {diagnostics['effective_draws']:.0f} effective draws, and "
            f"{diagnostics['divergent_share']:.0%} divergent. Check that another seed agrees."
        )
    return warnings
