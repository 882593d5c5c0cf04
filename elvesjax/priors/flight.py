"""How much is taken on trust: `ideal` or `flight`, and the priors that `flight` adds."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from elvesjax.errors import UsageError, unknown_name
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.presets import mission_of
from elvesjax.parameters.declarations import DECLARATIONS, names_of
from elvesjax.recording.event import Event

Assume = Literal["ideal", "flight"]
FLIGHT_NAMES = names_of("optics", "ionosphere")
STATED_NAMES = ("tilt_x", "tilt_y", "orbit", "flattening")  # whose priors differ between events


class Doubts(NamedTuple):
    """A mission's σ for what neither the user, the camera file nor the recording says."""

    tilt: float = 3.0  # degrees per axis
    orbit: float = 15.0  # km
    heading: float = 5.0  # degrees
    clock: float = 1.0  # s


# The station typically flies at a pitch of −3° and a yaw of −4°. TUS's 1° is an assumption: its
# satellite pointed at nadir, but its mounting is not public. It flew at 471 to 514 km.
_DOUBTS = {"mini-euso": Doubts(orbit=7.0), "tus": Doubts(tilt=1.0, orbit=20.0)}
_ON_THE_GROUND = Doubts(tilt=0.1, orbit=0.0)
KNOWN_ORBIT_SD = 0.5  # km
_ORBIT_SLOPE = 0.005  # km of height for each km along the track, at the steepest
UNFLATTENED = {"normal": [0.0, 0.15]}
_LARGEST_SD = {
    "tilt_sd": (10, "degrees"),
    "orbit_sd": (100, "km"),
    "heading_sd": (180, "degrees"),
    "clock_sd": (600, "s"),
}


def _within(value: Any, low: float, high: float) -> bool:
    value = value.item() if getattr(value, "shape", None) == () else value
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _checked_tilt(tilt: Any) -> tuple[float, float]:
    low, high = DECLARATIONS["tilt_x"].low, DECLARATIONS["tilt_x"].high
    angles = tuple(tilt) if np.iterable(tilt) else ()
    if len(angles) != 2 or not all(_within(angle, low, high) for angle in angles):
        raise UsageError(
            f"--tilt {tilt!r} is impossible: give the lean towards x and y, two numbers from "
            f"{low:g} to {high:g} degrees."
        )
    return float(angles[0]), float(angles[1])


@dataclass(frozen=True)
class Assumptions:
    """What the user says of the camera. None takes the default, and a σ of 0 holds the value."""

    assume: str | None = None
    tilt: tuple[float, float] | None = None  # degrees, as `Camera.tilt`
    tilt_sd: float | None = None
    orbit_sd: float | None = None  # km
    heading_sd: float | None = None  # degrees
    clock_sd: float | None = None  # s

    def __post_init__(self) -> None:
        if self.assume not in (None, "ideal", "flight"):
            raise UsageError(unknown_name("assumption", str(self.assume), ("ideal", "flight")))
        if self.tilt is not None:
            object.__setattr__(self, "tilt", _checked_tilt(self.tilt))
        for name, (largest, unit) in _LARGEST_SD.items():
            if (sd := getattr(self, name)) is None:
                continue
            if not _within(sd, 0, largest):
                raise UsageError(
                    f"{_flag(name)} {sd!r} is impossible: give a σ from 0 to {largest} {unit}."
                )
            if sd > 0 and self.assume == "ideal":
                raise UsageError(
                    f"--assume ideal takes the camera exactly as stated, so {_flag(name)} has no "
                    "place. Leave one of them out."
                )
            object.__setattr__(self, name, float(sd))


def assumed(event: Event, assumptions: Assumptions, checkpoint_given: bool = False) -> Assume:
    """`assume` as given. Else `flight` if a σ was given, or for a real file and no checkpoint."""
    if assumptions.assume is not None:
        return "ideal" if assumptions.assume == "ideal" else "flight"
    if any(getattr(assumptions, name) for name in _LARGEST_SD):
        return "flight"
    return "ideal" if event.ideal or checkpoint_given else "flight"


def with_tilt(camera: Camera, tilt: tuple[float, float] | None) -> Camera:
    """The camera with this tilt, if any. A calibrated σ belonged to the tilt that it replaces."""
    if tilt is None or tilt == tuple(camera.tilt):
        return camera
    return replace(camera, tilt=tilt, calibration=camera.calibration._replace(tilt_sd=None))


def _first(*choices: float | None) -> float:
    return next(choice for choice in choices if choice is not None)


def usual_doubts(camera: Camera) -> Doubts:
    if camera.site is not None:
        return _ON_THE_GROUND
    return _DOUBTS.get(mission_of(camera) or "", Doubts())


def doubts(event: Event, assumptions: Assumptions) -> Doubts:
    """Each σ under `flight`: the user's, or else the calibration's, the file's or the mission's."""
    camera = with_tilt(event.camera, assumptions.tilt)
    usual, measured = usual_doubts(camera), camera.calibration
    known_orbit = float(np.hypot(KNOWN_ORBIT_SD, _ORBIT_SLOPE * event.track_sd))
    return Doubts(
        tilt=_first(assumptions.tilt_sd, measured.tilt_sd, usual.tilt),
        orbit=_first(assumptions.orbit_sd, known_orbit if event.orbit_known else usual.orbit),
        heading=_first(assumptions.heading_sd, measured.heading_sd, usual.heading),
        clock=_first(assumptions.clock_sd, measured.clock_sd, event.clock_sd, usual.clock),
    )


def _normal(name: str, mean: float, sd: float) -> Any:
    declared = DECLARATIONS[name]
    if not declared.low <= mean <= declared.high:
        raise UsageError(
            f"the camera has {name} = {mean:g}, and flight takes {declared.low:g} to "
            f"{declared.high:g} {declared.unit}. Use --assume ideal."
        )
    return {"normal": [mean, sd]} if sd > 0 else mean


def pose_entries(camera: Camera, sd: Doubts) -> dict[str, Any]:
    """The priors of the camera's tilt and, unless it stands on the ground, of its height."""
    entries = {
        "tilt_x": _normal("tilt_x", float(camera.tilt[0]), sd.tilt),
        "tilt_y": _normal("tilt_y", float(camera.tilt[1]), sd.tilt),
    }
    return (
        entries
        if camera.site
        else entries | {"orbit": _normal("orbit", float(camera.orbit), sd.orbit)}
    )


def event_entries(event: Event, assumptions: Assumptions) -> dict[str, Any]:
    """The priors of `STATED_NAMES`, which follow from the recording and from what the user says."""
    camera, sd = with_tilt(event.camera, assumptions.tilt), doubts(event, assumptions)
    # A flat field that the user gave, as the sensitivity, may have come from the sky too.
    sensitivity = np.asarray(camera.sensitivity)
    raw = event.flat_fielded is False and np.ptp(sensitivity[sensitivity > 0]) == 0
    flattening = UNFLATTENED if raw else DECLARATIONS["flattening"].prior
    return pose_entries(camera, sd) | {"flattening": flattening}
