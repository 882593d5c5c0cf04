"""Mini-EUSO's ROOT files, at level 0 and level 1, and the way to other ROOT layouts."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError, NoElveError
from elvesjax.instrument.counting import undo_pile_up
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.recording.auger import is_auger_event, read_auger_event
from elvesjax.recording.contents import Contents
from elvesjax.recording.orbit import LONGEST_CARRY, Positions, Tracks, carried, plausible_positions
from elvesjax.recording.recording import WARNING, Frames
from elvesjax.recording.root_trees import TABLE_CLASSES, column, frames_of, leaves, open_root

_TREE, _SIGNAL, _UNCORRECTED = "tevent", "photon_count_data", "photon_count_data_orig"
_SLOW_TREES = {"tevent_1st_integral": "320 µs", "tevent_2nd_integral": "40.96 ms"}
_LEVEL_1_NAME = re.compile(r"_l1_v\d+|_l1\.root$")
_LEVEL_1_BRANCHES = (_UNCORRECTED, "positionISS", "time_offset")
_FIRST_CORRECTED = (7, 1)  # the version of level 1 from which pile-up is undone

# In seconds. The level 0 clock was 59 s fast in October 2019 and 258 s in March 2020. Level 1 takes
# off whole seconds.
_LEVEL_0_CLOCK_SD, _LEVEL_1_CLOCK_SD, _WHOLE_SECONDS_SD = 300.0, 0.5, 0.6
_CLOCK_WARNING = (
    f"{WARNING}a level 0 clock runs minutes fast, and the station flies 430 km in a minute. For "
    "the time and the place on the map, use the level 1 file"
)


def read_root(path: Path) -> Contents:
    with open_root(path) as file:
        if file.file.fEND > path.stat().st_size:
            raise ElvesError(f"{path} is cut off: it should have {file.file.fEND:,} bytes.")
        if is_auger_event(file.keys(cycle=False, recursive=False)):
            return read_auger_event(path, file)
        tree = _fast_tree(path, file)
        values, version = frames_of(path, tree, _TREE, _SIGNAL), _version(path, file)
        level_1 = bool(
            version
            or values.dtype.kind == "f"
            or any(key.startswith(_LEVEL_1_BRANCHES) for key in tree.keys())  # noqa: SIM118
            or _LEVEL_1_NAME.search(path.name)
        )
        name, kind, decisions = _SIGNAL, "counts", list[str]()
        if level_1:
            name, values, kind, decisions = _level_1_signal(path, tree, values, version)
        times, whole_seconds = _times(tree)
        positions, tracks, moves = _orbit(tree, times)
    clock_sd = _LEVEL_1_CLOCK_SD if level_1 else _LEVEL_0_CLOCK_SD
    if whole_seconds:
        clock_sd = float(np.hypot(clock_sd, _WHOLE_SECONDS_SD))
        decisions.append("took the times from timestamp_unix, in whole seconds")
    if times is not None and not level_1:
        decisions.append(_CLOCK_WARNING)
    release = " (v{}.{})".format(*version) if version else ""
    return Contents(
        layout=f"{name} of a level {int(level_1)} ROOT file{release}",
        values=values,
        axes=("frame,x,y", "frame,channel"),
        times=times,
        positions=positions,
        ground_tracks=tracks,
        kind=kind,
        flat_fielded=kind == "corrected" and _is_flat_fielded(values[:64]),
        clock_sd=None if times is None else clock_sd,
        decisions=(*decisions, *moves),
    )


def _fast_tree(path: Path, file: Any) -> Any:
    classes = file.classnames(cycle=False, recursive=False)
    slow = [f"{name} ({length})" for name, length in _SLOW_TREES.items() if name in classes]
    if slow and (_TREE not in classes or not file[_TREE].num_entries):
        raise NoElveError(
            f"{path} has frames only in {' and '.join(slow)}, too slow for an elve, which is over "
            f"within a millisecond. Use a file with frames in the tree {_TREE}.",
            seen="too_slow",
        )
    if classes.get(_TREE) not in TABLE_CLASSES:
        found = ", ".join(f"{name} ({kind})" for name, kind in classes.items()) or "nothing"
        raise ElvesError(
            f"{path} should hold the TTree or RNTuple {_TREE}, but holds {found[:300]}."
        )
    tree = file[_TREE]
    if _SIGNAL not in tree:
        found = ", ".join(tree.keys())[:300]
        raise ElvesError(f"{_TREE} in {path} should have the branch {_SIGNAL}, but has {found}.")
    return tree


def _version(path: Path, file: Any) -> tuple[int, int] | None:
    """Of the level 1 software: as the file says, or else as its name does."""
    stated = ""
    if "texp" in file and "l1_soft_vers" in file["texp"]:
        stated = str(file["texp"]["l1_soft_vers"].array(entry_stop=1).to_list())
    match = re.search(r"(\d+)(?:[.r](\d+))?", stated) or re.search(
        r"_l1_v(\d+)(?:[._r](\d+))?", path.name
    )
    return (int(match[1]), int(match[2] or 0)) if match else None


def _level_1_signal(
    path: Path, tree: Any, values: Frames, version: tuple[int, int] | None
) -> tuple[str, Frames, str, list[str]]:
    """The better branch's name, its values, their kind and the reason.

    Raw counts are Poisson and cannot overflow, so they are better unless the corrected values also
    carry a flat field.
    """
    whole = values.dtype.kind != "f"
    if _UNCORRECTED in tree:
        raw = frames_of(path, tree, _TREE, _UNCORRECTED)
        if raw.shape == values.shape and (whole or _only_pile_up(raw[:64], values[:64])):
            why = "since its correction for pile-up is rounded, and can overflow"
            reason = why if whole else "which only adds a correction for pile-up"
            return _UNCORRECTED, raw, "counts", [f"left {_SIGNAL} aside, {reason}"]
    # The first version to correct whole counts also wrote the uncorrected branch.
    if version < _FIRST_CORRECTED if version else whole:
        return _SIGNAL, values, "counts", ["level 1 before v7.1 is not corrected for pile-up"]
    if values.dtype == np.uint8:
        overflow = (
            f"{WARNING}corrected counts in one byte overflow from a raw count of 154, and the file "
            f"has no {_UNCORRECTED} to show where"
        )
        return _SIGNAL, values, "corrected", [overflow]
    return _SIGNAL, values, "corrected", []


def _only_pile_up(raw: np.ndarray, corrected: np.ndarray) -> bool:
    if not (np.array_equal(raw, np.rint(raw)) and raw.any()):
        return False
    usual = raw < 150  # near its top, a table of the correction depends on how it was made
    return np.allclose(undo_pile_up(raw[usual], MINI_EUSO), corrected[usual], rtol=0.01, atol=0.01)


def _is_flat_fielded(sample: np.ndarray) -> bool:
    """Without a flat field, all pixels share the few values that a byte can be corrected to."""
    return sample.dtype.kind == "f" and len(np.unique(sample)) > 256


def _times(tree: Any) -> tuple[Float[np.ndarray, " frame"] | None, bool]:
    """The times, and whether they are in whole seconds."""
    for name in ("gtu_time", "timestamp_unix"):
        times = column(tree, name).astype(float) if name in tree else np.zeros(0)
        if (times > 0).any():
            return np.where(times > 0, times, np.nan), name == "timestamp_unix"
    return None, False


def _orbit(
    tree: Any, times: Float[np.ndarray, " frame"] | None
) -> tuple[Positions | None, Tracks | None, list[str]]:
    """positionISS is a row of an orbit table, which holds at its own `timeunix`."""
    names = ("lat", "lon", "alt", "vx", "vy", "vz", "timeunix")
    found = leaves(tree, "positionISS", names)
    if not found.keys() >= set(names[:3]):
        return None, None, []
    unknown = np.full(len(found["lat"]), np.nan)
    table = np.stack([found.get(name, unknown).astype(float) for name in names], axis=1)
    rows, epochs = plausible_positions(table[:, :3]), np.where(table[:, 6] > 0, table[:, 6], np.nan)
    times = unknown if times is None else times
    positions, tracks = carried(rows, epochs, table[:, 3:6], times)
    lag = np.nan_to_num(np.abs(times - epochs))
    placed, moved = np.isfinite(positions[:, 0]), np.isfinite(tracks[:, 0])
    decisions = []
    if lag[moved].any():
        decisions.append(
            f"carried positionISS to each frame's time, by up to {lag[moved].max():.3g} s"
        )
    if (left := lag[placed & ~moved].max(initial=0)) > 0.1:
        decisions.append(
            f"{WARNING}the file's positionISS holds up to {left:.3g} s from the frames' time, "
            f"which is {7.2 * left:.0f} km, and has no motion to carry it with"
        )
    if (np.isfinite(rows[:, 0]) & ~placed).any():
        decisions.append(f"left out positionISS where it is over {LONGEST_CARRY:g} s from a frame")
    return positions, tracks if moved.any() else None, decisions
