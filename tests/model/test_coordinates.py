import jax
import numpy as np
import pytest
from scipy.stats import kstest

from elvesjax import Parameters, Prior
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.model.coordinates import coordinates_for
from elvesjax.priors.quantiles import quantiles

PRIOR = Prior.default(MINI_EUSO).updated({"he": {"normal": [88, 2]}, "psf": 0.5})
NAMES = Parameters._fields


def test_standard_normal_coordinates_give_the_prior():
    coordinates = coordinates_for(PRIOR, NAMES, 200 + 100j, 1.0)
    points = np.random.default_rng(0).standard_normal((4000, len(NAMES))).astype("f4")
    values = jax.jit(jax.vmap(coordinates.values))(points)
    values |= {"distance": np.hypot(values["x0"], values["y0"]), "phi0": values["phi0"] % 360}
    for name in ("distance", "h0", "he", "alpha0", "phi0", "tau_r", "reflection"):
        assert (
            kstest(values[name], quantiles(PRIOR[name], np.linspace(0, 1, 20_000))).pvalue > 1e-3
        ), name
    assert set(values["psf"].tolist()) == {0.5}


@pytest.mark.parametrize("place", [3 - 4j, -250 + 30j])
def test_a_point_is_moved_to_the_values_that_are_asked_for(place):
    coordinates = coordinates_for(PRIOR, NAMES, place, 1.0)
    wanted = {"x0": place.real, "y0": place.imag, "alpha0": 70.0, "phi0": -100.0, "tau_d": 9.0}
    point = coordinates.moved(np.zeros(len(NAMES)), **wanted)
    values = jax.jit(coordinates.values)(point.astype("f4"))
    assert {name: float(values[name]) for name in wanted} == pytest.approx(wanted, abs=0.02)
    warp = coordinates.warp(())
    np.testing.assert_allclose(warp.inverse(warp.forward(point[None])[0])[0], point, atol=1e-8)
