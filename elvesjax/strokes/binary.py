"""Strokes in binary files: GOES GLM and ISS-LIS netCDF, and WWLLN's MATLAB files."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from elvesjax.errors import ElvesError
from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.strokes.nadir import on_ground
from elvesjax.strokes.part import Part
from elvesjax.strokes.strokes import Column, make_strokes
from elvesjax.utils.leap_seconds import elapsed_to_unix
from elvesjax.utils.timed_table.dates import from_calendar, unix_seconds
from elvesjax.utils.timed_table.description import Description

HDF5_MARKS = ("group_time_offset", "lightning_group_TAI93_time", "orbit_summary_TAI93_start")

_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6}
_GLM_CORRECTED = 1539648000.0  # 2018-10-16, in Unix seconds


def read_hdf5(path: Path) -> Part:
    with h5py.File(path, "r", locking="best-effort") as file:
        if "group_time_offset" in file:
            return _glm(file)
        if any(mark in file for mark in HDF5_MARKS):
            return _lis(file)
        if isinstance(file.get("data"), h5py.Dataset):
            return _wwlln(file["data"][...].T)
        raise ElvesError(
            "it is not a GLM level 2, LIS or WWLLN file. It holds "
            f"{', '.join(list(file)[:8]) or 'nothing'}."
        )


def read_matlab(path: Path) -> Part:
    from scipy.io import loadmat, whosmat

    data = loadmat(path, variable_names=["data"]).get("data")
    if data is None:
        names = ", ".join(name for name, *_ in whosmat(path))
        raise ElvesError(f"it lacks WWLLN's array `data`. It holds {names or 'nothing'}.")
    return _wwlln(data)


def _wwlln(data: np.ndarray) -> Part:
    if data.size == 0:
        data = np.zeros((0, 8))
    if data.ndim != 2 or data.shape[1] < 8 or data.dtype.kind != "f":
        raise ElvesError(
            f"its `data` has the shape {data.shape}. WWLLN's has a stroke to a row: six columns "
            "for the time, then the latitude and the longitude."
        )
    columns = {"columns 1 to 6": "year, month, day, hour, minute and second, in UTC"}
    columns |= {"column 7": "latitude, in degrees", "column 8": "longitude, in degrees"}
    unused = tuple(f"column {number + 1}" for number in range(8, data.shape[1]))
    strokes = make_strokes("WWLLN", from_calendar(*data.T[:6]), data[:, 6], data[:, 7])
    return Part(strokes, Description("WWLLN's MATLAB array `data`", columns, unused))


def _attribute(variable: h5py.HLObject, name: str, default: Any = None) -> Any:
    value = np.ravel(variable.attrs.get(name, default))[0]
    return value.decode() if isinstance(value, bytes) else value


def _unpacked(variable: h5py.Dataset, unsigned: bool | None = None) -> Column:
    """A netCDF variable's values by the CF conventions, with NaN for its fill value."""
    raw = np.ravel(variable[...])
    missing = raw == _attribute(variable, "_FillValue", np.nan)
    if unsigned is None:
        unsigned = raw.dtype.kind == "u" or _attribute(variable, "_Unsigned") == "true"
    if raw.dtype.kind in "iu":
        raw = raw.astype(f"{'u' if unsigned else 'i'}{raw.itemsize}")
    values = raw.astype(float) * float(_attribute(variable, "scale_factor", 1))
    return np.where(missing, np.nan, values + float(_attribute(variable, "add_offset", 0)))


def _glm(file: h5py.File) -> Part:
    offsets = file["group_time_offset"]
    units = str(_attribute(offsets, "units"))
    parts = re.fullmatch(r"(\w+) since (.+)", units.strip())
    if not parts or parts[1] not in _UNITS:
        raise ElvesError(f"its `group_time_offset` has the unknown units {units!r}.")
    # Offsets that start at −5 s are unsigned and those that start at 0 are signed, whatever the
    # files of late 2018 say. Read as unsigned, a negative one would be 131 s late.
    elapsed = _unpacked(offsets, unsigned=_attribute(offsets, "add_offset", 0) < 0)
    time = unix_seconds(pd.Series([parts[2]]))[0] + elapsed * _UNITS[parts[1]]
    latitude, longitude = _unpacked(file["group_lat"]), _unpacked(file["group_lon"])
    meaning = f"time, in {units}"
    # Files gained this variable on 2018-10-15, when their times were first corrected. A later
    # file that a user has cut down may lack it too.
    if "group_frame_time_offset" not in file and not (time >= _GLM_CORRECTED).any():
        time = time - _light_time(file, latitude, longitude)
        meaning += ", less the light's travel time to the satellite"
    ends = [str(_attribute(file, f"time_coverage_{end}")) for end in ("start", "end")]
    return Part(
        make_strokes("GLM", time, latitude, longitude),
        _by_group("GOES GLM level 2", file, "group_", "time_offset", meaning),
        _period(unix_seconds(pd.Series(ends))),
    )


def _light_time(file: h5py.File, latitude: Column, longitude: Column) -> Column:
    """Seconds from each place to the satellite, which are 0.12 or a little more."""
    names = [f"nominal_satellite_{name}" for name in ("subpoint_lat", "subpoint_lon", "height")]
    if missing := [name for name in names if name not in file]:
        raise ElvesError(
            f"its times include the light's travel to the satellite, and it lacks `{missing[0]}`, "
            "which is needed to take that off. Use the original file."
        )
    satellite = on_ground(*(float(_unpacked(file[name])[0]) for name in names))
    return np.linalg.norm(on_ground(latitude, longitude) - satellite, axis=-1) / (1e6 * LIGHT_SPEED)


def _lis(file: h5py.File) -> Part:
    def values(name: str) -> Column:
        return _unpacked(file[name]) if name in file else np.zeros(0)  # an orbit without lightning

    time, north, east = (values(f"lightning_group_{name}") for name in ("TAI93_time", "lat", "lon"))
    ends = np.concatenate([values(f"orbit_summary_TAI93_{end}") for end in ("start", "end")])
    meaning = "time, in seconds since 1993, less the leap seconds"
    return Part(
        make_strokes("LIS", tai93_to_unix(time), north, east),
        _by_group("ISS-LIS", file, "lightning_group_", "TAI93_time", meaning),
        _period(tai93_to_unix(ends)),
    )


def _by_group(layout: str, file: h5py.File, prefix: str, time: str, meaning: str) -> Description:
    meanings = {time: meaning, "lat": "latitude, in degrees", "lon": "longitude, in degrees"}
    columns = {prefix + name: each for name, each in meanings.items()}
    unused = tuple(name for name in file if name.startswith(prefix) and name not in columns)
    return Description(f"{layout}, by group", columns, unused)


def _period(ends: Column) -> tuple[float, float] | None:
    return (float(ends[0]), float(ends[1])) if np.isfinite(ends).sum() == 2 else None


def tai93_to_unix(seconds: Column) -> Column:
    """TAI93 counts every second since 1993 began, and Unix time leaves the leap seconds out."""
    return elapsed_to_unix(seconds, "1993-01-01")
