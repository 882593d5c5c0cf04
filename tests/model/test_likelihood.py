"""The noise models and their nuisance terms, against SciPy and against planted errors."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

from elvesjax import Parameters, Prior, Recording
from elvesjax.forward.spectral import Window
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.models.chart import chart_around, log_prior, unfold
from elvesjax.models.gains import gain_scatter
from elvesjax.models.likelihood import Observation, Poisson, StudentT, profile
from elvesjax.models.nuisance import as_curves, fit_noise, refit
from elvesjax.models.pools import Pooling
from elvesjax.recording.clean import clean

LIGHT = np.linspace(0.5, 40, 60)


def test_the_poisson_terms_are_those_of_piled_up_counts():
    counts, loss = np.random.default_rng(0).poisson(LIGHT).astype(float), 0.004

    def exact(light, values=counts):
        return stats.poisson.logpmf(values, light * np.exp(-loss * light))

    def slope(values):
        return (exact(LIGHT + 1e-5, values) - exact(LIGHT - 1e-5, values)) / 2e-5

    terms, every = Poisson(loss).terms(counts, LIGHT), np.arange(200)[:, None]
    perfect = stats.poisson.logpmf(counts, counts)
    np.testing.assert_allclose(terms.log_ratio, exact(LIGHT) - perfect, atol=1e-4)
    np.testing.assert_allclose(terms.score, slope(counts), atol=1e-5)
    fisher = np.sum(np.exp(exact(LIGHT, every)) * slope(every) ** 2, axis=0)
    np.testing.assert_allclose(terms.weight, fisher, rtol=1e-4)


def test_the_student_t_terms_are_scipys():
    noise, values = stats.t(5, scale=2), np.linspace(-20, 20, 60)

    def slope(residuals):
        return (noise.logpdf(residuals - 1e-5) - noise.logpdf(residuals + 1e-5)) / 2e-5

    terms = StudentT(np.full(60, 4.0), 5.0).terms(LIGHT + values, LIGHT)
    np.testing.assert_allclose(terms.log_ratio, noise.logpdf(values) - noise.logpdf(0), atol=1e-4)
    np.testing.assert_allclose(terms.score, slope(values), atol=1e-5)
    np.testing.assert_allclose(terms.weight, noise.expect(lambda r: slope(r) ** 2), rtol=1e-4)


def test_the_profile_is_the_maximum_over_a_pixels_background_and_gain():
    signal = 30 * np.exp(-(np.linspace(-4, 4, 128) ** 2))
    counts = np.random.default_rng(0).poisson(1.06 * signal + 4.2).astype(float)

    def cost(pulls):
        light = np.exp(0.1 * pulls[1]) * signal + 4 + 0.3 * pulls[0]
        ratio = stats.poisson.logpmf(counts, light) - stats.poisson.logpmf(counts, counts)
        return pulls @ pulls / 2 - ratio.sum()

    one, best = np.ones(1), minimize(cost, np.zeros(2))
    data = (counts[None], np.ones((1, 128)), Poisson(0.0), signal[None])
    near = best.x + np.array([0.2, 0.15])
    state = near[:, None], np.exp(0.1 * near[1]) * one[None], (4 + 0.3 * near[0]) * one[None]
    found = profile(Observation(*data, 4 * one, 0.3 * one, 0.1 * one, *state), signal[None])
    assert cost(near) - best.fun > 0.1
    assert found.log_likelihood[0] - near @ near / 2 == pytest.approx(-best.fun, abs=0.01)
    np.testing.assert_allclose(near + found.step[:, 0], best.x, atol=0.02)


def test_the_noise_and_the_gains_of_an_event_are_measured():
    random = np.random.default_rng(0)
    signal = 40 * np.exp(-(np.linspace(-12, 12, 128) ** 2))[:, None, None] * np.ones((48, 48))
    gains = np.exp(0.1 * random.normal(size=(48, 48)))
    values = gains * signal + 20 + 2 * random.standard_t(5, signal.shape)
    event = replace(clean(Recording(values, MINI_EUSO)), variance_per_signal=0.0)
    seen = refit(event, as_curves(signal))
    noise = fit_noise(event, seen)
    assert noise.nu == pytest.approx(5, rel=0.15)
    assert np.sqrt(noise.quiet * event.quiet_variance.mean()) == pytest.approx(2, rel=0.05)
    assert np.median(seen.gain_sd) == pytest.approx(0.1, rel=0.15)
    assert np.std(np.ravel(seen.gain) - gains.ravel()) < 0.04


def test_the_gains_scatter_sees_pixels_and_tubes_but_no_smooth_pattern():
    random, variances = np.random.default_rng(0), np.full((48, 48), 0.05**2)
    noise, pixels = random.normal(size=(2, 48, 48)) * [[[0.05]], [[0.1]]]
    tubes = np.kron(0.1 * random.normal(size=(6, 6)), np.ones((8, 8)))
    wave = np.sin(np.linspace(0, 2 * np.pi, 48))
    assert gain_scatter(noise, variances) == 0
    assert gain_scatter(noise + 0.3 * np.outer(wave, wave), variances) == 0
    assert gain_scatter(noise + pixels, variances) == pytest.approx(0.1, rel=0.1)
    # A tube's 64 pixels err as one, which is as bad as 8 times the error in each.
    assert gain_scatter(noise + tubes, variances) == pytest.approx(0.8, rel=0.25)


def test_pooled_scores_are_the_transpose_of_spreading():
    random = np.random.default_rng(0)
    times = 2.5 * np.arange(50) - random.uniform(0, 40, (30, 1))
    groups, amplitudes = random.integers(4, size=30), random.uniform(0.5, 2, 30)
    pooling = Pooling.along(times, groups, amplitudes, Window(-10.0, 3.0), (4, 24))
    curves, score = random.normal(size=(4, 24)), random.normal(size=(30, 50))
    spread = pooling.spread(curves)
    assert np.sum(spread * score) == pytest.approx(np.sum(curves * pooling.scores(score)))
    assert not pooling.inside.all() and not spread[~pooling.inside].any()
    wave = pooling.spread(np.tile(np.sin((-10 + 3 * np.arange(24)) / 8), (4, 1)))
    middle = (times > 5) & (times < 45)
    exact = amplitudes[:, None] * np.sin(times / 8)
    np.testing.assert_allclose(wave[middle], exact[middle], atol=0.05)


@pytest.mark.parametrize("alpha0", [5.0, 50.0, 88.0])
def test_the_charts_prior_is_the_users_whatever_its_pole(alpha0):
    prior = Prior.default(TUS).updated({"alpha0": {"uniform": [0, 90]}})
    elve = Parameters(alpha0=alpha0)._asdict() | {"arrival": 50.0, "passage": 80.0, "total": 1e3}
    chart = chart_around(prior, Parameters._fields, elve)

    def weighed(point):
        values, log_jacobian = unfold(chart, point)
        values |= {"arrival": 50.0, "peak": 20.0}
        return values, log_jacobian + log_prior(chart, values)

    def swept(*names):
        own, random = [chart.index(name) for name in names], np.random.default_rng(0)
        points = np.tile(chart.locate(elve), (200_000, 1))
        low, high = chart.space.low[own], chart.space.high[own]
        points[:, own] = random.uniform(low, high, (len(points), len(own)))
        values, log_density = jax.device_get(jax.jit(jax.vmap(weighed))(points))
        return values, np.exp(log_density - log_density.max())

    # Each is flat in these, though the chart is in others.
    for names, flat, ends in [
        (("alpha0", "phi0"), lambda values: values["alpha0"], (0, 90)),
        (("x0", "y0"), lambda values: np.hypot(values["x0"], values["y0"]), (0, 600)),
        (("tau_r",), lambda values: np.log(values["tau_r"]), np.log([2, 40])),
    ]:
        values, weights = swept(*names)
        shares = np.histogram(flat(values), 5, tuple(ends), weights=weights)[0] / weights.sum()
        np.testing.assert_allclose(shares, 0.2, atol=0.02, err_msg=str(names))
