"""Read any network's list, whose format is told from its content."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from elvesjax.errors import ElvesError
from elvesjax.strokes.binary import read_hdf5, read_matlab
from elvesjax.strokes.coverage import Period, periods_of, thinned
from elvesjax.strokes.part import Part
from elvesjax.strokes.strokes import Strokes, merged
from elvesjax.strokes.text import read_text
from elvesjax.utils.compression import is_packed, pieces, unpacked_copy
from elvesjax.utils.files import PathLike
from elvesjax.utils.progress import progress
from elvesjax.utils.text_blocks import decoded
from elvesjax.utils.timed_table.dates import FIRST, LAST
from elvesjax.utils.timed_table.description import Description
from elvesjax.utils.timed_table.rows import Note

Files = PathLike | Iterable[PathLike]
Wanted = Callable[[Strokes], Bool[np.ndarray, " stroke"]]

_LARGEST_PACKED_BINARY = 2**30  # bytes, once unpacked
_REFUSALS = {
    (
        b"PK\3\4",
        b"\xd0\xcf\x11\xe0",
    ): "it is a workbook or a zip archive. Save or unpack it as CSV.",
    (b"CDF\1", b"CDF\2", b"\x0e\3\x13\1"): "it is netCDF 3 or HDF4. Fetch the netCDF 4 product.",
    (b"version https://git-lfs",): "it is a Git LFS pointer, not the data. Run `git lfs pull`.",
}


class Reading(NamedTuple):
    """The strokes that were kept, and what is known of all of them."""

    strokes: Strokes
    periods: tuple[Period, ...] = ()  # that the lists cover
    notes: tuple[str, ...] = ()  # warnings, each after the name of its file
    descriptions: tuple[Description, ...] = ()  # of each layout, as it was met


def read_strokes(files: Files) -> Strokes:
    """Read lightning networks' lists, whose formats are told from their content.

    `files` are one or more lists, or folders of them: from WWLLN, Vaisala, ENTLN, Blitzortung, GLM
    or LIS, or any table with a time, a latitude and a longitude.

    The result has an array for each property, with the strokes in order of time and each once.
    A line that was left out, or a doubt about a list, gives a Python warning.
    """
    reading = read_lists(files)
    for note in reading.notes:
        warnings.warn(note, stacklevel=2)
    return reading.strokes


def list_files(files: Files) -> list[Path]:
    """The files as they were named, and those in and below each folder."""
    paths = []
    for path in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        inside = (each for each in sorted(path.rglob("*")) if each.is_file())
        seen = [each for each in inside if "/." not in f"/{each.relative_to(path).as_posix()}"]
        paths += seen or [path]
    return paths


def read_lists(files: Files, elves: Sequence[float] = (), wanted: Wanted | None = None) -> Reading:
    """Keep only the `wanted` strokes. The times of `elves` can settle an ambiguous date."""
    kept, periods, notes = list[Strokes](), list[Period](), list[str]()
    descriptions: list[Description] = []
    with progress(label="reading strokes", unit=" strokes") as bar:
        for path in list_files(files):
            own, times, unplaced = list[str](), [np.zeros(0)], 0
            for part in _parts(path, elves, own.append):
                placed = part.strokes.take(np.isfinite(sum(part.strokes[:3])))
                unplaced += len(part.strokes.time) - len(placed.time)
                if part.period:
                    periods.append(part.period)
                else:
                    times.append(thinned(placed.time))
                if part.description not in descriptions[-1:]:
                    descriptions.append(part.description)
                kept.append(placed if wanted is None else placed.take(wanted(placed)))
                bar.update(len(placed.time))
            if unplaced:
                own.append(f"{unplaced} strokes have no place or time, and were left out.")
            periods += periods_of(thinned(np.concatenate(times)))
            notes += [f"{path}: {note}" for note in dict.fromkeys(own)]
    return Reading(merged(kept), tuple(periods), tuple(notes), tuple(descriptions))


def _parts(path: Path, elves: Sequence[float], note: Note) -> Iterator[Part]:
    try:
        yield from map(_checked, _unchecked_parts(path, elves, note))
    except ElvesError as error:
        raise ElvesError(f"cannot use the stroke list {path}: {error}") from error
    except (OSError, EOFError, KeyError, ValueError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise ElvesError(f"cannot read the stroke list {path}: {reason}.") from error


def _checked(part: Part) -> Part:
    strokes = part.strokes
    if (abs(strokes.latitude) > 90).any():
        raise ElvesError("it has a latitude beyond 90°. Are the latitude and longitude swapped?")
    if (abs(strokes.longitude) > 180).any():
        raise ElvesError("it has a longitude outside −180 to 360. Give degrees.")
    if ((strokes.time < FIRST) | (strokes.time > LAST)).any():
        raise ElvesError("it has a date before 1990 or after 2100. Check its times.")
    return part


def _unchecked_parts(path: Path, elves: Sequence[float], note: Note) -> Iterator[Part]:
    content = pieces(path)
    head = next(content, b"")
    for marks, refusal in _REFUSALS.items():
        if head.startswith(marks):
            raise ElvesError(refusal)
    hdf5 = any(head.startswith(b"\x89HDF\r\n", offset) for offset in (0, 512))
    read_binary = read_hdf5 if hdf5 else read_matlab
    if not (hdf5 or head.startswith(b"MATLAB")):
        yield from read_text(decoded(chain([head], content)), elves, note)
    elif is_packed(path):
        with unpacked_copy(path, _LARGEST_PACKED_BINARY) as copy:
            yield read_binary(copy)
    else:
        yield read_binary(path)
