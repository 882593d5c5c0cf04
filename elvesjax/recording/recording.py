"""A recording as it was read, before any cleaning."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from elvesjax.instrument.camera import Camera

WARNING = "warning: "  # starts a decision that the user must see


def warnings_in(decisions: Iterable[str]) -> tuple[str, ...]:
    """Those of a recording's or an event's decisions that are warnings, as sentences."""
    marked = (each.removeprefix(WARNING) for each in decisions if each.startswith(WARNING))
    return tuple(f"{each[0].upper()}{each[1:]}." for each in marked)


class Frames(Protocol):
    """An array [frame, x, y], or a stand-in that reads frames from its file when sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Recording:
    """Frames from a camera, with what the file says about them.

    `values` of a long file stay on disk until they are sliced; `np.asarray` loads them all.
    `kind` says what they are: raw `counts`, counts `corrected` for pile-up, background
    `subtracted`, or `adc` codes. None leaves it to be told from the values.
    """

    values: Frames
    camera: Camera
    times: Float[np.ndarray, " frame"] | None = None  # Unix seconds, NaN where invalid
    kind: str | None = None
    path: str | None = None
    truth: Mapping[str, Any] = field(default_factory=dict)  # of a model event
    decisions: tuple[str, ...] = ()
    # The sub-satellite latitude and longitude, and the orbit height, NaN where unknown.
    positions: Float[np.ndarray, "frame 3"] | None = None
    # The course over the ground, clockwise from north, and the ground speed in km/s, or NaN.
    ground_tracks: Float[np.ndarray, "frame 2"] | None = None
    ideal: bool = True  # whether the camera and the glow are, by default, exactly as stated
    flat_fielded: bool | None = None  # by a flat field from the sky; None where it is not known
    orbit_known: bool = False  # whether the camera's orbit was given or read, and not a default
    clock_sd: float | None = None  # s; the doubt in `times`, where the kind of file tells it
    track_sd: float = 0.0  # km; the doubt in `positions` along the track, as of old elements
