"""What the methods that use the likelihood say about their fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from elvesjax.inference.allowances import with_allowances
from elvesjax.inference.waveform import with_waveform
from elvesjax.models.gains import BLINDING_GAIN_SD
from elvesjax.models.likelihood import Observation, StudentT
from elvesjax.models.nuisance import as_cube, fit_noise, known_gain_sd
from elvesjax.models.valleys import Fit
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.recording.event import Event
from elvesjax.results.result import Result
from elvesjax.samplers.density import Points

_CHECKED_DRAWS = 7
# Nats by which the pooled likelihood may scatter about the full one. Up to some tens arise in wide
# posteriors whose intervals still cover: detail within the pools, which they do not use.
_UNTRUSTED = 100.0
_NOTABLE_GAIN_SD = 0.05


def _noise_diagnostics(event: Event, observation: Observation) -> dict[str, Any]:
    if not isinstance(observation.noise, StudentT):
        return {"likelihood": "poisson"}
    noise, live = fit_noise(event, observation), event.valid.any(axis=0)
    sigma = np.sqrt(noise.quiet * np.mean(event.noise[live] ** 2))
    return {
        "likelihood": "student_t",
        "sigma": sigma,
        "sigma_sd": sigma * noise.relative_errors[0] / 2,
        "nu": noise.nu,
        "nu_sd": noise.nu * noise.relative_errors[2],
        "variance_per_signal": noise.lit * event.variance_per_signal,
    }


def _gain_notes(gain_sd: float) -> list[str]:
    stray = f"The pixels' gains are uneven, as if by {gain_sd:.0%} each"
    if gain_sd > BLINDING_GAIN_SD:
        return [f"{stray}, which hides much of the dipole. A flat field (--flat-field) would help."]
    if gain_sd > _NOTABLE_GAIN_SD:
        return [
            f"{stray}. The intervals allow for it. A flat field (--flat-field) may narrow them."
        ]
    return []


def judged_result(
    method: str,
    fit: Fit,
    points: Points,
    derived: Float[np.ndarray, "point derived"],
    random: np.random.Generator,
    diagnostics: Mapping[str, Any],
    *,
    warnings: Sequence[str] = (),
    failure: str | None = None,
) -> Result:
    """The result of draws of equal weight, with the goodness of fit. `failure` is the sampler's."""
    reference, misfit = fit.reference, fit.reference.misfit
    event, observation = reference.problem.event, reference.observation
    check = reference.check(points[random.choice(len(points), _CHECKED_DRAWS)])
    if check > _UNTRUSTED and not failure:
        failure = (
            f"The quick likelihood is {check:.0f} nats off the full one, so the intervals are not "
            "to be trusted. Fix what is known with --fix."
        )
    excess = np.asarray(observation.gain_sd) ** 2 - known_gain_sd(event) ** 2
    gain_sd = round(float(np.sqrt(max(np.median(excess), 0))), 3)
    widening, message = float(np.sqrt(misfit.temperature)), failure
    widened = f"The intervals are widened {widening:.2g} times to match the residuals."
    if misfit.reason:
        message = " ".join(filter(None, [f"Poor fit: {misfit.reason}.", widened, failure]))
    notes = [message] if message else []
    if not misfit.reason and widening > 1.1:
        notes.append(widened)
    quality = {
        "chi2_bins": misfit.chi2_bins,
        "chi2_ring": misfit.chi2_ring,
        "chi2_regions": misfit.chi2_regions,
        "misfit_sigma": misfit.significance,
        "unexplained": misfit.unexplained,
        "widening": widening,
        "gain_sd": gain_sd,
        "likelihood_check": check,
        "valleys": len(fit.optima),
    }
    own = reference.host.unpacked(derived.astype(float))
    draws = dict(zip(reference.host.names, own.values.T, strict=True))
    for name, marginal in reference.problem.prior.marginals:
        if marginal.fixed and name in draws:  # as given, and not rounded to float32
            draws[name] = np.full(len(points), marginal.low)
    if reference.problem.scene.flight:
        draws, allowed = with_allowances(draws, event, reference.problem.prior, random)
        notes += allowed
    result = Result(
        status="poor_fit" if message else "ok",
        method=method,
        draws={name: values for name, values in draws.items() if DECLARATIONS[name].reported},
        diagnostics={**diagnostics, **_noise_diagnostics(event, observation), **quality},
        warnings=(*notes, *_gain_notes(gain_sd), *warnings),
        message=message,
        prior=reference.problem.prior,
        model=as_cube(np.asarray(observation.gain) * np.asarray(observation.reference), event),
    )
    if (pulse := reference.problem.scene.current) is None:
        return with_waveform(result, fit, own.modes, random)
    return replace(result, current=f"{pulse.rise},{pulse.decay}")
