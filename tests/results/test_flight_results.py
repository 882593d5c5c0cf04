import numpy as np
import pytest

from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.parameters.declarations import DECLARATIONS, names_of
from elvesjax.priors.prior import Prior
from elvesjax.results.cautions import cautions
from elvesjax.results.summary import estimates, highest_density_interval

NORMAL = np.random.default_rng(0).normal(size=4000)


def warned(changes=None, **given):
    entries = {name: DECLARATIONS[name].prior for name in names_of("ionosphere")}
    prior = Prior.default(MINI_EUSO).updated(entries | {"tilt_x": 0} | (changes or {}))
    middles = {"x0": 200, "y0": 50, "h0": 8, "he": 88, "linearity": 0.1}
    middles |= {"peak_current": 150, "h_prime": 85, "beta": 0.6}
    draws = {name: middle * (1 + 1e-3 * NORMAL) for name, middle in middles.items()}
    return " ".join(cautions(draws | given, prior))


def test_an_ionosphere_that_the_data_leave_open_is_named():
    assert warned() == ""
    # The priors' σ are 4.04 km, and 0.634 in the logarithm of the current.
    assert "h_prime is not constrained" in warned(h_prime=85 + 2.9 * NORMAL)
    assert "constrained" not in warned(h_prime=85 + 2.7 * NORMAL)
    assert "peak_current is not constrained" in warned(peak_current=150 * np.exp(0.46 * NORMAL))
    measured = {"h_prime": {"normal": [85, 1]}}
    assert "h_prime is not constrained" in warned(measured, h_prime=85 + 0.9 * NORMAL)
    assert warned({"h_prime": 85}, h_prime=np.full(4000, 85.0)) == ""


def test_the_papers_glow_says_nothing_of_the_ionosphere():
    assert "peak_current, h_prime, beta are not constrained" in warned(linearity=1 + 0.01 * NORMAL)


def test_an_interval_reaches_a_bound_that_its_draws_crowd_against():
    found = estimates({"h0": abs(NORMAL), "reflection": 1 - abs(NORMAL) / 9, "psf": 1 + NORMAL / 9})
    assert found["h0"]["hdi"] == [0, pytest.approx(1.96, abs=0.06)]
    assert found["reflection"]["hdi"][1] == 1
    assert found["psf"]["hdi"] == pytest.approx([1 - 1.96 / 9, 1 + 1.96 / 9], abs=0.02)


def test_the_interval_is_that_of_arviz():
    from arviz_stats.base import array_stats

    skewed = np.exp(NORMAL)
    assert highest_density_interval(skewed) == tuple(array_stats.hdi(skewed, 0.95))
