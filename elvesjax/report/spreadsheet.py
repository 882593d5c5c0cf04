"""Tables as CSV, in which text stays text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def _cell(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula, and leave a missing number empty."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if not isinstance(value, str):
        return None if value != value else value
    formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    return f"'{value}" if formula else value


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    stream = io.StringIO(newline="")
    writer = csv.DictWriter(stream, columns)
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return stream.getvalue()


def encoded(text: str) -> bytes:
    """UTF-8, with the bytes of a file's name that are not UTF-8 spelt out, as in caf\\xe9.h5."""
    try:
        return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace").encode()
    except UnicodeEncodeError:
        return text.encode("utf-8", "backslashreplace")


def estimate_cells(name: str, estimate: Mapping[str, Any] | None) -> dict[str, Any]:
    """A parameter's median, σ and interval as four columns."""
    numbers = (estimate["median"], estimate["sd"], *estimate["hdi"]) if estimate else [None] * 4
    ends = ("", "_sd", "_low", "_high")
    return {f"{name}{end}": each for end, each in zip(ends, numbers, strict=True)}
