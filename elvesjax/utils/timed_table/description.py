"""What was understood of a file, for `elvesjax info`."""

from collections.abc import Mapping
from typing import NamedTuple

from elvesjax.utils.timed_table.rows import Rows
from elvesjax.utils.timed_table.schema import FRACTIONS


class Description(NamedTuple):
    layout: str
    columns: Mapping[str, str]  # each one's meaning and unit, under its label
    left_out: tuple[str, ...] = ()


def described(
    rows: Rows, layout: str, units: Mapping[str, str], names: Mapping[str, str]
) -> Description:
    """`units` has words for the units that the table does not state, and `names` for quantities."""
    columns, times = rows.layout.columns, rows.times
    zone = "in the zone of each row" if "zone" in columns.at else f"in {times.zone or 'UTC'}"
    meanings = {}
    for name, column in columns.at.items():
        if name in FRACTIONS and name not in times.fractions:
            continue
        unit = columns.units[name].name if name in columns.units else ""
        if name in ("time", "hour"):
            form = f"as {times.format.name}, " if times.format and "date" not in columns.at else ""
            unit = f"{form}to {times.step:g} s, {units.get('time', zone)}"
        elif name == "date" and times.format:
            unit = f"as {times.format.name}"
        elif unit := unit or units.get(name, ""):
            unit = f"in {unit}"
        meanings[column] = ", ".join(filter(None, [names.get(name, name.replace("_", " ")), unit]))

    def title(column: int) -> str:
        label = columns.labels[column] if rows.layout.header else ""
        return label if label and columns.labels.count(label) == 1 else f"column {column + 1}"

    unused = [column for column in range(len(columns.labels)) if column not in meanings]
    return Description(
        layout,
        {title(column): meaning for column, meaning in sorted(meanings.items())},
        tuple(title(c) for c in unused if columns.labels[c] or any(r[c] for r in rows.layout.rows)),
    )
