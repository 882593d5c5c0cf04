"""The page that lists a folder's events and links to their reports."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from elvesjax.report import words
from elvesjax.report.template import write_html
from elvesjax.utils.files import PathLike

_COLUMNS = ("x0", "y0", "h0", "alpha0", "tau_r")
_MATCHED_COLUMNS = ("h0", "he", "peak_current")

Entry = Mapping[str, Any]  # a line of `reconstruct --json`, with any `match` and `updated`


def _match_cells(match: Entry) -> list[str]:
    stroke, offset = match["stroke"] or {}, match["clock_offset"]
    cells = [
        stroke["utc"][:23].replace("T", " ") if stroke else "none",
        f"{min(match['probability'], 0.999):.3f}" if stroke else "",
        f"{stroke['peak_current']:+.0f}\xa0kA" if stroke.get("peak_current") else "",
        "" if offset is None else f"{offset:+.4f}\xa0s",
    ]
    return [cells[0], *(cell.replace("-", "−") for cell in cells[1:])]


def _row(entry: Entry, page: str | None, names: Sequence[str]) -> dict[str, Any]:
    found = entry.get("updated", entry.get("parameters", {}))
    notes = dict.fromkeys(filter(None, [entry.get("message"), *entry.get("warnings", ())]))
    cells = _match_cells(entry["match"]) if "match" in entry else [entry["method"]]
    return {
        **{name: entry.get(name) for name in ("file", "frames", "status")},
        "page": page,
        "verdict": words.verdict(entry["status"], entry["method"]),
        "cells": cells + [words.quote(n, found[n]) if n in found else "" for n in names],
        "notes": list(notes),
    }


def write_index(
    events: Sequence[tuple[Entry, str | None]],
    path: PathLike,
    catalogue: str,
    inputs: Iterable[PathLike] = (),
) -> Path:
    """Each event comes with the name of its page. That and `catalogue` lie beside `path`."""
    from elvesjax.report.gallery import embedded  # Matplotlib is slow to import
    from elvesjax.report.night import night_plates

    entries = [entry for entry, _ in events]
    matched = any("match" in entry for entry in entries)
    names = _MATCHED_COLUMNS if matched else _COLUMNS
    first = ("stroke (UTC)", "probability", "its current", "clock") if matched else ("method",)
    return write_html(
        "index.html",
        path,
        inputs,
        rows=[_row(*event, names) for event in events],
        counts=Counter(entry["status"] for entry in entries),
        columns=(*first, *names),
        matched=matched,
        plates=[embedded(plate) for plate in night_plates(entries)],
        catalogue=catalogue,
    )
