"""The noise of single values about a fit, which a result reports. The posterior does not use it."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import digamma

from elvesjax.model.alignment import Bins, as_curves
from elvesjax.model.posterior import Posterior

Values = Float[np.ndarray, " value"]

# Bounds on the factors of the quiet variance and of the signal's, and on ν. Values that come in
# steps would let a Student-t of few degrees of freedom collapse onto the commonest one.
_BOUNDS = np.log([[0.3, 0.05, 3.0], [30.0, 100.0, 200.0]])
_MOST_VALUES = 20_000


def fit_student_t(squares: Values, quiet: Values, lit: Values) -> tuple[Values, Values]:
    """a, b and ν, and their relative errors, for residuals of the squared scale a·quiet + b·lit.

    That is the paper's eq. 5, fitted by Fisher scoring.
    """
    logs = np.log([0.85, 0.9, 15.0])
    for _ in range(10):
        a, b, nu = np.exp(logs)
        variance = a * quiet + b * lit
        ratio = squares / variance / nu
        by_scale = ((nu + 1) * ratio / (1 + ratio) - 1) / 2
        by_nu = nu / 2 * (digamma((nu + 1) / 2) - digamma(nu / 2) - np.log1p(ratio)) + by_scale
        scores = np.stack([by_scale * a * quiet / variance, by_scale * b * lit / variance, by_nu])
        information, slope = scores @ scores.T + np.eye(3), scores.sum(axis=1)
        held = np.where(slope > 0, logs >= _BOUNDS[1], logs <= _BOUNDS[0])
        step = np.linalg.solve(information + np.diag(1e12 * held), slope)
        logs = np.clip(logs + step / max(1, np.abs(step).max()), *_BOUNDS)
        if slope @ step < 0.5:
            break
    return np.exp(logs), np.sqrt(np.diag(np.linalg.inv(information)))


def noise_diagnostics(posterior: Posterior, signal: Bins) -> dict[str, Any]:
    """χ² of single values near the `signal`, and the Student-t of all but raw counts."""
    event, readout, summaries = posterior.event, posterior.model.readout, posterior.summaries
    valid, light = as_curves(event.valid), signal + np.maximum(summaries.diffuse, 0)
    residuals, variance = summaries.light - light, readout.variance(light)
    # Differences between neighbouring frames hold the noise, and little of a misfit.
    near = valid[:, 1:] * valid[:, :-1] * (signal[:, 1:] + 0.01 * signal.max() + 1e-9)
    chi2 = (
        np.sum(near * np.diff(residuals) ** 2 / (variance[:, 1:] + variance[:, :-1])) / near.sum()
    )
    if event.kind == "counts":
        return {"chi2_bins": float(chi2)}
    chosen = np.flatnonzero(valid)
    chosen = chosen[:: len(chosen) // _MOST_VALUES | 1]
    quiet = readout.quiet_variance[chosen // valid.shape[1], 0].astype(float)
    squares, lit = (
        residuals.take(chosen).astype(float) ** 2,
        np.maximum(variance.take(chosen) - quiet, 0),
    )
    (of_quiet, of_lit, nu), errors = fit_student_t(squares, quiet, lit)
    sigma = np.sqrt(of_quiet * quiet.mean())
    return {
        "chi2_bins": float(chi2),
        "sigma": sigma,
        "sigma_sd": sigma * errors[0] / 2,
        "nu": nu,
        "nu_sd": nu * errors[2],
        "variance_per_signal": of_lit * event.variance_per_signal,
    }
