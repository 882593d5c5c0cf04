"""The time zone that a column's label or a cell states."""

import re
from contextlib import suppress
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from elvesjax.errors import ElvesError

# Hours ahead of UTC, for the abbreviations that have one meaning.
_HOURS = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "zulu"), 0.0),
    **{"jst": 9, "kst": 9, "hkt": 8, "sgt": 8, "bjt": 8, "pht": 8, "myt": 8, "awst": 8, "wib": 7},
    **{"msk": 3, "eest": 3, "eat": 3, "cest": 2, "mesz": 2, "sast": 2, "aedt": 11, "nzdt": 13},
    **{"brt": -3, "brst": -2, "art": -3, "edt": -4, "cot": -5, "mdt": -6, "pdt": -7, "hst": -10},
}
# These have several meanings, or are written all the year round for a clock with a summer time.
_UNCLEAR = (
    *("cet", "eet", "wet", "mez", "est", "cst", "cdt", "mst", "pst", "ast", "ist", "bst", "aest"),
    *("nzst", "lt", "lst", "local", "localtime", "solar", "gps", "tai", "j2000"),
)
ABBREVIATION = "|".join(sorted([*_HOURS, *_UNCLEAR], key=len, reverse=True))
OFFSET = r"(?:utc?|gmt)? ?[+-]\d\d?(?::?\d\d)?"
ZONE = f"{OFFSET}|{ABBREVIATION}"
_REGION = re.compile(
    r"(Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)(/[\w+-]+){1,2}"
)
_STATED_OFFSET = re.compile(
    r"(?:(?:utc?|gmt)[ _]?|[(\[ ]|^)([+-]) ?(\d\d?)(?::?(\d\d)|[.,](\d\d?))?(?![\d/-])", re.I
)
# Words of a label that say what the time is of, or how it is written.
_NO_ZONE = re.compile(
    r"(date|and|time|stamp|string|text|iso|rfc|unix|posix|epoch|mjd|julian|modified|of|the|in|at"
    r"|stroke|strike|flash|pulse|group|event|lightning|discharge|obs|observed|observation|origin"
    r"|valid|start|detection|detected|occurrence|format|since|universal|coordinated|clock|doy"
    r"|(milli|micro|nano)?sec(ond)?s?|[mun]s|year|month|day|hour|minute|days|last|\d"
    r"|yy|mm|dd|t?hh|ss|f{2,}|s{3,})*|[a-z]"
)


def label_words(label: str) -> list[str]:
    """The words of a label in lower case, also where only capitals part them: obsTimeJST."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub("[µμ]", "u", label[:100]))
    return re.findall(r"[^\W_]+", spaced.lower())


def is_zone(cell: str) -> bool:
    """Whether a cell can only be a time zone, which a number such as +12 need not be."""
    number = re.fullmatch(r"[+-](\d{1,3}|(?![01]\d[03]0)\d{4})", cell)
    return not number and bool(re.fullmatch(ZONE, cell, re.I) or _REGION.fullmatch(cell))


def zone_in(text: str, where: str) -> tzinfo | None:
    """The zone that `text` states, or None. `where` starts the refusal of one that is unclear."""
    for word, sign in (("plus", "+"), ("minus", "-")):
        text = re.sub(rf"(utc|gmt)[ _]?{word}[ _]?", rf"\1{sign}", text, flags=re.I)
    if re.search(r"(utc|gmt)[ _]?[pm]?0?[1-9]\d?(?!\d)", text, re.I):  # its sign is lost
        raise not_utc(where)
    if region := _REGION.search(text):
        with suppress(ZoneInfoNotFoundError, ValueError):
            return ZoneInfo(region[0])
    if offset := _STATED_OFFSET.search(text):
        hours = float(f"{offset[2]}.{offset[4] or 0}") + int(offset[3] or 0) / 60
        if hours <= 14 and int(offset[3] or 0) < 60:
            return timezone(timedelta(hours=-hours if offset[1] == "-" else hours))
    # A zone may be joined to the word before it: obstimejst.
    words = [re.sub(r"^\w*(time|date|stamp)(?=\w\w)", "", word) for word in label_words(text)]
    known = {_HOURS[word] for word in words if word in _HOURS}
    remarks = label_words(" ".join(re.findall(r"[(\[](.*?)[)\]]", text)))
    unknown = [word for word in words if not _NO_ZONE.fullmatch(word)]
    strange = not known and (
        not all(map(_NO_ZONE.fullmatch, remarks))
        or any(re.fullmatch("[a-z]{2,3}t", word) or word in _places() for word in unknown)
    )
    if offset or region or strange or len(known) > 1 or set(words) & set(_UNCLEAR):
        raise not_utc(where)
    return (timezone(timedelta(hours=hours)) if (hours := known.pop()) else UTC) if known else None


def zone_named_in(prose: str) -> str | None:
    """The words of a sentence that name a time zone, whether or not they tell its offset."""
    capitals = "|".join(word.upper() for word in (*_HOURS, *_UNCLEAR) if len(word) > 2)
    offset = r"(?i:(?:utc|gmt) ?[+-] ?\d[\d:.]*|(?<![\w:])[+-]\d\d:\d\d)"
    for pattern in (offset, _REGION.pattern, rf"\b(?!GPS)({capitals})\b", r"(?i)\blocal\b"):
        if found := re.search(pattern, prose):
            return found[0].rstrip(".:")
    places = re.findall(r"(\w+) time\b", prose, re.I)
    return next((word for word in places if word.lower() in _places()), None)


@cache
def _places() -> set[str]:
    """Words that may name a place's own time, as in `Moscow time`."""
    others = "beijing china india korea brazil brasilia eastern central mountain pacific summer"
    return {name.rpartition("/")[2].lower() for name in available_timezones()} | {*others.split()}


def not_utc(where: str) -> ElvesError:
    return ElvesError(
        f"{where} is not in UTC, or does not say how far from it. Write UTC there if it is, or "
        "else its offset in the form UTC+hh:mm or UTC-hh:mm."
    )


def may_name_a_zone(label: str) -> bool:
    """Whether a time's label has a word that is not understood, which could be a zone."""
    return not all(map(_NO_ZONE.fullmatch, label_words(label)))
