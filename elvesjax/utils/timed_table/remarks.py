"""What a table says of its units and its time zone outside the labels of its columns."""

import re
from collections.abc import Iterator, Sequence

from elvesjax.errors import ElvesError
from elvesjax.utils.timed_table.schema import Schema, flattened, meaning_of
from elvesjax.utils.timed_table.zones import zone_named_in

_ZONE_REMARK = re.compile(
    r"(?:time ?zone\b|\btimes? (?:(?:are|is) (?:given )?)?in\b)\W*?(.*)", re.I
)
_OF_TIMES = re.compile(r"\b(times?|timestamps?|tz|clock)\b", re.I)
_OF_THE_FILE = re.compile(r"\d:\d\d:\d|creat|generat|export|download|print|updat", re.I)
_UNIT_REMARK = re.compile(
    r"([a-z][\w ,/]*?)(?: (?:are|is)(?: given)?(?: in)? | in | ?[:=(\[] ?)"
    r"((?:0\.\d+ )?[a-z°][a-z°_ ]*?) *(?:[)\],;.]|$)",
    re.I,
)
_EVERY_ANGLE = re.compile(r"\b(angles?|units?|values|coordinates)\b", re.I)
# Units that no quantity may have. Other unknown words are taken for prose.
_OTHER_UNIT = re.compile(
    r"m(illi)?rad\w*|arc ?(min|sec)\w*|ma|nmi|(nautical )?miles|0\.\d+ .*", re.I
)


def zone_remark(line: str) -> str | None:
    """The words of a title or a comment that give the zone of the table's times."""
    if remark := _ZONE_REMARK.search(line):
        return re.split(r"[,;]|\. ", remark[1])[0]
    zone = None if _OF_THE_FILE.search(line) else zone_named_in(line)
    alone = zone is not None and not re.search(r"\w", line.replace(zone, ""))
    return zone if alone or _OF_TIMES.search(line) else None


def _is_unit(unit: str, name: str, schema: Schema) -> bool:
    found, understood = meaning_of(f"{name} ({unit})", schema)
    return found == name and understood is not None and bool(understood.name)


def unit_remarks(line: str, schema: Schema) -> Iterator[tuple[str, str]]:
    """The quantities to which a line such as `# angles in radians` gives a unit, each with it."""
    for subject, unit in _UNIT_REMARK.findall(line[:300]):
        words = re.findall(r"\w+", subject)
        names = [meaning_of(each, schema)[0] for w in words for each in (w, w.removesuffix("s"))]
        names = [name for name in names if name in schema.quantities]
        if not names and _EVERY_ANGLE.search(subject):
            names = list(schema.required)
        if _OTHER_UNIT.fullmatch(unit):
            yield from ((name, unit) for name in names[-1:])
        else:
            yield from ((name, unit) for name in names if _is_unit(unit, name, schema))


def statements(lines: Sequence[str], schema: Schema) -> set[tuple[str, str]]:
    """All that these lines say of units and of the zone."""
    zones = {("zone", zone) for line in lines if (zone := zone_remark(line))}
    return zones | {each for line in lines for each in unit_remarks(line, schema)}


def with_stated_units(
    labels: Sequence[str], rows: Sequence[Sequence[str]], remarks: Sequence[str], schema: Schema
) -> list[str]:
    """Labels without a unit get the one that a remark, or a column named `unit`, gives them."""
    stated = dict(each for line in remarks for each in unit_remarks(line, schema))
    names = [meaning_of(label, schema)[0] for label in labels]
    for column, label in enumerate(labels):
        if not (found := re.fullmatch("(.*?)units?", flattened(label))):
            continue
        own = meaning_of(found[1], schema)[0] or (names[column - 1] if column else "")
        units = sorted({row[column] for row in rows} - {""})
        fitting = [n for n in schema.quantities if any(_is_unit(u, n, schema) for u in units)]
        if own in fitting and own not in schema.required:
            fitting = [own]
        if fitting and len(units) > 1:
            raise ElvesError(
                f"its column {label!r} has both {units[0]} and {units[1]}. Give all rows one unit."
            )
        stated |= dict.fromkeys(fitting, units[0])

    def is_bare(label: str, name: str) -> bool:
        return re.fullmatch(schema.quantities[name].spelling, flattened(label)) is not None

    return [
        f"{label} ({stated[name]})" if name in stated and is_bare(label, name) else label
        for label, name in zip(labels, names, strict=True)
    ]
