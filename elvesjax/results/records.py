"""What a folder of results remembers of each source: a recording, or a result that was matched."""

import ast
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from elvesjax.errors import UsageError

# 2 added the files' checksums, each outcome's own settings, and matches.
FORMAT_VERSION = 2

Entry = dict[str, Any]  # a line of `reconstruct --json`
Frames = tuple[int, int] | None

_SOURCE_1 = re.compile(r"(.*) (None|\(\d+, \d+\))", re.DOTALL)


class Source(NamedTuple):
    """What a command worked on. A recording with other `frames` is another source."""

    command: str  # reconstruct or match
    path: str  # absolute, or only a name for a result that is in the same folder
    frames: Frames
    checksum: str | None  # None if it could not be read


class Outcome(NamedTuple):
    """What became of one elve, or of a source that gave none."""

    entry: Entry
    settings: str = ""  # a fingerprint of all that could change the answer
    number: int = 1  # among the elves in the same frames
    files: Mapping[str, str | None] = {}  # each name's SHA-256, which format 1 did not keep

    @property
    def failed(self) -> bool:
        return self.entry["status"] == "error"

    @property
    def elve(self) -> tuple[Frames, int]:
        frames = self.entry.get("frames")
        return frames and tuple(frames), self.number

    def file(self, suffix: str) -> str | None:
        return next((name for name in self.files if name.endswith(suffix)), None)

    def overlaps(self, other: "Outcome") -> bool:
        """Whether they share a frame. An outcome without frames is of the whole recording."""
        own, others = self.elve[0], other.elve[0]
        return not (own and others) or max(own[0], others[0]) < min(own[1], others[1])


class Record(NamedTuple):
    source: Source
    outcomes: tuple[Outcome, ...]
    finished: str | None  # the settings with which the whole source was done without an error
    order: tuple[int, int]  # when its first command began, in ns, and its place in that command

    @property
    def files(self) -> dict[str, str | None]:
        return {name: sha for each in self.outcomes for name, sha in each.files.items()}

    def to_bytes(self) -> bytes:
        return json.dumps({"format_version": FORMAT_VERSION, **self._asdict()}).encode()


# A folder's records are read at every change of it, and only the changed ones are parsed again.
_parsed: dict[Path, dict[tuple[str, int, int, int], Record | None]] = {}


def read_records(folder: Path) -> dict[str, Record]:
    """The records by the names of their files, in order. A damaged one is left out."""
    known, found = _parsed.get(folder, {}), {}
    for file in os.scandir(folder):
        if file.name.endswith(".json") and not file.name.startswith("."):
            status = file.stat()
            key = file.name, status.st_ino, status.st_size, status.st_mtime_ns
            found[key] = known[key] if key in known else _read(Path(file), status.st_mtime_ns)
    _parsed[folder] = found
    records = [(key[0], record) for key, record in found.items() if record]
    return dict(sorted(records, key=lambda pair: pair[1].order))


def _read(path: Path, modified: int) -> Record | None:
    try:
        data = json.loads(path.read_text())
        if data["format_version"] > FORMAT_VERSION:
            raise UsageError(
                f"{path.parents[1]} is from a newer elvesjax. Upgrade, or change --out."
            )
        record = _from_format_1(data, modified) if data["format_version"] == 1 else _record(data)
        whole = all({"file", "status"} <= each.entry.keys() for each in record.outcomes)
        return record if whole and all(Path(name).name == name for name in record.files) else None
    except UsageError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _record(data: Mapping[str, Any]) -> Record:
    command, path, frames, checksum = data["source"]
    source = Source(command, path, frames and tuple(frames), checksum)
    outcomes = tuple(Outcome(*each) for each in data["outcomes"])
    began, place = map(int, data["order"])
    return Record(source, outcomes, data["finished"], (began, place))


def _from_format_1(data: Mapping[str, Any], modified: int) -> Record:
    path, frames = _SOURCE_1.fullmatch(data["source"]).groups()  # type: ignore[union-attr]
    source = Source("reconstruct", path, ast.literal_eval(frames), data["checksum"])
    outcomes = tuple(
        Outcome(entry, data["settings"], files=dict.fromkeys(names))
        for entry, _, names in data["outcomes"]
    )
    return Record(source, outcomes, None, (modified, 0))
