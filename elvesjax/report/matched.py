"""The folder that `match --out` fills: updated results, their pages, a table and an index."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from elvesjax.errors import UsageError
from elvesjax.report.index import write_index
from elvesjax.report.page import write_page
from elvesjax.report.spreadsheet import as_csv, estimate_cells, write_csv
from elvesjax.report.words import UPDATED
from elvesjax.results.result import Result
from elvesjax.results.summary import estimates
from elvesjax.strokes.matches import Match
from elvesjax.utils.files import PathLike
from elvesjax.utils.progress import progress

_MATCH = ("probability", "probability_none", "clock_offset", "clock_offset_sd", "distance")
_STROKE = ("utc", "latitude", "longitude", "peak_current", "network")
_FIRST = ("file", "first_frame", "end_frame", "status", "utc", *_MATCH)
_LAST = ("result", "message", "warnings")


def _names(matches: Sequence[Match]) -> Iterator[str]:
    taken: set[str] = set()
    for each in matches:
        stem = "event" if isinstance(each.source, Result) else Path(each.source).stem[:100]
        names = (f"{stem}-{n}-matched" if n > 1 else f"{stem}-matched" for n in count(1))
        name = next(name for name in names if name.casefold() not in taken)
        taken.add(name.casefold())
        yield name


def _row(entry: Mapping[str, Any]) -> dict[str, Any]:
    match = entry["match"]
    row = {name: entry.get(name) for name in ("file", "status", "result", "message")}
    row["first_frame"], row["end_frame"] = entry.get("frames") or (None, None)
    row["utc"] = entry.get("diagnostics", {}).get("utc")
    row["warnings"] = " ".join(entry.get("warnings", ()))
    row |= {name: match.get(name) for name in _MATCH}
    row |= {f"stroke_{name}": (match["stroke"] or {}).get(name) for name in _STROKE}
    for part, prefix in (("parameters", ""), ("updated", "updated_")):
        found = entry.get(part, {})
        row |= estimate_cells({name: found[name] for name in UPDATED if name in found}, prefix)
    return row


def write_matches(
    matches: Sequence[Match], folder: PathLike, lists: Sequence[PathLike] = (), seed: int = 0
) -> Path:
    """Return the index page. The first results and the `lists` are never written over."""
    out = Path(folder)
    events: list[tuple[dict[str, Any], str | None]] = []
    inputs = [*lists, *(each.source for each in matches if not isinstance(each.source, Result))]
    if out.is_file():
        raise UsageError(f"{out} is a file. Give --out a folder.")
    named = zip(matches, _names(matches), strict=True)
    for each, name in progress(named, label="drawing", total=len(matches), unit="event"):
        found = json.loads(each.to_json())
        entry = {"file": each.file, "frames": each.frames, "match": found, "method": ""}
        if each.elve is None:
            status = "error" if each.failed else "no_elve"
            events.append((entry | {"status": status, "message": each.message}, None))
            continue
        each = replace(each, source=each.result)  # read its file once
        entry |= json.loads(each.result.to_json())
        entry["warnings"] += each.warnings
        if each.sure:
            updated, saved = each.updated(seed), out / f"{name}.nc"
            if saved.exists() and any(saved.samefile(n) for n in inputs if Path(n).exists()):
                raise UsageError(f"{saved} is an input and will not be overwritten. Change --out.")
            updated.save(saved)
            entry |= {"updated": estimates(updated.draws), "result": saved.name}
            entry["status"] = updated.status
            entry["warnings"] = list(dict.fromkeys([*updated.warnings, *each.warnings]))
        events.append((entry, write_page(each, out / f"{name}.html", seed=seed).name))
    rows = [_row(entry) for entry, _ in events]
    numbers = dict.fromkeys(name for row in rows for name in row if name not in _FIRST + _LAST)
    write_csv(out / "matches.csv", as_csv([*_FIRST, *numbers, *_LAST], rows), inputs)
    # In the folder of `reconstruct`, the index is taken.
    index = "matches.html" if (out / "catalogue.csv").exists() else "index.html"
    return write_index(events, out / index, "matches.csv", inputs)
