"""A table's times in UTC, from whichever of its columns hold their parts."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from elvesjax.utils.timed_table.cells import numbers
from elvesjax.utils.timed_table.dates import (
    Column,
    TimeFormat,
    from_calendar,
    from_zone,
    last_digit,
    states_zone,
    time_format,
)
from elvesjax.utils.timed_table.layout import Layout
from elvesjax.utils.timed_table.remarks import zone_remark
from elvesjax.utils.timed_table.schema import CALENDAR, FRACTIONS, flattened
from elvesjax.utils.timed_table.zones import label_words, may_name_a_zone, not_utc, zone_in

_STAMP_PARTS = ("date", "time", "half of the day")
TEXT_COLUMNS = (*_STAMP_PARTS, "zone")


class Times(NamedTuple):
    """How a table's times are read."""

    format: TimeFormat | None  # None for the six columns of a calendar
    step: float  # s; the last digit
    fractions: tuple[str, ...]  # the columns that add a part of a second
    zone: tzinfo | None  # that the header or the cells state
    notes: tuple[str, ...]


def times_of(layout: Layout, near: list[float], gps: bool) -> Times:
    """`near` can settle an ambiguous date. With `gps`, a label may say GPS."""
    at, found, notes = layout.columns.at, None, []
    parts = [name for name in (_STAMP_PARTS if "time" in at else CALENDAR) if name in at]
    labels = list(dict.fromkeys(filter(None, map(layout.columns.label, parts))))
    sample = [" ".join(row[at[name]] for name in parts) for row in layout.rows]
    if "time" in at:
        found = time_format(sample, " ".join(labels), near)
        notes.append(found.note)
    step = found.step if found else last_digit([row[at["second"]] for row in layout.rows])
    # Beside whole seconds, these are the fraction. Beside a finer time, they repeat it.
    whole = {name: 1e-3 if name == "ns_of_ms" else 1.0 for name in FRACTIONS if name in at}
    fractions = tuple(name for name, place in whole.items() if step >= 0.99 * place)
    step = min([step, *(FRACTIONS[name] for name in fractions)])

    zone: tzinfo | None = UTC if all(map(states_zone, sample)) else None
    if zone is None and "zone" not in at:
        plain = [re.sub("gps", "", label, flags=re.I) if gps else label for label in labels]
        stated = [zone_in(a, f"its column {b!r}") for a, b in zip(plain, labels, strict=True)]
        for line in layout.remarks:
            of_gps = gps and "gps" in line.lower()  # as in: GPS time, 18 s ahead of UTC
            if not (of_gps or any(stated)) and (remark := zone_remark(line)):
                stated.append(zone_in(remark, f"its line {line[:60]!r}"))
        zone = next(filter(None, stated), None)
        if zone is None and (strange := [a for a in plain if may_name_a_zone(a)]):
            notes.append(f"its column {strange[0]!r} was taken to be in UTC.")
        if zone is None and (hours := _possible_offset(layout)):
            notes.append(
                f"its times were taken to be in UTC. If its column {hours!r} has their hours ahead "
                "of UTC, name it 'utc_offset'."
            )
    return Times(found, step, fractions, zone, tuple(filter(None, notes)))


def _possible_offset(layout: Layout) -> str | None:
    """The label of a column that may hold a zone's hours, or may as well hold something else."""
    for column, label in enumerate(layout.columns.labels):
        hours = (re.fullmatch(r"[+-]?(0?\d|1[0-4])([.,]\d+)?", row[column]) for row in layout.rows)
        if re.fullmatch("zone|(time)?offset(h|hours)?", flattened(label)) and all(hours):
            return label
    return None


def read_times(table: pd.DataFrame, layout: Layout, times: Times) -> Column:
    """Unix seconds, with NaN for a row that has no time."""
    at = layout.columns.at
    if times.format is None:
        stamps = pd.Series("", table.index, dtype=object)
        seconds = from_calendar(*(numbers(table[at[name]], layout.decimal) for name in CALENDAR))
    else:
        stamps, *others = (table[at[name]].fillna("") for name in _STAMP_PARTS if name in at)
        for other in others:
            stamps = stamps + " " + other
        seconds = times.format.read(stamps)
    for name in times.fractions:
        seconds = seconds + FRACTIONS[name] * numbers(table[at[name]], layout.decimal)
    seconds[np.isinf(seconds)] = np.nan
    counted = times.format is not None and times.format.name.startswith("Unix")
    if counted or ("zone" not in at and times.zone in (None, UTC)):
        return seconds
    local = np.isfinite(seconds) & ~stamps.map(states_zone).to_numpy(bool)
    if times.zone is not None and "zone" not in at:
        return np.where(local, from_zone(seconds, times.zone), seconds)
    zones = table[at["zone"]].fillna("").str.strip(" '").to_numpy(object)
    for cell in set(zones[local]):
        own = local & (zones == cell)
        zone = _zone_of_cell(cell, layout.columns.label("zone")) if cell else None
        seconds[own] = from_zone(seconds[own], zone) if zone else np.nan
    return seconds


def _zone_of_cell(cell: str, label: str) -> tzinfo:
    where = f"the zone {cell!r}" + f" of its column {label!r}" * bool(label)
    small = {"min": 60, "minutes": 60, "s": 1, "sec": 1, "seconds": 1}
    if (unit := small.get(["", *label_words(label)][-1])) and re.fullmatch(r"[+-]?\d+", cell):
        return timezone(timedelta(seconds=unit * int(cell)))
    if (zone := zone_in(f"+{cell}" if cell[0].isdigit() else cell, where)) is None:
        raise not_utc(where)
    return zone
