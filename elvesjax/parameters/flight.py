"""The ionosphere of a model elve, unless another is asked for."""

from typing import NamedTuple

from elvesjax.parameters.elve import Scalar


class Ionosphere(NamedTuple):
    """The night D region, as Wait's profile, and the current that lights it.

    The logarithm of the glow goes from the full-wave law at `linearity` 0 to the paper's at 1.
    The three `delay_` terms, in µs, let the light's timing drift from that law's with range.
    """

    peak_current: Scalar = 150.0
    h_prime: Scalar = 85.0
    beta: Scalar = 0.5
    linearity: Scalar = 0.0
    delay_slope: Scalar = 0.0
    delay_bend: Scalar = 0.0
    delay_ripple: Scalar = 0.0
