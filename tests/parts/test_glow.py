from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest

from elvesjax import Parameters
from elvesjax.forward.rays import rays
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.model import presets
from elvesjax.parts.optics import Pixels
from elvesjax.priors.quantiles import quantiles

MODEL = presets.flight(MINI_EUSO)
# Pixels along x, which see the layer 0 to 130 km from nadir on either side.
U = np.array([-80.0, -50, 0, 50, 80])
ROW = Pixels(np.stack([U, 0 * U], 1), np.full((5, 2), 2.88), np.zeros((5, 2)), np.full(5, 0.2))
USUAL = {name: float(quantiles(own, np.array([0.5]))[0]) for name, own in MODEL.prior.marginals}
USUAL |= Parameters(x0=0.0, y0=0.0, h0=0.0, alpha0=0.0)._asdict() | {
    "pulses": 1.0,
    "linearity": 0.0,
}


@cache
def compiled():
    def light(values):
        lit = replace(MODEL, seen=ROW).lit(values, ROW)
        return rays(lit.scene, *ROW.centres.T, 0.0)[0][0], lit.weights, lit.currents

    return jax.jit(light)


def lit(**changes):
    return jax.device_get(compiled()(USUAL | changes))


def test_real_air_fades_faster_with_range_than_the_papers_glow():
    (real, *_), (paper, *_) = (lit(x0=-250.0, linearity=each) for each in (0.0, 1.0))
    assert real[4] / real[0] < 0.2 * paper[4] / paper[0]


def test_a_weaker_pulse_has_a_smaller_current_and_fades_faster():
    _, weights, currents = lit(x0=-250.0, pulses=2.0, energy_2=0.2)
    assert (np.diff(weights[1] / weights[0]) < 0).all() and 0.6 < currents[1] < 0.85
    _, weights, currents = lit(x0=-250.0, pulses=2.0, energy_2=0.2, linearity=1.0)
    np.testing.assert_allclose(weights[1], 0.2, rtol=1e-5)
    assert currents[1] == pytest.approx(0.2**0.5, rel=1e-5)


def test_the_geomagnetic_field_brightens_one_side():
    even, lopsided = (lit(lopsided_x=each)[0] for each in (0.0, -1.0))
    assert even[0] == pytest.approx(even[4], rel=1e-4) and 1.3 < lopsided[0] / lopsided[4] < 1.8
