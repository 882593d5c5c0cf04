"""Accuracy and coverage under `flight`, on model events from independent simulators.

    python -m benchmarks.flight KIND FOLDER --log FILE [--count 100] [--known]

KIND is `camera` for the events of `benchmarks.flight_events`, `full-wave` for those of
`benchmarks.full_wave_events`, and `files` for a folder with a truth.json, as
`benchmarks.ground_events` and `benchmarks.sky_events` write. `--known` gives the fit the true tilt
and orbit, and `--method npe` tries the network instead. A run carries on from its log, and several
may share one with `--step`. `--against LOG` compares with another run of the same events.
"""

import argparse
import json
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import elvesjax
from benchmarks import flight_events, full_wave_events
from benchmarks.methods import read_log
from elvesjax.cli.cache import keep_compiled_code
from elvesjax.recording.recording import Recording
from elvesjax.results.strict_json import strict_json
from elvesjax.results.summary import check_against
from elvesjax.utils.progress import progress

NAMES = ("x0", "y0", "h0", "he", "alpha0", "tilt_x", "tilt_y", "orbit", "peak_current", "h_prime")
UPRIGHT, FAINTEST_PULSE = 6.0, 0.1  # degrees; share of the strongest pulse's light


def stored_event(kind: str, folder: Path, index: int) -> tuple[Recording, dict]:
    if kind == "camera":
        return flight_events.stored_case(folder, index)
    if kind == "full-wave":
        recording = full_wave_events.stored_case(folder / f"{index:03d}.npz", index, known=False)
        return recording, dict(recording.truth)
    truth = json.loads((folder / "truth.json").read_text())[f"{index:03d}.h5"]
    truth = truth[0] if isinstance(truth, list) else truth
    return elvesjax.read(folder / f"{index:03d}.h5", camera=truth.get("camera")), truth


def true_counts(truth: dict) -> list[int]:
    """The least and the greatest number of pulses that count as right."""
    pulses = truth.get("pulses") or [[0.0, 1.0]]
    lights = [pulse["light"] if isinstance(pulse, dict) else pulse[1] for pulse in pulses]
    return [sum(light >= FAINTEST_PULSE for light in lights), len(lights)]


def measure(index: int, arguments: argparse.Namespace) -> dict:
    recording, truth = stored_event(arguments.events, arguments.folder, index)
    settings = {"seed": index + arguments.seed, "effective_draws": arguments.effective_draws}
    settings |= {"method": arguments.method, "checkpoint": arguments.checkpoint}
    if arguments.known:
        recording = replace(recording, camera=replace(recording.camera, orbit=truth["orbit"]))
        settings |= {"tilt": (truth["tilt_x"], truth["tilt_y"]), "tilt_sd": 0, "orbit_sd": 0}
    start, result = time.process_time(), elvesjax.reconstruct(recording, **settings)
    row = {"event": index, "status": result.status, "message": result.message}
    row |= {"seconds": result.seconds, "processor": time.process_time() - start}
    row["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    if result.draws:
        numbers = {name: truth[name] for name in NAMES if truth.get(name) is not None}
        checks, summary = check_against(result.draws, numbers), result.summary()
        row["checks"] = {name: check._asdict() | summary[name] for name, check in checks.items()}
        row |= {"family": truth.get("family"), "counts": true_counts(truth)}
        row["diagnostics"] = result.diagnostics
    return json.loads(strict_json(row))


def print_currents(rows: list[dict]) -> None:
    for family in dict.fromkeys([None, *(row["family"] for row in rows)]):
        own = [row["checks"]["peak_current"] for row in rows if family in (None, row["family"])]
        span = np.median([check["hdi"][1] / check["hdi"][0] for check in own])
        bias = np.median([check["error"] / check["truth"] for check in own])
        covered = np.mean([check["inside"] for check in own])
        print(
            f"peak_current of {len(own)} {family or 'in all'}: the interval spans a factor of "
            f"{span:.1f} and covers {covered:.0%}; the median is {bias:+.0%} off"
        )


def print_pulses(rows: list[dict]) -> None:
    right = np.array([r["counts"][0] <= r["diagnostics"]["pulses"] <= r["counts"][1] for r in rows])
    sure = np.array([max(row["diagnostics"]["pulse_probabilities"]) > 0.9 for row in rows])
    print(f"the pulses are counted right in {right.sum()} of {len(right)}", end=", ")
    print(f"and in {right[sure].sum()} of the {sure.sum()} that are given over 90%")


def print_figures(rows: list[dict]) -> None:
    answered = [row for row in rows if "checks" in row]

    def column(name: str, key: str) -> np.ndarray:
        own = [row["checks"].get(name) for row in answered]
        return np.array([check[key] for check in own if check and check["sd"]])

    print(f"{sum(row['status'] == 'ok' for row in rows)} of {len(rows)} ok")
    print(f"median time of the method {np.median([row['seconds'] for row in rows]):.3g} s")
    print(f"median processor time {np.median([row['processor'] for row in rows]):.3g} s")
    print(f"peak memory {max(row['memory'] for row in rows):.2f} GB")
    sizes = [row["diagnostics"].get("effective_sample_size", np.nan) for row in answered]
    print(f"median effective draws {np.median(sizes):.0f}")
    print(f"median miss {np.median(np.hypot(column('x0', 'error'), column('y0', 'error'))):.2f} km")
    print("parameter     95% coverage  median |error|  median width")
    for name in (name for name in NAMES if len(column(name, "sd"))):
        error, width = (
            np.median(abs(column(name, "error"))),
            np.median(np.diff(column(name, "hdi"))),
        )
        print(f"{name:14}{column(name, 'inside').mean():12.1%}{error:16.2f}{width:14.2f}")
    if (upright := column("alpha0", "truth") == 0).any():
        tilted = column("alpha0", "hdi")[upright, 0] > UPRIGHT
        print(
            f"{tilted.sum()} of {upright.sum()} upright sources exclude a tilt under {UPRIGHT:g}°"
        )
    if with_current := [row for row in answered if "peak_current" in row["checks"]]:
        print_currents(with_current)
    if counted := [row for row in answered if "pulse_probabilities" in row["diagnostics"]]:
        print_pulses(counted)


def print_agreement(rows: list[dict], others: list[dict]) -> None:
    """How often two runs have one status and count, and medians and interval ends within 0.7σ."""
    second, same, medians, ends = {row["event"]: row for row in others}, [], [], []
    for one, other in ((row, second[row["event"]]) for row in rows if row["event"] in second):
        counts = [row.get("diagnostics", {}).get("pulses") for row in (one, other)]
        same.append(one["status"] == other["status"] and counts[0] == counts[1])
        pairs = [(own, other["checks"][name]) for name, own in one.get("checks", {}).items()]
        gaps = [
            np.abs(np.subtract([a["median"], *a["hdi"]], [b["median"], *b["hdi"]]))
            / ((a["sd"] + b["sd"]) / 2)
            for a, b in pairs
            if a["sd"]
        ]
        medians.append(all(gap[0] < 0.7 for gap in gaps))
        ends.append(all(gap.max() < 0.7 for gap in gaps))
    print(f"of {len(same)} pairs of runs, {sum(same)} agree in status and count,", end=" ")
    print(f"{sum(medians)} in all medians, and {sum(np.logical_and(same, ends))} in everything")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("events", choices=("camera", "full-wave", "files"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--log", type=Path, required=True, help="one line of JSON per event")
    parser.add_argument("--against", type=Path, metavar="LOG")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--step", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--known", action="store_true")
    parser.add_argument("--method", choices=("auto", "npe"), default="auto")
    parser.add_argument("--checkpoint")
    parser.add_argument("--effective-draws", type=int, default=200)
    arguments = parser.parse_args()
    keep_compiled_code()
    indices = range(arguments.first, arguments.first + arguments.count, arguments.step)
    for index in progress(indices, label="events"):
        if index not in {row["event"] for row in read_log(arguments.log)}:
            row = measure(index, arguments)
            with arguments.log.open("a") as stream:
                print(json.dumps(row), file=stream)
    print_figures(read_log(arguments.log))
    if arguments.against:
        print_agreement(read_log(arguments.log), read_log(arguments.against))


if __name__ == "__main__":
    main()
