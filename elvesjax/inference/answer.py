"""From a fit and its draws to a result. Every method that uses the pooled data ends here."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from elvesjax.inference.fit import Fit
from elvesjax.inference.pulses import recovered_train, ring_causes
from elvesjax.model.gains import BLINDING_GAIN_SD
from elvesjax.model.posterior import Derived
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.priors.ground_strokes import GroundStrokes
from elvesjax.results.result import Result
from elvesjax.samplers.density import Labels, Points

_CHECKED_DRAWS = 3


def _has_gaussian_edges(draws: Mapping[str, np.ndarray], pulses: int) -> bool:
    """Whether τr and τd of the free current mean what they do for one Gaussian pulse."""
    return (
        pulses == 1
        and max(np.median(draws["decay_tail"]), abs(np.median(draws["decay_light"]))) < 0.5
    )


def answer(
    method: str,
    fit: Fit,
    points: Points,
    pulses: Labels,
    derived: Derived,
    diagnostics: Mapping[str, Any],
    *,
    warnings: Sequence[str] = (),
    failure: str | None = None,
) -> Result:
    """The result of draws of equal weight, with the goodness of fit. `failure` is the sampler's."""
    posterior, misfit = fit.posterior, fit.misfit
    model, event = posterior.model, posterior.event
    draws = dict(zip(model.names, derived.values.T.astype(float), strict=True))
    for name, marginal in model.prior.marginals:
        if marginal.fixed and name in draws:  # as given, and not rounded to float32
            draws[name] = np.full(len(points), marginal.low)
    checked = np.linspace(0, len(points) - 1, _CHECKED_DRAWS).astype(int)
    about = {**diagnostics, "likelihood": "pooled_gaussian", **misfit.diagnostics}
    about |= {"likelihood_check": posterior.quadrature_error(points[checked], pulses[checked])}
    about |= {"valleys": len(fit.valleys), "other_light": float(posterior.summaries.diffuse.max())}
    about |= ring_causes(posterior, draws, pulses, derived)
    if (strokes := GroundStrokes.of(model.prior)) is not None:
        real = np.clip(1 - draws.get("linearity", 1.0), 0, 1)
        chances = real * strokes.probability(draws["h0"], draws["alpha0"])
        about["ground_stroke_probability"] = chances.mean()
    waveform = None
    if len(model.waveform.pulse_prior) > 1:
        waveform, draws["t0"], of_pulses = recovered_train(posterior, draws, pulses, derived)
        about |= of_pulses
        if not _has_gaussian_edges(draws, about["pulses"]):
            del draws["tau_r"], draws["tau_d"]

    message = " ".join(filter(None, [misfit.reason and f"Poor fit: {misfit.reason}.", failure]))
    notes = [message] if message else []
    if about["gain_sd"] > BLINDING_GAIN_SD:
        notes.append(
            f"The pixels' gains are uneven, as if by {about['gain_sd']:.0%} each, which hides much "
            "of the dipole. A flat field (--flat-field) would help."
        )
    return Result(
        status="poor_fit" if message else "ok",
        method=method,
        draws={name: values for name, values in draws.items() if DECLARATIONS[name].reported},
        diagnostics=about,
        warnings=(*notes, *warnings),
        message=message or None,
        prior=model.prior,
        current=model.waveform.label,
        model=np.ascontiguousarray(misfit.fitted.T, np.float32).reshape(event.values.shape),
        waveform=waveform,
    )
