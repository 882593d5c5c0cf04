"""The page that lists a folder's events and links to their reports."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.report import words
from elvesjax.report.template import html
from elvesjax.results.constraints import constrained
from elvesjax.results.listing import best_estimates, final_status
from elvesjax.results.overview import Entry, percent, pulse_count, pulse_gaps
from elvesjax.results.summary import table_row

_PARAMETERS = ("latitude", "longitude", "x0", "y0", "h0", "he", "alpha0", "peak_current")
_UNITS = {name: DECLARATIONS[name].unit for name in _PARAMETERS} | {"stroke": "probability"}
_COLUMNS = (*_PARAMETERS, "pulses", "rings", "stroke")


def _stroke(match: Entry) -> str:
    if not (stroke := match["stroke"]):
        return "not matched" if match.get("message") else "none"
    current = f", {stroke['peak_current']:+.0f}\xa0kA" if stroke.get("peak_current") else ""
    return percent(match["probability"]) + current


def _cells(entry: Entry) -> dict[str, str]:
    estimates, cells = best_estimates(entry), {}
    for name in (name for name in _PARAMETERS if name in estimates):
        if name not in ("x0", "y0") or "latitude" not in estimates:
            _, median, sd, *_ = table_row(name, estimates[name])
            cells[name] = f"{median} (fixed)" if sd == "fixed" else f"{median} ± {sd}"
    (count, _), gaps = pulse_count(entry), pulse_gaps(entry)
    if count:
        apart = ", ".join(f"{gap:.0f}" for gap in gaps)
        cells["pulses"] = f"{count} ({apart} µs)" if count == len(gaps) + 1 > 1 else str(count)
    if verdict := entry.get("diagnostics", {}).get("verdict"):
        cells["rings"] = verdict
    if "match" in entry and estimates:
        cells["stroke"] = _stroke(entry["match"])
    return {name: text.replace("-", "−") for name, text in cells.items()}


def _row(entry: Entry) -> dict[str, Any]:
    status, estimates = final_status(entry), best_estimates(entry)
    time = (entry["match"]["stroke"] if "updated" in entry else entry.get("diagnostics", {})).get(
        "utc"
    )
    notes = [
        entry.get("message"),
        entry.get("match", {}).get("message"),
        *entry.get("warnings", ()),
    ]
    marks = constrained(entry)
    return {
        **{name: entry.get(name) for name in ("file", "frames", "page", "elve", "method")},
        "time": time and time[:19].replace("T", " "),
        "status": status,
        "verdict": words.verdict(status, entry["method"]),
        "cells": _cells(entry),
        "open": [name for name, mark in marks.items() if not mark and estimates[name]["sd"]],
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
    columns = [name for name in _COLUMNS if any(name in row["cells"] for row in rows)]
    return html(
        "index.html",
        rows=rows,
        counts=Counter(row["status"] for row in rows),
        columns={name: _UNITS.get(name, "") for name in columns},
        marked=any(name in columns for row in rows for name in row["open"]),
        plates=plates,
        unfinished=not figures,
        tables=tables,
    )
