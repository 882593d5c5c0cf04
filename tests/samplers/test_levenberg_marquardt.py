"""The optimiser, on densities whose valleys are known."""

import numpy as np
import pytest

from elvesjax.samplers.levenberg_marquardt import FitSettings, distinct, levenberg_marquardt
from tests.samplers.toys import LOG_MASSES, RIDGE, VALLEYS, WIDTH, floor


def test_it_follows_a_curved_ridge_to_its_top():
    (top,) = RIDGE.valleys()
    best = np.append(0, floor(np.zeros(())) / (1 + WIDTH**2))
    assert top.log_density == pytest.approx(RIDGE.log_density(best, 1), abs=0.01)
    assert abs(top.point[0]) < 0.1


def test_valleys_are_ranked_by_their_mass_and_not_by_their_height():
    valleys = VALLEYS.valleys()
    assert [each.label for each in valleys] == [1, 2, 1]
    assert valleys[0].log_density < valleys[1].log_density
    masses = np.array([each.log_mass for each in valleys]) + 2 * np.log(2 * np.pi)
    np.testing.assert_allclose(masses, LOG_MASSES[[0, 2, 1]], atol=1e-3)
    sd = np.sqrt(np.diag(np.linalg.inv(valleys[0].precision)))
    np.testing.assert_allclose(sd, (1 + np.array([0.12, 0.1, 0.1, 0.1]) ** -2) ** -0.5, rtol=1e-3)


def test_starts_in_one_valley_count_once_and_a_light_valley_is_dropped():
    starts = np.array([[-0.5, 0, 0, 0], [-2, 1, 1, 1], [0.7, 0, 0, 0]])
    ends = levenberg_marquardt(VALLEYS, starts, np.ones(3, int), FitSettings(40, 1e-6, np.inf))
    assert [len(distinct(ends, behind)) for behind in (2, 0.5)] == [2, 1]


def test_a_start_of_no_density_does_not_disturb_the_others():
    walled = VALLEYS._replace(log_factor=lambda z, *_: np.where(z[..., 0] > 0, -np.inf, 0))
    (valley,) = walled._replace(starts=((-0.7, 1), (0.7, 1))).valleys()
    assert valley.log_mass == pytest.approx(VALLEYS.valleys()[0].log_mass)
