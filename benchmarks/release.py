"""Today's code against the last release: speed, memory and agreement, from one run.

    python -m benchmarks.release EVENTS [--old FOLDER] [--rows auto=8 free=4 command cubes ...]

EVENTS is a folder that `benchmarks.make_events` has filled. A row is auto, free, flight, abc, nuts,
kinematic, npe, command or cubes, with a number of events (of later runs, for command) if you wish.
Events come from the zones in turn. Those of `free` have a second, weaker pulse 75 µs later.

A method's time is the result's own `seconds`, without start-up and compilation. A speed-up is the
median of the events' ratios. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.make_events import load_event
from elvesjax.generate.population import ZONES
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.utils.progress import progress

RELEASE = "6f5ae54"
TODAY = Path(__file__).resolve().parents[1]
METHODS = {
    "auto": "`auto`, one pulse",
    "free": "`auto`, ending in the free current",
    "flight": "`auto`, under `flight`",
    "abc": "`abc`",
    "nuts": "`nuts`",
    "kinematic": "`kinematic`",
    "npe": "`npe`",
}
COUNTS = {"auto": 4, "free": 1, "flight": 4, "abc": 1, "nuts": 1, "kinematic": 4, "npe": 4}
COUNTS |= {"command": 1, "cubes": 1}
_OF_AUTO = ("free", "flight")  # rows that end in the free current
_ECHO_FRAMES, _ECHO_POWER = 30, 0.6
_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


class Release(NamedTuple):
    source: Path
    cache: Path

    @property
    def environment(self) -> dict[str, str]:
        kept = {key: value for key, value in os.environ.items() if "JAX_" not in key}
        return kept | {"PYTHONPATH": str(self.source), "ELVESJAX_CACHE": str(self.cache)}

    def command(self, *words: object) -> tuple[float, float]:
        """The seconds and the peak GB of a whole command."""
        call, start = [sys.executable, "-m", "elvesjax", *map(str, words)], time.perf_counter()
        child = subprocess.Popen(
            call, cwd=self.source, env=self.environment, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, call)
        return time.perf_counter() - start, usage.ru_maxrss * _MAXRSS_BYTES / 1e9

    def work(self, jobs: list[dict]) -> list[dict]:
        """-P keeps the benchmarks' own folder off the path."""
        call = [sys.executable, "-P", TODAY / "benchmarks/release_worker.py", self.source]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(call, env=self.environment, text=True, **pipes) as child:
            child.stdin.write(json.dumps(jobs))
            child.stdin.close()
            lines = list(progress(child.stdout, label=self.cache.name, total=len(jobs)))
        if child.returncode:
            raise subprocess.CalledProcessError(child.returncode, call)
        return list(map(json.loads, lines))


def unpacked(folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=TODAY)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def job_for(row: str, number: int, events: Path, first: int, scratch: Path) -> dict:
    """Record an event once, so that both releases get the very same counts."""
    name = f"{list(ZONES)[number % len(ZONES)]}_{first + number // len(ZONES):03d}"
    (_, background), signal = load_event(events / f"{name}.npz")
    if row == "free":
        signal[_ECHO_FRAMES:] += _ECHO_POWER * signal[:-_ECHO_FRAMES]
    np.save(path := scratch / f"{row}_{name}.npy", record(signal, background, MINI_EUSO, number))
    job = {"path": str(path), "seed": number, "method": "auto" if row in _OF_AUTO else row}
    return job | {"assume": "flight" if row == "flight" else "ideal"}


def comparable(row: str, old: dict, new: dict) -> bool:
    """Whether both releases fitted the current that the row names."""
    currents = {old["current"], new["current"]}
    answered = bool(old["parameters"] and new["parameters"])
    return answered and len(currents) == 1 and ("free" in currents) == (row in _OF_AUTO)


def speed_line(title: str, count: object, seconds: list, unit: str = "s") -> str:
    old, new = np.transpose(seconds)
    sizes = f"{np.median(old):.3g} {unit} | {np.median(new):.3g} {unit}"
    return f"| {title} | {count} | {sizes} | {np.median(old / new):.2f} |"


def agreement_line(title: str, pairs: list[tuple[dict, dict]]) -> str:
    shifts, widths = [], []
    for old, new in pairs:
        for name, before in old["parameters"].items():
            if before["sd"] and (after := new["parameters"].get(name)):
                gap = after["median"] - before["median"]
                gap = (gap + 180) % 360 - 180 if name == "phi0" else gap
                shifts.append((abs(gap) / before["sd"], name))
                widths.append((after["sd"] / before["sd"], name))
    cells = [
        title,
        " and ".join(str(sum(pair[side]["status"] == "ok" for pair in pairs)) for side in (0, 1)),
        f"{np.median([shift for shift, _ in shifts]):.2f}σ",
        "{:.2f}σ ({})".format(*max(shifts)),
        f"{np.median([width for width, _ in widths]):.2f}",
        "{:.2f} ({}) to {:.2f} ({})".format(*min(widths), *max(widths)),
    ]
    return f"| {' | '.join(cells)} |"


def print_commands(releases: list[Release], later: int, scratch: Path) -> None:
    """On the paper's event, as the old release writes it. The caches must still be empty."""
    event = scratch / "elve.h5"
    releases[0]._replace(cache=scratch / "simulating").command("simulate", "--out", event)
    runs = np.array(
        [[each.command("reconstruct", event) for each in releases] for _ in range(1 + later)]
    )
    print(speed_line("The whole command, first run", 1, runs[:1, :, 0]))
    print(speed_line("The whole command, later runs", later, runs[1:, :, 0]))
    print(speed_line("Peak memory of one event", 1, [runs[..., 1].max(axis=0)], "GB"), flush=True)


def print_methods(rows: list[str], outcomes: list[tuple[dict, dict]]) -> None:
    agreements = []
    for row in dict.fromkeys(rows):
        every = [pair for name, pair in zip(rows, outcomes, strict=True) if name == row]
        if row == "cubes":
            times = [[1e3 * each["seconds"] for each in pair] for pair in every]
            print(speed_line("A cube, in a batch", len(every), times, "ms"))
        elif pairs := [pair for pair in every if comparable(row, *pair)]:
            times = [[each["seconds"] for each in pair] for pair in pairs]
            print(speed_line(METHODS[row], f"{len(pairs)} of {len(every)}", times))
            agreements.append(agreement_line(METHODS[row], pairs))
        else:
            ends = "; ".join(f"{old['current']} and {new['current']}" for old, new in every)
            print(f"| {METHODS[row]} | 0 of {len(every)}: the currents were {ends} | | | |")
    if agreements:
        print("\n| | `ok`, then and now | medians apart | at most | width ratio | its range |")
        print("| --- " * 6 + "|", *agreements, sep="\n")


def chosen_row(text: str) -> tuple[str, int]:
    name, _, count = text.partition("=")
    if name not in COUNTS or int(count or 1) < 1:
        raise argparse.ArgumentTypeError(f"give one of {', '.join(COUNTS)}, as in auto or auto=8.")
    return name, int(count or COUNTS[name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("events", type=Path)
    parser.add_argument("--old", type=Path, metavar="FOLDER", help="the release, unpacked")
    parser.add_argument("--rows", nargs="+", type=chosen_row, default=COUNTS, metavar="ROW[=N]")
    parser.add_argument("--first", type=int, default=50, help="earlier events guided development")
    arguments = parser.parse_args()
    counts = dict(arguments.rows)
    with tempfile.TemporaryDirectory() as name:
        scratch, later = Path(name), counts.pop("command", 0)
        old = arguments.old.resolve() if arguments.old else unpacked(scratch / "source")
        releases = [Release(old, scratch / RELEASE), Release(TODAY, scratch / "today")]
        tasks = [(row, number) for row, count in counts.items() for number in range(count)]
        jobs = [
            job_for(row, number, arguments.events, arguments.first, scratch)
            if row in METHODS
            else {}
            for row, number in tasks
        ]
        print(f"| | events | {RELEASE} | today | ratio |\n" + "| --- " * 5 + "|", flush=True)
        if later:
            print_commands(releases, later, scratch)
        if jobs:
            outcomes = zip(*(each.work(jobs) for each in releases), strict=True)
            print_methods([row for row, _ in tasks], list(outcomes))


if __name__ == "__main__":
    main()
