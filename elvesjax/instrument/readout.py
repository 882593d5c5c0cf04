"""How a camera turns light into numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PhotonCounter:
    """Poisson counts with pile-up, and blocks of pixels that protect themselves from glare.

    A block of `block` × `block` pixels drops to `switched_sensitivity` after a frame in which
    `switch_pixels` of them pass `switch_counts`. With `block` 0 nothing switches.
    """

    dead_time: float = 0.0  # µs
    block: int = 0
    switch_pixels: int = 3
    switch_counts: float = 100.0
    switched_sensitivity: float = 0.01


@dataclass(frozen=True)
class Adc:
    """Codes of `baseline` + `gain` per photoelectron, with Gaussian `noise`, up to `full_scale`."""

    gain: float = 1.0
    baseline: float = 30.0
    noise: float = 5.0
    full_scale: float = 4095.0


Readout = PhotonCounter | Adc
