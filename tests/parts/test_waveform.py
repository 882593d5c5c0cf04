import numpy as np
import pytest

from elvesjax import Current, Parameters
from elvesjax.parts.waveform import OnePulse, PulseTrain
from elvesjax.physics.current import emitted_energy

TAUS = {"tau_r": 6.0, "tau_d": 17.0}
EDGES = np.arange(-100, 200, 0.02)
TIMES = (EDGES[1:] + EDGES[:-1]) / 2


@pytest.mark.parametrize("edges", [("gaus", "exp"), ("lin", "gaus"), ("exp", "lin")])
def test_a_pulses_spectrum_and_moments_are_those_of_its_power(edges):
    power = np.diff(np.asarray(emitted_energy(Current(*edges), Parameters(**TAUS), EDGES), float))
    power /= power.sum()
    shape, omega = OnePulse(Current(*edges)).shape(TAUS), np.linspace(0, 1.5, 7)
    real, imag = shape.spectrum(omega)
    np.testing.assert_allclose(
        real + 1j * imag, np.exp(-1j * np.outer(omega, TIMES)) @ power, atol=5e-4
    )
    assert shape.moment(1) == pytest.approx(power @ TIMES, abs=0.01)
    assert shape.duration**2 == pytest.approx(power @ TIMES**2 - (power @ TIMES) ** 2, rel=2e-3)


def test_the_train_holds_the_gaussian_pulse_and_only_the_pulses_that_are_counted():
    values = TAUS | {"rise_tail": 0.0, "decay_tail": 0.0, "decay_light": 0.0, "pulses": 3}
    values |= {f"{name}_{n}": 10.0 * n for name in ("gap", "energy") for n in range(2, 6)}
    train, plain = PulseTrain(), OnePulse().shape(TAUS)
    np.testing.assert_allclose(train.shape(values).emitted(EDGES), plain.emitted(EDGES), atol=1e-6)
    delays, energies = train.train(values)
    assert delays[:3].tolist() == [0, 20, 50] and energies.tolist() == [1, 20, 30, 0, 0]
