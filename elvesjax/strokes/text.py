"""Strokes in text: a table, Blitzortung's log, or JSON."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from elvesjax.errors import ElvesError
from elvesjax.strokes.columns import AMPERES, METRES, SCHEMA, network_of, swapped
from elvesjax.strokes.json_lists import is_json, json_tables
from elvesjax.strokes.part import Part
from elvesjax.strokes.strokes import Column, make_strokes
from elvesjax.utils.text_blocks import whole_lines
from elvesjax.utils.timed_table.description import described
from elvesjax.utils.timed_table.rows import Note, Rows, read_timed_rows
from elvesjax.utils.timed_table.schema import UNSTATED, Unit

# Only a value in A, or in m, is typically above these.
_MOST_KILOAMPERES, _LONGEST_AXIS = 1000.0, 50.0
_FEW = 100  # different values
_IMPOSSIBLE_CURRENT = 2000.0  # kA
# Its separator is a semicolon, until a spreadsheet has saved it.
_BLITZORTUNG = re.compile(r' pos[ "]*([;,\t])[ "]*(-?\d\S*?)[ "]*\1[ "]*(-?\d\S*?)[ "]*\1.*')
_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1"), 1.0)
_TRUTH |= dict.fromkeys(("false", "f", "no", "n", "0"), 0.0)
_TYPES = dict.fromkeys(("cg", "g", "ground", "cloudtoground", "cloudground"), 1.0)
_TYPES |= dict.fromkeys(("ic", "cc", "c", "cloud", "incloud", "intracloud", "cloudtocloud"), 0.0)
_MEANINGS = {
    "major": "semi-major axis of the 50% ellipse",
    "minor": "semi-minor axis of the 50% ellipse",
    "angle": "bearing of the major axis",
    "in_cloud": "whether it is in cloud",
    "to_ground": "whether it is to the ground",
    "type": "to the ground or in cloud, where its codes are known",
}


def is_blitzortung(text: str) -> bool:
    return _BLITZORTUNG.search(text[: 2**16]) is not None


def read_text(texts: Iterator[str], elves: Sequence[float], note: Note) -> Iterator[Part]:
    """The strokes in these pieces of text. The times of `elves` can settle an ambiguous date."""
    head = next(texts, "")
    texts, form = chain([head], texts), "text"
    tables: Iterable[Rows]
    if is_json(head):
        form = "JSON"
        tables = chain.from_iterable(
            read_timed_rows([table], SCHEMA, note, elves, before, "record")
            for before, table in json_tables(texts, note)
        )
    elif is_blitzortung(head):
        blocks = (_BLITZORTUNG.sub(r" \2 \3 others", block) for block in whole_lines(texts))
        headed = ["date time latitude longitude str;dev;sta\n" + next(blocks)]
        tables = read_timed_rows(chain(headed, blocks), SCHEMA, note, elves, start=0)
    else:
        tables = read_timed_rows(whole_lines(texts), SCHEMA, note, elves)
    labels: list[str] = []
    for rows in tables:
        if rows.layout.columns.labels != labels:
            labels, inferred = rows.layout.columns.labels, dict[str, Unit]()
            _check_seconds(rows)
        _check_latitudes(rows)
        inferred = _unstated_units(rows) | inferred
        yield _part(rows, form, inferred, note)


def _check_seconds(rows: Rows) -> None:
    if len(rows.time) > 3 and not (rows.time % 60).any():
        raise ElvesError("its times have lost their seconds. Use the network's own file.")


def _check_latitudes(rows: Rows) -> None:
    latitude, layout = rows.values["latitude"], rows.layout
    if not (wrong := abs(latitude) > 90).any():
        return
    cure = f"add the first line `{layout.header_line(swapped(layout.columns.labels))}`."
    if layout.header:
        cure = "swap the labels {!r} and {!r}.".format(*map(layout.columns.label, SCHEMA.required))
    raise ElvesError(
        f"it has a latitude of {latitude[wrong][0]:g}. If the latitude and the longitude are "
        f"swapped, {cure}"
    )


def _typical(values: Column) -> float:
    """The median size, or NaN. A fill value counts at most once, however often it stands."""
    sizes = np.unique(abs(values[np.isfinite(values) & (values != 0)]))
    if len(sizes) <= _FEW:  # too few to outvote fill values such as −8888 or −10000
        sizes = np.array([s for s in sizes if not re.fullmatch(r"(\d)\1{2,}|10{3,}", f"{s:.0f}")])
    return float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else np.nan


def _unstated_units(rows: Rows) -> dict[str, Unit]:
    """Where the list states none, the units that its network or its values show."""
    stated, found = rows.layout.columns.units, {}
    if stated.get("peak_current") == UNSTATED:
        typical = _typical(rows.values["peak_current"])
        if network_of(rows.layout) == "ENTLN":
            found["peak_current"] = AMPERES
        elif np.isfinite(typical):
            unit = AMPERES if typical > _MOST_KILOAMPERES else Unit("kA", "")
            found["peak_current"] = unit._replace(name=f"{unit.name}, by the size of the values")
    # The two axes of an ellipse have one unit.
    axes = [name for name in ("major", "minor") if name in stated]
    known = [stated[name] for name in axes if stated[name] != UNSTATED]
    if axes and not known and np.isfinite(typical := _typical(rows.values[axes[0]])):
        unit = METRES if typical > _LONGEST_AXIS else Unit("km", "")
        known = [unit._replace(name=f"{unit.name}, by the size of the values")]
    return found | {name: known[0] for name in axes if known and stated[name] == UNSTATED}


def _coded(cells: pd.Series, meanings: dict[str, float]) -> Column:
    """Each cell's number in `meanings`, or NaN."""
    codes, distinct = pd.factorize(cells)
    plain = (re.sub(r"\.0+$|(?<!\d)-|-(?!\d)|[\s_'+]", "", cell.lower()) for cell in distinct)
    return np.array([*(meanings.get(cell, np.nan) for cell in plain), np.nan])[codes]


def _to_ground(rows: Rows, network: str) -> Column | float:
    if "in_cloud" in rows.words:
        flags = {word: 1 - truth for word, truth in _TRUTH.items()}
        return _coded(rows.words["in_cloud"], flags | _TYPES)
    if "to_ground" in rows.words:
        return _coded(rows.words["to_ground"], _TRUTH | _TYPES)
    if "type" in rows.words:  # each network has its own numbers
        return _coded(rows.words["type"], _TYPES | ({"0": 1, "1": 0} if network == "ENTLN" else {}))
    return np.nan


def _part(rows: Rows, form: str, inferred: dict[str, Unit], note: Note) -> Part:
    network, values = network_of(rows.layout), dict(rows.values)
    for name in values:
        if name in inferred:
            values[name] = values[name] * inferred[name].factor
        elif rows.layout.columns.units[name] == UNSTATED:
            values[name] = np.full_like(values[name], np.nan)  # nothing but fill values so far
    if (current := values.get("peak_current")) is not None:
        if "polarity" in rows.words:
            negative = rows.words["polarity"].str.match(r"\W*?(-|n(eg\w*)?$)", case=False)
            current = np.where(negative.to_numpy(bool), -abs(current), current)
        if (impossible := abs(current) > _IMPOSSIBLE_CURRENT).any():
            label = rows.layout.columns.label("peak_current")
            note(
                f"its column {label!r} has currents of over {_IMPOSSIBLE_CURRENT:g} kA, which were "
                "taken as no value. If they are in amperes, name it 'peak_current (A)'."
            )
        values["peak_current"] = np.where(impossible, np.nan, current)
    to_ground = _to_ground(rows, network)
    strokes = make_strokes(
        network, rows.time, time_step=rows.times.step, to_ground=to_ground, **values
    )
    layout = f"a table in {form}" if network == "table" else f"{network}, in {form}"
    units = {name: unit.name for name, unit in inferred.items()}
    return Part(strokes, described(rows, layout, units, _MEANINGS))
