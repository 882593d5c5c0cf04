"""Tables of numbers, as scripts, editors and spreadsheets save them."""

import re
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError
from elvesjax.utils.text_rows import Row, read_rows

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?")
_LARGEST_TABLE = 2**24  # bytes
_MOST_REMARKS = 40  # columns or words, on either side of the numbers


def read_table(path: Path) -> tuple[Float[np.ndarray, "row column"], list[str]]:
    """The numbers of a table, with NaN for empty cells, and its column labels if it has any."""
    cure = "a table of a camera or a waveform. Check that it is the right file, or save it as .npy."
    return table_of(path, read_rows(path, _LARGEST_TABLE, cure))


def table_of(path: Path, rows: list[Row]) -> tuple[Float[np.ndarray, "row column"], list[str]]:
    rows, names = _without_remarks(rows)
    first = next((index for index, row in enumerate(rows) if holds_numbers(row.cells)), None)
    if first is None:
        raise ElvesError(
            f"{path} is not a table of numbers. It starts with "
            f"{' '.join(rows[0].cells)[:40] if rows else 'blank lines'!r}."
        )
    # A title may be a lone number, and a header may be the channels' numbers.
    widest = max(len(row.cells) for row in rows[first : first + 8])
    while sum(map(bool, rows[first].cells)) < widest / 4 and first < len(rows) - 1:
        first += 1
    # A row of data with a spoilt cell must be refused, and not skipped as a header.
    while (
        first
        and len(rows[first - 1].cells) == widest
        and holds_numbers(rows[first - 1].cells, 0.49)
    ):
        first -= 1
    first += _is_numbered_header(rows[first].cells) and len(rows) > first + 1
    header = rows[first - 1].cells if first else []
    body = [row for row in rows[first:] if row.cells != header]
    while len(body) > 1 and len(body[-1].cells) < widest / 4 and not holds_numbers(body[-1].cells):
        body.pop()  # a closing remark
    table = numbers_of(path, body)
    if channels := channel_numbers([names.get(row.line, "") for row in body]):
        table = table[np.argsort(channels)]  # rows named ch0, ch1, ch10, …
    return table, header if len(header) >= table.shape[1] - 2 else []


def numbers_of(path: Path, rows: list[Row]) -> Float[np.ndarray, "row column"]:
    _check_decimal_mark(path, rows)
    _check_one_mark(path, rows)
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    return np.stack([row_numbers(path, row, width) for row in rows])


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_word(cell: str) -> bool:
    return not _is_number(cell) and cell.lower().lstrip("+-") not in {*_MISSING, "nan", "inf"}


def _without_remarks(rows: list[Row]) -> tuple[list[Row], dict[int, str]]:
    """Drop the columns that hold more words than numbers. The first one's cells name the lines."""
    data = [row for row in rows if any(map(all, pairwise(map(_is_number, row.cells))))]
    width = max((len(row.cells) for row in data), default=0)
    usual = int(np.median([len(row.cells) for row in data])) if data else 0
    if len(data) > 2 and len(data[0].cells) > usual and not holds_numbers(data[0].cells):
        data = [row for row in data if row is not data[0] or _is_number(row.cells[0])]  # a title
    balance = {}  # numbers less words, in the columns near either side
    for column in range(width):
        if column < _MOST_REMARKS or column >= usual - _MOST_REMARKS:
            cells = [row.cells[column] for row in data if column < len(row.cells)]
            balance[column] = sum(map(_is_number, cells)) - sum(map(_is_word, cells))
    full = [column for column in range(width) if balance.get(column, len(data)) > len(data) / 2]
    words = [column for column, excess in balance.items() if excess < 0]
    if not words or len(full) < 2:
        return rows, {}
    # A remark that runs to the end of its line may hold separators and numbers of its own.
    end = min((column for column in words if column > full[len(full) // 2]), default=width)
    kept = [column for column in range(end) if column not in words]
    lines = {row.line for row in data}
    names = {row.line: row.cells[words[0]] for row in data if words[0] < min(end, len(row.cells))}
    return [
        Row(row.line, [row.cells[column] for column in kept if column < len(row.cells)])
        if row.line in lines or (len(row.cells) >= end and not any(map(_is_number, row.cells)))
        else row
        for row in rows
    ], names


def holds_numbers(cells: list[str], share: float = 0.7) -> bool:
    filled = [cell for cell in cells if cell.lower() not in {*_MISSING, "nan", "inf"}]
    return sum(_NUMBER.fullmatch(cell) is not None for cell in filled) > share * len(filled) > 0


def channel_numbers(labels: list[str]) -> list[int]:
    """The numbers in labels such as ch0, ch1, …, if they are every channel once."""
    matches = [re.fullmatch(r"\D*(\d{1,7})", label) for label in labels]
    numbers = [int(match[1]) for match in matches if match]
    whole = sorted(numbers) in (list(range(len(labels))), list(range(1, len(labels) + 1)))
    return numbers if whole else []


def _is_numbered_header(cells: list[str]) -> bool:
    return len(cells) > 4 and any(channel_numbers(cells[skip:]) for skip in range(3))


def _check_decimal_mark(path: Path, rows: list[Row]) -> None:
    """Refuse a table of whole numbers in which a few, such as 1,234, may be thousands."""
    marked = []
    for row in rows:
        for cell in row.cells[2:]:
            if "." in cell or "," in cell:
                if not _GROUPED.fullmatch(cell):
                    return
                marked.append((row.line, cell))
    if 0 < len(marked) < 0.5 * sum(len(row.cells) for row in rows):
        raise ElvesError(
            f"line {marked[0][0]} of {path} has {marked[0][1]!r} among whole numbers, which may be "
            "thousands or a fraction. Save the table without thousands separators."
        )


def _check_one_mark(path: Path, rows: list[Row]) -> None:
    """Refuse 30,000 in a table whose decimal mark is a point, and 30.000 where it is a comma."""
    texts = ["\t".join(row.cells) for row in rows]
    if not all(any(mark in text for text in texts) for mark in ".,"):
        return
    marked = [(row.line, cell) for row in rows for cell in row.cells if re.search("[.,]", cell)]
    for mark, other in (".,", ",."):
        own = [(line, cell) for line, cell in marked if mark in _without_thousands(cell)]
        decimal = any(other in _without_thousands(cell) for _, cell in marked)
        if own and decimal and all(_GROUPED.fullmatch(cell) for _, cell in own):
            raise ElvesError(
                f"line {own[0][0]} of {path} has {own[0][1]!r}, where other numbers have {other!r} "
                "as their decimal mark. Save the table without thousands separators."
            )


def _without_thousands(cell: str) -> str:
    """Only where the mark can be nothing else, as in 1,400.25 and 1 400."""
    grouped = re.fullmatch(r"[+-]?\d{1,3}([., '])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", cell)
    certain = grouped and (grouped[1] in " '" or grouped[2] or grouped[3])
    return cell.replace(grouped[1], "") if grouped and certain else cell


def row_numbers(path: Path, row: Row, width: int) -> Float[np.ndarray, " column"]:
    if len(row.cells) != width:
        raise ElvesError(
            f"line {row.line} of {path} has {len(row.cells)} values, where others have {width}. "
            f"{'Is the file cut off?' if len(row.cells) < width else 'Remove the extra ones.'}"
        )
    if "_" not in "".join(row.cells):  # which Python allows within a number
        with suppress(ValueError):
            return np.array(row.cells, float)
    numbers = np.empty(width)
    for column, cell in enumerate(row.cells):
        try:
            plain = _without_thousands(cell).replace(",", ".")
            numbers[column] = float(plain.replace("D", "e").replace("_", "?"))
        except ValueError:
            if cell.lower() not in _MISSING:
                raise ElvesError(
                    f"line {row.line} of {path} has {cell[:40]!r} in column {column + 1}, where a "
                    "number should be."
                ) from None
            numbers[column] = np.nan
    return numbers
