"""Dates and times of day, as networks and spreadsheets write them, in Unix seconds."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta, tzinfo
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from elvesjax.errors import ElvesError
from elvesjax.utils.timed_table.zones import ZONE, zone_in

Column = Float[np.ndarray, " row"]

DAY = 86400.0
FIRST, LAST = 6.3e8, 4.1e9  # 1990 and 2100

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|(?:19|20)\d\d(?:[01]\d[0-3]\d|[_:/-][0-3]\d\d)"
    rf"|\d\d?[-/. ]*{_MONTH}[-/, ]*(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = rf"(\d\d?)(:\d\d?:\d\d?(?:[.,]\d+)?) ?([ap]m)? ?({ZONE})?"
DATE, CLOCK = re.compile(_DATE, re.I), re.compile(_CLOCK, re.I)
STAMP = re.compile(rf"({_DATE})(?:,? +|[T_:/]){_CLOCK}", re.I)
_ISO = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?[T ]\d\d?:\d\d?:\d\d?(\.\d+)?(Z|[+-]\d\d:\d\d)?")
# The zero of each count in Unix seconds, and its unit in seconds.
_COUNTS = {
    "Unix seconds": (0.0, 1.0),
    "Unix milliseconds": (0.0, 1e-3),
    "Unix microseconds": (0.0, 1e-6),
    "Unix nanoseconds": (0.0, 1e-9),
    "a spreadsheet's days": (-25569 * DAY, DAY),
    "modified Julian days": (-40587 * DAY, DAY),
}


class TimeFormat(NamedTuple):
    """How to read a list's times, which gives NaN for a cell that is none."""

    read: Callable[[pd.Series], Column]
    step: float  # s; the last digit
    name: str
    note: str = ""


def unix_seconds(stamps: pd.Series) -> Column:
    """Of ISO 8601 text, which need not be zero-padded. It is UTC unless it says otherwise."""
    moments = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce", cache=False)
    exact = moments.dt.tz_localize(None).to_numpy()
    whole = exact.astype("datetime64[s]")
    return whole.astype(float) + (exact - whole) / np.timedelta64(1, "s")


def from_calendar(*columns: Column) -> Column:
    """Of year, month, day, hour, minute and second."""
    year, month, day, hour, minute, second = columns
    limits = ((1990, 2100), (1, 13), (1, 32), (0, 24), (0, 60), (0, 61))
    pairs = zip(columns, limits, strict=True)
    sound = np.all([(low <= each) & (each < high) for each, (low, high) in pairs], axis=0)
    months = np.where(sound, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    first, after = (each.astype("datetime64[D]").astype(float) for each in (months, months + 1))
    seconds = (first + day - 1) * DAY + hour * 3600 + minute * 60 + second
    return np.where(sound & (first + day <= after), seconds, np.nan)


def last_digit(cells: Sequence[str]) -> float:
    """The place value of the finest digit that is not 0 throughout."""
    fractions = (re.search(r"\d[.,](\d*?)0*(?![\d.,])", cell) for cell in cells)
    return 10.0 ** -max((len(each[1]) for each in fractions if each), default=0)


def _iso_date(text: str, day_first: bool) -> str:
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 2 and text[:4].isdigit():  # a year, and a day of it
        moment = date(int(parts[0]), 1, 1) + timedelta(int(parts[1]) - 1)
        return moment.isoformat() if moment.year == int(parts[0]) else "?"
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[1].isalpha() or (day_first and parts[0].isdigit()):
        day, month, year = parts
    else:
        month, day, year = parts
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    century = 0 if len(year) > 2 else 2000 if int(year) < 90 else 1900
    try:
        return date(century + int(year), number, int(day)).isoformat()
    except ValueError:
        return "?"


def _read_stamps(stamps: pd.Series, day_first: bool) -> Column:
    """ISO text goes to pandas as it is, which is several times faster than the rest.

    So does a plain time of day, once the date before it is rewritten.
    """
    seconds, cells = np.full(len(stamps), np.nan), stamps.to_numpy(object)
    iso_date = cache(lambda day: _iso_date(day, day_first) if DATE.fullmatch(day) else "?")
    first = cells[0].strip() if len(cells) else ""
    if re.fullmatch(r"\S+ [\d:.]+", first) and not _ISO.fullmatch(first):
        halves = (cell.partition(" ") for cell in cells)
        stamps = pd.Series([f"{iso_date(day)}T{clock}" for day, _, clock in halves], dtype=object)
        first = stamps[0]
    if _ISO.fullmatch(first):
        seconds = unix_seconds(stamps)
        # pandas also takes a date alone, or a time without seconds.
        for row in np.flatnonzero(seconds % 60 == 0):
            seconds[row] = seconds[row] if STAMP.fullmatch(cells[row].strip()) else np.nan
    offsets = {"": timedelta(0)}

    def as_iso(cell: str) -> tuple[str, float]:
        """The text for pandas, and the seconds to add to what it reads."""
        if not (parts := STAMP.fullmatch(cell.strip(" \t'"))):
            return "?", 0.0
        day, hour, rest, half, zone = parts.groups("")
        if half:
            hour = str(int(hour) % 12 + (12 if half.lower() == "pm" else 0))
        if zone not in offsets:
            stated = zone_in(zone, f"its time {cell!r}")
            offsets[zone] = (stated and stated.utcoffset(None)) or timedelta(0)
        # Unix time has no leap second: 23:59:60 is the second that follows it, as in POSIX.
        rest, leap = re.subn(r"(?<=\d):60", ":59", rest.replace(",", "."))
        return f"{iso_date(day)}T{hour}{rest}", leap - offsets[zone].total_seconds()

    if (left := np.isnan(seconds)).any():
        texts, added = zip(*map(as_iso, cells[left]), strict=True)
        seconds[left] = unix_seconds(pd.Series(texts)) + added
    return seconds


def states_zone(cell: str) -> bool:
    """Whether a date and time ends with its own zone."""
    return bool((parts := STAMP.fullmatch(cell.strip(" \t'"))) and parts[5])


def from_zone(seconds: Column, zone: tzinfo) -> Column:
    """Unix seconds of times that were read as UTC, but are in `zone`.

    A time that occurs twice or never, where summer time ends or begins, is NaN.
    """
    if (offset := zone.utcoffset(None)) is not None:
        return seconds - offset.total_seconds()
    whole = np.floor(seconds)
    local = pd.to_datetime(whole, unit="s").tz_localize(zone, "NaT", "NaT")
    return (local - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy() + (seconds - whole)


def _read_counts(cells: pd.Series, zero: float, unit: float) -> Column:
    text = cells.str.strip(" '")
    if len(text) and (grouped := re.match(r"\d{1,3}([.,' ])\d{3}\1", text.iloc[0])):
        text = text.str.replace(grouped[1], "")
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
    seconds = zero + unit * numbers.to_numpy(float)
    return np.where((seconds > FIRST) & (seconds < LAST), seconds, np.nan)


def time_format(sample: Sequence[str], label: str, near: Sequence[float] = ()) -> TimeFormat:
    """Tell the format from some cells and their label.

    Where two formats fit, the one that puts the cells within a day of a time in `near` is taken.
    """
    cells, label = pd.Series(sample, dtype=object), label.lower()
    if stamps := [parts for cell in sample if (parts := STAMP.fullmatch(cell))]:
        step = last_digit([parts[3] for parts in stamps])
        orders = {"day, month, year": True, "month, day, year": False}
        # Nobody writes the month first with dots.
        if re.search(r"dd\W?mm", label) or "." in stamps[0][1]:
            del orders["month, day, year"]
        elif re.search(r"mm\W?dd\W?yy", label):
            del orders["day, month, year"]
        formats = [
            TimeFormat(partial(_read_stamps, day_first=day_first), step, name)
            for name, day_first in orders.items()
        ]
        found = _only(formats, cells, near)
        return found._replace(name="year, month, day") if stamps[0][1][:4].isdigit() else found
    counts = {n: count for n, count in _COUNTS.items() if ("Julian" in n) == ("mjd" in label)}
    if "since" in label and not re.search(r"since\W*(the\W)?(unix|epoch|1970)", label):
        counts = _stated_count(label)
    formats = [
        TimeFormat(partial(_read_counts, zero=zero, unit=unit), unit * _step_of(sample), name)
        for name, (zero, unit) in counts.items()
    ]
    # A count of days looks just like one of seconds since midnight.
    return _only(formats, cells, near, () if "date" in label else ("a spreadsheet's days",))


def _stated_count(label: str) -> dict[str, tuple[float, float]]:
    """Of a label such as `seconds since 2000-01-01 12:00:00`."""
    units = {"days": DAY, "seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6}
    found = re.search(rf"({'|'.join(units)}) since (\d{{4}}-[-\d]+([ t][\d:.]+)?)", label)
    if not found or np.isnan(zero := unix_seconds(pd.Series([found[2].upper()]))[0]):
        raise ElvesError(
            f"its column {label!r} counts from a time that is not understood. Name it in the "
            "form 'time (seconds since YYYY-MM-DD hh:mm:ss)'."
        )
    return {found[0]: (zero, units[found[1]])}


def _step_of(numbers: Sequence[str]) -> float:
    powers = [int(found[1]) for cell in numbers if (found := re.search(r"[eE]([+-]?\d+)", cell))]
    return last_digit(numbers) * 10.0 ** max(powers, default=0)


def _only(
    formats: Sequence[TimeFormat],
    cells: pd.Series,
    near: Sequence[float],
    doubtful: Sequence[str] = (),
) -> TimeFormat:
    readings = {each: each.read(cells) for each in formats}
    counts = {each: np.isfinite(times).sum() for each, times in readings.items()}
    fitting = [each for each, count in counts.items() if count == max(counts.values()) > 0]
    if not fitting:
        raise ElvesError(
            f"its time {cells[0][:40]!r} is not a date with a time of day. Write it as "
            "2020-09-03 07:15:02.250114, or in Unix seconds. A spreadsheet may have cut it short."
        )
    first = fitting[0]
    if first.step > 1:
        raise ElvesError(f"its time {cells[0]!r} has too few digits. Use the original file.")
    alike = np.array_equal(readings[first], readings[fitting[-1]], equal_nan=True)
    if alike and first.name not in doubtful:
        return first
    close = [f for f in fitting if (abs(readings[f][:, None] - np.asarray(near)) < DAY).any()]
    if len(close) != 1:
        names = [each.name for each in fitting] + ["seconds since midnight"] * (len(fitting) == 1)
        raise ElvesError(
            f"its time {cells[0]!r} may be {' or '.join(names)}. Write it as "
            "2020-09-03 07:15:02.250114."
        )
    note = f"its times were read as {close[0].name}, which alone puts them on the day of an elve."
    return close[0]._replace(note=note)
