"""The one result type of every method."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.posterior.prior import Prior
from elvesjax.recording.event import Event

Status = Literal["ok", "poor_fit", "no_elve", "error"]


class Pulse(NamedTuple):
    """One pulse in a recovered waveform, relative to the strongest."""

    time: float  # µs after t0
    time_sd: float
    energy: float


class RecoveredWaveform(NamedTuple):
    """Draws of the source power (dI/dt)², scaled to a peak of about 1, at `times` after t0."""

    times: Float[np.ndarray, " time"]
    power: Float[np.ndarray, "draw time"]
    pulses: tuple[Pulse, ...]


@dataclass(frozen=True, eq=False)
class Result:
    """What was learnt from one event. Print its `summary()`, or work with its `draws`.

    The draws have equal weights. `t0` counts from the first of `frames`. With the status
    `no_elve` or `error` there are no draws, and `message` says why.
    """

    status: Status
    method: str
    draws: Mapping[str, Float[np.ndarray, " draw"]] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    message: str | None = None
    file: str | None = None
    frames: tuple[int, int] | None = None
    checksum: str | None = None  # SHA-256 of the file
    seed: int = 0
    seconds: float = 0.0
    prior: Prior | None = None
    current: str = "gaus,gaus"  # the edges that were fitted, or "free"
    event: Event | None = None
    model: Float[np.ndarray, "frame x y"] | None = None  # the best fit to `event.excess`
    waveform: RecoveredWaveform | None = None
