"""The page that lists a folder's events and links to their reports."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from elvesjax.files import PathLike
from elvesjax.report import words
from elvesjax.report.template import write_html

_COLUMNS = ("x0", "y0", "h0", "alpha0", "tau_r")

Entry = Mapping[str, Any]  # a line of `reconstruct --json`


def _row(entry: Entry, page: str | None) -> dict[str, Any]:
    found = entry.get("parameters", {})
    notes = dict.fromkeys(filter(None, [entry.get("message"), *entry.get("warnings", ())]))
    return {
        **{name: entry.get(name) for name in ("file", "frames", "status", "method")},
        "page": page,
        "verdict": words.verdict(entry["status"], entry["method"]),
        "cells": [words.quote(name, found[name]) if name in found else "" for name in _COLUMNS],
        "notes": list(notes),
    }


def write_index(
    events: Sequence[tuple[Entry, str | None]],
    path: PathLike,
    catalogue: str,
    inputs: Iterable[PathLike] = (),
) -> Path:
    """Each event comes with the name of its page. That and `catalogue` lie beside `path`."""
    rows = [_row(*event) for event in events]
    counts = Counter(row["status"] for row in rows)
    return write_html(
        "index.html", path, inputs, rows=rows, counts=counts, columns=_COLUMNS, catalogue=catalogue
    )
