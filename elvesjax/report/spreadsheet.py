"""Tables as CSV, in which text stays text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from elvesjax.utils.files import PathLike, atomic_path


def _cell(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula, and leave a missing number empty."""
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


def write_csv(path: PathLike, text: str, inputs: Iterable[PathLike] = ()) -> None:
    with atomic_path(path, inputs=inputs) as scratch:
        scratch.write_bytes(text.encode("utf-8", "backslashreplace"))


def estimate_cells(parameters: Mapping[str, Mapping[str, Any]], prefix: str = "") -> dict[str, Any]:
    """Each parameter's median, σ and interval as four columns."""
    row: dict[str, Any] = {}
    for name, estimate in parameters.items():
        numbers = (estimate["median"], estimate["sd"], *estimate["hdi"])
        ends = ("", "_sd", "_low", "_high")
        row |= {f"{prefix}{name}{end}": each for end, each in zip(ends, numbers, strict=True)}
    return row
