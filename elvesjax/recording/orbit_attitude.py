"""The camera's tilt and heading, from the station's `ISS_ATT_EULR_LVLH` files.

Yaw, pitch and roll, in degrees and in that order, turn the local frame (x along the inertial
velocity, z to the Earth's centre) into the station's. The camera's mounting is not public. It is
taken to look along the station's z, with its own +y forward and its +x to starboard.
"""

import math
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymap3d
from jaxtyping import Float
from scipy.spatial.transform import Rotation, Slerp

from elvesjax.errors import ElvesError, UsageError
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.recording.event import Event
from elvesjax.recording.orbit_elements import inertial_track
from elvesjax.recording.timing import utc
from elvesjax.utils.compression import first_bytes
from elvesjax.utils.files import PathLike
from elvesjax.utils.tables import Row, read_rows, row_numbers

_COLUMNS = ("gps_unix", "yaw", "pitch", "roll")
_NAMES = ("gps|unix|time|utc|gmt|date", "yaw", "pitch", "roll")
_GPS_AHEAD = 18.0  # s ahead of UTC, since 2017
_LONGEST_GAP = 120.0  # s from the event to the nearest row
_DAY_OF_YEAR = re.compile(r"(\d{4})[_:/-](\d{3})[_:/ T](\d\d?):(\d\d):(\d\d(?:[.,]\d*)?)")


class Attitude(NamedTuple):
    times: Float[np.ndarray, " row"]  # Unix seconds, rising
    angles: Float[np.ndarray, "row 3"]  # yaw, pitch and roll


def read_attitude(path: PathLike) -> Attitude:
    """A ROOT tree or a text table of gps_unix, yaw, pitch and roll. Text may have dates instead."""
    try:
        is_root = first_bytes(Path(path), 4) == b"root"
        table = _from_root(Path(path)) if is_root else _from_text(Path(path))
    except OSError as error:
        raise UsageError(f"cannot read the attitude {path}: {error.strerror or error}.") from error
    table = table[np.isfinite(table).all(axis=1) & (table[:, 0] != 0)]
    if not len(table) or utc(float(np.median(table[:, 0]))) is None:
        raise UsageError(f"{path} has no rows of {', '.join(_COLUMNS)}, with Unix seconds.")
    if np.abs(table[:, 1:]).max() > 360:
        raise UsageError(f"{path} has angles beyond 360°. Its columns are {', '.join(_COLUMNS)}.")
    times, first = np.unique(table[:, 0], return_index=True)
    return Attitude(times - _GPS_AHEAD, table[first, 1:])


def _from_root(path: Path) -> Float[np.ndarray, "row 4"]:
    import uproot  # slow to import

    try:
        with uproot.open({path.absolute(): None}, handler=uproot.MultithreadedFileSource) as file:
            for tree in file.values(filter_classname="TTree"):
                if all(name in tree for name in _COLUMNS):
                    columns = [tree[name].array(library="np") for name in _COLUMNS]
                    return np.column_stack(columns).astype(float)
            found = ", ".join(file.keys(cycle=False)) or "nothing"
    except Exception as error:  # uproot raises many kinds for a damaged file
        raise UsageError(f"{path} is damaged or cut off. Copy it again.") from error
    raise UsageError(f"{path} has no tree with {', '.join(_COLUMNS)}. It holds {found}.")


def _named_columns(row: Row) -> list[int] | None:
    cells = [cell.lower() for cell in row.cells]
    found = [[i for i, cell in enumerate(cells) if re.search(name, cell)] for name in _NAMES]
    columns = [each[0] for each in found if each]
    return columns if len(set(columns)) == len(_NAMES) else None


def _seconds(path: Path, line: int, cell: str) -> str:
    """A date, as 2020_257:12:26:40 or in ISO 8601, as Unix seconds. A number stays."""
    if ":" not in cell:
        return cell
    try:
        if match := _DAY_OF_YEAR.fullmatch(cell):
            year, day, hours, minutes, seconds = (
                float(g.replace(",", ".")) for g in match.groups()
            )
            since = timedelta(day - 1, seconds, hours=hours, minutes=minutes)
            time = datetime(int(year), 1, 1) + since
        else:
            time = datetime.fromisoformat(cell.replace("/", "-"))
    except (ValueError, OverflowError):
        raise UsageError(
            f"line {line} of {path} has the time {cell!r}. Write it as 2020-09-13 12:26:40, as "
            "2020_257:12:26:40 or in Unix seconds."
        ) from None
    return repr(time.replace(tzinfo=time.tzinfo or UTC).timestamp())


def _from_text(path: Path) -> Float[np.ndarray, "row 4"]:
    rows = read_rows(path)
    named = next(((i, c) for i, row in enumerate(rows[:50]) if (c := _named_columns(row))), None)
    start, columns = (named[0] + 1, named[1]) if named else (0, [0, 1, 2, 3])
    # Titles, units, repeated headers and closing remarks have at most one cell with a digit.
    body = [row for row in rows[start:] if sum(bool(re.search(r"\d", c)) for c in row.cells) > 1]
    if not named:
        body = [row for row in body if row.cells[0][:1].isdigit()]
    table = np.empty((len(body), len(_COLUMNS)))
    for index, (line, cells) in enumerate(body):
        if len(cells) <= max(columns) or (not named and len(cells) != len(_COLUMNS)):
            raise UsageError(
                f"line {line} of {path} has {len(cells)} values. It needs {', '.join(_COLUMNS)}, "
                "and a header that names them if there are others."
            )
        time, *angles = (cells[column] for column in columns)
        table[index] = row_numbers(
            path, Row(line, [_seconds(path, line, time), *angles]), len(_COLUMNS)
        )
    return table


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
