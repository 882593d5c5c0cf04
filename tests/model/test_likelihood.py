"""The pooled data and their likelihood, against the brute-force integral and real noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import elvesjax
from elvesjax import Parameters, Recording
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.model import presets
from elvesjax.model.alignment import as_curves
from elvesjax.model.likelihood import ScaleMixture, likelihood_of
from elvesjax.model.pools import pool_nodes
from elvesjax.model.summaries import summarise
from elvesjax.parts.optics import Pixels
from tests.brute_force import brute_force
from tests.recordings import flash

ELVE = Parameters(170, -60, 9, 88, 30, 130, 7, 16, -1420, 0.6, 0.6, 30)


@cache
def filmed():
    signal = brute_force(ELVE._asdict(), cells=300)
    (sighting,) = elvesjax.find_elves(Recording(record(signal, 1.5, MINI_EUSO, 0), MINI_EUSO))
    return signal, sighting


def residuals_of(assume, other_light=0.0):
    """Of the true light, which no model has made."""
    signal, sighting = filmed()
    (found,) = elvesjax.find_elves(
        Recording(record(signal + other_light, 1.5, MINI_EUSO, 1), MINI_EUSO)
    )
    event = found.with_other_light()
    model = presets.for_event(assume, event, None)
    summaries = summarise(model, event, sighting.ring)
    likelihood = likelihood_of(model, summaries)
    return likelihood, np.einsum(
        "krl,kl->kr", likelihood.whitening, summaries.curves - summaries.pooled(as_curves(signal))
    )


def test_the_pooled_curves_have_the_noise_that_the_likelihood_expects():
    likelihood, residuals = residuals_of("ideal")
    used = likelihood.whitening.any(axis=-1)
    assert used.sum() > 1500 and np.mean(residuals[used] ** 2) == pytest.approx(1, abs=0.1)
    assert abs(residuals[:, 0].mean()) < 3.5 / np.sqrt(len(residuals))


def test_a_flash_is_no_misfit_where_the_sky_has_diffuse_light():
    glare = flash(20, 30, 14, 6.0, start=10, rise=50, decay=200)
    (dark, unexplained), (likelihood, residuals) = (
        residuals_of(each, glare) for each in ("ideal", "flight")
    )
    assert np.mean(unexplained[dark.whitening.any(axis=-1)] ** 2) > 2
    assert np.mean(residuals[likelihood.whitening.any(axis=-1)] ** 2) < 1.1


def test_the_patterns_of_the_discrepancy_do_not_hold_the_noise():
    likelihood, residuals = residuals_of("flight")
    _, modes, _ = likelihood.split(np.append(residuals[:, 0], residuals[:, 1:]), np.matmul)
    assert np.mean(modes**2) < 1.4


def test_the_summaries_do_not_depend_on_the_glow_that_is_assumed():
    _, sighting = filmed()
    model = presets.for_event("flight", sighting.event, None)
    other = replace(model, prior=model.prior.updated({"linearity": 1, "alpha0": 80, "he": 93}))
    first, second = (summarise(each, sighting.event, sighting.ring) for each in (model, other))
    np.testing.assert_array_equal(first.curves, second.curves)
    np.testing.assert_array_equal(first.noise, second.noise)


def test_a_scale_mixture_is_the_mean_of_its_gaussians():
    random = np.random.default_rng(0)
    first, second = ((root := random.normal(size=(5, n))) @ root.T for n in (2, 3))
    mixture, vector = (
        ScaleMixture.of(np.eye(5), first, (0.1, 2), second, (0.3, 3)),
        random.normal(size=5) * 3,
    )
    each = [
        multivariate_normal.logpdf(vector, cov=np.eye(5) + a**2 * first + b**2 * second)
        for a in mixture.a
        for b in mixture.b
    ]
    own = logsumexp(mixture.log_terms(vector, np.matmul)) - 2.5 * np.log(2 * np.pi)
    assert own == pytest.approx(logsumexp(each) - np.log(len(each)))


def test_three_nodes_integrate_any_quadratic_over_their_pool():
    pixels, shares = Pixels.of(MINI_EUSO), np.zeros((2, 2304))
    shares[0, [5, 6, 7, 53, 54, 102, 150]] = np.arange(1, 8) / 28
    shares[1, [900, 901]] = 0.5
    nodes = pool_nodes(pixels, shares).pixels.centres

    def quadratic(places):
        return (places @ [1.0, -2.0] + 7) ** 2 + places[:, 0] * places[:, 1]

    np.testing.assert_allclose(
        quadratic(nodes).reshape(3, 2).mean(axis=0), shares @ quadratic(pixels.centres)
    )
