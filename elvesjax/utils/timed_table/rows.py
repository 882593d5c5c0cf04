"""The values of a table, read a block at a time so that any length fits in memory."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from elvesjax.errors import ElvesError
from elvesjax.utils.timed_table.cells import MISSING, coordinates, is_fill, numbers
from elvesjax.utils.timed_table.dates import Column
from elvesjax.utils.timed_table.layout import (
    SPACES,
    Layout,
    cells_of,
    find_layout,
    next_header,
    plain_spaces,
)
from elvesjax.utils.timed_table.schema import Schema
from elvesjax.utils.timed_table.times import TEXT_COLUMNS, Times, read_times, times_of

Note = Callable[[str], None]  # takes a warning about the file

_MOST_UNREADABLE = 0.1  # of the rows; with more, the layout itself is in doubt
_NO_LATITUDE = (99, 99.9, 99.99, 99.999, 99.9999)  # fill values
_COMMENT = re.compile(r'^[ \t"]*(#(?![A-Z/0]+[!?]|N/A|#)|%|//).*', re.M)


class Rows(NamedTuple):
    """Rows that have a time and every required quantity. Another value is NaN where it lacks."""

    layout: Layout
    times: Times
    time: Column  # Unix seconds
    values: dict[str, Column]  # in our units, where the table states its own
    words: dict[str, pd.Series]  # the quantities that are text


@dataclass
class _Faults:
    """Counts the rows that have one kind of fault, and keeps the first."""

    count: int = 0
    first: str = ""

    def add(self, faulty: Bool[np.ndarray, " row"], text: str, start: int, unit: str) -> None:
        if faulty.any() and not self.count:
            row = int(faulty.argmax())
            line = text.split("\n", row + 1)[row]
            self.first = f"{unit} {start + row} ({line.strip()[:90]!r})"
        self.count += int(faulty.sum())

    def __str__(self) -> str:
        return self.first + f" and {self.count - 1} more" * (self.count > 1)


def read_timed_rows(
    blocks: Iterable[str],
    schema: Schema,
    note: Note,
    near: Sequence[float] = (),
    start: int = 1,
    unit: str = "line",
) -> Iterator[Rows]:
    """Read text that comes in `blocks` of whole lines.

    A few unreadable rows are left out with a `note`, and many are refused. The times in `near` can
    settle an ambiguous date. Messages count the lines from `start`, and call them by `unit`.
    """
    unreadable, empty, partial, total = _Faults(), _Faults(), _Faults(), 0
    wrong = ""  # the quantity that the first unreadable row lacks
    for line, text, layout, times in _tables(blocks, schema, note, list(near), start):
        text = _without_cut_line(text, layout, note)
        table = _cells(text, layout, schema)
        time, values = read_times(table, layout, times), _values(table, layout, schema)
        required = np.stack([values[name] for name in schema.required])
        timed, complete = np.isfinite(time), np.isfinite(required).all(axis=0)
        sound = timed & complete
        bad = timed & np.isinf(required).any(axis=0)
        if (untimed := np.flatnonzero(~timed)).size:
            lines = text.split("\n")
            bad[untimed] = [_is_meant_as_row(lines[row], complete[row]) for row in untimed]
            _check_no_header(lines, untimed[untimed < _last(sound)], layout, line, unit)
        if bad.any() and not unreadable.count:
            row = bad.argmax()
            wrong = schema.required[np.isinf(required[:, row]).argmax()] if timed[row] else "time"
        unreadable.add(bad, text, line, unit)
        empty.add(timed & ~complete & ~bad, text, line, unit)
        partial.add(sound & np.isinf(list(values.values())).any(axis=0), text, line, unit)
        total += int((timed | bad).sum())
        if unreadable.count > _MOST_UNREADABLE * total:
            raise ElvesError(
                f"the {wrong} in {unreadable.first} cannot be read. Mend or remove that {unit}"
                + f", and {unreadable.count - 1} more like it" * (unreadable.count > 1)
                + "."
            )
        values = {n: np.where(np.isinf(each), np.nan, each)[sound] for n, each in values.items()}
        named = layout.columns.units.keys() - values.keys()
        words = {name: table[layout.columns.at[name]][sound].fillna("") for name in named}
        yield Rows(layout, times, time[sound], values, words)
    for faults, what in (
        (unreadable, "{} could not be read, and had to be left out."),
        (empty, f"{{}} had no {' or '.join(schema.required)}, and had to be left out."),
        (partial, "{} had a word in place of a number, which was taken as no value."),
    ):
        if faults.count:
            note(what.format(faults))


def _last(marks: Bool[np.ndarray, " row"]) -> int:
    return int(np.flatnonzero(marks).max(initial=0))


def _check_no_header(
    lines: Sequence[str], rows: Iterable[int], layout: Layout, start: int, unit: str
) -> None:
    """Among the rows, a word over every column is a header, though none of them is known."""
    for row in rows if layout.separator != SPACES else ():
        line = lines[row]
        if re.search(r"\d", line) or line in layout.remarks or _COMMENT.match(line):
            continue
        cells = cells_of(line, layout.separator)
        words = {cell for cell in cells if cell not in MISSING and re.search(r"\w", cell)}
        if len(words) == len(cells) == len(layout.columns.labels):
            raise ElvesError(
                f"{unit} {start + row} ({line.strip()[:90]!r}) is a second header, which is not "
                "understood. Use the words of the first, or remove it if the columns are the same."
            )


def _is_meant_as_row(line: str, complete: bool) -> bool:
    """Of a line without a time. A title or a remark has fewer digits than a row."""
    if _COMMENT.match(line) or re.match(r"\W*(total|sum|mean|average)\b", line, re.I):
        return False
    digits = sum(map(str.isdigit, line))
    return complete or (digits >= 16 and digits > 2 * sum(map(str.isalpha, line)))


def _tables(
    blocks: Iterable[str], schema: Schema, note: Note, near: list[float], line: int
) -> Iterator[tuple[int, str, Layout, Times]]:
    """Runs of rows under one header, each with the number of its first line."""
    text, layout, times = "", None, None
    for block in blocks:
        text += block
        while text:
            if layout is None or times is None:
                try:
                    found = find_layout(text, schema, layout)
                    if found is None:
                        text = text[-len(block) :]  # the rows may begin in the next block
                        break
                    times = times_of(found, near, schema.gps)
                    _check_hemispheres(found)
                except ElvesError as error:
                    if layout is None:
                        raise
                    raise ElvesError(f"line {line} is a second header, and {error}") from error
                layout = found
                for each in filter(None, [layout.note, *times.notes]):
                    note(each)
                text = "".join(text.split("\n", len(layout.preamble))[len(layout.preamble) :])
                line += len(layout.preamble)
            if end := next_header(text, schema, layout):
                rows = f"\n{text[:end]}".replace(f"\n{layout.header}\n", "\n\n")[1:]
                yield line, rows, layout, times
            line += text.count("\n", 0, end)
            if text := text[end:]:
                times = None


def _check_hemispheres(layout: Layout) -> None:
    """Under `longitude (°W)`, some people write −61.5 for 61.5° west."""
    for name, unit in layout.columns.units.items():
        if unit.factor < 0 and all(row[layout.columns.at[name]][:1] == "-" for row in layout.rows):
            label = f"{name} ({'north' if 'south' in unit.name else 'east'})"
            raise ElvesError(
                f"its column {layout.columns.label(name)!r} counts {unit.name}, but its values are "
                f"all negative. If the minus sign only repeats that, name the column {label!r}."
            )


def _without_cut_line(text: str, layout: Layout, note: Note) -> str:
    """Warn of a last line that has no line end and may be short. Drop one that lacks cells."""
    whole, end, last = text.rpartition("\n")
    cells = cells_of(last, layout.separator)
    if not cells or _COMMENT.match(last) or not any(cell[:1].isdigit() for cell in cells):
        return text
    column = len(cells) - 1
    others = [row for row in layout.rows if row[: len(cells)] != cells]
    if not others or column > max(layout.columns.at.values()):
        return text
    if any(all(each) for each in list(zip(*others, strict=True))[len(cells) :]):
        note(f"its last line ({last.strip()[:90]!r}) may be cut off, and was left out.")
        return whole + end

    def decimals(cell: str) -> int:
        return len(found[0]) if (found := re.search(r"(?<=[.,])\d+$", cell)) else 0

    usual = np.median([decimals(row[column]) for row in others])
    number = not cells[-1] or cells[-1][-1] in "0123456789.+-"
    full = 0 < usual <= decimals(cells[-1]) or re.search(r":.*[+-]\d\d:\d\d$", cells[-1])
    if number and not full and column in layout.columns.at.values():
        note(f"its last line ({last.strip()[:90]!r}) has no line end, and may be cut off.")
    return text


def _cells(text: str, layout: Layout, schema: Schema) -> pd.DataFrame:
    """One row for each line."""
    if "#" in text or "%" in text or "//" in text:
        text = _COMMENT.sub("", text)
    text = text if text.endswith("\n") else text + "\n"
    if layout.separator == SPACES:
        return _parsed(plain_spaces(text), layout, schema)
    with suppress(pd.errors.ParserError):
        if len(table := _parsed(text, layout, schema)) == text.count("\n"):
            return table
    # A stray quotation mark has joined lines.
    lines = (
        _written(cells_of(line, layout.separator), layout) if '"' in line else line + "\n"
        for line in text.split("\n")[:-1]
    )
    return _parsed("".join(lines), layout, schema)


def _written(cells: Sequence[str], layout: Layout) -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=layout.separator, lineterminator="\n").writerow(cells)
    return line.getvalue()


def _parsed(text: str, layout: Layout, schema: Schema) -> pd.DataFrame:
    at = layout.columns.at
    worded = {name for name, quantity in schema.quantities.items() if not quantity.units}
    words = [c for n, c in at.items() if n in (*TEXT_COLUMNS, *worded) or "hemisphere" in n]
    first = _written(["0"] * len(layout.columns.labels), layout)  # gives pandas the width
    table = pd.read_csv(
        io.BytesIO((first + text).encode()),
        sep=r"\s+" if layout.separator == SPACES else layout.separator,
        header=None,
        usecols=sorted(set(at.values())),
        dtype=dict.fromkeys(words, object),
        decimal=layout.decimal,
        keep_default_na=False,
        na_values={column: [] if column in words else MISSING for column in at.values()},
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )
    return table.iloc[1:]


def _values(table: pd.DataFrame, layout: Layout, schema: Schema) -> dict[str, Column]:
    """Each numerical quantity, with NaN for no value and infinity for a word."""
    at, values = layout.columns.at, {}
    for name, unit in layout.columns.units.items():
        quantity, cells = schema.quantities[name], table[at[name]]
        if quantity.hemispheres:
            letters = table.get(at.get(f"{name} hemisphere"))
            own = coordinates(cells, letters, layout.decimal, unit.factor, quantity.hemispheres)
        elif quantity.units:
            own = numbers(cells, layout.decimal) * unit.factor
        else:
            continue
        fill = is_fill(own / unit.factor)
        if "north" in quantity.hemispheres:
            fill |= np.isin(abs(own), _NO_LATITUDE)
        values[name] = np.where(fill, np.nan, own)
    return values
