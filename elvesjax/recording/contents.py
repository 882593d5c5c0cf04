"""What a reader finds in a file, and the limits that every reader keeps to."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int

from elvesjax.errors import ElvesError
from elvesjax.instrument.camera import Camera
from elvesjax.recording.recording import Frames

SIGNAL_NAMES = ("pdm_2d_rot_global", "data0")
TIME_NAMES = ("unixtime_dbl_global", "UT0", "unixtime_global")

BLOCKS = "blocks"  # a table in which each frame is a run of rows
# With frames last, the collaboration's arrays have all axes reversed, as MATLAB and Fortran do.
REVERSIBLE_AXES = ("frame,x,y", "frame,channel", "y,x,frame", "channel,frame", BLOCKS)
USUAL_AXES = (*REVERSIBLE_AXES, "x,y,frame")
AXES = (*USUAL_AXES, "frame,y,x")

MOST_FRAMES = 2_000_000
MOST_PIXELS = 512**2
MOST_BYTES_AT_ONCE = 2**31
_LOADED_WHOLE = 2**25  # bytes


@dataclass(frozen=True, eq=False)
class Contents:
    """`values` are as stored, in one of the orders in `axes`, of which the first is the likeliest.

    `times` are one a frame or one a packet, in any unit.
    """

    layout: str  # in words, such as "pdm_2d_rot_global of an HDF5 file"
    values: Frames
    times: Float[np.ndarray, " time"] | None = None
    axes: tuple[str, ...] = USUAL_AXES
    positions: Float[np.ndarray, "frame 3"] | None = None
    camera: Camera | None = None
    kind: str | None = None
    truth: Mapping[str, Any] = field(default_factory=dict)
    decisions: tuple[str, ...] = ()
    full_scale: float | None = None  # of the converter, where the format fixes it
    frame_length: float | None = None  # µs, where the format states it
    droops: bool = True  # False where the format has undone the droop of an AC coupling
    second_telescope: Frames | None = None  # the values of one more that saw the same event
    # As in `Recording`.
    ground_tracks: Float[np.ndarray, "frame 2"] | None = None
    ideal: bool = False
    flat_fielded: bool | None = None
    orbit_known: bool = False
    clock_sd: float | None = None


class Described(Protocol):
    """An array, or the description of one that has not been read."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


@contextmanager
def as_damage(path: object) -> Iterator[None]:
    """Blame the file for whatever a parsing library raises, which can be of any type."""
    try:
        yield
    except ElvesError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise ElvesError(f"{path} is damaged or cut off ({detail}). Copy it again.") from error


def listing(arrays: Mapping[str, Described]) -> str:
    """The arrays in a file, for an error message."""
    names = [f"{name!r} {array.shape}" for name, array in arrays.items()]
    return ", ".join([*names[:12], "…"] if len(names) > 12 else names) or "no arrays"


def check_size(path: object, array: Described, *, at_once: bool) -> None:
    """Refuse what is not numbers, or too large, before any of it is read."""
    if array.dtype.kind not in "biuf":
        raise ElvesError(f"{path} holds values of type {array.dtype}, where numbers should be.")
    frames, pixels = (*array.shape, 1)[0], math.prod(array.shape[1:])
    frames_last = pixels > MOST_PIXELS >= math.prod(array.shape[:-1])
    if frames_last:
        frames, pixels = array.shape[-1], math.prod(array.shape[:-1])
    if frames > MOST_FRAMES or pixels > MOST_PIXELS:
        raise ElvesError(
            f"{path} holds an array of shape {array.shape}. The limits are {MOST_FRAMES:,} frames "
            f"and {MOST_PIXELS:,} pixels. Split the file."
        )
    if (at_once or frames_last) and frames * pixels * array.dtype.itemsize > MOST_BYTES_AT_ONCE:
        raise ElvesError(
            f"{path} unpacks to over {MOST_BYTES_AT_ONCE // 2**30} GiB, the limit for what "
            "must be loaded whole. Save it as HDF5, as [frame, x, y]."
        )


def axes_of(signal: str, *, column_major: bool = False) -> tuple[str, ...]:
    """The orders in which an array of this name may be stored."""
    known = column_major or signal.rpartition("/")[2] in SIGNAL_NAMES
    return REVERSIBLE_AXES if known else USUAL_AXES


def choose_arrays(path: object, arrays: Mapping[str, Described]) -> tuple[str, str | None]:
    """The names of the signal and of its times: the usual ones, or else the only candidate."""

    def named(names: tuple[str, ...]) -> list[str]:
        matches = ([key for key in arrays if key.rpartition("/")[2] == name] for name in names)
        return next(filter(None, matches), [])

    signals = named(SIGNAL_NAMES) or [key for key in arrays if len(arrays[key].shape) >= 3]
    if len(arrays) == 1:
        signals = list(arrays)
    if len(signals) != 1:
        raise ElvesError(
            f"{path} should hold one signal, named {' or '.join(SIGNAL_NAMES)}, but holds "
            f"{listing(arrays)}."
        )
    times = named(TIME_NAMES) or named(("times", "time"))
    if times and math.prod(arrays[times[0]].shape) > MOST_FRAMES:
        raise ElvesError(f"{path} holds over {MOST_FRAMES:,} times, the limit. Split the file.")
    return signals[0], times[0] if times else None


class StoredFrames:
    """Frames that stay in their file until they are sliced, so that memory stays flat.

    `load(start, stop)` reads some. A file is unpacked in pieces that begin at `edges`, so whole
    pieces are read, and the latest are kept.
    """

    def __init__(
        self,
        path: object,
        load: Callable[[int, int], np.ndarray],
        shape: tuple[int, ...],
        dtype: np.dtype,
        edges: Int[np.ndarray, " piece"] | None = None,
    ) -> None:
        self.shape, self.dtype = shape, dtype.newbyteorder("=")
        self._path, self._load, self._edges = path, load, edges
        self._kept = (0, np.empty((0, *shape[1:]), self.dtype))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        along, *rest = index if isinstance(index, tuple) else (index,)
        if isinstance(along, int | np.integer):
            frame = range(len(self))[along]
            return self._frames(frame, frame + 1)[0, *rest]
        if not isinstance(along, slice) or (along.step or 1) < 0:
            return self._frames(0, len(self))[index]
        start, stop, step = along.indices(len(self))
        return self._frames(start, max(start, stop))[::step, *rest]

    def reshape(self, shape: tuple[int, ...]) -> "StoredFrames":
        return StoredFrames(self._path, self._load, shape, self.dtype, self._edges)

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "StoredFrames":
        """The same frames, passed through `change` as they are read."""
        load = partial(_changed, self.reshape(self.shape), change)
        return StoredFrames(self._path, load, self.shape, self.dtype)

    def _frames(self, start: int, stop: int) -> np.ndarray:
        first, kept = self._kept
        if start < stop and not first <= start < stop <= first + len(kept):
            first, last = start, stop
            if self._edges is not None:
                first = int(self._edges[self._edges <= start].max(initial=0))
                last = int(self._edges[self._edges >= stop].min(initial=len(self)))
            kept = kept[:0].copy()  # so that two pieces are never in memory at once
            self._kept = 0, kept
            with as_damage(self._path):
                kept = np.asarray(self._load(first, last), self.dtype)
                kept = kept.reshape(last - first, *self.shape[1:])
            self._kept = first, kept
        return kept[start - first : stop - first].copy()


def _changed(
    frames: StoredFrames, change: Callable[[np.ndarray], np.ndarray], start: int, stop: int
) -> np.ndarray:
    return change(frames[start:stop])


def loaded_if_small(frames: StoredFrames) -> Frames:
    """A plain array where that costs little, so that a short file need not outlive its reading."""
    small = math.prod(frames.shape) * frames.dtype.itemsize <= _LOADED_WHOLE
    return frames[:] if small else frames
