"""An analogue channel, from the light on a photomultiplier to its converter's codes."""

from typing import Any

import numpy as np
from jaxtyping import Float

from elvesjax.instrument.poisson import poisson

Cube = Float[np.ndarray, "frame x y"]
PerChannel = Any  # a number, or an array that broadcasts to the cube


def analogue_values(
    light: Cube,
    random: np.random.Generator,
    *,
    offset: PerChannel = 0.0,
    gain: PerChannel = 1.0,
    noise: float = 0.0,
    tail: float = 0.0,
    uneven_pulses: bool = False,
) -> Cube:
    """`offset` + `gain` × charge, before the converter, for `light` photoelectrons a frame.

    `noise` is the σ of the electronics. The shot noise has the correlation `tail` from one frame to
    the next. With `uneven_pulses`, each photoelectron's charge is exponential, with a mean of 1.
    """
    charge: Any = poisson(np.asarray(light, np.float32), random)
    if uneven_pulses:
        charge = random.gamma(charge)
    if tail:
        shot = charge - light
        for frame in range(1, len(shot)):
            shot[frame] += tail * (shot[frame - 1] - shot[frame])
        charge = light + shot
    return offset + gain * charge + noise * random.standard_normal(charge.shape, np.float32)


def digitised(values: Cube, full_scale: float) -> Cube:
    """The converter's codes: whole numbers from 0 to `full_scale`."""
    return np.clip(np.rint(values), 0, full_scale)
