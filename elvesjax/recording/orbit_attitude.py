"""The camera's tilt and heading, from the station's `ISS_ATT_EULR_LVLH` files.

Yaw, pitch and roll, in degrees and in that order, turn the local frame (x along the inertial
velocity, z to the Earth's centre) into the station's. The camera's mounting is not public. It is
taken to look along the station's z, with its own +y forward and its +x to starboard.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymap3d
from jaxtyping import Float
from scipy.spatial.transform import Rotation, Slerp

from elvesjax.errors import ElvesError
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.recording.event import Event
from elvesjax.recording.orbit_elements import inertial_track
from elvesjax.recording.timing import utc

_LONGEST_GAP = 120.0  # s from the event to the nearest row


class Attitude(NamedTuple):
    times: Float[np.ndarray, " row"]  # Unix seconds, rising
    angles: Float[np.ndarray, "row 3"]  # yaw, pitch and roll


def _rotation_at(attitude: Attitude, time: float) -> Rotation:
    if np.abs(attitude.times - time).min() > _LONGEST_GAP:
        raise ElvesError(
            f"the attitude, from {utc(attitude.times[0])} to {utc(attitude.times[-1])}, has no row "
            f"within {_LONGEST_GAP:g} s of the event at {utc(time)}. Give that day's file."
        )
    after = int(np.searchsorted(attitude.times, time))
    rows = slice(max(after - 1, 0), after + 1)
    times, turns = attitude.times[rows], Rotation.from_euler("ZYX", attitude.angles[rows], True)
    return Slerp(times, turns)(time) if len(times) == 2 else turns[0]


def with_attitude(event: Event, attitude: Attitude) -> Event:
    """The event with the station's tilt, and its heading unless one was given.

    They replace what the camera's calibration says of its pointing, which includes an attitude.
    """
    if event.start_time is None or event.sub_satellite is None or event.ground_track is None:
        raise ElvesError(
            f"--attitude needs the time and the ground track, which {event.path or 'the recording'}"
            " lacks. Give --tle, or else --tilt and --heading."
        )
    camera, latitude = event.camera, event.sub_satellite[0]
    station = _rotation_at(attitude, event.start_time - camera.calibration.clock_offset)
    x, y, z = pymap3d.geodetic2ecef(latitude, 0, 1000 * float(camera.orbit))
    lean = latitude - math.degrees(math.atan2(z, math.hypot(x, y)))  # of the Earth's centre
    course, _ = inertial_track(event.ground_track, latitude)
    # In north, east and down, split the rotation into a turn about the vertical and a tilt.
    whole = Rotation.from_euler("YZ", [lean, course], degrees=True) * station
    *_, about_down, scalar = whole.as_quat()
    forward = 2 * math.atan2(about_down, scalar)
    ahead, starboard, down = (Rotation.from_euler("Z", -forward) * whole).apply([0, 0, 1])
    tilt = math.degrees(math.atan2(starboard, down)), math.degrees(math.atan2(ahead, down))
    if max(map(abs, tilt)) > DECLARATIONS["tilt_x"].high:
        raise ElvesError(
            f"by the attitude, the camera leant {tilt[0]:.0f}° and {tilt[1]:.0f}° from nadir at "
            f"{utc(event.start_time)}, which is too far to fit. Check the file's columns."
        )
    calibration = camera.calibration._replace(tilt_sd=None, heading_offset=0.0, heading_sd=None)
    decision = f"took a tilt of {tilt[0]:.2f}°, {tilt[1]:.2f}° from the station's attitude"
    return replace(
        event,
        camera=replace(camera, tilt=tilt, calibration=calibration),
        heading=(math.degrees(forward) + 90) % 360 if event.heading is None else event.heading,
        decisions=(*event.decisions, decision),
    )
