"""Recordings as text: a frame or a channel to a row, or each frame as a block of rows."""

import math
import re
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError
from elvesjax.recording.contents import Contents
from elvesjax.recording.tus import is_tus, read_tus
from elvesjax.utils.tables import channel_numbers, holds_numbers, numbers_of, table_of
from elvesjax.utils.text_rows import Row, read_rows

Table = Float[np.ndarray, "row column"]

_TIME = re.compile(r"(?:unix|gtu)?[ _]?t(?:ime)?[ _,]*[(\[]?(s|ms|us|µs|μs|ns)[)\]]?")
_INDEX = re.compile(
    rf"{_TIME.pattern}|(unix|gtu)?[ _]?time|t|gtu|frame|index|channel|ch|pixel|module|i?[xy]"
)
_PIXEL = (("x", "y"), ("ix", "iy"), ("module", "channel"))
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_WIDEST_BLOCK = 200  # columns; a row of a camera's channels is longer
_FEWEST_ROWS = 8  # for a column that counts them to be no accident


def read_text(path: Path) -> Contents:
    rows = read_rows(path)
    if is_tus(rows):
        return read_tus(path, rows)
    if blocks := _blocks(path, rows):
        table = numbers_of(path, [row for block in blocks for row in block])
        frames = table.reshape(len(blocks), len(blocks[0]), -1)
        layout = "blocks of text, with rows as x and columns as y"
        return Contents(layout, frames, axes=("frame,x,y", "x,y,frame"))
    return _table(path, *table_of(path, rows))


def _table(path: Path, table: Table, labels: list[str]) -> Contents:
    """Labels, where there are any, say which columns are no values and how the rest are ordered."""
    width = table.shape[1]
    labels = [""] * (width - len(labels)) + [label.lower() for label in labels[-width:]]
    index = [column for column, label in enumerate(labels) if _INDEX.fullmatch(label)]
    rest = [column for column in range(width) if column not in index]
    pairs = ([labels.index(x), labels.index(y)] for x, y in _PIXEL if {x, y} <= set(labels))
    pair = next(pairs, None)
    frames = list(range(2, width))
    if pair:  # pandas puts its own index first, without a label
        frames = [column for column in rest if labels[column] or column > min(pair)]
    if numbers := channel_numbers([labels[column] for column in frames]):
        frames = [frames[each] for each in np.argsort(numbers)]
    if (cube := _by_pixel_index(table[:, (pair or [0, 1])[:width] + frames])) is not None:
        layout = "a text table with x, y and that pixel's frames in each row"
        return Contents(layout, np.moveaxis(cube, -1, 0), axes=("frame,x,y",))
    if pair:
        raise ElvesError(
            f"the columns {labels[pair[0]]} and {labels[pair[1]]} of {path} should name each pixel "
            "once, with its frames in the rest of that row. Is a row lost, or repeated?"
        )
    order = index + rest
    return _plain_table(table[:, order], [labels[column] for column in order], len(index))


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _blocks(path: Path, rows: list[Row]) -> list[list[Row]]:
    """Runs of about as many rows as columns, parted by numbers, titles or blank lines."""
    widths = Counter(len(row.cells) for row in rows[:2000] if _filled(row) > 3)
    width = max(widths, key=widths.__getitem__, default=0)
    if not 0 < width <= _WIDEST_BLOCK:
        return []
    # A row of data that is spoilt must be refused, and not taken for the end of a block.
    data = [
        index
        for index, row in enumerate(rows)
        if _filled(row) > width / 2
        and holds_numbers(row.cells[:: max(1, width // 8)], 0.49)
        and not channel_numbers([cell for cell in row.cells if cell])
    ]
    lines = [rows[index].line for index in data]
    spacing = np.diff(lines).min(initial=len(rows))
    for steps in (np.diff(data) > 1, np.diff(lines) > spacing):
        borders = list(pairwise([0, *(np.flatnonzero(steps) + 1), len(data)]))
        height, count = Counter(b - a for a, b in borders).most_common(1)[0]
        if count >= 2 and 2 * count > len(borders) and width / 2 <= height <= 2 * width:
            break
    else:
        return []
    blocks = [[rows[index] for index in data[a:b]] for a, b in borders]
    if len(blocks[0]) < 3:
        del blocks[0]  # a title with numbers in it
    for block in blocks:
        if len(block) != height:
            raise ElvesError(
                f"the block at line {block[0].line} of {path} has {len(block)} rows, where others "
                f"have {height}. Is the file cut off, or a row lost?"
            )
    return blocks


def _by_pixel_index(table: Table) -> Float[np.ndarray, "x y frame"] | None:
    """The values, if the first two columns name every pixel of a rectangle once."""
    if table.shape[1] < 3 or not np.all(np.abs(table[:, :2]) <= len(table)):
        return None
    pixels = table[:, :2] - table[:, :2].min(axis=0)
    shape = [int(last) + 1 for last in pixels.max(axis=0)]
    if min(shape) < 3 or math.prod(shape) != len(table):
        return None
    order = np.lexsort(pixels.T[::-1])
    if not np.array_equal(pixels[order].T, np.indices(shape).reshape(2, -1)):
        return None
    return table[order, 2:].reshape(*shape, -1)


def _plain_table(table: Table, labels: list[str], named: int) -> Contents:
    """Row numbers or times may come first, `named` of them so labelled, and times above."""
    decisions = []
    if min(table.shape) > _FEWEST_ROWS and np.all(np.diff(table[0, 2:]) > 0):
        table = table[1:]
        decisions.append("took the first row as frame numbers or times")
    if _counts_rows(table[:, 0]):
        table = table[np.argsort(table[:, 0])]
    width, leading = table.shape[1], named
    while leading < min(2, width - 1) and _is_index(table[:, leading], width - leading):
        leading += 1
    if leading:
        decisions.append(f"took the first {leading} of the columns as row numbers or times")
    clocks = (
        _clock(label, column) for label, column in zip(labels[:leading], table.T, strict=False)
    )
    times = next((clock for clock in clocks if clock is not None), None)
    values = table[:, leading:]
    if channels := channel_numbers(labels[leading:]):
        values = values[:, np.argsort(channels)]
    return Contents("a text table", values, times, decisions=tuple(decisions))


def _counts_rows(column: Float[np.ndarray, " row"]) -> bool:
    """Whether it numbers the rows, in any order."""
    return len(column) >= _FEWEST_ROWS and bool(np.all(np.diff(np.sort(column)) == 1))


def _is_index(column: Float[np.ndarray, " row"], columns: int) -> bool:
    """Whether the first of `columns` counts rows or time. A square of them is all channels."""
    steps = np.diff(column)
    rising = np.all(steps > 0) or (np.all(steps >= 0) and column[0] > 1e8)
    return _counts_rows(column) or (bool(rising) and math.isqrt(columns) ** 2 != columns)


def _clock(label: str, column: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"] | None:
    """Unix times in any unit, or seconds from a column whose label gives its unit."""
    if column[0] > 1e8:
        return column
    unit = _TIME.fullmatch(label)
    return column * _SECONDS[unit[1]] if unit else None
