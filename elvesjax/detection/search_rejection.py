"""The verdict on a window without an elve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from elvesjax.recording.event import Event


class Rejection(NamedTuple):
    """Frames that hold no elve, why, and what was `seen`: sky, flash, track or spot."""

    frames: tuple[int, int]
    reason: str
    seen: str = "sky"


def track_at(event: Event, frame: int, pixels: Bool[np.ndarray, "x y"]) -> Rejection:
    return Rejection(
        event.frames,
        f"{np.count_nonzero(pixels)} pixels light up for an instant at frame {frame}, like a "
        "particle track, with no spreading ring",
        "track",
    )
