"""A folder's events, each with all that is known of it, as its tables and its index show them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from elvesjax.results.records import Entry, Record


def listed_events(records: Iterable[Record], present: Collection[str]) -> list[Entry]:
    """One entry for each elve, and for each recording without one.

    It is the line of `reconstruct --json` with `elve`, its number among those in the same frames,
    and the names of its `result` and its `page`. After matching it also has the `match`, and if
    that is sure the `updated` estimates, the `updated_status` and the `updated_result`.

    `present` names the files that exist. An event whose result the user has removed is left out.
    """
    events: dict[object, Entry] = {}
    for record in sorted(records, key=lambda record: record.source.command == "match"):
        for outcome in record.outcomes:
            result, page = outcome.file(".nc"), outcome.file(".html")
            kept = result is None or result in present
            entry: Entry = outcome.entry | {"page": page if page in present else None}
            if record.source.command == "match":
                key: object = record.source.path, record.source.checksum
                if (record.source.path, None) in events:  # format 1 kept no checksum
                    key = record.source.path, None
                if "parameters" in entry or key not in events:
                    number = entry.get("diagnostics", {}).get("elve", 1)
                    first = events.get(key, {"result": record.source.path, "elve": number})
                    own = {name: first[name] for name in ("result", "elve")}
                    events[key] = entry | own | {"updated_result": result if kept else None}
                else:  # a sound result that could not be matched
                    events[key] |= {"match": entry["match"], "updated_result": None}
            elif kept:
                key = (result, outcome.files[result]) if result else len(events)
                number = entry.get("diagnostics", {}).get("elve", outcome.number)
                events[key] = entry | {"result": result, "elve": number if result else None}
    return list(events.values())


def best_estimates(entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """The estimates that use the stroke's place if there are any, and else the elve's own."""
    return entry.get("updated", entry.get("parameters", {}))


def final_status(entry: Mapping[str, Any]) -> str:
    """A stroke that contradicts its result makes that a poor fit."""
    return entry.get("updated_status", entry["status"])
