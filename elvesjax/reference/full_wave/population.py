"""Random discharges and D regions, for fitting the fast glow and for judging it."""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from elvesjax.reference.full_wave.sources import CloudPulse, Discharge, ReturnStroke


class Storm(NamedTuple):
    source: Discharge
    h_prime: float
    beta: float


def draw_storms(
    count: int,
    seed: int,
    current: tuple[float, float] = (80, 300),
    h_prime: tuple[float, float] = (82, 88),
    beta: tuple[float, float] = (0.4, 0.8),
) -> list[Storm]:
    """Strokes and cloud pulses in turn, spread evenly. A larger count adds to the same ones.

    Strokes rise in 3 to 8 µs, decay in 30 to 70 µs and are 5 to 10 km long. Cloud pulses rise in
    2.5 to 6 µs, decay 1.5 to 3 times slower, and are 8 to 16 km high.
    """
    storms = []
    draws = [qmc.Halton(6, seed=2 * seed + kind).random(count) for kind in (0, 1)]
    for index in range(count):
        strength, high, sharp, rise, decay, size = draws[index % 2][index // 2].tolist()
        peak = current[0] * (current[1] / current[0]) ** strength
        source: Discharge
        if index % 2:
            tau_r = 2.5 + 3.5 * rise
            source = CloudPulse(peak, tau_r, tau_r * (1.5 + 1.5 * decay), h0=8 + 8 * size)
        else:
            source = ReturnStroke(peak, 3 + 5 * rise, 30 + 40 * decay, 5 + 5 * size)
        profile = float(np.interp(high, (0, 1), h_prime)), float(np.interp(sharp, (0, 1), beta))
        storms.append(Storm(source, *profile))
    return storms
