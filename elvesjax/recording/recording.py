"""A recording as it was read, before any cleaning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from elvesjax.instrument.camera import Camera


@dataclass(frozen=True, eq=False)
class Recording:
    """Frames from a camera, with what the file says about them.

    `kind` says what the values are: raw `counts`, counts `corrected` for pile-up, background
    `subtracted`, or `adc` codes. None leaves it to be told from the values.
    """

    values: Shaped[np.ndarray, "frame x y"]
    camera: Camera
    times: Float[np.ndarray, " frame"] | None = None  # Unix seconds
    kind: str | None = None
    path: str | None = None
    truth: Mapping[str, Any] = field(default_factory=dict)  # of a model event
    decisions: tuple[str, ...] = ()
