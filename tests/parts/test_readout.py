import jax
import numpy as np
import pytest
from scipy.stats import poisson, t

from elvesjax import load_camera
from elvesjax.instrument.counting import record, undo_pile_up
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.model.presets import stated_readout
from elvesjax.parts.readout import Corrected

ONES = np.ones((2304, 1))


def test_counts_are_poisson_about_the_piled_up_light():
    readout, signal = stated_readout(MINI_EUSO, 2, background=2.0), ONES * [0.0, 98.0]
    expected = poisson.logpmf([1, 90], [2 * np.exp(-0.004), 100 * np.exp(-0.2)])
    np.testing.assert_allclose(readout.log_prob(ONES * [1, 90], signal, {})[0], expected, rtol=1e-4)


def test_the_variance_is_that_of_counts_with_their_pile_up_undone():
    counts = record(np.full((8, 48, 48), 79.0), 1.0, MINI_EUSO, 0)
    expected = stated_readout(MINI_EUSO, 8).variance(79.0 * ONES)[0, 0]
    assert undo_pile_up(counts, MINI_EUSO).var() == pytest.approx(expected, rel=0.03)


def test_other_values_have_their_stated_noise_and_may_be_student_t():
    readout, signal = (
        Corrected(5 * ONES, 0 * ONES, 30 * ONES, 2 * ONES, 0 * ONES),
        40 * np.ones((2304, 8)),
    )
    values = readout.sample(jax.random.key(0), signal, {})
    assert (values.mean(), values.var()) == pytest.approx((45, 110), rel=0.03)
    own = readout.log_prob(values, signal, {"sigma": 1.5, "nu": 4.0})
    np.testing.assert_allclose(own, t.logpdf(values, 4, 45, 1.5 * 110**0.5), rtol=1e-4)


def test_an_ac_coupled_channel_droops_and_has_a_baseline_in_each_page():
    readout = stated_readout(load_camera("auger-4-4"), 300)
    steady = np.ones((440, 300))
    np.testing.assert_allclose(
        readout.response(steady)[0], np.exp(-(np.arange(300) + 0.5) / 600), rtol=1e-4
    )
    np.testing.assert_allclose(readout.linear(readout.response(steady)), steady, rtol=1e-6)
    second_page = readout.mean(0 * steady, {"backgrounds": np.tile([0.0, 1.0, 0.0], (440, 1))})[0]
    np.testing.assert_allclose(second_page, np.repeat([0, 2, 0], 100), atol=1e-6)
