"""The posterior of one elve under the user's options, with its valleys and its goodness of fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from elvesjax.detection.search_verdict import Sighting
from elvesjax.inference.misfit import Misfit, measure_misfit
from elvesjax.inference.valleys import find_valleys, polished
from elvesjax.model.likelihood import likelihood_of
from elvesjax.model.model import Model
from elvesjax.model.posterior import Posterior, condition
from elvesjax.samplers.levenberg_marquardt import Linearised

_DECISIVE = 5.0  # ln of a Bayes factor
_PROBED_THICKNESS = 2.0  # km


class Fit(NamedTuple):
    posterior: Posterior
    valleys: list[Linearised]  # the greatest mass first
    misfit: Misfit  # of the first


def fit_model(model: Model, sighting: Sighting, guesses: Sequence[Mapping[str, float]] = ()) -> Fit:
    """Condition the model on the event, and find the valleys. `guesses` are elves to try too."""
    posterior = condition(model, sighting.event, sighting.ring)
    valleys = find_valleys(posterior, guesses)
    signal, scale = posterior.rendered(valleys[0].point, valleys[0].label)
    posterior = posterior.with_peak_scaled(scale)
    if not posterior.coordinates.forms.total:  # the peak has a narrow prior, which now applies
        valleys = polished(posterior, valleys)
    return Fit(posterior, valleys, measure_misfit(posterior, valleys[0].residuals, signal))


def why_free(fit: Fit, free: Model) -> str | None:
    """How the event departs from its fit by one pulse, if the `free` current is decisively better.

    Both tests are to first order about that fit. They notice departures too small for the goodness
    of fit, which still move the answer.
    """
    if fit.misfit.reason:
        return fit.misfit.reason
    posterior, best = fit.posterior, fit.valleys[0]
    residuals = best.residuals[:-1]
    looser = likelihood_of(
        replace(posterior.model, discrepancy=free.discrepancy), posterior.summaries
    )
    terms = looser.shapes.log_terms(modes := looser.split(residuals, np.matmul)[1], np.matmul)
    if logsumexp(terms) + modes @ modes / 2 > _DECISIVE:
        return "the ring's light curve has another shape"
    if free.prior["layer_sigma"].fixed or posterior.model.prior["layer_sigma"].high > 0:
        return None
    thick = posterior.holding(layer_sigma=_PROBED_THICKNESS)
    change = thick.evaluate(best.point[None], np.array([1])).residuals[0] - best.residuals
    own, whole = posterior.weighted(np.array([change, best.residuals]), best.residuals)[0].astype(
        float
    )
    along = best.scores @ change
    absorbed = np.linalg.solve(best.precision, along)
    score = -(own @ whole) - absorbed @ best.slopes(best.point[None], best.residuals[None])[0]
    if max(score, 0) ** 2 / 2 > _DECISIVE * (own @ own - along @ absorbed):
        return "the layer seems to be thick"
    return None
