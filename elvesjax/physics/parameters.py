"""The numbers that describe one elve."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from elvesjax.errors import UsageError, unknown_name

Scalar = Float[Array, ""] | Float[np.ndarray, ""] | float


class Parameters(NamedTuple):
    """A discharge, the layer that it lights and how it is seen, in km, µs and degrees.

    The defaults are the paper's central event. This is a pytree: pass it through `jax.jit`,
    `jax.vmap` and `jax.grad` as it is.
    """

    x0: Scalar = 10.0
    y0: Scalar = 20.0
    h0: Scalar = 5.0
    he: Scalar = 90.0
    alpha0: Scalar = 90.0
    phi0: Scalar = 30.0
    tau_r: Scalar = 20.0
    tau_d: Scalar = 30.0
    t0: Scalar = -1310.0
    psf: Scalar = 1.0
    reflection: Scalar = 0.0
    peak: Scalar = 20.0
    layer_sigma: Scalar = 0.0


class Meaning(NamedTuple):
    """What a parameter is, and the values for which the model makes sense."""

    description: str
    unit: str
    low: float
    high: float


MEANINGS = {
    "x0": Meaning("position along x", "km", -1000.0, 1000.0),
    "y0": Meaning("position along y", "km", -1000.0, 1000.0),
    "h0": Meaning("altitude of the discharge", "km", 0.0, 40.0),
    "he": Meaning("altitude of the emitting layer", "km", 60.0, 130.0),
    "alpha0": Meaning("tilt from the vertical", "deg", 0.0, 180.0),
    "phi0": Meaning("azimuth of the tilt", "deg", -360.0, 360.0),
    "tau_r": Meaning("rise time of the current", "µs", 0.1, 500.0),
    "tau_d": Meaning("decay time of the current", "µs", 0.1, 500.0),
    "t0": Meaning("time of the current's peak", "µs", -1e6, 1e6),
    "psf": Meaning("blur of the optics", "deg", 0.0, 5.0),
    "reflection": Meaning("reflection coefficient of the ground", "", 0.0, 1.0),
    "peak": Meaning("signal in the brightest bin", "counts", 0.0, 1e7),
    "layer_sigma": Meaning("thickness (σ) of the emitting layer", "km", 0.0, 8.0),
}


def check_values(values: Mapping[str, float]) -> None:
    """Refuse a misspelt parameter or an impossible value."""
    for name, value in values.items():
        if name not in MEANINGS:
            raise UsageError(unknown_name("parameter", name, MEANINGS))
        description, unit, low, high = MEANINGS[name]
        if not (math.isfinite(value) and low <= value <= high):
            allowed = f"{low:g} to {high:g} {unit}".strip()
            raise UsageError(f"{name} = {value:g} is impossible: the {description} is {allowed}.")
