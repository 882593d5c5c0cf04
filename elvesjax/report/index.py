"""The page that lists a folder's events and links to their reports."""

from collections import Counter
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.report import words
from elvesjax.report.template import html
from elvesjax.results.constraints import constrained
from elvesjax.results.listing import best_estimates, final_status
from elvesjax.results.overview import Entry, percent, pulse_count, pulse_gaps
from elvesjax.results.summary import Estimate, table_row

_PARAMETERS = ("h0", "he", "alpha0", "peak_current")
_COLUMNS = {
    "place": "",
    **{name: DECLARATIONS[name].unit for name in _PARAMETERS},
    **{"pulses": "", "rings": "", "stroke": "probability"},
}


class _Cell(NamedTuple):
    text: str
    detail: str = ""  # a second line
    unconstrained: bool = False


def _number(estimate: Estimate) -> str:
    _, median, sd, *_ = table_row("", estimate)
    return f"{median} (fixed)" if sd == "fixed" else f"{median} ± {sd}"


def _stroke(match: Entry) -> _Cell:
    if not (stroke := match["stroke"]):
        return _Cell("not matched" if match.get("message") else "none")
    current = f"{stroke['peak_current']:+.0f} kA" if stroke.get("peak_current") else ""
    return _Cell(percent(match["probability"]), current)


def _cells(entry: Entry) -> dict[str, _Cell]:
    estimates, marks, cells = best_estimates(entry), constrained(entry), {}
    numbers = {name: _number(estimate) for name, estimate in estimates.items()}
    if "latitude" in numbers:
        cells["place"] = _Cell(f"{numbers['latitude']}° N\n{numbers['longitude']}° E")
    elif "x0" in numbers:
        cells["place"] = _Cell(f"x = {numbers['x0']} km\ny = {numbers['y0']} km")
    for name in (name for name in _PARAMETERS if name in numbers):
        left_open = bool(estimates[name]["sd"]) and not marks.get(name, True)
        cells[name] = _Cell(numbers[name], unconstrained=left_open)
    (count, _), gaps = pulse_count(entry), pulse_gaps(entry)
    if count:
        apart = f"{', '.join(f'{gap:.0f}' for gap in gaps)} µs apart"
        cells["pulses"] = _Cell(str(count), apart if count == len(gaps) + 1 > 1 else "")
    if verdict := entry.get("diagnostics", {}).get("verdict"):
        cells["rings"] = _Cell(verdict)
    if "match" in entry and estimates:
        cells["stroke"] = _stroke(entry["match"])
    return cells


def _row(entry: Entry) -> dict[str, Any]:
    status, match = final_status(entry), entry.get("match", {})
    timed = match["stroke"] if "updated" in entry else entry.get("diagnostics", {})
    notes = [entry.get("message"), match.get("message"), *entry.get("warnings", ())]
    return {
        **{name: entry.get(name) for name in ("file", "frames", "page", "elve", "method")},
        "name": PurePath(entry["file"] or "").name or entry["file"] or "a recording",
        "time": (timed.get("utc") or "")[:19].replace("T", " "),
        "status": status,
        "verdict": words.verdict(status, entry["method"]),
        "cells": _cells(entry),
        "notes": list(dict.fromkeys(filter(None, notes))),
    }


def index_html(events: Sequence[Entry], tables: Sequence[str], figures: bool = True) -> bytes:
    """`events` are as `listed_events` gives them. Their pages and the `tables` lie beside it."""
    plates = []
    if figures and any(entry["status"] == "ok" for entry in events):
        from elvesjax.report.gallery import embedded  # Matplotlib is slow to import
        from elvesjax.report.night import night_plates

        plates = [embedded(plate) for plate in night_plates(events)]
    rows = [_row(entry) for entry in events]
    names = Counter(PurePath(file or "").name for file in {row["file"] for row in rows})
    rows = [row | {"name": row["file"]} if names[row["name"]] > 1 else row for row in rows]
    filled = {name for row in rows for name in row["cells"]}
    return html(
        "index.html",
        rows=rows,
        counts=Counter(row["status"] for row in rows),
        columns={name: unit for name, unit in _COLUMNS.items() if name in filled},
        marked=any(cell.unconstrained for row in rows for cell in row["cells"].values()),
        plates=plates,
        unfinished=not figures,
        tables=tables,
    )
