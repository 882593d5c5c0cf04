"""A table's separator, header and columns, as told from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from elvesjax.errors import ElvesError
from elvesjax.utils.timed_table.columns import NUMBER, Columns, aligned, by_labels, guessed
from elvesjax.utils.timed_table.dates import CLOCK, STAMP
from elvesjax.utils.timed_table.remarks import statements, with_stated_units
from elvesjax.utils.timed_table.schema import Schema, meaning_of

SPACES = " "  # as a separator, any run of white space
COMMENTS = ("#", "%", "//")

_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_RATE = re.compile(r" rate\b", re.I)
_SAMPLE, _MOST_COMMENTS = 2000, 100  # lines
_DATA = re.compile(r"\d:\d\d:\d|\d[.,]\d{3}|\d{9}")  # which a header has only within brackets
_PROSE = re.compile(r"\b(and|are|is|of|the|by|from|for|with|zone|series)\b", re.I)
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[+-]?\d""")


class Layout(NamedTuple):
    separator: str
    decimal: str
    columns: Columns
    rows: list[list[str]]  # a sample, each with a cell for every label
    preamble: list[str]  # the lines before the first row
    header: str  # its line, or "" if there is none
    source: str = ""  # without a header: the name of the layout
    note: str = ""
    remarks: Sequence[str] = ()  # the other lines above the rows

    def header_line(self, labels: Sequence[str]) -> str:
        """A first line that gives the columns these labels."""
        return _header_line(labels, self.separator)


def _header_line(labels: Sequence[str], separator: str) -> str:
    named = (label or f"column{number}" for number, label in enumerate(labels, 1))
    return separator.replace("\t", ",").join(named)  # a tab cannot be copied from a message


def plain_spaces(text: str) -> str:
    """Take off what a spreadsheet adds when it holds each line in one cell."""
    text = text.replace('"', "")
    return re.sub(r"[,;]+$", "", text, flags=re.M) if ",\n" in text or ";\n" in text else text


def cells_of(line: str, separator: str) -> list[str]:
    """A line is a row, so a quotation mark that it does not close is no part of its structure."""
    if separator == SPACES:
        return plain_spaces(line + "\n").split()
    reader = csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader, [])
    except csv.Error:
        cells = line.replace('"', "").split(separator)
    return [cell.strip(" \t'") for cell in cells]


def _is_row(cells: Sequence[str]) -> bool:
    """Whether there are two numbers, and a time or a third number."""
    numbers = sum(NUMBER.fullmatch(cell) is not None for cell in cells)
    timed = any(
        ":" in c and (STAMP.fullmatch(c) or CLOCK.fullmatch(c) or c[0].isdigit()) for c in cells
    )
    return numbers + timed >= 3 and not cells[0].startswith(COMMENTS)


def sample_rows(lines: Sequence[str]) -> tuple[str, dict[int, list[str]]]:
    """The separator, and by their place in `lines` the rows that hold data."""

    def rows_with(separator: str) -> int:
        return sum(_is_row(cells_of(line, separator)) for line in lines[:200])

    separator = max(_SEPARATORS, key=rows_with)
    cells = (cells_of(line, separator) for line in lines)
    return separator, {number: row for number, row in enumerate(cells) if _is_row(row)}


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(COMMENTS)


def _label_choices(line: str) -> Iterator[list[str]]:
    """The labels that a line would have under each separator."""
    line = re.sub(r"^[#%/ ]+((columns?|fields|format|header) ?[:=] *)?", "", line, flags=re.I)
    for separator in _SEPARATORS[:-1]:
        yield cells_of(line, separator)
    # A unit belongs to the word before it, and may have spaces of its own.
    line = re.sub(r"(?<=peak) (?=current)", "_", plain_spaces(line + "\n"), flags=re.I)
    if len(_RATE.findall(line)) > 1:
        line = _RATE.sub("_rate", line)
    yield re.findall(r"(?:\s*\(.*?\)|\s*\[.*?\]|\S)+", line)


def header_labels(line: str, schema: Schema) -> list[str] | None:
    """The labels of a line that is a header. A comment must name all the required quantities."""

    def named(labels: Sequence[str]) -> int:
        return len({meaning_of(label, schema)[0] for label in labels} & {*schema.required})

    if _DATA.search(_unbracketed(line)):
        return None
    choices = [each for each in _label_choices(line) if len(each) > 2]
    labels = max(choices, key=named, default=[])
    if sum(NUMBER.fullmatch(label) is not None for label in labels) > 1:
        return None
    return labels if named(labels) >= (len(schema.required) if _is_comment(line) else 1) else None


def _is_unknown_header(line: str, schema: Schema, separator: str, width: int) -> bool:
    """Whether a line has a word over each column, and names the time among them."""
    cells = cells_of(line, separator)
    words = not any(NUMBER.fullmatch(cell) or STAMP.fullmatch(cell) for cell in cells)
    timed = any(meaning_of(cell, schema)[0] in ("time", "date", "year") for cell in cells)
    fits = len(cells) in (width, width - (separator == SPACES)) and sum(map(bool, cells)) > 2
    return words and timed and fits and not _is_comment(line)


def next_header(text: str, schema: Schema, layout: Layout) -> int:
    """Where in `text` another header starts, as in joined files. Its length if none does."""
    hints = ["time", "date", "year", *(name[:3] for name in schema.required)]
    lower = text.lower()
    if any(hint in lower for hint in hints):
        pattern = rf"^(?![^\n(\[]*(?:{_DATA.pattern})).*(?:{'|'.join(hints)}).*"
        width = len(layout.columns.labels)
        for found in re.finditer(pattern, text, re.M | re.I):
            start = _start_of_comments(text, found.start())
            if found[0] == layout.header:
                if _says_more(text, start, found.end(), schema, layout):
                    return start
                continue
            unknown = _is_unknown_header(found[0], schema, layout.separator, width)
            if unknown or header_labels(found[0], schema):
                return start
    return len(text)


def _start_of_comments(text: str, start: int) -> int:
    """Where the comments begin that stand just above the line at `start`."""
    for _ in range(_MOST_COMMENTS):
        above = text.rfind("\n", 0, max(start - 1, 0)) + 1
        if not start or not _is_comment(text[above:start]):
            break
        start = above
    return start


def _says_more(text: str, start: int, end: int, schema: Schema, layout: Layout) -> bool:
    """Whether a repeated header, which ends at `end`, comes with other units or another zone."""
    lines = text[start:end].split("\n")[:-1]
    for line in text[end + 1 : end + 2000].split("\n")[:-1]:
        if _is_comment(line):
            lines.append(line)
            continue
        units = len(cells_of(line, layout.separator)) > 2 and not _DATA.search(line)
        if units and line not in (layout.header, *layout.remarks):
            return True
        break
    return not statements(lines, schema) <= statements(layout.remarks, schema)


def _first_table(lines: Sequence[str], schema: Schema) -> Sequence[str]:
    """The lines before the first header that comes after data."""
    headed = begun = False
    for number, line in enumerate(lines):
        if header_labels(line, schema):
            if begun:
                return lines[:number]
            headed = True
        elif not begun and (headed or _STARTS_WITH_NUMBER.match(line)):
            begun = any(_is_row(cells_of(line, separator)) for separator in _SEPARATORS)
    return lines


def _header(
    lines: Sequence[str], rows: Sequence[Sequence[str]], separator: str, schema: Schema
) -> tuple[str, list[str]]:
    """The last of these lines that is a header, with its labels. "" if there is none."""
    width = len(rows[0])
    for number, line in reversed(list(enumerate(lines))):
        labels = header_labels(line, schema)
        if labels is None and _is_unknown_header(line, schema, separator, width):
            # It may be the row of units, below the header itself.
            above = number and header_labels(lines[number - 1], schema)
            labels = None if above else cells_of(line, separator)
        if labels is None:
            continue
        units = cells_of("".join(lines[number + 1 : number + 2]).lstrip("#% "), separator)
        if len(units) == len(labels) and not any(re.search(r"\d", unit) for unit in units[1:]):
            pairs = zip(labels, (unit.strip("()[]-") for unit in units), strict=True)
            labels = [f"{label} ({unit})" if unit else label for label, unit in pairs]
        labels = aligned(labels, rows, schema)
        names = [meaning_of(label, schema)[0] for label in labels[:width]]
        placed = {
            name
            for row in rows[:5]
            for name, cell in zip(names, row, strict=False)
            if NUMBER.fullmatch(cell)
        } >= {*schema.required}
        # A title or a comment may speak of the quantities without being a header.
        if _is_comment(line) or len(cells_of(line, separator)) < 3:
            fits = len(labels) == width or names[0] in ("time", "date", "year")
            if placed and fits and not _PROSE.search(" ".join(map(_unbracketed, labels[:width]))):
                return line, labels
        elif placed or len(labels) == width or separator != SPACES:
            return line, labels
    return "", []


def _unbracketed(text: str) -> str:
    return re.sub(r"\(.*?\)|\[.*?\]", "", text)


def _check_comments(
    remarks: Sequence[str], labels: Sequence[str], separator: str, schema: Schema
) -> None:
    """A network's layout is not assumed under a remark that seems to give another."""
    assumed = [name for name in labels if name in schema.required]
    for line in remarks[-_MOST_COMMENTS:]:
        if statements([line], schema):
            continue
        for cells in _label_choices(line):
            names = [meaning_of(cell, schema)[0] for cell in cells]
            order = [name for name in names if name in schema.required]
            words = not any(re.search(r"\d|[:=]", _unbracketed(cell)) for cell in cells)
            fits = len(labels) - ("date" in labels) <= len(cells) <= len(labels)
            header = words and fits and not _PROSE.search(line)
            header &= names[0] in ("time", "date", "year")
            if order != assumed and (header or sorted(order) == sorted(assumed)):
                raise ElvesError(
                    f"its line {line.strip()[:80]!r} may be a header, but is not understood. "
                    "Replace it with a line that names each column. In the usual order, that is "
                    f"`{_header_line(labels, separator)}`."
                )


def find_layout(text: str, schema: Schema, earlier: Layout | None = None) -> Layout | None:
    """The layout of the table that `text` starts with, or None if it has no rows.

    A table without a header keeps the `earlier` layout, if there is one.
    """
    lines = _first_table(text.split("\n", _SAMPLE)[:_SAMPLE], schema)
    separator, rows = sample_rows(lines)
    if not rows:
        said = [line for line in lines if line.strip(' \t,;"') and not _is_comment(line)]
        top = max((n for n, line in enumerate(said) if header_labels(line, schema)), default=-1)
        if not said or (top >= 0 and not re.search(r"\d", "".join(said[top + 1 :]))):
            return None
        wanted = ", ".join(["a time", *(f"a {name}" for name in schema.required[:-1])])
        raise ElvesError(
            f"no line of it has {wanted} and a {schema.required[-1]}. It starts "
            f"{said[top + 1][:60]!r}."
        )
    # A title may hold numbers too, but seldom as many.
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    first = next(number for number, row in rows.items() if len(row) == width)
    sample = [row for row in rows.values() if len(row) == width]
    header, labels = _header(lines[:first], sample, separator, schema)
    # A header with more words than there are columns may end in a remark.
    longer = _is_comment(header) and len(labels) > width
    remarks = [line for line in lines[:first] if line != header or longer]
    source = note = ""
    if header:
        first = lines.index(header) + 1
    else:
        # A spoilt first row must be reported, and not passed over as a title.
        while first and _STARTS_WITH_NUMBER.match(lines[first - 1]):
            first -= 1
        if earlier is not None:
            return earlier._replace(preamble=list(lines[:first]))
        source, proposal, note = guessed(sample, schema)
        labels = list(proposal)
        if not source:
            raise _unknown_layout(lines[min(rows)], labels, separator, schema, note)
        _check_comments(remarks, labels, separator, schema)
    sample = [row + [""] * (len(labels) - width) for row in sample]
    labels = with_stated_units(labels, sample, remarks, schema)
    columns = by_labels(labels, sample, schema)
    cells = [row[columns.at[name]] for row in sample for name in schema.required]
    cells += (re.sub(r",\d{3}\b", "", row[columns.at[n]]) for row in sample for n in columns.units)
    decimal = "," if any(re.search(r"\d,\d", cell) for cell in cells) else "."
    preamble = list(lines[:first])
    return Layout(separator, decimal, columns, sample, preamble, header, source, note, remarks)


def _unknown_layout(
    line: str, labels: Sequence[str], separator: str, schema: Schema, note: str
) -> ElvesError:
    cure = f"Add a first line that names them: time, {', '.join(schema.required)} and any others."
    if {*schema.required} <= {*labels}:
        cure = (
            "Add a first line that names them. If this is their order, that is: "
            f"`{_header_line(labels, separator)}`. {note}"
        )
    return ElvesError(
        f"it has no header, and its columns ({line.strip()[:80]}) are in no known layout, so they "
        f"cannot be told apart. {cure.strip()}"
    )
