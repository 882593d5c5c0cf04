"""Random discharges and D regions, for fitting the fast glow and for judging it."""

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from elvesjax.errors import UsageError, unknown_name
from elvesjax.reference.full_wave.sources import CloudPulse, Discharge, ReturnStroke

FAMILIES = ("slow", "fast", "speeds", "bent", "cloud")
_STEEPEST_BEND = 0.45


class Storm(NamedTuple):
    """The arguments of `solve`. With no `bend` the D region has Wait's profile."""

    source: Discharge
    h_prime: float
    beta: float
    bend: float = 0.0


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


def draw_family(family: str, count: int, seed: int, **limits: tuple[float, float]) -> list[Storm]:
    """The strokes of `draw_storms` with one trait changed, or cloud pulses of more varied widths.

    `slow` strokes rise in 8 to 20 µs, and every other one is a ramp. `fast` ones rise in 2 to 3 µs
    and decay twice as fast. Those of other `speeds` climb at 0.3c to 0.45c and 0.55c to 0.8c in
    turn, and rise in 3 to 16 µs. `bent` ones meet a profile that is not Wait's. `cloud` pulses rise
    in 2 to 8 µs. `limits` are those of `draw_storms`. A larger count adds to the same ones.
    """
    if family not in FAMILIES:
        raise UsageError(unknown_name("family", family, FAMILIES))
    seed = 1000 * (1 + FAMILIES.index(family)) + seed
    usual = draw_storms(2 * count, seed, **limits)[family == "cloud" :: 2]
    shares = qmc.Halton(2, seed=seed).random(count)[:, 1].tolist()
    storms = []
    for index, (storm, share) in enumerate(zip(usual, shares, strict=True)):
        source: Any = storm.source
        odd = bool(index % 2)
        if family == "slow":
            source = source._replace(tau_r=8 + 12 * share, ramp=odd)
        elif family == "fast":
            source = source._replace(tau_r=2 + share, tau_d=source.tau_d / 2)
        elif family == "speeds":
            speed = 0.55 + 0.25 * share if odd else 0.3 + 0.15 * share
            source = source._replace(speed=speed, tau_r=source.tau_r * (1 + index // 2 % 2))
        elif family == "cloud":
            tau_r = 2 * 4**share
            source = source._replace(tau_r=tau_r, tau_d=source.tau_d * tau_r / source.tau_r)
        bend = _STEEPEST_BEND * (2 * share - 1) if family == "bent" else 0.0
        storms.append(storm._replace(source=source, bend=bend))
    return storms
