"""What a kind of table holds, and what a column's label says of its quantity and its unit."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from elvesjax.utils.timed_table.zones import ABBREVIATION, label_words

CALENDAR = ("year", "month", "day", "hour", "minute", "second")
# In seconds. The last is Vaisala's count of nanoseconds within the millisecond.
FRACTIONS = {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9, "ns_of_ms": 1e-9}


class Unit(NamedTuple):
    """`spelling` is a pattern for the end of a label. A value times `factor` is in our unit."""

    name: str
    spelling: str
    factor: float = 1.0


UNSTATED = Unit("", "")
DEGREES = Unit("degrees", "(deg(rees?)?)?")
RADIANS = Unit("radians", "rad(ians?)?", 180 / math.pi)


class Quantity(NamedTuple):
    """`spelling` is a pattern for a label in lower case, without its spaces and punctuation.

    A quantity without `units` is text. `hemispheres` are its positive and negative direction.
    """

    spelling: str
    units: tuple[Unit, ...] = ()
    hemispheres: tuple[str, ...] = ()


class Guess(NamedTuple):
    """The labels of a table that has no header."""

    source: str  # the name of the layout, or "" if the labels are only a proposal
    labels: Sequence[str]
    note: str = ""


class Schema(NamedTuple):
    """`guess` is given some cells of each column of a table without a header.

    A date and a time of day are one column to it, and a hemisphere or a unit is part of its number.
    """

    quantities: Mapping[str, Quantity]
    required: tuple[str, ...]
    guess: Callable[[Sequence[Sequence[str]]], Guess]
    gps: bool = False  # whether a label may say that the times are GPS time


_TIMES = {
    "date": r"(utc)?date(utc)?",
    "time": r"(stroke|strike|flash|pulse|group|event|lightning|obs)?(utc|gmt|gps|unix|epoch|iso)*"
    r"(date(and)?time|time(stamp)?(string)?|utc?|gmt|gps|t|unix|epoch|mjd)"
    r"(utc?|gmt|gps|unix|iso|s|sec|seconds|ms|us|ns)*",
    "zone": "timezone|tz(name)?|(utc|gmt|tz|timezone)offset(h|hours|min|minutes|s|sec|seconds)?",
    "year": "year|yr|yyyy",
    "month": "month|mon?",
    "day": "day|dd",
    "hour": f"(hours?|hr|hh)({ABBREVIATION})?",
    "minute": "minutes?|min",
    "second": "seconds?|sec|ss",
    "millisecond": "milliseconds?|msec|ms",
    "microsecond": "microseconds?|usec|us",
    "nanosecond": "nano(second)?s?|nsec|ns",
    "ns_of_ms": "nsofms",
}
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")


def flattened(label: str) -> str:
    """A label as the patterns see it: `Lat (°N)` is latdegn."""
    # The last letter of a plural is no hemisphere.
    label = re.sub(r"((?i:lat|lon|long|itude))s\b|\b(LAT|LON)S\b", r"\1\2", label[:100])
    label = re.sub(r"(?<=[(\[/, ])-(?=[SW]\b)|(?<=\b[SW])-(?=[)\]/,])", " negative ", label)
    words = label_words(re.sub("[°º]", " deg ", label))
    if len(words) == 2 and re.fullmatch("[nsew]|north|south|east|west", words[0]):
        words = words[::-1] if words[1].startswith(("lat", "lon")) else words  # west longitude
    return "".join(words)


def meaning_of(label: str, schema: Schema) -> tuple[str, Unit | None]:
    """The quantity, or "". The unit is None where it is in brackets and not understood."""
    return _meaning_of(label, tuple(schema.quantities.items()))


@lru_cache(maxsize=1024)
def _meaning_of(
    label: str, quantities: tuple[tuple[str, Quantity], ...]
) -> tuple[str, Unit | None]:
    whole, bare = flattened(label), flattened(_BRACKETS.sub("", label))
    for text in (whole, bare):
        for name, quantity in quantities:
            for unit in quantity.units or (UNSTATED,):
                if text and re.fullmatch(
                    f"(?:{quantity.spelling})(?:in)?(?:{unit.spelling})", text
                ):
                    return name, unit if text is whole or not quantity.units else None
    name = next((name for name, spelling in _TIMES.items() if re.fullmatch(spelling, bare)), "")
    return name, UNSTATED
