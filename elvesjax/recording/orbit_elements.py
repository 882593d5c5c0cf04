"""Where the camera was, from two-line elements and the recording's clock."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymap3d
from jaxtyping import Float
from pymap3d.sidereal import greenwichsrt
from sgp4.api import Satrec
from sgp4.io import compute_checksum

from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.presets import mission_of
from elvesjax.physics.geometry import EARTH_RADIUS
from elvesjax.recording.orbit import Positions, Tracks, ground_track, plausible_positions
from elvesjax.recording.recording import Recording
from elvesjax.recording.timing import utc
from elvesjax.utils.compression import text_bytes
from elvesjax.utils.files import PathLike, decode_text

EARTH_SPIN = 7.292115e-5  # rad/s

_DAY, _UNIX_EPOCH = 86400.0, 2440587.5  # s, and a Julian date
_OLDEST = 3.0  # days between the elements and the recording
_LOOSE_CLOCK = 10.0  # s; the height changes by up to 30 m/s
_LARGEST_FILE = 2**25  # bytes
_CATALOGUE_NUMBERS = {"mini-euso": "25544", "tus": "41464"}  # the station, and Lomonosov
_START = re.compile(r"([12])\s+[\dA-Z]?\d{1,4}[A-Z]?\s+\d")
_ANGLES, _POWERS = r"( [ \d]{3}\.\d{4}){2}", r"( [ +-][ \d]{5}[ +-]\d){2}"
_COLUMNS = {
    "1": re.compile(r"1 [ \w]{6} .{8} [ \d]{5}\.\d{8} [ +\-0]\.\d{8}" + _POWERS + ".{7,8}"),
    "2": re.compile(r"2 [ \w]{5}" + _ANGLES + r" [ \d]{7}" + _ANGLES + r" [ \d]{2}\.\d{8}.{5,6}"),
}


class Elements(NamedTuple):
    """One set of two-line elements."""

    satellite: str  # its catalogue number
    epoch: float  # Unix seconds
    lines: tuple[str, str]


def read_elements(path: PathLike) -> tuple[Elements, ...]:
    """Every set in a text file, with or without name lines, in any order."""
    try:
        text = decode_text(text_bytes(Path(path), _LARGEST_FILE))
    except OSError as error:
        raise UsageError(f"cannot read the elements {path}: {error.strerror}.") from error
    lines = [
        (number, _checked(path, number, line))
        for number, raw in enumerate(text.replace("−", "-").split("\n"), 1)
        if _START.match(line := raw.strip(" \t\"',;\ufeff"))
    ]
    if not lines:
        raise UsageError(
            f"{path} has no two-line elements, whose lines start like '1 25544U' and '2 25544'."
        )
    sets = []
    for index in range(0, len(lines), 2):
        (number, first), (_, second) = (*lines[index : index + 2], (0, " "))[:2]
        if (first[0], second[0]) != ("1", "2") or first[2:7] != second[2:7]:
            raise UsageError(f"line {number} of {path} lacks its other line. Is the file cut off?")
        orbit = Satrec.twoline2rv(first, second)
        epoch = (orbit.jdsatepoch - _UNIX_EPOCH + orbit.jdsatepochF) * _DAY
        sets.append(Elements(first[2:7].strip(), epoch, (first, second)))
    return tuple(sets)


def _checked(path: PathLike, number: int, line: str) -> str:
    if not _COLUMNS[line[0]].fullmatch(line):
        raise UsageError(
            f"line {number} of {path} does not have the fixed columns of two-line elements. Copy "
            "it again, with all its spaces."
        )
    if line[68:] not in ("", str(compute_checksum(line))):
        raise UsageError(f"line {number} of {path} fails its checksum. Copy it again.")
    return line


def inertial_track(track: tuple[float, float], latitude: float) -> tuple[float, float]:
    """The course and speed that a ground track would have if the Earth did not turn."""
    course, speed = math.radians(track[0]), track[1]
    east = speed * math.sin(course) + EARTH_SPIN * EARTH_RADIUS * math.cos(math.radians(latitude))
    north = speed * math.cos(course)
    return math.degrees(math.atan2(east, north)), math.hypot(east, north)


def propagate(elements: Elements, times: Float[np.ndarray, " row"]) -> tuple[Positions, Tracks]:
    """The SGP4 model at these Unix times, turned to the Earth by the mean sidereal time."""
    days, part = np.divmod(times / _DAY, 1)
    _, position, velocity = Satrec.twoline2rv(*elements.lines).sgp4_array(days + _UNIX_EPOCH, part)
    angle = greenwichsrt(times[0] / _DAY + _UNIX_EPOCH) + EARTH_SPIN * (times - times[0])
    turn = np.exp(-1j * angle)
    place = (position[:, 0] + 1j * position[:, 1]) * turn
    motion = (velocity[:, 0] + 1j * velocity[:, 1]) * turn - 1j * EARTH_SPIN * place
    geodetic = pymap3d.ecef2geodetic(1000 * place.real, 1000 * place.imag, 1000 * position[:, 2])
    positions = plausible_positions(np.column_stack(geodetic) / [1, 1, 1000])
    velocities = np.column_stack([motion.real, motion.imag, velocity[:, 2]])
    return positions, ground_track(positions, velocities)


def _nearest(sets: tuple[Elements, ...], recording: Recording, time: float) -> Elements:
    satellites = sorted({each.satellite for each in sets})
    own = _CATALOGUE_NUMBERS.get(mission_of(recording.camera) or "")
    if own is None and len(satellites) > 1:
        raise ElvesError(f"the elements are of {len(satellites)} satellites. Keep the camera's.")
    if own is not None and own not in satellites:
        raise ElvesError(
            f"the elements are of satellite {', '.join(satellites[:3])}, but the camera "
            f"{recording.camera.name} flew on {own}. Give that one's."
        )
    usable = (each for each in sets if own in (None, each.satellite))
    nearest = min(usable, key=lambda each: abs(each.epoch - time))
    if (age := abs(nearest.epoch - time) / _DAY) > _OLDEST:
        raise ElvesError(
            f"the nearest elements are {age:.1f} days from {recording.path or 'the recording'}, "
            f"taken at {utc(time)}. Give elements within {_OLDEST:g} days of that."
        )
    return nearest


def with_elements(
    recording: Recording, sets: tuple[Elements, ...], clock_sd: float | None = None
) -> Recording:
    """The recording with each frame's position and ground track. A given orbit height stays."""
    name = recording.path or "the recording"
    times = np.full(1, np.nan) if recording.times is None else recording.times
    dated = np.isfinite(times)
    if not dated.any() or utc(middle := float(np.median(times[dated]))) is None:
        raise ElvesError(f"{name} has no date for --tle. Give --sub-satellite and --orbit instead.")
    elements = _nearest(sets, recording, middle)
    dated &= np.abs(times - elements.epoch) < (_OLDEST + 1) * _DAY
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
    decision = f"took the position from two-line elements {hours:.1f} hours from the recording"
    return replace(
        recording,
        camera=camera,
        positions=positions,
        ground_tracks=tracks,
        orbit_known=known,
        decisions=(*recording.decisions, decision),
    )
