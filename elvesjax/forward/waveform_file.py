"""A source current from a table."""

from pathlib import Path

import numpy as np

from elvesjax.errors import UsageError
from elvesjax.instrument.settings import load_table
from elvesjax.physics.current import Waveform
from elvesjax.utils.files import PathLike

_SHORTEST, _LONGEST = 0.05, 5000.0  # µs


def read_waveform(path: PathLike) -> Waveform:
    """Read rows of a time, in µs from t0, and the current then, in any unit."""
    table = load_table(Path(path))
    if table.shape[1] != 2 or len(table) < 2:
        raise UsageError(
            f"the waveform {path} has {len(table)} rows of {table.shape[1]} columns. It needs two"
            " or more rows of a time in µs and a current."
        )
    times, current = table.T
    sound = np.isfinite(table).all(axis=1) & np.append(True, np.diff(times) > 0)
    if not sound.all():
        raise UsageError(
            f"row {sound.argmin() + 1} of the numbers in the waveform {path} has an empty cell, or"
            " a time that is not later than the one before."
        )
    if not _SHORTEST <= np.ptp(times) <= _LONGEST or np.abs(times).max() > 2 * _LONGEST:
        raise UsageError(
            f"the waveform {path} runs from {times[0]:g} to {times[-1]:g}. Its times must be µs"
            f" from t0, and span {_SHORTEST:g} to {_LONGEST:g} µs."
        )
    if not np.ptp(current):
        raise UsageError(f"the current in {path} never changes, so it radiates nothing.")
    # Scaled in float64, so that neither amperes nor tiny units leave the range of float32.
    return Waveform(times, (np.diff(current / np.ptp(current)) / np.diff(times)) ** 2)
