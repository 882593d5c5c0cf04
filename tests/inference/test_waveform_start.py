"""The waveform that a fit starts again from."""

import numpy as np

from elvesjax.models.waveform import positive
from elvesjax.physics.current import Waveform


def test_a_negative_stretch_before_a_pulse_does_not_put_it_out():
    power = np.concatenate([np.full(40, -1.0), [5, 10, 5], np.zeros(7)])
    kept = positive(Waveform(np.arange(51.0), power)).power
    assert kept.min() == 0 and list(kept[40:43]) == [5, 10, 5]


def test_ripples_cancel_the_light_beside_them():
    kept = positive(Waveform(np.arange(6.0), np.array([0, 6, -2, 3, 0.0]))).power
    assert kept.min() >= 0 and kept.sum() == 7
