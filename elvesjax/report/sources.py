"""The rows of a catalogue, from a folder of results or from results and matches in memory."""

import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from elvesjax.errors import UsageError
from elvesjax.results.folder import recorded_events, saved_results
from elvesjax.results.netcdf import load_result
from elvesjax.results.records import Entry
from elvesjax.results.result import Result
from elvesjax.results.summary import estimates
from elvesjax.strokes.matches import Match
from elvesjax.utils.files import PathLike

Source = Result | Match | PathLike
Events = Source | Iterable[Source]


def entries_of(events: Events) -> list[Entry]:
    """As `listed_events` gives them. A path is a saved result, or a folder of those."""
    single = isinstance(events, Result | Match | str | os.PathLike)
    sources = [events] if single else events
    return [entry for source in sources for entry in _entries(source)]  # type: ignore[union-attr, arg-type]


def _entries(source: Source) -> Iterator[Entry]:
    if isinstance(source, Match):
        match = replace(source, source=source.result) if source.elve else source  # read it once
        yield matched_entry(match, match.updated() if match.sure else None)
    elif isinstance(source, Result):
        entry = json.loads(source.to_json())
        if stroke := entry["diagnostics"].get("stroke"):
            entry |= {"match": {"stroke": stroke}, "updated": entry["parameters"]}
        yield entry
    elif not isinstance(source, str | os.PathLike):
        raise UsageError("give results, matches, saved results, or a folder of those.")
    elif Path(source).is_dir():
        yield from recorded_events(source) or entries_of(saved_results(source))
    else:
        yield from _entries(load_result(source))


def matched_entry(match: Match, updated: Result | None) -> Entry:
    """An event's row: its line of `reconstruct --json`, with its match and what that updated."""
    entry = {"file": match.file, "frames": match.frames, "match": json.loads(match.to_json())}
    if match.elve is None:
        status = "error" if match.failed else "no_elve"
        return entry | {"status": status, "method": "", "message": match.message}
    entry |= json.loads(match.result.to_json())
    warnings = (updated or match.result).warnings
    entry["warnings"] = list(dict.fromkeys([*warnings, *match.warnings]))
    if updated is not None:
        entry |= {"updated": estimates(updated.draws), "updated_status": updated.status}
        entry |= {"message": updated.message} if updated.message else {}
    return entry
