import numpy as np
import pytest

from elvesjax.inference.noise import fit_student_t
from elvesjax.model.gains import gain_scatter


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


def test_the_student_t_of_the_residuals_is_measured():
    random = np.random.default_rng(0)
    quiet, lit = np.ones(20_000), random.exponential(3, 20_000)
    residuals = np.sqrt(2 * quiet + 0.5 * lit) * random.standard_t(6, 20_000)
    found, errors = fit_student_t(residuals**2, quiet, lit)
    assert np.abs(np.log(found / [2, 0.5, 6]) / errors).max() < 3 and errors.max() < 0.1
