"""The default method: draws weighted against the likelihood, with NUTS in reserve."""

from dataclasses import replace
from typing import Any

import numpy as np

from elvesjax.inference.answer import judged_result
from elvesjax.inference.fit import anchors, improved
from elvesjax.models.nuisance import reference_log_likelihood
from elvesjax.models.valleys import Fit
from elvesjax.parameters.elve import Parameters
from elvesjax.results.draws import Draws, tidy_draws
from elvesjax.results.result import Result
from elvesjax.results.summary import check_against, estimates
from elvesjax.samplers.importance import ImportanceSettings, Weighted, importance_sample
from elvesjax.samplers.weights import resample, tempered

_ENOUGH = 80  # effective draws, or a quarter of those wanted; NUTS would hardly do better
_DRAWS_PER_EFFECTIVE, _LEAST_LIMIT = 16, 12_000
_GUESSES = 2  # of the network's draws, which the fit starts from


def guesses_from(draws: Draws) -> list[dict[str, float]]:
    """Some of the network's draws, as elves to start a fit from."""
    names = Parameters._fields
    count = min(_GUESSES, len(draws["x0"]))
    return [{n: float(draws[n][i]) if n in draws else 0.0 for n in names} for i in range(count)]


def network_offset(network: Draws, final: Draws) -> dict[str, Any]:
    """How far the network's medians lay from the final ones, in km and in its own σ."""
    medians = {name: estimate["median"] for name, estimate in estimates(final).items()}
    if "tau_r" not in final:  # the free current's t0 is not that of one pulse
        del medians["t0"]
    checks, final = check_against(network, medians), tidy_draws(final)
    free = [name for name, check in checks.items() if check.sd > 0 and np.ptp(final[name]) > 0]
    if not free:  # a failed run can end with one draw
        return {}
    widths = [checks[name].sd / np.std(final[name]) for name in free]
    return {
        "network_offset_km": np.hypot(checks["x0"].error, checks["y0"].error),
        "network_offset_sigma": max(abs(checks[name].error) / checks[name].sd for name in free),
        "network_width_ratio": np.median(widths),
    }


def _enough(effective_draws: int) -> float:
    return min(_ENOUGH, effective_draws / 4)


def weighted_draws(fit: Fit, effective_draws: int, random: np.random.Generator) -> Weighted:
    limit = max(_DRAWS_PER_EFFECTIVE * effective_draws, _LEAST_LIMIT)
    settings = ImportanceSettings(effective_draws, limit, _enough(effective_draws))
    if fit.reference.misfit.reason:  # its draws are not to be trusted anyway
        settings = ImportanceSettings(effective_draws, limit // 4)
    if fit.reference.problem.scene.flight:  # how tightly h′ holds he depends on the glow's law
        settings = replace(settings, soft=(fit.reference.host.chart.index("he"),))
    return importance_sample(fit.reference.posterior, anchors(fit), random, settings)


def settled_draws(
    fit: Fit, effective_draws: int, random: np.random.Generator
) -> tuple[Fit, Weighted]:
    """Under `flight`, draws can find a valley that the fit missed. Both are then made again."""
    weighted = weighted_draws(fit, effective_draws, random)
    if not fit.reference.problem.scene.flight:
        return fit, weighted
    squares = np.where(np.isfinite(weighted.log_weights), weighted.squares, np.inf)
    again = improved(fit, weighted.points[np.argmin(squares)])
    return again, weighted if again is fit else weighted_draws(again, effective_draws, random)


def _evidence(fit: Fit, weighted: Weighted) -> dict[str, float]:
    """Of one pulse. The reference's likelihood counts in full, whatever the temperature."""
    reference = fit.reference
    if reference.problem.free:
        return {}
    offset = reference_log_likelihood(reference.observation) + reference.squares / 2
    return {
        "log_evidence": offset + weighted.log_evidence,
        "log_evidence_error": weighted.log_evidence_error,
    }


def run_auto(fit: Fit, seed: int, effective_draws: int, budget: int) -> Result:
    """`budget` is the number of gradients that NUTS may spend."""
    random = np.random.default_rng(seed)
    fit, weighted = settled_draws(fit, effective_draws, random)
    size, used = weighted.effective_size, weighted.drawn
    state = f"{size:.0f} effective draws of {used} (k̂ = {weighted.pareto_k:.2f})"
    diagnostics: dict[str, Any] = {
        "draws_used": used,
        "effective_sample_size": size,
        "pareto_k": weighted.pareto_k,
        "likelihood_calls": weighted.calls,
        **_evidence(fit, weighted),
    }
    if size < _enough(effective_draws) and not fit.reference.misfit.reason:
        from elvesjax.inference.nuts import run_nuts  # NumPyro is slow to import

        result = run_nuts(fit, seed, budget, weighted)
        warning = f"Importance sampling reached only {state}, so NUTS was used instead."
        diagnostics = {**diagnostics, **result.diagnostics, "fell_back_from": diagnostics}
        return replace(result, diagnostics=diagnostics, warnings=(*result.warnings, warning))

    warnings = []
    if size < effective_draws or not weighted.sound:
        warnings.append(f"Sampling stopped at {state}. Check the tails with --method nuts.")
    # A few heavy draws would give tight intervals. Flattened weights err towards wide ones.
    log_weights = tempered(weighted.log_weights, _enough(effective_draws))
    chosen = resample(log_weights, max(2 * effective_draws, 2000), random)
    draws = weighted.points[chosen], weighted.derived[chosen]
    return judged_result("auto", fit, *draws, random, diagnostics, warnings=warnings)
