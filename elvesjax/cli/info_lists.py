"""`elvesjax info` for stroke lists, orbital elements and attitude files."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from elvesjax.errors import ElvesError
from elvesjax.recording import orbit_attitude_files
from elvesjax.recording.formats import file_format
from elvesjax.recording.orbit_element_files import OMM_FIELDS, is_elements, read_elements
from elvesjax.recording.orbit_elements import DAY, track_sd_at
from elvesjax.recording.timing import utc
from elvesjax.strokes import columns
from elvesjax.strokes.binary import HDF5_MARKS
from elvesjax.strokes.json_lists import is_json
from elvesjax.strokes.read import read_lists
from elvesjax.strokes.text import is_blitzortung
from elvesjax.utils.text_blocks import first_text
from elvesjax.utils.timed_table.dates import DATE, FIRST, STAMP
from elvesjax.utils.timed_table.description import Description
from elvesjax.utils.timed_table.layout import header_labels, sample_rows

Facts = dict[str, Any]

_WIDEST_LIST = 100  # columns; a table of a camera's channels is wider
_SHOWN_SATELLITES = 10


def kind_of_list(path: Path) -> str | None:
    """`strokes`, `orbit` or `attitude`, or None for a file that looks like none of them."""
    form = file_format(path)
    # What cannot be opened here is left to the reader of recordings, which says why.
    with suppress(Exception):
        if form == "text":
            return _kind_of_text(first_text(path))
        if form == "root":
            import uproot  # slow to import

            with uproot.open({path: None}, handler=uproot.MultithreadedFileSource) as file:
                trees = file.values(filter_classname="TTree")
                return "attitude" if any("yaw" in tree for tree in trees) else None
        if form == "hdf5":
            with h5py.File(path, "r", locking="best-effort") as file:
                marked = any(mark in file for mark in HDF5_MARKS)
                return "strokes" if marked or _is_wwlln(file["data"].shape[::-1]) else None
        if form == "matlab":
            from scipy.io import whosmat

            shapes = {name: shape for name, shape, _ in whosmat(path)}
            return "strokes" if _is_wwlln(shapes["data"]) else None
    return None


def _is_wwlln(shape: Sequence[int]) -> bool:
    return len(shape) == 2 and shape[1] in (10, 13)


def _kind_of_text(text: str) -> str | None:
    if is_elements(text):
        return "orbit"
    if is_json(text) or is_blitzortung(text):
        return "strokes"
    lines = text.split("\n")[:200]
    rows = list(sample_rows(lines)[1].values())
    if any(len(row) > _WIDEST_LIST for row in rows):
        return None
    dated = 2 * sum(map(_is_dated, rows)) > len(rows)
    for kind, schema in (("attitude", orbit_attitude_files.SCHEMA), ("strokes", columns.SCHEMA)):
        headers = [line for line in lines if header_labels(line, schema)]
        if headers and (dated or not rows or not headers[-1].startswith("#")):
            return kind
    if not dated:
        return None
    angles = [cell for cell in rows[0] if cell and not (DATE.fullmatch(cell) or ":" in cell)]
    timed_apart = len(angles) < len([cell for cell in rows[0] if cell])
    return "attitude" if len(angles) + timed_apart == 4 and "kA" not in text else "strokes"


def _is_dated(row: Sequence[str]) -> bool:
    """Whether a row has a date, a Unix time, or a year and a month."""
    if re.search(r"(^| )(199\d|20\d\d) (0?[1-9]|1[0-2]) ", " ".join(row[:5])):
        return True
    counts = (int(found[0]) for cell in row if (found := re.match(r"\d{9,19}", cell)))
    return (
        any(STAMP.fullmatch(c) or DATE.fullmatch(c) for c in row) or max(counts, default=0) > FIRST
    )


def describe_list(path: Path, kind: str) -> Facts:
    """What the file holds, each column's meaning and unit, and the columns that were left out."""
    try:
        return {"strokes": _strokes, "orbit": _orbit, "attitude": _attitude}[kind](path)
    except ElvesError as error:  # not a wrong call here, so the other files are still described
        raise ElvesError(str(error)) from error


def _understood(descriptions: Sequence[Description], notes: Sequence[str]) -> Facts:
    """A joined file has several descriptions, whose columns are then numbered by table."""
    meanings = {
        label if number == 1 else f"{label} (table {number})": meaning
        for number, each in enumerate(descriptions, 1)
        for label, meaning in each.columns.items()
    }
    return {
        "layout": "; ".join(dict.fromkeys(each.layout for each in descriptions)) or None,
        "columns": meanings,
        "left_out": list(dict.fromkeys(name for each in descriptions for name in each.left_out)),
        "warnings": list(notes),
    }


def _extent(values: np.ndarray, unit: str) -> str | None:
    known = values[np.isfinite(values)]
    if not known.size:
        return None
    ends = dict.fromkeys(f"{end:.6g}" for end in (known.min(), known.max()))
    return f"{' to '.join(ends)} {unit}"


def _strokes(path: Path) -> Facts:
    reading = read_lists(path)
    strokes = reading.strokes
    facts: Facts = {"strokes": len(strokes.time)}
    if len(strokes.time):
        types = np.count_nonzero(strokes.to_ground == 1), np.count_nonzero(strokes.to_ground == 0)
        facts |= {
            "first": utc(strokes.time[0]),
            "last": utc(strokes.time[-1]),
            "latitude": _extent(strokes.latitude, "degrees north"),
            "longitude": _extent(strokes.longitude, "degrees east"),
            "peak_current": _extent(strokes.peak_current, "kA"),
            "types": "{} to the ground, {} in cloud".format(*types) if any(types) else None,
            "place_sd": _extent(strokes.major_sd, "km"),
            "time_sd": f"{np.median(strokes.time_sd):.2g} s",
        }
    return facts | _understood(reading.descriptions, reading.notes)


def _orbit(path: Path) -> Facts:
    file = read_elements(path)
    counts = Counter(each.satellite for each in file.sets)
    epochs = np.sort([each.epoch for each in file.sets])
    facts: Facts = {"sets": len(file.sets)}
    facts["satellites"] = ", ".join(list(counts)[:_SHOWN_SATELLITES])
    facts["satellites"] += f", and others: {len(counts)} in all" * (len(counts) > _SHOWN_SATELLITES)
    facts |= {"first": utc(epochs[0]), "last": utc(epochs[-1])}
    if len(counts) == 1 and len(epochs) > 1:
        gap = np.diff(epochs).max() / DAY
        sd = track_sd_at(gap / 2)
        facts["longest_gap"] = f"{gap:.2f} days, in which age alone gives a σ of up to {sd:.1f} km"
    unused = tuple(keyword for keyword in file.keywords if keyword not in OMM_FIELDS)
    notes = [f"a set was left out: {each.reason}" for each in file.unreadable[:_SHOWN_SATELLITES]]
    return facts | _understood([Description(file.layout, OMM_FIELDS, unused)], notes)


def _attitude(path: Path) -> Facts:
    (times, angles), descriptions, notes = orbit_attitude_files.read_attitude(path)
    facts: Facts = {"rows": len(times), "first": utc(times[0]), "last": utc(times[-1])}
    for name, values in zip(orbit_attitude_files.ANGLES, angles.T, strict=True):
        facts[name] = _extent(values, "degrees")
    return facts | _understood(descriptions, notes)
