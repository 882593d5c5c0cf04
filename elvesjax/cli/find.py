"""`elvesjax find`: list the elves in long recordings."""

import argparse
import json
import sys
from collections.abc import Iterator
from typing import Any

from elvesjax.cli import inputs
from elvesjax.errors import ElvesError, NoElveError, UsageError

_HEADER = (
    f"{'frames':>15}  {'first seen (UTC)':27}  {'significance':>12}  {'ring centre (km)':16}  file"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE_OR_FOLDER")
    parser.add_argument("--all", action="store_true", help="also list light that is not an elve")
    parser.add_argument("--json", action="store_true", help="print one line of JSON for each")
    inputs.add_reading_arguments(parser)
    inputs.add_cleaning_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli.printing import say
    from elvesjax.utils.progress import progress

    reading, cleaning = inputs.reading_options(arguments), inputs.cleaning_options(arguments)
    files = inputs.recordings_in(arguments.files, [arguments.flat_field, arguments.mask])
    statuses, warned = set(), set()
    for path in progress(files, label="files", unit="file") if len(files) > 1 else files:
        for entry in _entries(path, reading, cleaning, arguments.all):
            if entry["status"] == "error":
                say(f"elvesjax: {entry['message']}", sys.stderr)
            if arguments.json:
                say(json.dumps(entry, allow_nan=False))
            elif entry["status"] == "ok":
                say(_row(entry) if "ok" in statuses else f"{_HEADER}\n{_row(entry)}")
                for warning in (each for each in entry["warnings"] if each not in warned):
                    say(f"warning: {path}: {warning}", sys.stderr)
                    warned.add(warning)
            elif entry["status"] == "no_elve":
                say(f"{path}: {entry['message']}")
            statuses.add(entry["status"])
    return int("error" in statuses)


def _entries(
    path: str, reading: dict[str, Any], cleaning: dict[str, Any], everything: bool
) -> Iterator[dict[str, Any]]:
    from elvesjax.detection.search import no_elve_error, search
    from elvesjax.detection.search_verdict import Sighting
    from elvesjax.recording.read import read
    from elvesjax.recording.recording import warnings_in

    def without_elve(error: ElvesError, frames: tuple[int, int] | None) -> dict[str, Any]:
        entry = {"file": path, "frames": frames, "status": "error", "message": str(error)}
        if isinstance(error, NoElveError):
            entry |= {"status": "no_elve", "seen": error.seen}
        return entry

    rejections, listed = [], False
    try:
        recording = read(path, **reading)
        warnings = warnings_in(recording.decisions)
        for verdict in search(recording, **cleaning):
            if isinstance(verdict, Sighting):
                yield {
                    "file": path,
                    "frames": verdict.frames,
                    "status": "ok",
                    "utc": verdict.utc,
                    "significance": round(verdict.significance, 1),
                    "x0": round(float(verdict.ring.x0), 1),
                    "y0": round(float(verdict.ring.y0), 1),
                    "warnings": warnings,
                }
            elif everything:
                yield without_elve(no_elve_error([verdict]), verdict.frames)
            else:
                rejections.append(verdict)
                continue
            listed = True
        if not listed:
            raise no_elve_error(rejections)
    except UsageError:
        raise
    except ElvesError as error:
        yield without_elve(error, cleaning["frames"])


def _row(entry: dict[str, Any]) -> str:
    frames = "{}:{}".format(*entry["frames"])
    centre = f"{entry['x0']:.0f}, {entry['y0']:.0f}"
    return (
        f"{frames:>15}  {entry['utc'] or 'unknown':27}  {entry['significance']:10.0f} σ  "
        f"{centre:16}  {entry['file']}"
    )
