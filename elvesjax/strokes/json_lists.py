"""Lists in JSON, rewritten as tables: a record to a line, an array of them, or GeoJSON."""

import csv
import io
import json
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

from elvesjax.errors import ElvesError
from elvesjax.strokes.columns import SCHEMA
from elvesjax.utils.timed_table.rows import Note
from elvesjax.utils.timed_table.schema import meaning_of

_BATCH = 50_000  # records
_LARGEST_VALUE = 2**26  # characters; one value must be held whole
_BETWEEN = re.compile(r"([\s,\[\]]|(#|//).*\n)*")
_NEXT_RECORD = re.compile(r'\n(?=\{")')
_WRAPPERS = ("properties", "geometry", "location", "position")
# Numbers stay as they were written, so that times lose no digits.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def is_json(text: str) -> bool:
    return re.match(r'(\s|(#|//).*\n)*(\[\s*(\]\s*$|\{)|\{\s*["}])', text) is not None


def json_tables(texts: Iterator[str], note: Note) -> Iterator[tuple[int, str]]:
    """Tables with a header, each after the number of records before it."""
    strangers: list[str] = []  # the keys of the first object that has no place
    records = (record for value in _values(texts, note) for record in _records(value, strangers))
    before = 0
    while batch := list(islice(records, _BATCH)):
        table = io.StringIO()
        keys = list(dict.fromkeys(key for record in batch for key in record))
        writer = csv.writer(table, delimiter="\t", lineterminator="\n")
        writer.writerow(keys)
        writer.writerows(map(record.get, keys) for record in batch)
        yield before, table.getvalue()
        before += len(batch)
    if strangers and not before:
        raise ElvesError(
            f"none of its keys {', '.join(strangers)[:200]} is a latitude. Name the one that holds "
            "it 'latitude'."
        )


def _values(texts: Iterator[str], note: Note) -> Iterator[Any]:
    """Each value of a stream, or of an array. A line that is no JSON is left out."""
    text, start, spoilt, sound = "", 0, list[str](), 0
    while True:
        start = _BETWEEN.match(text, start).end()  # type: ignore[union-attr]
        try:
            value, start = _DECODER.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            following = _NEXT_RECORD.search(text, start)
            if following and getattr(error, "pos", 0) <= following.end() + 1:
                spoilt.append(text[start : min(following.start(), start + 90)])
                start = following.end()
            elif len(text) - start > _LARGEST_VALUE:
                raise ElvesError(
                    f"it is damaged, or one JSON object of over {_LARGEST_VALUE >> 20} MiB. Save "
                    "it as an array of strokes, or with a stroke to a line."
                ) from None
            elif more := next(texts, ""):
                text, start = text[start:] + more, 0
            else:
                break
        else:
            sound += 1
            yield value
    spoilt += filter(None, [text[start : start + 90].strip()])
    if spoilt and len(spoilt) > min(sound, 1 + sound / 10):
        raise ElvesError(f"it is not valid JSON, or is cut off, at {spoilt[0]!r}. Copy it again.")
    if spoilt:
        note(f"records that are damaged or cut off were left out: {len(spoilt)}, as {spoilt[0]!r}.")


def _records(value: Any, strangers: list[str]) -> Iterator[dict[str, Any]]:
    """The strokes in a value: itself, the pulses of a flash, or the list that it wraps."""
    if not isinstance(value, dict):
        return
    if {list, dict}.isdisjoint(map(type, value.values())):
        if _has_place(tuple(value)):
            yield value
        elif not strangers:
            strangers += value
        return
    flat = dict(value)
    for key in _WRAPPERS:
        flat |= value[key] if isinstance(value.get(key), dict) else {}
    if isinstance(place := flat.get("coordinates"), list):  # GeoJSON has the longitude first
        flat = dict(zip(("longitude", "latitude"), place, strict=False)) | flat
    nested = {key: each for key, each in flat.items() if isinstance(each, list | dict)}
    placed = _has_place(tuple(key for key in flat if key not in nested))
    inner = [each for key, each in nested.items() if each and key in ("pulses", "portions")]
    if nested and not placed:
        inner = list(nested.values())
    if inner:
        zone = {k: v for k, v in flat.items() if isinstance(v, str) and _is_zone(k)}
        for each in inner:
            for member in each if isinstance(each, list) else [each]:
                yield from (zone | record for record in _records(member, strangers))
    elif placed:
        yield {key: each for key, each in flat.items() if key not in nested}


@lru_cache(maxsize=256)
def _is_zone(key: str) -> bool:
    return meaning_of(key, SCHEMA)[0] == "zone"


@lru_cache(maxsize=256)
def _has_place(keys: tuple[str, ...]) -> bool:
    return any(meaning_of(key, SCHEMA)[0] == "latitude" for key in keys)
