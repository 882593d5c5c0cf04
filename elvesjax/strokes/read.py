"""Read any network's list, whose format is told from its content."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from elvesjax.errors import ElvesError
from elvesjax.strokes.binary import read_hdf5, read_matlab
from elvesjax.strokes.strokes import Strokes, merged
from elvesjax.strokes.text import read_text
from elvesjax.strokes.times import FIRST, LAST
from elvesjax.utils.files import PathLike
from elvesjax.utils.progress import progress

Files = PathLike | Iterable[PathLike]

_BLOCK = 2**23  # characters
_LONGEST_LINE = 10_000
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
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
    span: tuple[float, float] | None = None  # the first and the last time
    notes: tuple[str, ...] = ()


def read_strokes(files: Files) -> Strokes:
    """The strokes of one or more lists, or of folders of them, in order of time and each once.

    A list is from WWLLN, GLD360, ENTLN, GLM or LIS, in UALF, or any table with a time, a latitude
    and a longitude.
    """
    return read_lists(files).strokes


def list_files(files: Files) -> list[Path]:
    """The files as they were named, and those in and below each folder."""
    paths = []
    for path in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        inside = (each for each in sorted(path.rglob("*")) if each.is_file())
        seen = [each for each in inside if "/." not in f"/{each.relative_to(path).as_posix()}"]
        paths += seen or [path]
    return paths


def read_lists(
    files: Files,
    elves: Sequence[float] = (),
    wanted: Callable[[Strokes], Bool[np.ndarray, " stroke"]] | None = None,
) -> Reading:
    """Keep only the `wanted` strokes. The times of `elves` can settle an ambiguous date."""
    parts, ends, notes = [], [], []
    with progress(label="reading strokes", unit=" strokes") as bar:
        for path in list_files(files):
            own: list[str] = []
            unplaced = 0
            try:
                for part in _parts(path, elves, own.append):
                    placed = _checked(part)
                    unplaced += len(part.time) - len(placed.time)
                    ends += [placed.time.min(), placed.time.max()] if placed.time.size else []
                    parts.append(placed if wanted is None else placed.take(wanted(placed)))
                    bar.update(len(part.time))
            except ElvesError as error:
                raise ElvesError(f"cannot use the stroke list {path}: {error}") from error
            except (OSError, EOFError, KeyError, ValueError, zlib.error, lzma.LZMAError) as error:
                reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
                raise ElvesError(f"cannot read the stroke list {path}: {reason}.") from error
            own += (
                [f"{unplaced} strokes have no place or time, and were left out."]
                if unplaced
                else []
            )
            notes += [f"{path}: {note}" for note in own]
    return Reading(merged(parts), (min(ends), max(ends)) if ends else None, tuple(notes))


def _checked(strokes: Strokes) -> Strokes:
    strokes = strokes.take(np.isfinite(strokes.time + strokes.latitude + strokes.longitude))
    if (wrong := abs(strokes.latitude) > 90).any():
        raise ElvesError(
            f"it has a latitude of {strokes.latitude[wrong][0]:g}. Are the latitude and the "
            "longitude swapped? A first line can name the columns, such as time,longitude,latitude."
        )
    if (wrong := abs(strokes.longitude) > 180).any():
        raise ElvesError("it has a longitude outside −180 to 360. Give degrees.")
    if ((strokes.time < FIRST) | (strokes.time > LAST)).any():
        raise ElvesError("it has a date before 1990 or after 2100. Check its times.")
    return strokes


def _parts(path: Path, elves: Sequence[float], note: Callable[[str], None]) -> Iterator[Strokes]:
    with path.open("rb") as stream:
        start = stream.read(8)
    unpack = next((each for mark, each in _UNPACKERS.items() if start.startswith(mark)), open)
    with unpack(path, "rb") as stream:
        head = stream.read(1024)
        stream.seek(0)
        for marks, refusal in _REFUSALS.items():
            if head.startswith(marks):
                raise ElvesError(refusal)
        hdf5 = any(head.startswith(b"\x89HDF\r\n", offset) for offset in (0, 512))
        if not (hdf5 or head.startswith(b"MATLAB")):
            yield from read_text(_blocks(stream, head), elves, note)
        elif unpack is not open:
            raise ElvesError("it is compressed. Unpack it first.")
        else:
            yield read_hdf5(path) if hdf5 else read_matlab(path)


def _blocks(stream: Any, head: bytes) -> Iterator[str]:
    """Text in pieces that end with whole lines."""
    encoding = "utf-8-sig"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-32" if head.startswith(codecs.BOM_UTF32_LE) else "utf-16"
    elif head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = io.TextIOWrapper(stream, encoding, errors="elvesjax-latin-1")
    while block := text.read(_BLOCK):
        rest = text.readline(_LONGEST_LINE)
        if "\0" in block or len(rest) == _LONGEST_LINE:
            raise ElvesError("it is not text, netCDF or MATLAB, or it is damaged.")
        block += rest
        if not block.isascii():
            block = block.replace("−", "-").replace("\xa0", " ").replace("\u202f", " ")
        yield block.replace("\ufeff", "").rstrip("\x1a")


def _as_latin_1(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("latin-1"), error.end


# The legacy code pages agree on the degree sign and the no-break space, which are all that matter.
codecs.register_error("elvesjax-latin-1", _as_latin_1)
