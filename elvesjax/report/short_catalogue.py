"""The catalogue's short form for a paper, as CSV and as LaTeX.

It has the events that fit. A number is rounded to two digits of its σ, and left out where the
data do not constrain it.
"""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import PurePath
from typing import Any, NamedTuple

from elvesjax.report.spreadsheet import as_csv
from elvesjax.results.constraints import constrained
from elvesjax.results.listing import best_estimates, final_status
from elvesjax.results.overview import Entry, pulse_count, pulse_gaps
from elvesjax.results.summary import table_row

LATEX_HEAD = "% The short catalogue, written by elvesjax."


class _Column(NamedTuple):
    name: str
    unit: str
    symbol: str  # in LaTeX


class _Measured(NamedTuple):
    value: Decimal
    sd: Decimal | None  # None for a parameter that was fixed


_COLUMNS = (
    _Column("number", "", "No."),
    _Column("recording", "", "Recording"),
    _Column("utc", "", "Time (UTC)"),
    _Column("latitude", "deg", "Latitude"),
    _Column("longitude", "deg", "Longitude"),
    _Column("x0", "km", "$x_0$"),
    _Column("y0", "km", "$y_0$"),
    _Column("h0", "km", "$h_0$"),
    _Column("he", "km", "$h_e$"),
    _Column("alpha0", "deg", r"$\alpha_0$"),
    _Column("peak_current", "kA", r"$I_\mathrm{elve}$"),
    _Column("pulses", "", "Pulses"),
    _Column("gaps", "us", "Gaps"),
    _Column("verdict", "", "Rings"),
    _Column("stroke", "", "Stroke"),
    _Column("stroke_peak_current", "kA", r"$I_\mathrm{stroke}$"),
)
_LATEX_UNITS = {"": "", "deg": r"($^\circ$)", "us": r"($\mu$s)"}
_LATEX_LETTERS = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def _time(entry: Entry) -> str | None:
    """The stroke's time to a millisecond, or the recording's to the first digit of its σ."""
    about, digits = entry.get("diagnostics", {}), 3
    if "updated" in entry:
        text = entry["match"]["stroke"]["utc"]
    elif (text := about.get("utc")) and about.get("utc_sd_us"):
        digits = min(6 - math.floor(math.log10(about["utc_sd_us"])), 3)
    return text and text[: 20 + digits if digits > 0 else 19].replace("T", " ")


def _row(number: int, entry: Entry) -> dict[str, Any]:
    stroke = entry["match"]["stroke"] if "updated" in entry else {}
    (count, _), gaps = pulse_count(entry), pulse_gaps(entry)
    row: dict[str, Any] = {
        "number": number,
        "recording": entry.get("file") and PurePath(entry["file"]).name,
        "utc": _time(entry),
        "pulses": count,
        "gaps": " / ".join(f"{gap:.0f}" for gap in gaps) if count == len(gaps) + 1 > 1 else None,
        "verdict": entry.get("diagnostics", {}).get("verdict"),
        "stroke": (stroke.get("network") or "yes") if stroke else None,
        "stroke_peak_current": stroke.get("peak_current") and round(stroke["peak_current"]),
    }
    estimates, marks = best_estimates(entry), constrained(entry)
    for name in (column.name for column in _COLUMNS if column.name in estimates):
        if name in ("x0", "y0") and "latitude" in estimates:
            continue
        _, median, sd, *_ = table_row(name, estimates[name])
        if sd == "fixed":
            row[name] = _Measured(Decimal(median), None)
        elif marks.get(name, True):
            row[name] = _Measured(Decimal(median), Decimal(sd))
    return row


def _table(events: Sequence[Entry]) -> tuple[list[_Column], list[dict[str, Any]]]:
    """The rows keep the numbers that they have in the index. Empty columns are left out."""
    rows = [_row(n, entry) for n, entry in enumerate(events, 1) if final_status(entry) == "ok"]
    filled = {"number", "recording"} | {n for row in rows for n in row if row[n] is not None}
    return [column for column in _COLUMNS if column.name in filled], rows


def short_csv(events: Sequence[Entry]) -> str:
    columns, rows = _table(events)
    cells: dict[str, list[Any]] = {}
    for name, unit, _ in columns:
        values, unit = [row.get(name) for row in rows], f" ({unit})" if unit else ""
        if any(isinstance(each, _Measured) for each in values):
            cells[f"{name}{unit}"] = [each and each.value for each in values]
            cells[f"{name}_sd{unit}"] = [each and (each.sd or 0) for each in values]
        else:
            cells[f"{name}{unit}"] = values
    lines = zip(*cells.values(), strict=True)
    return as_csv(list(cells), (dict(zip(cells, line, strict=True)) for line in lines))


def _latex(value: Any) -> str:
    if value is None:
        return "--"
    if isinstance(value, _Measured):
        return (
            f"$[{value.value:f}]$" if value.sd is None else rf"${value.value:f} \pm {value.sd:f}$"
        )
    if not isinstance(value, str):
        return f"${value}$"
    text = "".join(_LATEX_LETTERS.get(c, c) if c.isprintable() else "?" for c in value)
    return re.sub(r"([-`'!?])(?=[-`'])", r"\1{}", text)  # TeX would join these into one letter


def short_latex(events: Sequence[Entry]) -> str:
    columns, rows = _table(events)
    sides = "".join("r" if column.unit or column.name == "pulses" else "l" for column in columns)

    def line(cells: Any) -> str:
        return " & ".join(cells) + r" \\"

    units = [_LATEX_UNITS.get(column.unit, f"({column.unit})") for column in columns]
    lines = [
        rf"{LATEX_HEAD} It needs \usepackage{{longtable}}.",
        "% Each value is a median and its standard deviation. One in brackets was fixed.",
        "% A dash stands for one that is not known, or that the data do not constrain.",
        "% Where a stroke is named, the time is the stroke's, and its place has updated the rest.",
        f"% Poor fits left out: {sum(final_status(entry) == 'poor_fit' for entry in events)}.",
        rf"\begin{{longtable}}{{{sides}}}",
        r"\hline",
        line(column.symbol for column in columns),
        *([line(units)] if any(units) else []),
        r"\hline",
        r"\endhead",
        *(line(_latex(row.get(column.name)) for column in columns) for row in rows),
        r"\hline",
        r"\end{longtable}",
    ]
    return "\n".join(lines) + "\n"
