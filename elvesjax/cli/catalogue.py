"""The folder that `reconstruct --out` fills: its catalogue, and its memory of what is done."""

import json
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from elvesjax.errors import ElvesError, UsageError
from elvesjax.report.spreadsheet import as_csv, estimate_cells, write_csv
from elvesjax.utils.files import atomic_path, checksum

FORMAT_VERSION = 1
CATALOGUE = "catalogue.csv"
_MEMORY = ".done"
_FIRST_COLUMNS = ("file", "first_frame", "end_frame", "status", "method", "utc", "utc_sd_us")
_LAST_COLUMNS = ("seconds", "result", "message", "warnings")


class Outcome(NamedTuple):
    """What became of one event, or of a file that gave none."""

    entry: dict[str, Any]  # the line of --json
    text: str  # the same for people
    saved: tuple[str, ...] = ()  # the names of its files, the netCDF result first


class Folder:
    """Each recording has a note here, with its checksum, the settings and the outcomes.

    A recording with another range of frames counts as another recording.
    """

    def __init__(
        self, path: Path, fingerprint: str, frames: tuple[int, int] | None, inputs: Sequence[str]
    ) -> None:
        self._path, self._fingerprint, self._frames = path, fingerprint, frames
        self._inputs = inputs
        try:
            (path / _MEMORY).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(
                f"cannot write into {path}: {error.strerror}. Change --out."
            ) from error
        self._notes = _read_notes(path / _MEMORY)
        self._names = {note["source"]: name for name, note in self._notes.items()}
        self._taken = {name.casefold() for name in self._notes}
        self._checksums: dict[str, str | None] = {}
        self.write_catalogue()  # finds out now, not after hours, if it cannot be written
        for own in (Path(name) for name in inputs if Path(name).suffix in (".nc", ".html")):
            self._taken.add(own.stem.rpartition("_")[0].casefold())

    def _source(self, file: str) -> str:
        return f"{Path(file).resolve()} {self._frames}"

    def _checksum(self, file: str) -> str | None:
        if file not in self._checksums:
            try:
                self._checksums[file] = checksum(file) if Path(file).is_file() else None
            except OSError:
                self._checksums[file] = None
        return self._checksums[file]

    def stem(self, file: str) -> Path:
        """The start of the names of a recording's results, which no other recording shares."""
        source, plain = self._source(file), Path(file).stem[:80].lstrip(".") or "recording"
        if source not in self._names:
            names = (f"{plain}-{number}" if number > 1 else plain for number in count(1))
            self._names[source] = next(n for n in names if n.casefold() not in self._taken)
            self._taken.add(self._names[source].casefold())
        return self._path.absolute() / self._names[source]

    def done(self, file: str) -> list[Outcome]:
        """A recording's outcomes, if it and the settings are unchanged and its results are here."""
        note = self._notes.get(self.stem(file).name)
        if not note or note["settings"] != self._fingerprint:
            return []
        outcomes = note["outcomes"]
        whole = all((self._path / name).is_file() for each in outcomes for name in each.saved)
        failed = any(each.entry["status"] == "error" for each in outcomes)
        if failed or not whole or note["checksum"] != self._checksum(file):
            return []
        return [each._replace(entry=each.entry | {"file": file}) for each in outcomes]

    def record(self, file: str, outcomes: list[Outcome]) -> None:
        name = self.stem(file).name
        self._notes.pop(name, None)
        self._notes[name] = note = {
            "format_version": FORMAT_VERSION,
            "source": self._source(file),
            "checksum": self._checksum(file),
            "settings": self._fingerprint,
            "outcomes": outcomes,
        }
        with atomic_path(self._path / _MEMORY / f"{name}.json") as scratch:
            scratch.write_text(json.dumps(note))

    def outcomes(self) -> list[Outcome]:
        """Those of earlier runs, then those of this run in the order of its files."""
        return [outcome for note in self._notes.values() for outcome in note["outcomes"]]

    def write_catalogue(self) -> Path:
        rows = [_row(outcome) for outcome in self.outcomes()]
        fixed = {*_FIRST_COLUMNS, *_LAST_COLUMNS}
        numbers = dict.fromkeys(name for row in rows for name in row if name not in fixed)
        text = as_csv([*_FIRST_COLUMNS, *numbers, *_LAST_COLUMNS], rows)
        write_csv(self._path / CATALOGUE, text, self._inputs)
        return self._path / CATALOGUE


def _read_notes(folder: Path) -> dict[str, dict[str, Any]]:
    notes = {}
    for path in sorted(folder.glob("[!.]*.json"), key=lambda path: path.stat().st_mtime_ns):
        try:
            note = json.loads(path.read_text())
            if note["format_version"] > FORMAT_VERSION:
                raise UsageError(
                    f"{folder.parent} is from a newer elvesjax. Upgrade, or change --out."
                )
            outcomes = [
                Outcome(entry, text, tuple(saved)) for entry, text, saved in note["outcomes"]
            ]
            notes[path.stem] = {key: note[key] for key in ("source", "checksum", "settings")}
            notes[path.stem]["outcomes"] = outcomes
        except ElvesError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            continue  # a damaged note only means that its recording is done again
    return notes


def _row(outcome: Outcome) -> dict[str, Any]:
    entry, diagnostics = outcome.entry, outcome.entry.get("diagnostics", {})
    row = {name: entry.get(name) for name in ("file", "status", "method", "seconds", "message")}
    row |= {name: diagnostics.get(name) for name in ("utc", "utc_sd_us")}
    row["first_frame"], row["end_frame"] = entry.get("frames") or (None, None)
    row["result"] = next(iter(outcome.saved), None)
    row["warnings"] = " ".join(entry.get("warnings", ()))
    return row | estimate_cells(entry.get("parameters", {}))
