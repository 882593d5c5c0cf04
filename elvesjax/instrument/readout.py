"""How a camera turns light into numbers."""

from dataclasses import dataclass

NO_DROOP = 1e9  # µs; the droop time of values in which the droop has been undone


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


@dataclass(frozen=True)
class AcCoupled:
    """Codes less a baseline, from channels whose coupling lets no steady light through.

    The baseline droops by the light so far over `droop_time`. The record comes in pages of
    `page_length`, counted from its first frame, and each pixel has a baseline of its own in each.
    """

    droop_time: float = 600.0  # µs
    page_length: float = 100.0  # µs
    gain: float = 1.0  # codes per photoelectron
    noise: float = 10.0  # codes in a frame of 1 µs, the night sky's included
    baseline_sd: float = 2.0  # codes in a frame of 1 µs, of one pixel in one page
    gain_sd: float = 0.15  # σ of the log of a pixel's gain, where no flat field gives it


Readout = PhotonCounter | Adc | AcCoupled
# By their names in a camera file and in a stored camera.
READOUTS: dict[str, type[Readout]] = {"counter": PhotonCounter, "adc": Adc, "ac": AcCoupled}
