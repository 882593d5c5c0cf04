"""The method `abc`, which is the paper's: SMC-ABC on light curves summed in the ring's frame."""

import jax
import numpy as np

from elvesjax.inference.answer import judged_result
from elvesjax.inference.fit import anchors
from elvesjax.instrument.pixel_index import index_pixels
from elvesjax.models.likelihood import bin_terms
from elvesjax.models.nuisance import as_curves
from elvesjax.models.scene import pointed, record_of
from elvesjax.models.valleys import Fit
from elvesjax.parameters.elve import Parameters
from elvesjax.reference.beams import fire_beams
from elvesjax.results.result import Result
from elvesjax.samplers.density import evaluate_all
from elvesjax.samplers.smc_abc import AbcSettings, Residuals, smc_abc
from elvesjax.samplers.weights import effective_size, resample

_DRAWS = 2000
_FIRINGS = 48
_FEWEST, _COARSE = 40, 3.0  # effective draws; tolerance

_fire = jax.jit(fire_beams, static_argnames="frames")


def _beam_scatter(fit: Fit, beams: int, random: np.random.Generator) -> Residuals:
    """The noise of the Monte Carlo generator at the best fit, as residuals."""
    reference, best, problem = fit.reference, fit.best(), fit.reference.problem
    camera, likelihood = pointed(problem.event.camera, best.elve), reference.host.likelihood
    source, frames = problem.scene.current or best.source, problem.scene.frames
    given = (beams, record_of(Parameters, best.elve), camera, index_pixels(camera), source)
    seen = reference.observation
    light = np.asarray(seen.gain) * np.asarray(seen.reference)
    weight = np.asarray(bin_terms(seen, seen.reference).weight) * reference.trust[:, None]
    rows = []
    for seed in random.integers(2**31, size=_FIRINGS):
        fired = as_curves(_fire(jax.random.key(seed), *given, frames=frames))
        # The beams' brightest bin is too noisy to set the peak by, so match the totals.
        scores = reference.pooling.scores(weight * fired * (light.sum() / max(fired.sum(), 1e-30)))
        rows.append(likelihood.deflated(scores / likelihood.root_weight).ravel())
    missing = fit.optima[0].jacobian.shape[1] - likelihood.data.size
    return np.pad(rows - np.mean(rows, axis=0), ((0, 0), (0, missing)))


def run_abc(fit: Fit, seed: int, beams: int | None = None) -> Result:
    """With `beams`, each simulation also has the noise of so many Monte Carlo beams."""
    random, posterior = np.random.default_rng(seed), fit.reference.posterior
    scatter = _beam_scatter(fit, beams, random) if beams else None
    population = smc_abc(posterior, anchors(fit), random, AbcSettings(), scatter)
    size, tolerance = effective_size(population.log_weights), population.tolerances[-1]
    failure = None
    if size < _FEWEST or (tolerance > _COARSE and not beams):
        failure = (
            f"ABC stalled at a tolerance of {tolerance:.1f}σ, with {size:.0f} effective draws. "
            "Use --method auto."
        )
    diagnostics = {
        "simulator": "beams" if beams else "integral",
        "simulator_calls": population.calls,
        "generations": len(population.tolerances),
        "tolerance": tolerance,
        "summaries": population.summaries,
        "effective_sample_size": size,
    }
    points = population.points[resample(population.log_weights, _DRAWS, random)]
    derived = evaluate_all(posterior, points).derived
    return judged_result("abc", fit, points, derived, random, diagnostics, failure=failure)
