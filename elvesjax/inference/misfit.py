"""Goodness of fit: what is left of the data that neither the model nor its discrepancy explains."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.inference.noise import noise_diagnostics
from elvesjax.model.alignment import Bins, as_curves
from elvesjax.model.gains import gain_scatter
from elvesjax.model.posterior import Posterior

_SIGNIFICANT = 5.0  # σ
_NEGLIGIBLE = 5.0  # times the quick integral's error, as a share of the signal
_GAIN_MARGIN = 2.0  # by which the pools' gains may scatter more than neighbouring pixels' do
_CAUSES = (
    "the brightness has a smooth pattern that is not the model's: another glow, or a flat field",
    "the ring's light curve has another shape: other edges, more pulses or a thick layer",
    "the residuals differ from place to place: another blur, a tilt, stray light or more noise",
)


class Misfit(NamedTuple):
    diagnostics: dict[str, Any]
    reason: str | None  # why the fit is poor, if it is
    fitted: Bins  # the elve's light as the pixels' gains and the read-out show it


def chi2_sigmas(chi2: float, freedom: float) -> float:
    """χ² as a number of σ, by the cube root of Wilson and Hilferty (1931)."""
    variance = 2 / (9 * freedom)
    return float((np.cbrt(chi2 / freedom) - 1 + variance) / np.sqrt(variance))


def _pixel_gains(posterior: Posterior, signal: Bins) -> tuple[Float[np.ndarray, " pixel"], float]:
    """Each pixel's likeliest gain, and their scatter beyond what was stated."""
    summaries, readout, shape = (
        posterior.summaries,
        posterior.model.readout,
        posterior.model.camera.shape,
    )
    weight = as_curves(posterior.event.valid) / readout.variance(signal + summaries.diffuse)
    information = np.sum(weight * signal**2, axis=1) / readout.correlation_time + 1e-6
    left = summaries.light - np.maximum(summaries.diffuse, 0) - signal
    errors = np.sum(weight * signal * left, axis=1) / readout.correlation_time / information
    stated = readout.gain_sd[:, 0] ** 2
    scatter = gain_scatter(errors.reshape(shape), (1 / information + stated).reshape(shape))
    prior = (stated + scatter**2) * information
    return np.maximum(1 + errors * prior / (1 + prior), 0), scatter


def measure_misfit(
    posterior: Posterior, residuals: Float[np.ndarray, " residual"], signal: Bins
) -> Misfit:
    """Judge the fit with these pooled `residuals`, whose light in every pixel is `signal`."""
    likelihood, model = posterior.likelihood, posterior.model
    pixel_gains, scatter = _pixel_gains(posterior, signal)
    gains, modes, squares = likelihood.split(residuals[:-1], np.matmul)
    (a, b), (timing, waveform) = (
        likelihood.gains.likeliest(gains),
        likelihood.shapes.likeliest(modes),
    )
    # Errors in the pixels' gains show between neighbours too. A wrong model's are smooth.
    plausible = likelihood.gains.a < _GAIN_MARGIN * scatter + 2 * likelihood.gains.a[0] + 0.05
    of_gains = likelihood.gains.chi2(gains)[plausible].min()
    of_modes = likelihood.shapes.chi2(modes)[timing, waveform]
    freedom, level = max(float(likelihood.freedom), 1), float(likelihood.noise_freedom)
    tests = [(of_gains, len(gains)), (of_modes, len(modes)), (squares, freedom)]
    sigmas = [chi2_sigmas(*test) for test in tests[:2]]
    sigmas.append(float(np.log(squares / freedom + 1e-9) / np.sqrt(2 / freedom + 2 / level)))
    worst, strength = int(np.argmax(sigmas)), float(np.sum(likelihood.data[:, 0] ** 2)) + 1e-9
    unexplained = float(np.sqrt(max(tests[worst][0] - tests[worst][1], 0) / strength))
    if worst == 0:  # these are in units of the discrepancy, and not of the noise
        unexplained = float(np.sqrt(gains @ gains / strength * max(1 - len(gains) / of_gains, 0)))
    reason = None
    if sigmas[worst] > _SIGNIFICANT and unexplained > _NEGLIGIBLE * model.discrepancy.quadrature:
        share = f"{unexplained:.0%} of the signal ({sigmas[worst]:.0f}σ)"
        reason = f"the model misses {share}; {_CAUSES[worst]}"

    seen = pixel_gains[:, None].astype(np.float32) * signal
    sizes = (
        likelihood.gains.a[a],
        likelihood.gains.b[b],
        likelihood.shapes.a[timing],
        likelihood.shapes.b[waveform],
    )
    diagnostics = noise_diagnostics(posterior, seen) | {
        "chi2_ring": of_modes / len(modes),
        "chi2_regions": squares / freedom,
        "misfit_sigma": sigmas[worst],
        "unexplained": unexplained,
        "widening": 1.0,
        "gain_sd": round(min(scatter, float(sizes[0])), 3),
        "discrepancy": dict(
            zip(
                ("gains", "glow", "timing", "waveform"),
                np.round(np.array(sizes, float), 3).tolist(),
                strict=True,
            )
        ),
    }
    return Misfit(diagnostics, reason, model.readout.response(seen))
