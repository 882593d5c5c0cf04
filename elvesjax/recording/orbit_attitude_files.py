"""Files of the station's attitude: ROOT trees, and text tables of a time, yaw, pitch and roll."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError, UsageError
from elvesjax.recording.orbit_attitude import Attitude
from elvesjax.recording.timing import utc
from elvesjax.utils.compression import first_bytes, limited_pieces
from elvesjax.utils.files import PathLike
from elvesjax.utils.text_blocks import decoded, whole_lines
from elvesjax.utils.timed_table.cells import is_fill
from elvesjax.utils.timed_table.description import Description, described
from elvesjax.utils.timed_table.rows import Note, Rows, read_timed_rows
from elvesjax.utils.timed_table.schema import DEGREES, RADIANS, Guess, Quantity, Schema

ANGLES = ("yaw", "pitch", "roll")
BRANCHES = ("gps_unix", *ANGLES)

_GPS_AHEAD = 18.0  # s ahead of UTC, since 2017
_GPS = f"in GPS time, {_GPS_AHEAD:g} s ahead of UTC"
_LARGEST_TEXT, _MOST_ROWS = 2**26, 2**22  # bytes, and entries of a tree
_CURE = "an attitude file. Keep only the rows of the nights that you need."

Table = Float[np.ndarray, "row 4"]  # Unix seconds, yaw, pitch and roll


class AttitudeFile(NamedTuple):
    attitude: Attitude
    descriptions: tuple[Description, ...]
    notes: tuple[str, ...]


def _guess(columns: Sequence[Sequence[str]]) -> Guess:
    known = len(columns) == len(BRANCHES)
    return Guess("ISS_ATT_EULR_LVLH" if known else "", ("time", *ANGLES))


_OF = "(iss|station|att|attitude|euler|eulr|lvlh|actual|angle)*"
SCHEMA = Schema(
    {name: Quantity(_OF + name + _OF, (DEGREES, RADIANS)) for name in ANGLES},
    ANGLES,
    _guess,
    gps=True,
)


def read_attitude(path: PathLike) -> AttitudeFile:
    """The attitude in a ROOT tree or a text table, and how the file was understood."""
    path, notes = Path(path), list[str]()
    try:
        is_root = first_bytes(path, 4) == b"root"
        table, descriptions = _from_root(path) if is_root else _from_text(path, notes.append)
    except OSError as error:
        raise UsageError(f"cannot read the attitude {path}: {error.strerror or error}.") from error
    except ElvesError as error:
        raise UsageError(f"cannot use the attitude {path}: {error}") from error
    if not len(table) or utc(float(np.median(table[:, 0]))) is None:
        raise UsageError(f"{path} has no rows of {', '.join(BRANCHES)}, with Unix seconds.")
    if np.abs(table[:, 1:]).max() > 360:
        raise UsageError(
            f"{path} has angles beyond 360°. Without a header, its columns must be "
            f"{', '.join(BRANCHES)}."
        )
    times, first = np.unique(table[:, 0], return_index=True)
    said = tuple(f"{path}: {note}" for note in dict.fromkeys(notes))
    return AttitudeFile(Attitude(times, table[first, 1:]), tuple(descriptions), said)


def _from_root(path: Path) -> tuple[Table, list[Description]]:
    import uproot  # slow to import

    try:
        with uproot.open({path.absolute(): None}, handler=uproot.MultithreadedFileSource) as file:
            trees = file.values(filter_classname="TTree")
            tree = next((each for each in trees if all(name in each for name in BRANCHES)), None)
            if tree is None:
                found = ", ".join(file.keys(cycle=False)) or "nothing"
                raise ElvesError(f"it has no tree with {', '.join(BRANCHES)}. It holds {found}.")
            if tree.num_entries > _MOST_ROWS:
                raise ElvesError(f"it has over {_MOST_ROWS:,} rows, the limit for {_CURE}")
            table = np.column_stack([tree[name].array(library="np") for name in BRANCHES])
            unused = tuple(name for name in tree.keys() if name not in BRANCHES)  # noqa: SIM118
    except ElvesError:
        raise
    except Exception as error:  # uproot raises many kinds for a damaged file
        raise ElvesError("it is damaged or cut off. Copy it again.") from error
    table = table.astype(float)
    filled = is_fill(table[:, 1:].ravel()).reshape(-1, 3).any(axis=1)
    table = table[np.isfinite(table).all(axis=1) & (table[:, 0] != 0) & ~filled]
    meanings = {"gps_unix": f"time, as Unix seconds, {_GPS}"}
    meanings |= {name: f"{name}, in degrees" for name in ANGLES}
    return table - [_GPS_AHEAD, 0, 0, 0], [Description("a ROOT tree", meanings, unused)]


def _from_text(path: Path, note: Note) -> tuple[Table, list[Description]]:
    blocks = whole_lines(decoded(limited_pieces(path, _LARGEST_TEXT, _CURE)))
    tables, descriptions = [np.zeros((0, 4))], []
    for rows in read_timed_rows(blocks, SCHEMA, note):
        _check_units(rows)
        gps = _is_gps(rows)
        tables.append(
            np.column_stack([rows.time - gps * _GPS_AHEAD, *(rows.values[name] for name in ANGLES)])
        )
        description = described(rows, "a table in text", {"time": _GPS} if gps else {}, {})
        descriptions += [description] * (description not in descriptions)
    return np.concatenate(tables), descriptions


def _is_gps(rows: Rows) -> bool:
    """The station's files are in GPS time, so that holds unless the table says otherwise."""
    columns = rows.layout.columns
    label = " ".join(map(columns.label, ("date", "time", "hour"))).lower()
    stated = rows.times.zone is not None or "zone" in columns.at or "unix" in label
    return "gps" in label or not stated


def _check_units(rows: Rows) -> None:
    """Refuse a header that gives radians for one angle, and no unit for another."""
    columns = rows.layout.columns
    if RADIANS in columns.units.values():
        for name, unit in columns.units.items():
            if unit != RADIANS and not re.search("deg|°", columns.label(name), re.I):
                raise ElvesError(
                    f"its column {columns.label(name)!r} has no unit, and another angle is in "
                    f"radians. Name it '{name} (rad)' or '{name} (deg)', whichever it holds."
                )
