"""The catalogue: a row for each event, with all that is known of it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from elvesjax.report.spreadsheet import as_csv, estimate_cells
from elvesjax.report.words import UPDATED
from elvesjax.results.constraints import constrained
from elvesjax.results.listing import final_status
from elvesjax.results.overview import Entry, in_order, pulse_count, pulse_gaps, pulses_in

Cells = dict[str, Any]

_MATCH = ("probability", "probability_none", "clock_offset", "clock_offset_sd", "distance")
_STROKE = ("utc", "latitude", "longitude", "peak_current", "network")


def _event(entry: Entry) -> Cells:
    about = entry.get("diagnostics", {})
    first, end = entry.get("frames") or (None, None)
    count, probability = pulse_count(entry)
    return {
        "file": entry.get("file"),
        "first_frame": first,
        "end_frame": end,
        **{name: entry.get(name) for name in ("status", "method")},
        **{name: about.get(name) for name in ("utc", "utc_sd_us")},
        **{name: entry.get(name) for name in ("elve", "assume", "seen")},
        **{name: about.get(name) for name in ("significance", "misfit_sigma")},
        "pulses": count,
        "pulses_probability": probability,
        "verdict": about.get("verdict"),
    }


def _rings(entry: Entry) -> Cells:
    probabilities = entry.get("diagnostics", {}).get("ring_probabilities") or {}
    return {f"verdict_{name}_probability": each for name, each in probabilities.items()}


def _gaps(entry: Entry) -> Cells:
    return {f"gap_{number}": gap for number, gap in enumerate(pulse_gaps(entry), 1)}


def _pulses(entry: Entry) -> Cells:
    numbered = enumerate(pulses_in(entry), 1)
    return {f"pulse_{n}_{name}": value for n, pulse in numbered for name, value in pulse.items()}


def _parameters(entry: Entry, names: Sequence[str]) -> Cells:
    parameters, marks, cells = entry.get("parameters", {}), constrained(entry), Cells()
    for name in names:
        cells |= estimate_cells(name, parameters.get(name))
        cells[f"{name}_constrained"] = marks.get(name)
    return cells


def _stroke(entry: Entry) -> Cells:
    if (match := entry.get("match")) is None:
        return {}
    cells = {name: match.get(name) for name in _MATCH}
    cells |= {f"stroke_{name}": (match["stroke"] or {}).get(name) for name in _STROKE}
    cells["match_message"] = match.get("message")
    return cells | {name: entry.get(name) for name in ("updated_status", "updated_result")}


def _updated(entry: Entry) -> Cells:
    updated, cells = entry.get("updated", {}), Cells()
    for name in (name for name in UPDATED if name in updated):
        cells |= estimate_cells(f"updated_{name}", updated[name])
    return cells


def _remarks(entry: Entry) -> Cells:
    cells = {name: entry.get(name) for name in ("seconds", "result", "message")}
    return cells | {"warnings": " ".join(entry.get("warnings", ()))}


def _table(events: Sequence[Entry], overrides: Iterable[Mapping[str, Any]]) -> str:
    """Columns stay in their groups, whichever event is the first to have them."""
    names = in_order(dict.fromkeys(name for each in events for name in each.get("parameters", ())))
    parts = _event, _rings, _gaps, lambda each: _parameters(each, names), _pulses, _stroke, _updated
    groups = [[part(entry) for entry in (*events, {})] for part in (*parts, _remarks)]
    columns = dict.fromkeys(name for group in groups for cells in group for name in cells)
    rows = zip(*(group[:-1] for group in groups), overrides, strict=True)
    return as_csv(list(columns), ({k: v for each in row for k, v in each.items()} for row in rows))


def catalogue_csv(events: Sequence[Entry]) -> str:
    """`events` are as `listed_events` gives them. docs/catalogue.md explains the columns."""
    return _table(events, ({} for _ in events))


def matches_csv(events: Sequence[Entry]) -> str:
    """The rows of the matched events, in which `result` and `status` are the updated result's."""
    matched = [entry for entry in events if "match" in entry]
    overrides = (
        {
            "result": each["updated_result"],
            "status": final_status(each),
            "message": each["match"].get("message") or each.get("message"),
        }
        for each in matched
    )
    return _table(matched, overrides)
