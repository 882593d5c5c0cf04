"""Which column of a table is which, by its label and its first cells."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from elvesjax.errors import ElvesError
from elvesjax.utils.timed_table.dates import CLOCK, DATE, STAMP, time_format
from elvesjax.utils.timed_table.schema import (
    CALENDAR,
    UNSTATED,
    Guess,
    Schema,
    Unit,
    flattened,
    meaning_of,
)
from elvesjax.utils.timed_table.zones import is_zone

Sample = Sequence[Sequence[str]]  # some rows of equal length

NUMBER = re.compile(r"([NSEW] ?)?[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)? ?°? ?([NSEWnsew]|k?A)?")

_HEMISPHERE = re.compile("[nsew]|north|south|east|west", re.I)
_HOURS = re.compile(r"[+-]\d\d?")
_OF_ZONE = re.compile("zone|offset|time.?(sys|scale|ref|base|standard)", re.I)
_SIDE = re.compile("(lat|lon)(g|g?itude)?(dir|hem|sign|ref).*|hemispheres?|quadrant")
_MINUTES = re.compile("(lat|lon)(g|g?itude)?(arc)?min(ute)?s?")
_UNIT, _HALF_DAY = re.compile("k?A"), re.compile("[ap]m", re.I)


class Columns(NamedTuple):
    """`at` has each quantity's column, and that of helpers such as `latitude hemisphere`."""

    labels: list[str]  # one for each cell of a row
    at: dict[str, int]
    units: dict[str, Unit]

    def label(self, name: str) -> str:
        return self.labels[self.at[name]] if name in self.at else ""


def _filled(rows: Sample, column: int) -> list[str]:
    return [row[column] for row in rows[:200] if 0 <= column < len(row) and row[column]]


def _holds(rows: Sample, column: int, pattern: re.Pattern[str]) -> bool:
    """Whether most of a column's cells are of this form."""
    cells = _filled(rows, column)
    return 2 * sum(pattern.fullmatch(cell) is not None for cell in cells) > len(cells)


def _holds_zones(rows: Sample, column: int) -> bool:
    return bool(cells := _filled(rows, column)) and all(map(is_zone, cells))


def _is_clock_of_date(rows: Sample, column: int) -> bool:
    return _holds(rows, column, CLOCK) and _holds(rows, column - 1, DATE)


def _is_attached(rows: Sample, column: int) -> bool:
    """Whether a column only completes its neighbour, as S does 4.12."""
    patterns = (_HEMISPHERE, _UNIT, _HALF_DAY)
    return any(_holds(rows, column, each) for each in patterns) or _holds_zones(rows, column)


def aligned(header: Sequence[str], rows: Sample, schema: Schema) -> list[str]:
    """A label for each cell, where one label stands over two: a date and its time of day."""
    labels, width = list(header), len(rows[0])
    for column in range(1, width):
        if column > len(labels):
            break
        before, own = (
            meaning_of("".join(labels[c : c + 1]), schema)[0] for c in (column - 1, column)
        )
        short = len(labels) < width
        if _is_clock_of_date(rows, column) and own != "time":
            if own in schema.quantities or (short and before != "date"):
                labels.insert(column, labels[column - 1])
        elif short and _is_attached(rows, column):
            labels.insert(column, "")
    return labels + [""] * (width - len(labels))


def guessed(rows: Sample, schema: Schema) -> Guess:
    """The schema's labels for a table without a header, with one for each cell."""
    groups: list[list[int]] = []
    for column in range(len(rows[0])):
        if groups and (_is_clock_of_date(rows, column) or _is_attached(rows, column)):
            groups[-1].append(column)
        elif _filled(rows, column) and not _is_attached(rows, column):
            groups.append([column])
    guess = schema.guess([[" ".join(row[c] for c in group) for row in rows] for group in groups])
    labels = [""] * len(rows[0])
    for group, label in zip(groups, guess.labels, strict=False):
        labels[group[0]] = label
        if len(group) > 1 and _is_clock_of_date(rows, group[1]):
            labels[group[0]], labels[group[1]] = label.replace("time", "date"), "time"
    return guess._replace(labels=labels)


def by_labels(labels: Sequence[str], rows: Sample, schema: Schema) -> Columns:
    """Refuse a table whose time or required quantities cannot be found, or are there twice."""
    meanings = [meaning_of(label, schema) for label in labels]
    names = [
        "" if _holds(rows, column, _HEMISPHERE) and name != "polarity" else name
        for column, (name, _) in enumerate(meanings)
    ]
    at, units = {}, {}
    for name, quantity in schema.quantities.items():
        named = [column for column, each in enumerate(names) if each == name]
        understood = [(column, unit) for column in named if (unit := meanings[column][1])]
        if named and not understood:
            choices = " or ".join(f"'{name} ({u.name})'" for u in quantity.units if u.name)
            raise ElvesError(
                f"the unit of its column {labels[named[0]]!r} is not understood. Name the column "
                f"{choices}, whichever it holds."
            )
        if name in schema.required and len(understood) > 1:
            both = " and ".join(repr(labels[column]) for column, _ in understood[:2])
            raise ElvesError(f"its columns {both} are both a {name}. Remove or rename one.")
        if understood:
            at[name], units[name] = understood[0]
            at |= _hemisphere(name, at[name], labels, rows, quantity.hemispheres)
            if units[name] == UNSTATED:
                units[name] = _unit_in_cells(at[name], rows, quantity.units)
        elif name in schema.required:
            raise _missing(name, labels, f", with values in {quantity.units[0].name}")
    _check_left_out(labels, rows, at, schema)
    return Columns(list(labels), _time_columns(labels, names, rows) | at, units)


def _check_left_out(
    labels: Sequence[str], rows: Sample, at: dict[str, int], schema: Schema
) -> None:
    """Refuse a column that holds a coordinate's side or its minutes, and would be left out."""
    for column, label in enumerate(labels):
        if column in at.values() or not _filled(rows, column):
            continue
        plain = flattened(label)
        names = [name for name in schema.required if schema.quantities[name].hemispheres]
        names = [name for name in names if plain.startswith(name[:3])] or names
        cells = [cell for name in names for cell in _filled(rows, at[name])]
        signed = any(re.search("^-|[NSEW]", cell) for cell in cells)
        signed |= all(f"{name} hemisphere" in at for name in names)
        whole = not any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells)
        if cells and (
            whole if _MINUTES.fullmatch(plain) else _SIDE.fullmatch(plain) and not signed
        ):
            raise ElvesError(
                f"its column {label!r} is not understood. Remove it, and give the "
                f"{' and the '.join(names)} in decimal degrees, negative to the south and the west."
            )


def _missing(name: str, labels: Sequence[str], unit: str = "") -> ElvesError:
    listed = ", ".join(dict.fromkeys(filter(None, labels)))[:200]
    return ElvesError(
        f"none of its columns {listed} is a {name}. Name the column that holds it {name!r}{unit}."
    )


def _hemisphere(
    name: str, own: int, labels: Sequence[str], rows: Sample, directions: Sequence[str]
) -> dict[str, int]:
    """The column that has this coordinate's N and S, or E and W, if there is one."""
    letters = re.compile("|".join(f"{word[0]}|{word}" for word in directions), re.I)
    related = f"{name[:3]}|hem|dir|^(ns|ew|we)$|northsouth|eastwest"
    for column, label in enumerate(labels if directions else ()):
        near = abs(column - own) == 1 or re.search(related, flattened(label))
        if near and _holds(rows, column, letters):
            return {f"{name} hemisphere": column}
    return {}


def _unit_in_cells(column: int, rows: Sample, units: Sequence[Unit]) -> Unit:
    """The unit that follows the numbers, in their own cells or in the next."""
    own = {re.sub(r"^[-+\d., ]*", "", cell) for cell in _filled(rows, column)}
    written = own | set(_filled(rows, column + 1))
    found = [unit for unit in units if unit.name and unit.name in written]
    if len(found) > 1:
        raise ElvesError(
            f"its column {column + 1} is in both {found[0].name} and {found[1].name}. Give all "
            "rows one unit."
        )
    return found[0] if found else UNSTATED


def _time_columns(labels: Sequence[str], names: Sequence[str], rows: Sample) -> dict[str, int]:
    """Either `time` and perhaps `date`, or the six of `CALENDAR`; and what completes them."""
    at = {name: names.index(name) for name in (*CALENDAR, "zone") if name in names}
    at |= {n: c for c, n in enumerate(names) if n.endswith(("second", "ns_of_ms"))}
    every = range(len(labels))
    dates = [c for c in every if _holds(rows, c, DATE)]
    times = [
        c
        for c in every
        if _holds(rows, c, STAMP)
        or _holds(rows, c, CLOCK)
        or (names[c] == "time" and c not in dates)
    ]
    last = at.get("second", 0)
    if not at.keys() >= set(CALENDAR) or any(_holds(rows, c, STAMP) for c in times if names[c]):
        times = times or [c for c in every if names[c] in ("date", "time")]
        if not times:
            raise _missing("time", labels)
        at = {name: column for name, column in at.items() if name not in CALENDAR}
        at["time"] = last = _best_time(times, labels, names, rows)
        if _holds(rows, last, CLOCK) and dates:
            at["date"] = min(dates, key=lambda c: (c != last - 1, names[c] != "date"))
        if _holds(rows, last + 1, _HALF_DAY):
            at["half of the day"] = last = last + 1
    likely = [c for c in every if c == last + 1 or _OF_ZONE.search(labels[c])]
    signed = [c for c in every if flattened(labels[c]) == "zone" and _holds(rows, c, _HOURS)]
    if zones := [c for c in likely if _holds_zones(rows, c)] + signed:
        at.setdefault("zone", zones[0])
    if re.search("utc|gmt", labels[at.get("time", last)], re.I):
        at.pop("zone", None)
    return at


def _best_time(times: list[int], labels: Sequence[str], names: Sequence[str], rows: Sample) -> int:
    """Of several, the one that is named as the time and in UTC, or the finest of equal ones."""
    times = [c for c in times if _filled(rows, c)] or times
    times = [c for c in times if names[c] in ("time", "date")] or times
    times = [c for c in times if re.search("utc|gmt", labels[c], re.I)] or times
    if len(times) == 1:
        return times[0]
    cells = [[row[c] for row in rows[:200]] for c in times]
    try:
        formats = [time_format(own, labels[c]) for c, own in zip(times, cells, strict=True)]
        read = [f.read(pd.Series(own, dtype=object)) for f, own in zip(formats, cells, strict=True)]
        if not (np.ptp(read, axis=0) > 1).any():
            return times[int(np.argmin([each.step for each in formats]))]
    except ElvesError:
        pass  # one of them cannot be read, so they cannot be compared
    both = " and ".join(repr(labels[column]) for column in times[:2])
    raise ElvesError(f"its columns {both} are both a time. Name the right one 'time (UTC)'.")
