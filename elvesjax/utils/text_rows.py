"""The rows and cells of a text file, whatever its encoding and separator."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from elvesjax.utils.compression import text_bytes
from elvesjax.utils.files import decode_text

_LARGEST_FILE = 2**28  # bytes, of a recording
# A row may start with a spreadsheet's error, which is no comment.
_COMMENT = re.compile(r'[ \t"]*(%|//|#(?!DIV/0!|N/A\b|NAME\?|NULL!|NUM!|REF!|VALUE!))')
_REMARK = re.compile(
    r"\d[\s,;|]+[-+.\d]+[\s,;|]+(?=#|(?!nan|inf|na\b|n/a|null|none)[^\W\d])", re.IGNORECASE
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(path: Path, limit: int | None = None, cure: str = "text. Use HDF5.") -> list[Row]:
    """The cells of each line that is neither blank nor a comment.

    A file of over `limit` bytes is refused, and `cure` ends that refusal. Both default to those of
    a recording.
    """
    return _rows(decode_text(text_bytes(path, limit or _LARGEST_FILE, cure)))


def _rows(text: str) -> list[Row]:
    lines = [
        (number, line)
        for number, line in enumerate(text.replace("−", "-").split("\n"), 1)
        if line.strip(" \t,;|\"'") and not _COMMENT.match(line)
    ]
    if not lines:
        return []
    # The line in the middle may be a block's number, or have a remark with commas in it.
    middle = max(0, len(lines) // 2 - 2)
    sample = sorted((line for _, line in lines[middle : middle + 5]), key=_digits)[-3:]
    separator = Counter(map(_separator, sample[::-1])).most_common(1)[0][0]
    if separator is None:
        return [Row(number, line.replace('"', "").split()) for number, line in lines]
    rows = []
    for number, line in lines:
        quoted = '"' in line
        reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
        cells = next(reader) if quoted else line.split(separator)
        rows.append(Row(number, [cell.strip(" \t'") for cell in cells]))
    # Spreadsheets pad every row alike with empty columns, on either side.
    usual = max(len(row.cells) for row in rows[middle : middle + 5])
    wide = [row.cells for row in rows if len(row.cells) >= max(2, usual / 2)]
    filled = [[i for i, cell in enumerate(cells) if cell] or [0] for cells in wide]
    before = min((columns[0] for columns in filled), default=0)
    after = min((len(c) - 1 - f[-1] for c, f in zip(wide, filled, strict=True)), default=0)
    for cells in wide:
        cells[:] = cells[before : len(cells) - after]
    return rows


def _digits(line: str) -> int:
    return sum(map(str.isdigit, line))


def _separator(line: str) -> str | None:
    """None stands for any white space."""
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    # The words after the numbers are a remark, whose punctuation separates nothing.
    if remark := _REMARK.search(bare):
        bare = bare[: remark.end()]
    for mark in ";|":
        if mark in bare:
            return mark
    gaps = len(re.findall(r"[^,\s]\s+[^,\s]", bare))
    if "," in bare and gaps <= 2:
        return ","
    return "\t" if bare.count("\t") >= len(bare.split()) - 2 and "\t" in bare else None
