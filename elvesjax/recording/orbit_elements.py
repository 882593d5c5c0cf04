"""Where the camera was, from orbital elements and the recording's clock."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymap3d
from jaxtyping import Float
from pymap3d.sidereal import greenwichsrt
from sgp4.api import WGS72, Satrec

from elvesjax.errors import ElvesError
from elvesjax.instrument.presets import mission_of
from elvesjax.physics.geometry import EARTH_RADIUS
from elvesjax.recording.orbit import Positions, Tracks, ground_track, plausible_positions
from elvesjax.recording.recording import WARNING, Recording
from elvesjax.recording.timing import utc

EARTH_SPIN = 7.292115e-5  # rad/s

DAY, UNIX_EPOCH = 86400.0, 2440587.5  # s, and a Julian date

_SGP4_EPOCH = 2433281.5  # the Julian date from which SGP4 counts
_OLDEST = 3.0  # days between the elements and the recording
_OLDEST_WITNESS = 7.0  # days; an older set says nothing about the one that is used
_LOOSE_CLOCK = 10.0  # s; the height changes by up to 30 m/s
_NOTABLE = 10.0  # km along the track, which is worth a warning
CATALOGUE_NUMBERS = {"mini-euso": "25544", "tus": "41464"}  # the station, and Lomonosov


class Elements(NamedTuple):
    """One set of SGP4's mean elements. Angles are in radians."""

    satellite: str  # its catalogue number
    epoch: float  # Unix seconds
    mean_motion: float  # radians a minute
    eccentricity: float
    inclination: float
    ascending_node: float
    perigee: float
    mean_anomaly: float
    drag: float  # B*


class Unreadable(NamedTuple):
    """A set that had to be left out."""

    satellite: str
    reason: str


class ElementFile(NamedTuple):
    sets: tuple[Elements, ...]
    unreadable: tuple[Unreadable, ...] = ()
    layout: str = "two-line elements"
    keywords: tuple[str, ...] = ()  # all those of an OMM


def inertial_track(track: tuple[float, float], latitude: float) -> tuple[float, float]:
    """The course and speed that a ground track would have if the Earth did not turn."""
    course, speed = math.radians(track[0]), track[1]
    east = speed * math.sin(course) + EARTH_SPIN * EARTH_RADIUS * math.cos(math.radians(latitude))
    north = speed * math.cos(course)
    return math.degrees(math.atan2(east, north)), math.hypot(east, north)


def propagate(elements: Elements, times: Float[np.ndarray, " row"]) -> tuple[Positions, Tracks]:
    """The SGP4 model at these Unix times, turned to the Earth by the mean sidereal time."""
    days, part = np.divmod(times / DAY, 1)
    own, orbit = elements, Satrec()
    orbit.sgp4init(
        *(WGS72, "i", 0, own.epoch / DAY + (UNIX_EPOCH - _SGP4_EPOCH), own.drag, 0.0, 0.0),
        *(own.eccentricity, own.perigee, own.inclination, own.mean_anomaly, own.mean_motion),
        own.ascending_node,
    )
    _, position, velocity = orbit.sgp4_array(days + UNIX_EPOCH, part)
    angle = greenwichsrt(times[0] / DAY + UNIX_EPOCH) + EARTH_SPIN * (times - times[0])
    turn = np.exp(-1j * angle)
    place = (position[:, 0] + 1j * position[:, 1]) * turn
    motion = (velocity[:, 0] + 1j * velocity[:, 1]) * turn - 1j * EARTH_SPIN * place
    geodetic = pymap3d.ecef2geodetic(1000 * place.real, 1000 * place.imag, 1000 * position[:, 2])
    positions = plausible_positions(np.column_stack(geodetic) / [1, 1, 1000])
    velocities = np.column_stack([motion.real, motion.imag, velocity[:, 2]])
    return positions, ground_track(positions, velocities)


def track_sd_at(age: float) -> float:
    """The σ in km along the track of elements that are `age` days old: √(1 + (3·age²)²).

    An error in the drag grows as age². The station's elements miss its telemetry by 1.1 to 1.7 km
    at the median when under 12 hours old. A tenth of the sets that are 2 to 3 days apart disagree
    by over 32 km, which is a σ of 19 km.
    """
    return math.hypot(1.0, 3.0 * age**2)


def _track_doubt(sets: Sequence[Elements], used: Elements, time: float) -> tuple[float, str]:
    """The σ along the track, and a warning or "".

    The nearest set on the other side of `time` is a check. What it misses by, beyond its own σ, is
    put down to a manoeuvre at any moment between the two epochs. That spoils the `used` set with
    the chance age/gap.
    """
    age = abs(used.epoch - time) / DAY
    sd, warning = track_sd_at(age), ""
    if sd > _NOTABLE:
        warning = f"the elements are {age:.1f} days from the recording"
    others = [each for each in sets if (each.epoch > time) != (used.epoch > time)]
    other = min(others, key=lambda each: abs(each.epoch - time), default=None)
    if other is not None and (other_age := abs(other.epoch - time) / DAY) < _OLDEST_WITNESS:
        places = [propagate(each, np.array([time]))[0][0] * [1, 1, 1000] for each in (used, other)]
        apart = float(pymap3d.geodetic2aer(*places[0], *places[1])[2]) / 1000
        unexplained = max(apart**2 - track_sd_at(other_age) ** 2, 0.0)
        if (spoilt := math.sqrt(unexplained * age / (age + other_age))) > sd:
            sd = spoilt
            if apart > _NOTABLE:
                warning = (
                    f"the sets of elements on either side of the recording disagree by {apart:.0f}"
                    " km, as after a manoeuvre"
                )
    cure = f", so the position has a σ of {sd:.0f} km along the track. Give nearer elements"
    return sd, warning and warning + cure


def _cameras_sets(file: ElementFile, recording: Recording) -> tuple[list[Elements], list[str]]:
    """The sets of the camera's satellite, and why others of its sets were left out."""
    satellites = sorted({each.satellite for each in file.sets})
    own = CATALOGUE_NUMBERS.get(mission_of(recording.camera) or "")
    if own is None and len(satellites) > 1:
        raise ElvesError(f"the elements are of {len(satellites)} satellites. Keep the camera's.")
    own = own or satellites[0]
    faults = [each.reason for each in file.unreadable if each.satellite in (own, "")]
    if own not in satellites:
        raise ElvesError(
            faults[0]
            if faults
            else f"the elements are of satellite {', '.join(satellites[:3])}, but the camera "
            f"{recording.camera.name} flew on {own}. Give that one's."
        )
    return [each for each in file.sets if each.satellite == own], faults


def _nearest(
    sets: Sequence[Elements], faults: Sequence[str], recording: Recording, time: float
) -> Elements:
    nearest = min(sets, key=lambda each: abs(each.epoch - time))
    if (age := abs(nearest.epoch - time) / DAY) > _OLDEST:
        raise ElvesError(
            f"the nearest elements are {age:.1f} days from {recording.path or 'the recording'}, "
            f"taken at {utc(time)}. Give elements within {_OLDEST:g} days of that."
            + "".join(f" One set was left out: {fault}" for fault in faults[:1])
        )
    return nearest


def with_elements(
    recording: Recording, file: ElementFile, clock_sd: float | None = None
) -> Recording:
    """The recording with each frame's position and ground track. A given orbit height stays."""
    name = recording.path or "the recording"
    if recording.camera.site is not None:
        raise ElvesError(f"{name} is from a camera on the ground. Leave out --tle.")
    times = np.full(1, np.nan) if recording.times is None else recording.times
    dated = np.isfinite(times)
    if not dated.any() or utc(middle := float(np.median(times[dated]))) is None:
        raise ElvesError(f"{name} has no date for --tle. Give --sub-satellite and --orbit instead.")
    sets, faults = _cameras_sets(file, recording)
    elements = _nearest(sets, faults, recording, middle)
    dated &= np.abs(times - elements.epoch) < (_OLDEST + 1) * DAY
    positions, tracks = np.full((len(times), 3), np.nan), np.full((len(times), 2), np.nan)
    positions[dated], tracks[dated] = propagate(elements, times[dated])
    if np.isnan(positions).all():
        raise ElvesError(f"the elements give no low orbit at the time of {name}. Give others.")

    camera, known = recording.camera, recording.orbit_known
    in_file = recording.positions is not None and np.isfinite(recording.positions[:, 2]).any()
    given = known and not in_file
    if not given:
        camera = replace(camera, orbit=float(np.nanmedian(positions[:, 2])))
        known = (clock_sd if clock_sd is not None else recording.clock_sd or 0) < _LOOSE_CLOCK
    if given or not known:
        positions[:, 2] = np.nan
    hours = abs(middle - elements.epoch) / 3600
    track_sd, warning = _track_doubt(sets, elements, middle)
    decisions = [
        f"took the position from orbital elements {hours:.1f} hours from the recording, with a σ "
        f"of {track_sd:.1f} km along the track"
    ]
    decisions += [WARNING + warning] if warning else []
    if faults:
        left_out = f"sets of elements were left out ({len(faults)}), since {faults[0].rstrip('.')}"
        decisions.append(WARNING + left_out)
    return replace(
        recording,
        camera=camera,
        positions=positions,
        ground_tracks=tracks,
        orbit_known=known,
        track_sd=track_sd,
        decisions=(*recording.decisions, *decisions),
    )
