"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from elvesjax.errors import ElvesError
from elvesjax.recording.contents import (
    Contents,
    StoredFrames,
    axes_of,
    check_size,
    choose_arrays,
    loaded_if_small,
)
from elvesjax.utils.seals import SEAL_LENGTH, is_sealed


class _Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    column_major: bool


def _header(stream: IO[bytes]) -> _Header:
    npy = np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    read = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
    shape, column_major, dtype = read(stream)
    return _Header(shape, dtype, column_major)


def read_npy(path: Path) -> Contents:
    with path.open("rb") as stream:
        header = _header(stream)
        check_size(path, header, at_once=False)
        expected = stream.tell() + math.prod(header.shape) * header.dtype.itemsize
    extra = path.stat().st_size - expected
    if extra and not (extra == SEAL_LENGTH and is_sealed(path)):  # as our flat fields are
        raise ElvesError(
            f"{path} is damaged or cut off: its header calls for {expected:,} bytes, and it has "
            f"{path.stat().st_size:,}. Copy it again."
        )
    frames = StoredFrames(path, partial(_load, path.absolute()), header.shape or (1,), header.dtype)
    axes = axes_of("", column_major=header.column_major)
    return Contents("a .npy file", loaded_if_small(frames), axes=axes)


def _load(path: Path, start: int, stop: int) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[start:stop], order="C")


def read_npz(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        members = {name[:-4]: name for name in archive.namelist() if name.endswith(".npy")}
        if not members:
            raise ElvesError(
                f"{path} is a zip archive of {', '.join(archive.namelist())[:200] or 'nothing'}, "
                "with no NumPy arrays. Unpack it, or export a spreadsheet as CSV."
            )
        headers = {name: _header(archive.open(member)) for name, member in members.items()}
        signal, times = choose_arrays(path, headers)

        def load(name: str) -> np.ndarray:
            if not (name == times and headers[name].dtype.kind in "mM"):  # NumPy's dates
                check_size(path, headers[name], at_once=True)
            with archive.open(members[name]) as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
                if stream.read(1):  # reading to the end also checks the checksum
                    raise ValueError(f"{name} is longer than its header says")
            return array

        axes = axes_of(signal, column_major=headers[signal].column_major)
        clock = load(times) if times else None
        return Contents(f"{signal} of a .npz file", load(signal), clock, axes)
