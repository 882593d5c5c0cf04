"""Files of orbital elements: two-line elements, and CCSDS Orbit Mean-Elements Messages (OMM)."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
from sgp4.api import Satrec
from sgp4.io import compute_checksum

from elvesjax.errors import ElvesError, UsageError
from elvesjax.recording.orbit_elements import DAY, UNIX_EPOCH, ElementFile, Elements, Unreadable
from elvesjax.utils.compression import text_bytes
from elvesjax.utils.files import PathLike, decode_text
from elvesjax.utils.timed_table.dates import time_format
from elvesjax.utils.timed_table.layout import cells_of

Fields = Mapping[str, str]

# What each OMM keyword means. The derivatives of the mean motion play no part in SGP4.
OMM_FIELDS = {
    "NORAD_CAT_ID": "the satellite's catalogue number",
    "EPOCH": "time, in UTC",
    "MEAN_MOTION": "mean motion, in revolutions a day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination, in degrees",
    "RA_OF_ASC_NODE": "right ascension of the ascending node, in degrees",
    "ARG_OF_PERICENTER": "argument of perigee, in degrees",
    "MEAN_ANOMALY": "mean anomaly, in degrees",
    "BSTAR": "drag term, per Earth radius",
}
_OMM_BASIS = {"MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4"), "TIME_SYSTEM": ("UTC",)}
_LARGEST_FILE = 2**25  # bytes
_CURE = "orbital elements. Keep only the camera's satellite, and the days that you need."
_START = re.compile(r"([12])\s+([\dA-Z]?\d{1,4})[A-Z]?\s+\d")
_ANGLES, _POWERS = r"( [ \d]{3}\.\d{4}){2}", r"( [ +-][ \d]{5}[ +-]\d){2}"
_COLUMNS = {
    "1": re.compile(r"1 [ \w]{6} .{8} [ \d]{5}\.\d{8} [ +\-0]\.\d{8}" + _POWERS + ".{7,8}"),
    "2": re.compile(r"2 [ \w]{5}" + _ANGLES + r" [ \d]{7}" + _ANGLES + r" [ \d]{2}\.\d{8}.{5,6}"),
}


def is_elements(text: str) -> bool:
    """Whether a file that starts with this text is meant as orbital elements."""
    return _is_omm(text) or re.search(r"""(?m)^[\s"']*1 +\w{1,5}[UCS] """, text) is not None


def _is_omm(text: str) -> bool:
    return re.search("MEAN[_ ]MOTION", text[: 2**16], re.I) is not None


def read_elements(path: PathLike) -> ElementFile:
    """Every set in a file, in any order. One that cannot be read spoils no other."""
    try:
        text = decode_text(text_bytes(Path(path), _LARGEST_FILE, _CURE))
    except OSError as error:
        raise UsageError(f"cannot read the elements {path}: {error.strerror}.") from error
    text = text.replace("−", "-").replace("\ufeff", "")
    layout, keywords = "two-line elements", dict[str, None]()
    found = list(_two_line_sets(path, text))
    if not found and _is_omm(text):
        layout, messages = _omm_messages(path, text)
        keywords = dict.fromkeys(keyword for fields in messages for keyword in fields)
        found = [_omm_set(f"set {n} of {path}", fields) for n, fields in enumerate(messages, 1)]
    sets = tuple(each for each in found if isinstance(each, Elements))
    unreadable = tuple(each for each in found if isinstance(each, Unreadable))
    if not sets:
        raise UsageError(
            unreadable[0].reason
            if unreadable
            else f"{path} has no two-line elements, whose lines start like '1 25544U' and "
            "'2 25544', and no OMM with MEAN_MOTION and the other keywords."
        )
    return ElementFile(sets, unreadable, layout, tuple(keywords))


def _two_line_sets(path: PathLike, text: str) -> Iterator[Elements | Unreadable]:
    lines = [
        (number, line, start[2].lstrip("0"))
        for number, raw in enumerate(text.split("\n"), 1)
        if (start := _START.match(line := raw.strip(" \t\"',;")))
    ][::-1]
    while lines:
        number, first, satellite = lines.pop()
        if first[0] != "1" or not lines or (lines[-1][1][0], lines[-1][2]) != ("2", satellite):
            reason = f"line {number} of {path} lacks its other line. Is the file cut off?"
            yield Unreadable(satellite, reason)
            continue
        later, second, _ = lines.pop()
        if reason := _fault(path, number, first) or _fault(path, later, second):
            yield Unreadable(satellite, reason)
            continue
        own = Satrec.twoline2rv(first, second)
        epoch = (own.jdsatepoch - UNIX_EPOCH + own.jdsatepochF) * DAY
        angles = own.inclo, own.nodeo, own.argpo, own.mo
        yield Elements(satellite, epoch, own.no_kozai, own.ecco, *angles, own.bstar)


def _fault(path: PathLike, number: int, line: str) -> str:
    if not _COLUMNS[line[0]].fullmatch(line):
        return (
            f"line {number} of {path} does not have the fixed columns of two-line elements. Copy "
            "it again, with all its spaces."
        )
    if line[68:] not in ("", str(compute_checksum(line))):
        return f"line {number} of {path} fails its checksum. Copy it again."
    return ""


def _omm_messages(path: PathLike, text: str) -> tuple[str, list[Fields]]:
    """The encoding's name, and each message's values under their keywords."""
    text = re.sub(r"\A(\s|(#|//)(?!.*MEAN_MOTION).*\n)+", "", text)  # comments
    start = text[:1]
    try:
        if start == "<":
            return "OMM in XML", _xml_messages(text)
        if start in "[{":
            return "OMM in JSON", list(_json_messages(text))
    except (ValueError, RecursionError, ElementTree.ParseError) as error:
        raise UsageError(f"{path} is damaged or cut off ({error}). Copy it again.") from error
    if re.search(r"(?m)^\s*MEAN_MOTION\s*=", text):
        messages: list[dict[str, str]] = [{}]
        for keyword, value in re.findall(r"(?m)^ *([A-Z_]+) *= *([^\[\n]*)", text):
            messages += [{}] if keyword in messages[-1] else []
            messages[-1][keyword] = value.strip()
        return "OMM in KVN", list(messages)
    return "OMM in CSV", list(_csv_messages(text))


def _xml_messages(text: str) -> list[Fields]:
    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities, which an OMM does not")
    segments = ElementTree.fromstring(text).iterfind(".//{*}segment")
    return [
        {e.tag.rpartition("}")[2]: (e.text or "").strip() for e in segment.iter() if not len(e)}
        for segment in segments
    ]


def _json_messages(text: str) -> Iterator[Fields]:
    """From one object, an array of them, or several of either in a row."""
    decoder, between, end = json.JSONDecoder(), re.compile(r"[\s,\[\]]*"), 0
    while (start := between.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        value, end = decoder.raw_decode(text, start)
        if isinstance(value, dict):
            yield {key.upper(): str(each) for key, each in value.items() if each is not None}


def _csv_messages(text: str) -> Iterator[Fields]:
    keywords, separator = list[str](), ","
    for line in text.split("\n"):
        if _is_omm(line):
            separator = max(",;\t|", key=line.count) if re.search("[,;\t|]", line) else " "
            labels = cells_of(line.lstrip("# "), separator)
            keywords = [label.upper().replace(" ", "_") for label in labels]
        elif keywords and not line.startswith("#"):
            cells = cells_of(line, separator)
            if sum(bool(re.search(r"\d", cell)) for cell in cells) > 2:
                whole = cells if len(cells) >= len(keywords) else cells[:-1]  # it may be cut off
                yield {key: cell for key, cell in zip(keywords, whole, strict=False) if key}


def _omm_set(where: str, fields: Fields) -> Elements | Unreadable:
    satellite = re.sub(r"^0+|[.,]0+$|[ ,.']", "", fields.get("NORAD_CAT_ID", ""))
    if missing := [keyword for keyword in OMM_FIELDS if not fields.get(keyword)]:
        return Unreadable(satellite, f"{where} has no {missing[0]}. Fetch it again, whole.")
    for keyword, allowed in _OMM_BASIS.items():
        if (value := fields.get(keyword) or allowed[0]).upper() not in allowed:
            return Unreadable(satellite, f"{where} has the {keyword} {value}, not {allowed[0]}.")
    numbers = []
    for keyword in list(OMM_FIELDS)[2:]:
        try:
            numbers.append(float(fields[keyword].replace(",", ".")))
        except ValueError:
            numbers.append(math.nan)
        if not math.isfinite(numbers[-1]):
            reason = f"{where} has {fields[keyword][:40]!r} as its {keyword}, which is no number."
            return Unreadable(satellite, reason)
    try:
        epoch = _epoch(fields["EPOCH"])
    except ElvesError as error:
        return Unreadable(satellite, f"the EPOCH of {where} cannot be read: {error}")
    motion, eccentricity, *angles, drag = numbers
    if not (motion > 0 and 0 <= eccentricity < 1):
        return Unreadable(satellite, f"{where} has an impossible MEAN_MOTION or ECCENTRICITY.")
    inclination, node, perigee, anomaly = map(math.radians, angles)
    motion *= 2 * math.pi / 1440
    return Elements(
        satellite, epoch, motion, eccentricity, inclination, node, perigee, anomaly, drag
    )


def _epoch(cell: str) -> float:
    if re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:[0-5]\d(\.\d+)?Z?", cell):  # quick, for catalogues
        with suppress(ValueError):
            return datetime.fromisoformat(cell).replace(tzinfo=UTC).timestamp()
    return float(time_format([cell], "").read(pd.Series([cell], dtype=object))[0])
