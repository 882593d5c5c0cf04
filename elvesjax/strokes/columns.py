"""The columns of a list in text: their names and units, and the networks' layouts."""

import re
from collections.abc import Sequence

from elvesjax.utils.timed_table.dates import STAMP
from elvesjax.utils.timed_table.layout import Layout
from elvesjax.utils.timed_table.schema import (
    CALENDAR,
    DEGREES,
    RADIANS,
    UNSTATED,
    Guess,
    Quantity,
    Schema,
    Unit,
    flattened,
)

Cells = Sequence[str]  # some of one column

AMPERES = Unit("A", "a|amps?|amperes?", 1e-3)
METRES = Unit("m", "m|met(er|re)s?", 1e-3)

_OF = "(stroke|strike|flash|pulse|group|event|lightning|location|position|geodetic)?"
_ELLIPSE = "(ee|(error)?ell(ipse)?)?(semi)?"
_LENGTHS = (UNSTATED, Unit("km", "km|kilomet(er|re)s?"), METRES)


def _coordinate(spelling: str, positive: str, negative: str) -> Quantity:
    up, down = f"({positive}|{positive[0]})", f"({negative}|{negative[0]})"
    aside = (
        f"(deg(rees?)?|dec(imal)?|dd|wgs84|epsg4326|0to360|0360|180(to)?180|90(to)?90|positive"
        f"|negative(for)?{down}|{down}(is)?negative)*"
    )
    units = (
        Unit(f"degrees {positive}", f"{aside}({up}{down}?|{down}{up})?{aside}"),
        Unit(f"degrees {negative}", f"{aside}{down}{aside}", -1.0),
        RADIANS,
    )
    return Quantity(_OF + spelling, units, (positive, negative))


_QUANTITIES = {
    "latitude": _coordinate("lat(itude)?", "north", "south"),
    "longitude": _coordinate("(lon|long|lng|longitude)", "east", "west"),
    "peak_current": Quantity(
        "(stroke|estimated)?(peak|pk|signed)?(current|amplitude|amp)|ip|ipk|ipeak|imax"
        "|signalstrength|(peak|i|signal|strength|intensity)?(?=ka$)|i(?=a$)",
        (UNSTATED, Unit("kA", "ka|kiloamp(ere)?s?"), AMPERES),
    ),
    "polarity": Quantity("polarity|sign"),
    "major": Quantity(f"{_ELLIPSE}maj(or)?(axis)?", _LENGTHS),
    "minor": Quantity(f"{_ELLIPSE}minor(axis)?|ell(ipse)?semimin", _LENGTHS),
    "angle": Quantity("(ee)?bearing|(error)?ell(ipse)?angle", (DEGREES, RADIANS)),
    "in_cloud": Quantity("(is)?(ic|(in|intra)?cloud)(indicator|flag|pulse)?"),
    "to_ground": Quantity("(is)?(cg|(cloud)?(to)?ground)(indicator|flag)?"),
    "type": Quantity(f"{_OF}type|cgic|iccg"),
}

_PLACE, _CURRENT = ("latitude", "longitude"), "peak_current(kA)"
_AXES = ("semi_major(km)", "semi_minor(km)")
_TIME = (*CALENDAR, "nanosecond")
_UALF_END = ("ellipse_angle", *_AXES, "", "", "", "", "cloud")
# By the number of columns. "" is one that is not used.
_UALF = {
    25: ("", *_TIME, *_PLACE, _CURRENT, *[""] * 3, *_UALF_END),
    30: ("", "", *_TIME, *_PLACE, "", "", _CURRENT, *[""] * 5, *_UALF_END),
}
_ENTLN = ("type", "time", *_PLACE, "peak_current(A)", "", "", "major", "minor", "bearing")
_VAISALA = ("time", *_PLACE, _CURRENT, "", *_AXES, "", "ellipse_angle", "", "", "type")
# Labels that only one network uses.
_OWN_LABELS = {
    "ENTLN": {"icheight", "eemajor", "flashportionid", "lightningtimestring"},
    "Vaisala": {"signalstrengthka", "ellsemimajm"},
    "Blitzortung": {"mcg", "mds", "strdevsta"},
}


def _number(cell: str) -> float:
    """Roughly, for telling columns apart. NaN where the cell starts with no number."""
    found = re.fullmatch(r"[NSEW]? ?([+-]?\d*\.?\d+([eE][+-]?\d+)?)\D*", cell.replace(",", "."))
    return float(found[1]) if found else float("nan")


def _is_time(cells: Cells) -> bool:
    return any(STAMP.fullmatch(cell) or _number(cell) > 1e8 for cell in cells[:5])


def _is_longitude(cells: Cells) -> bool:
    return any(
        90 < abs(_number(cell)) <= 360 or re.search(r"(?<![A-Z])[EW]\b", cell) for cell in cells
    )


def _known_layout(columns: Sequence[Cells]) -> tuple[str, Sequence[str]]:
    count, timed = len(columns), list(map(_is_time, columns))
    if timed[0] and count == 4 and columns[-1][0].endswith("kA"):
        return "GLD360", ("time", *_PLACE, _CURRENT)
    if timed[0] and count == len(_VAISALA) and {*columns[-1]} <= {"C", "G"}:
        month_first = all(re.match(r"(0?\d|1[0-2])/\d\d?/", cell) for cell in columns[0])
        return "Vaisala", ("time(mm/dd/yy)" if month_first else "time", *_VAISALA[1:])
    if timed[0] and count in (5, 8):
        residual, stations = ([_number(cell) for cell in columns[column]] for column in (3, 4))
        if all(3 <= each < 100 and each % 1 == 0 for each in stations) and min(residual) >= 0:
            return "WWLLN", ("time", *_PLACE)
    if count == len(_ENTLN) and timed[1] and all(_number(c) in (0, 1, 9, 40) for c in columns[0]):
        return "ENTLN", _ENTLN
    if count in _UALF and _is_year(columns[_UALF[count].index("year")]):
        return "UALF", _UALF[count]
    if count in (10, 13) and _is_year(columns[0]):
        return "WWLLN", (*CALENDAR, *_PLACE)
    return "", ()


def _is_year(cells: Cells) -> bool:
    return 1990 <= _number(cells[0]) < 2100


def _proposal(columns: Sequence[Cells]) -> list[str]:
    """The time, and as the place the first two other columns that could be angles."""
    labels = [""] * len(columns)
    if len(columns) >= 8 and _is_year(columns[0]):
        labels[:6] = CALENDAR
    elif timed := [number for number, cells in enumerate(columns) if _is_time(cells)]:
        labels[timed[0]] = "time"
    else:
        return labels
    angles = [
        number
        for number, cells in enumerate(columns)
        if not labels[number] and any(abs(_number(cell)) <= 360 for cell in cells)
    ]
    with_decimals = [n for n in angles if any(_number(cell) % 1 > 0 for cell in columns[n])]
    for number, name in zip(
        with_decimals if len(with_decimals) > 1 else angles, _PLACE, strict=False
    ):
        labels[number] = name
    return labels


def swapped(labels: Sequence[str]) -> list[str]:
    """The same labels with the latitude and the longitude in each other's place."""
    other = dict(zip(_PLACE, _PLACE[::-1], strict=True))
    return [other.get(label, label) for label in labels]


def _guess(columns: Sequence[Cells]) -> Guess:
    network, labels = _known_layout(columns)
    labels = labels or _proposal(columns)
    if not {*_PLACE} <= {*labels}:
        return Guess("", labels)
    first, second = (_is_longitude(columns[labels.index(name)]) for name in _PLACE)
    if first and not second and network in ("", "WWLLN"):
        labels = swapped(labels)
    if not network and len(columns) == 3 and first != second:
        network = "table"
    note = ""
    if not network:
        note = "Name a column of currents `peak_current(kA)`." if len(columns) > 3 else ""
    elif network == "WWLLN" and "year" in labels and not (first or second):
        note = (
            "it has no header, and its latitude was taken to come before its longitude. Some of "
            "WWLLN's lists have them the other way round: if so, add the first line "
            f"`{' '.join(swapped(labels))}`."
        )
    return Guess(network, labels, note)


SCHEMA = Schema(_QUANTITIES, _PLACE, _guess)


def network_of(layout: Layout) -> str:
    """The network whose layout or labels a list has, or else `table`."""
    labels = set(map(flattened, layout.columns.labels))
    return layout.source or next((n for n, own in _OWN_LABELS.items() if own & labels), "table")
