"""The one result type of every method."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.netcdf_writer import write_result
from elvesjax.results.overview import summary_of
from elvesjax.results.strict_json import strict_json
from elvesjax.results.summary import Summary, estimates
from elvesjax.utils.files import PathLike
from elvesjax.version import __version__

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


@dataclass(frozen=True, eq=False, repr=False)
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
    seen: str | None = None  # with `no_elve`: sky, flash, track, spot or too_slow
    assume: str = "ideal"  # or "flight"
    # Under `flight`, the km of the location's σ from each cause. They add in quadrature.
    error_budget: Mapping[str, float] | None = None
    version: str = __version__  # of the elvesjax that made it
    commands: tuple[tuple[str, ...], ...] = ()  # the words of each command that led to it

    def summary(self, nuisance: bool = False) -> Summary:
        """Each parameter's median, sd and 95% HDI. Printed, it has the pulses and warnings too.

        The camera's nuisance parameters are always in it, and are printed if `nuisance` is true.
        """
        return summary_of(json.loads(self.to_json()), nuisance)

    def to_json(self) -> str:
        """The line that `elvesjax reconstruct --json` prints."""
        entry: dict[str, Any] = {
            "file": self.file,
            "frames": self.frames,
            "status": self.status,
            "method": self.method,
        }
        if self.message:
            entry["message"] = self.message
        if self.seen:
            entry["seen"] = self.seen
        if self.draws:
            entry |= {"assume": self.assume, "current": self.current}
            entry["parameters"] = estimates(self.draws)
        if self.error_budget:
            entry["error_budget"] = self.error_budget
        if self.waveform is not None:
            entry["pulses"] = [pulse._asdict() for pulse in self.waveform.pulses]
            currents = (
                self.diagnostics.get(key, ()) for key in ("pulse_currents", "pulse_currents_sd")
            )
            for pulse, current, sd in zip(entry["pulses"], *currents, strict=False):
                pulse |= {"peak_current": current, "peak_current_sd": sd}
        entry |= {"diagnostics": self.diagnostics, "warnings": self.warnings}
        return strict_json(entry | {"seconds": round(self.seconds, 4)})

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `load_result` and `arviz.from_netcdf` open."""
        write_result(vars(self), path)

    def __repr__(self) -> str:
        return repr(self.summary())
