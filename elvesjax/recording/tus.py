"""The text files of TUS, as its ground segment writes them.

The first 256 rows hold a module, a channel and that channel's 256 codes. The rows after them hold
housekeeping, each under a key of two numbers.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError, NoElveError
from elvesjax.instrument.presets import TUS
from elvesjax.recording.contents import Contents
from elvesjax.recording.orbit import ground_track, plausible_positions
from elvesjax.utils.tables import row_numbers
from elvesjax.utils.text_rows import Row

FULL_SCALE = 1023.0
CLOCK_SD = 1.0  # s; assumed, since the file gives whole seconds

_SIDE, _FRAMES = 16, 256
_VOLTAGES, _UNIX_TIME, _VELOCITY, _GEODETIC = (16, 16), (17, 1), (40, 2), (40, 5)
_FULL_VOLTAGE = 200  # of 255. The voltage, and with it the noise, is lowered in bright light.
# Of variance over level. The fast mode has 0.5 or more at night, and a sum about 0.02.
_SUMMED_AT_NIGHT, _SUMMED_BY_DAY = 0.15, 0.02
_DAYLIGHT_STEP, _FEWEST_JUMPING = 16, 8  # samples, and channels

Housekeeping = dict[tuple[int, int], Float[np.ndarray, " value"]]


def _key(row: Row) -> tuple[int, ...]:
    """The two whole numbers that start a row, or nothing."""
    try:
        return tuple(int(float(cell.replace(",", "."))) for cell in row.cells[:2])
    except (ValueError, OverflowError):
        return ()


def is_tus(rows: Sequence[Row]) -> bool:
    """Whether long rows of channels are followed by short rows of housekeeping."""
    if not _SIDE**2 // 2 < len(rows) < 2 * _SIDE**2:
        return False
    short = {_key(row) for row in rows if sum(map(bool, row.cells)) < _FRAMES // 2}
    return len(rows[_SIDE].cells) >= _FRAMES and bool(short & {_VOLTAGES, _UNIX_TIME, _GEODETIC})


def read_tus(path: Path, rows: Sequence[Row]) -> Contents:
    """x is the module and y the channel. How they point on the ground is not public."""
    codes = np.full((_FRAMES, _SIDE, _SIDE), np.nan)
    housekeeping: Housekeeping = {}
    for row in rows:
        if len(key := _key(row)) < 2:
            continue
        if min(key) >= 0 and max(key) < _SIDE:
            codes[:, key[0], key[1]] = row_numbers(path, row, 2 + _FRAMES)[2:]
        elif key in (_VOLTAGES, _UNIX_TIME, _VELOCITY, _GEODETIC):
            housekeeping[key] = row_numbers(path, row, len(row.cells))[2:]
    if not np.isfinite(codes).all():
        module, channel = np.argwhere(~np.isfinite(codes).all(axis=0))[0]
        raise ElvesError(
            f"{path} is a TUS recording that lacks codes of module {module}, channel {channel}. "
            "Copy it again."
        )
    codes = codes.clip(0)  # a module that does not answer reads -1
    if reason := _why_summed(codes, _entry(housekeeping, _VOLTAGES, 2 * _SIDE)):
        raise NoElveError(
            f"{path} is in one of the slow modes of TUS ({reason}), too slow to hold an elve, "
            "which needs the 0.8 µs mode.",
            seen="too_slow",
        )
    position = plausible_positions(_entry(housekeeping, _GEODETIC, 3)[None])
    track = ground_track(position, _entry(housekeeping, _VELOCITY, 3)[None] / 1000)
    return Contents(
        "a TUS recording in the 0.8 µs mode, with x as the module and y as the channel",
        codes.astype(np.uint16),
        axes=("frame,x,y",),
        times=_entry(housekeeping, _UNIX_TIME, 1) / 1e7,
        positions=position.repeat(_FRAMES, axis=0),
        ground_tracks=track.repeat(_FRAMES, axis=0),
        camera=TUS,
        full_scale=FULL_SCALE,
        kind="adc",
        flat_fielded=False,
        clock_sd=CLOCK_SD,
    )


def _entry(
    housekeeping: Housekeeping, key: tuple[int, int], size: int
) -> Float[np.ndarray, " size"]:
    values = housekeeping.get(key, np.zeros(0))
    return values[:size] if len(values) >= size else np.full(size, np.nan)


def _jumping_channels(codes: Float[np.ndarray, "frame x y"]) -> int:
    """How many channels jump at a regular beat, by far more than their usual step.

    In the slow modes by day the codes swing between two levels. The median over the beats leaves
    out a flash or a track, which jumps once.
    """
    steps = abs(np.diff(codes, axis=0, prepend=codes[:1]))
    by_phase = np.median(steps.reshape(-1, _DAYLIGHT_STEP, _SIDE, _SIDE), axis=0)
    return int(np.count_nonzero(by_phase.max(axis=0) > 4 * (np.median(steps, axis=0) + 2)))


def _why_summed(
    codes: Float[np.ndarray, "frame x y"], voltage_words: Float[np.ndarray, " word"]
) -> str | None:
    """The sign that each code sums many samples. No field of the file is known to give the mode.

    A sum passes the converter's 10 bits, or swings as it does by day, or else its noise is far too
    small for its level. The noise is taken from differences, in the quieter stretches, so that
    lightning does not count.
    """
    if codes.max() > FULL_SCALE:
        return f"its codes reach {codes.max():.0f}, and one sample has at most {FULL_SCALE:.0f}"
    if (jumping := _jumping_channels(codes)) >= _FEWEST_JUMPING:
        return f"the codes of {jumping} channels jump every {_DAYLIGHT_STEP} samples, as by day"
    stretches = codes.reshape(8, -1, _SIDE, _SIDE)
    level, variance = stretches.mean(axis=1), np.diff(stretches, axis=1).var(axis=1) / 2
    lit = (level.min(axis=0) > 20) & (level.max(axis=0) < 0.9 * FULL_SCALE)
    ratio = np.quantile(variance / np.maximum(level, 1), 0.25, axis=0)
    voltage = (np.nan_to_num(voltage_words, nan=255) % 256).reshape(_SIDE, 2).min(axis=1)
    limit = np.where(voltage >= _FULL_VOLTAGE, _SUMMED_AT_NIGHT, _SUMMED_BY_DAY)[:, None]
    if lit.sum() >= 4 and np.median((ratio / limit)[lit]) < 1:
        return f"the variance of its codes is only {np.median(ratio[lit]):.2g} of their level"
    return None
