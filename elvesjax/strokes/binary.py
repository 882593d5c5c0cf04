"""Strokes in binary files: GOES GLM and ISS-LIS netCDF, and WWLLN's MATLAB files."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from elvesjax.errors import ElvesError
from elvesjax.strokes.strokes import Column, Strokes, make_strokes
from elvesjax.strokes.times import from_calendar, unix_seconds
from elvesjax.utils.leap_seconds import elapsed_to_unix

_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6}


def read_hdf5(path: Path) -> Strokes:
    with h5py.File(path, "r", locking="best-effort") as file:
        if "group_time_offset" in file:
            return _glm(file)
        if "lightning_group_TAI93_time" in file:
            time, north, east = (
                _unpacked(file[f"lightning_group_{name}"]) for name in ("TAI93_time", "lat", "lon")
            )
            return make_strokes("LIS", tai93_to_unix(time), north, east)
        if "orbit_summary_TAI93_start" in file:  # an orbit without lightning
            return make_strokes("LIS", [], [], [])
        if isinstance(file.get("data"), h5py.Dataset):
            return _wwlln(file["data"][...].T)
        raise ElvesError(
            "it is not a GLM level 2, LIS or WWLLN file. It holds "
            f"{', '.join(list(file)[:8]) or 'nothing'}."
        )


def read_matlab(path: Path) -> Strokes:
    from scipy.io import loadmat, whosmat

    data = loadmat(path, variable_names=["data"]).get("data")
    if data is None:
        names = ", ".join(name for name, *_ in whosmat(path))
        raise ElvesError(f"it lacks WWLLN's array `data`. It holds {names or 'nothing'}.")
    return _wwlln(data)


def _wwlln(data: np.ndarray) -> Strokes:
    if data.size == 0:
        return make_strokes("WWLLN", [], [], [])
    if data.ndim != 2 or data.shape[1] < 8 or data.dtype.kind != "f":
        raise ElvesError(
            f"its `data` has the shape {data.shape}. WWLLN's has a stroke to a row: six columns "
            "for the time, then the latitude and the longitude."
        )
    return make_strokes("WWLLN", from_calendar(*data.T[:6]), data[:, 6], data[:, 7])


def _attribute(variable: h5py.Dataset, name: str, default: Any = None) -> Any:
    value = np.ravel(variable.attrs.get(name, default))[0]
    return value.decode() if isinstance(value, bytes) else value


def _unpacked(variable: h5py.Dataset, unsigned: bool = False) -> Column:
    """A netCDF variable's values by the CF conventions, with NaN for its fill value."""
    raw = np.ravel(variable[...])
    missing = raw == _attribute(variable, "_FillValue", np.nan)
    if raw.dtype.kind == "i" and (unsigned or _attribute(variable, "_Unsigned") == "true"):
        raw = raw.astype(f"u{raw.itemsize}")
    values = raw.astype(float) * float(_attribute(variable, "scale_factor", 1))
    return np.where(missing, np.nan, values + float(_attribute(variable, "add_offset", 0)))


def _glm(file: h5py.File) -> Strokes:
    offsets = file["group_time_offset"]
    units = str(_attribute(offsets, "units"))
    parts = re.fullmatch(r"(\w+) since (.+)", units.strip())
    if not parts or parts[1] not in _UNITS:
        raise ElvesError(f"its `group_time_offset` has the unknown units {units!r}.")
    # Offsets that start at −5 s are unsigned, though the files of late 2018 do not say so.
    elapsed = _unpacked(offsets, unsigned=_attribute(offsets, "add_offset", 0) < 0)
    time = unix_seconds(pd.Series([parts[2]]))[0] + elapsed * _UNITS[parts[1]]
    return make_strokes("GLM", time, _unpacked(file["group_lat"]), _unpacked(file["group_lon"]))


def tai93_to_unix(seconds: Column) -> Column:
    """TAI93 counts every second since 1993 began, and Unix time leaves the leap seconds out."""
    return elapsed_to_unix(seconds, "1993-01-01")
