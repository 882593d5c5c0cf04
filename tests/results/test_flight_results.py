import numpy as np
import pytest

from elvesjax.results.constraints import constrained
from elvesjax.results.summary import estimates, highest_density_interval

NORMAL = np.random.default_rng(0).normal(size=4000)


def marks(**given):
    middles = {"x0": 200, "y0": 50, "h0": 8, "he": 88, "linearity": 0.1}
    middles |= {"peak_current": 150, "h_prime": 85, "beta": 0.6}
    draws = {name: middle * (1 + 1e-3 * NORMAL) for name, middle in middles.items()} | given
    return {
        name for name, mark in constrained({"parameters": estimates(draws)}).items() if not mark
    }


def test_an_ionosphere_that_the_data_leave_open_is_marked():
    assert marks() == set()
    # Half of the default ranges are 7 km, and a factor of 3 in the current.
    assert marks(h_prime=85 + 1.9 * NORMAL) == {"h_prime"} and not marks(h_prime=85 + 1.7 * NORMAL)
    assert marks(peak_current=150 * np.exp(0.3 * NORMAL)) == {"peak_current"}


def test_the_papers_glow_says_nothing_of_the_ionosphere():
    assert marks(linearity=1 + 0.01 * NORMAL) == {"peak_current", "h_prime", "beta"}


def test_an_interval_reaches_a_bound_that_its_draws_crowd_against():
    found = estimates({"h0": abs(NORMAL), "reflection": 1 - abs(NORMAL) / 9, "psf": 1 + NORMAL / 9})
    assert found["h0"]["hdi"] == [0, pytest.approx(1.96, abs=0.06)]
    assert found["reflection"]["hdi"][1] == 1
    assert found["psf"]["hdi"] == pytest.approx([1 - 1.96 / 9, 1 + 1.96 / 9], abs=0.02)


def test_the_interval_is_that_of_arviz():
    from arviz_stats.base import array_stats

    skewed = np.exp(NORMAL)
    assert highest_density_interval(skewed) == tuple(array_stats.hdi(skewed, 0.95))
