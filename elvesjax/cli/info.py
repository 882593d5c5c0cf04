"""`elvesjax info`: what any of the files that elvesjax reads holds, and how it was understood."""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from elvesjax.cli import inputs
from elvesjax.errors import ElvesError, NoElveError, UsageError

_LISTS = ("strokes", "orbit", "attitude")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument("--json", action="store_true", help="print one line of JSON per file")
    parser.add_argument(
        "--holds",
        choices=("recording", *_LISTS),
        help="what the files are, where their content does not show it",
    )
    inputs.add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli.printing import say

    reading, failed = inputs.reading_options(arguments), False
    for name in arguments.files:
        try:
            facts = {"file": name, **_describe(Path(name), arguments.holds, reading)}
        except UsageError:
            raise
        except ElvesError as error:
            failed = True
            say(f"elvesjax: {error}", sys.stderr)
        else:
            say(json.dumps(facts) if arguments.json else _table(facts))
    return int(failed)


def _table(facts: dict[str, Any]) -> str:
    width = max(map(len, facts)) + 2
    lines = []
    for name, value in facts.items():
        if isinstance(value, dict):
            value = [f"{key} = {_brief(each)}" for key, each in value.items()]
        if name == "left_out":
            value = ", ".join(value)
        parts = value if isinstance(value, list) else str(value).splitlines()
        for index, part in enumerate(parts):
            lines.append(f"{'' if index else name.replace('_', ' '):{width}}{part}")
    return "\n".join(lines) + "\n"


def _brief(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _describe(path: Path, stated: str | None, reading: dict[str, Any]) -> dict[str, Any]:
    from elvesjax.cli.info_lists import describe_list, kind_of_list
    from elvesjax.recording.formats import holds

    content = stated or holds(path)
    if not stated and content == "recording":
        content = kind_of_list(path) or content
    if content == "checkpoint":
        from elvesjax.neural.checkpoint import describe

        return {"holds": content, **describe(path)}
    try:
        if content in _LISTS:
            facts = describe_list(path, content)
        else:
            facts = _result(path) if content == "result" else _recording(path, reading)
    except NoElveError as error:  # a sound file, which its reader knows to be too slow
        facts = {"note": str(error)}
    return {"holds": content, **{name: fact for name, fact in facts.items() if fact is not None}}


def _result(path: Path) -> dict[str, Any]:
    from elvesjax.results.netcdf import load_result

    result = load_result(path)
    return {
        "recording": result.file,
        "checksum": result.checksum,
        "written_by": result.version,
        "seed": result.seed,
        "current": result.current,
        "prior": result.prior and result.prior.to_entries(),
        "decisions": result.event and list(result.event.decisions),
        "summary": str(result.summary()),
    }


def _recording(path: Path, reading: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from elvesjax.recording.clean import clean
    from elvesjax.recording.kinds import KINDS
    from elvesjax.recording.packets import split_packets
    from elvesjax.recording.read import read
    from elvesjax.recording.timing import check_pace, duration, time_step, utc

    recording = read(path, **reading)
    camera, packets, step = recording.camera, split_packets(recording), time_step(recording.times)
    times = np.zeros(0) if recording.times is None else recording.times
    times = times[np.isfinite(times)]
    borders = Counter(packet.follows for packet in packets[1:])
    facts: dict[str, Any] = {
        "frames": len(recording.values),
        "pixels": "{} × {}".format(*camera.shape),
        "values": f"{KINDS[str(recording.kind)]} ({recording.values.dtype})",
        "camera": f"{camera.name}, with frames of {duration(camera.frame_length)}",
        "time_step": "not in the file" if step is None else duration(step),
        "first_frame": utc(times[0]) if times.size else None,
        "last_frame": utc(times[-1]) if times.size else None,
        "clock_sd": recording.clock_sd and f"{recording.clock_sd:.2g} s",
        "packets": len(packets),
        "time_gaps": borders[False] if step is not None else None,
        "decisions": list(recording.decisions),
        "true_parameters": dict(recording.truth) or None,
    }
    if recording.positions is not None:
        places = recording.positions[np.isfinite(recording.positions[:, 0]), :2]
        if len(places):
            facts["sub_satellite"] = "latitude {:.3f}°, longitude {:.3f}° at first".format(
                *places[0]
            )
    if recording.ground_tracks is not None:
        tracks = recording.ground_tracks[np.isfinite(recording.ground_tracks[:, 0])]
        facts["ground_track"] = "{:.1f}° from north at {:.2f} km/s at first".format(*tracks[0])
    try:
        check_pace(recording)
        decisions = clean(recording, packets[0][:2]).decisions
        facts["first_packet"] = list(decisions[len(recording.decisions) + 1 :])
    except ElvesError as error:
        facts["note" if isinstance(error, NoElveError) else "first_packet"] = str(error)
    return facts
