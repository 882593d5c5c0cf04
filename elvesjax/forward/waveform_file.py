"""A source current from a table."""

import re
from pathlib import Path

import numpy as np

from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.settings import load_table
from elvesjax.physics.current import Waveform
from elvesjax.utils.compression import text_bytes
from elvesjax.utils.files import PathLike, decode_text

_SHORTEST, _LONGEST = 0.05, 5000.0  # µs
_MICROSECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1e6),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("μs", "us", "mus", "μsec", "usec", "microsecond", "microseconds"), 1.0),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e-3),
}
_TIME = {"t", "time", "times", *_MICROSECONDS}
_CURRENT = {"i", "current", "currents", "a", "ka", "amps", "amperes", "amplitude"}
_PROSE = {"against", "versus", "vs", "over", "function", "the"}  # a title, which orders no columns
_OTHER = re.compile(
    r"\b(d_?i ?[/_]? ?dt|derivative|power|field|v/m|charge|frames?|samples?|index|gtus?|ps|min)\b"
)
_FIRST_NUMBERS = re.compile(r"^[\s\"',;|]*[-+−.]*\d[-+.,\deEdD]*[\s\"',;|]+[-+−.]*\d", re.MULTILINE)
_LARGEST_FILE = 2**24  # bytes


def _header(path: Path) -> str:
    """The lines above the numbers that name the columns, comments included, in lower case."""
    if path.suffix.lower() == ".npy":
        return ""
    try:
        text = decode_text(text_bytes(path, _LARGEST_FILE, "a waveform."))
    except ElvesError as error:
        raise UsageError(str(error)) from error
    first = _FIRST_NUMBERS.search(text)
    lines = [line for line in text[: first.start() if first else 0].casefold().split("\n") if line]
    # A line of units may follow the line of names.
    last = lines[-1] if lines else ""
    units_alone = all(word in {*_MICROSECONDS, "a", "ka"} for word in _words(last))
    return " ".join(" ".join(lines[-1 - units_alone :]).split())


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"['’]s\b", "", text))


def _layout(path: Path) -> tuple[bool, float]:
    """Whether the header puts the current before the time, and the µs in its unit of time."""
    header = re.sub(r"\( ?t ?\)", "", _header(path))  # in I(t), the time is no column
    words = _words(header)
    times, currents = ([n for n, w in enumerate(words) if w in own] for own in (_TIME, _CURRENT))
    remark = len(words) > 8 or bool(_PROSE.intersection(words))
    if remark and not times:
        return False, 1.0
    units = {_MICROSECONDS[word] for word in words if word in _MICROSECONDS}
    stated = re.search(r"\b(?:t|times?) ?[(\[]([^)\]]+)", header)
    other = None if remark else _OTHER.search(header)
    unknown = stated[1] if stated and not units else None
    if other or unknown or len(units) > 1:
        raise UsageError(
            f"the waveform {path} has {other[0] if other else unknown or header!r} in its header."
            " It needs a time, in s, ms, µs or ns, and the current itself."
        )
    if remark:
        current_first = False
    elif times and currents:
        current_first = currents[-1] < times[-1]
    else:
        current_first = len(words) > 1 and (currents[:1] == [0] or (times[:1] or [0])[0] > 0)
        current_first &= len(re.split(r"[,;|]", header)) == 2 or len(words) == 2
    return current_first, units.pop() if units else 1.0


def read_waveform(path: PathLike) -> Waveform:
    """Read rows of a time from t0, and the current then, in any unit.

    The time is the first column, and is in µs, unless a header says otherwise.
    """
    table = load_table(Path(path))
    if table.shape[1] != 2 or len(table) < 2:
        raise UsageError(
            f"the waveform {path} has {len(table)} rows of {table.shape[1]} columns. It needs two"
            " or more rows of a time in µs and a current."
        )
    current_first, unit = _layout(Path(path))
    times, current = table.T[::-1] if current_first else table.T
    times = times * unit
    sound = np.isfinite(table).all(axis=1) & np.append(True, np.diff(times) > 0)
    if not sound.all():
        raise UsageError(
            f"row {sound.argmin() + 1} of the numbers in the waveform {path} has an empty cell, or"
            " a time that is not later than the one before."
        )
    if not _SHORTEST <= np.ptp(times) <= _LONGEST or np.abs(times).max() > 2 * _LONGEST:
        raise UsageError(
            f"the waveform {path} runs from {times[0]:g} to {times[-1]:g} µs. Its times must be µs"
            " from t0, unless its header names their unit,"
            f" and span {_SHORTEST:g} to {_LONGEST:g} µs."
        )
    if not np.ptp(current):
        raise UsageError(f"the current in {path} never changes, so it radiates nothing.")
    # Scaled in float64, so that neither amperes nor tiny units leave the range of float32.
    return Waveform(times, (np.diff(current / np.ptp(current)) / np.diff(times)) ** 2)
