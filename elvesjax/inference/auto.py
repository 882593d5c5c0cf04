"""The default method: sequential Monte Carlo on the pooled likelihood, from all its valleys."""

from typing import Any

import jax
import numpy as np

from elvesjax.inference.answer import answer
from elvesjax.inference.fit import Fit
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.parameters.elve import Parameters
from elvesjax.results.draws import Draws, tidy_draws
from elvesjax.results.result import Result
from elvesjax.results.summary import check_against, estimates
from elvesjax.samplers.smc import Samples, SmcSettings, smc

_GUESSES = 2  # of the network's draws, which the search starts from
_LEAST_DRAWS = 2000


def guesses_from(draws: Draws) -> list[dict[str, float]]:
    """Some of the network's draws, as elves to start a search from."""
    names = [name for name in Parameters._fields if name in draws]
    return [{n: float(draws[n][i]) for n in names} for i in range(min(_GUESSES, len(draws["x0"])))]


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


def sample(fit: Fit, settings: SmcSettings, random: np.random.Generator) -> Samples:
    """Draws from the fit's posterior. Their mixing is judged by the discharge's own parameters."""
    names = fit.posterior.model.names
    watched = [DECLARATIONS[name].usual and not DECLARATIONS[name].of_pulse for name in names]
    watched = watched if fit.posterior.coordinates.free[watched].any() else [True] * len(names)
    return smc(fit.posterior, fit.valleys, np.array(watched), settings, random)


def run_auto(fit: Fit, seed: int, effective_draws: int) -> Result:
    random, settings = np.random.default_rng(seed), SmcSettings(effective_draws)
    found = sample(fit, settings, random)
    diagnostics = {
        "draws_used": len(found.points),
        "effective_sample_size": found.effective_size,
        "r_hat": found.r_hat,
        "pareto_k": found.pareto_k,
        "likelihood_calls": found.calls,
        "log_evidence": found.log_evidence + float(fit.posterior.likelihood.log_norm),
        "log_evidence_error": found.log_evidence_error,
    }
    failure = None
    if found.r_hat > settings.unmixed:
        failure = (
            f"The posterior could not be sampled: its chains disagree (R̂ = {found.r_hat:.1f}). "
            "Raise --effective-draws, or fix what is known with --fix."
        )
    count = max(2 * effective_draws, _LEAST_DRAWS)
    rows = random.permutation(np.arange(count) * len(found.points) // count)
    draws = found.points, found.labels, found.derived
    points, pulses, derived = jax.tree.map(lambda each: each[rows], draws)
    return answer("auto", fit, points, pulses, derived, diagnostics, failure=failure)
