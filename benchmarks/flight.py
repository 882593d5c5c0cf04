"""Accuracy and coverage under `flight`, on model events from independent simulators.

    python -m benchmarks.flight camera FOLDER --log FILE [--count 200] [--known]
    python -m benchmarks.flight full-wave FOLDER --log FILE [--count 100] [--known]

`benchmarks.flight_events` and `benchmarks.full_wave_events` fill the folders. `--known` gives the
fit the true tilt and orbit, and `--method npe` tries the network instead. A run carries on from its
log, and several may share one with `--step`.
"""

import argparse
import json
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import elvesjax
from benchmarks import flight_events, full_wave_events
from benchmarks.methods import read_log
from elvesjax.cli.cache import keep_compiled_code
from elvesjax.models.linearisation import reference_at
from elvesjax.models.problem import Solution, make_problem
from elvesjax.parameters.elve import Parameters
from elvesjax.parameters.flight import Ionosphere
from elvesjax.physics.current import Current, Waveform, emitted_energy
from elvesjax.results.result import Result, strict_json
from elvesjax.results.summary import check_against
from elvesjax.samplers.density import host_space
from elvesjax.samplers.levenberg_marquardt import Optimum, jacobians
from elvesjax.samplers.ridge import covariance
from elvesjax.utils.progress import progress

NAMES = ("x0", "y0", "h0", "he", "alpha0", "tilt_x", "tilt_y", "orbit", "peak_current", "h_prime")


def limit_misses(result: Result, truth: dict, count: int = 20) -> list[float]:
    """Misses, in km, that an estimate at the Cramér–Rao limit of the fitted model would make."""
    problem = make_problem(result.event, result.prior, None)
    current = Current(truth["rise"], truth["decay"], *map(tuple, np.transpose(truth["pulses"])))
    times = np.linspace(-150, 450, 601)
    taus = Parameters(tau_r=truth["tau_r"], tau_d=truth["tau_d"])
    power = np.diff(np.asarray(emitted_energy(current, taus, times)))
    elve = Ionosphere(h_prime=truth["he"] - 4)._asdict() | truth
    unit = problem.plain_signal(Solution(elve, Waveform(times, power)))
    source = Waveform(times, power * truth["peak"] / unit.max())
    reference = reference_at(problem, Solution(elve, source), realism=0.1)
    space, point = host_space(reference.posterior), reference.point
    fisher = Optimum(point, 0, jacobians(reference.posterior, point[None])[0], 0).fisher()
    place = covariance(space, fisher, space.free)[:2, :2]
    moves = np.random.default_rng(0).multivariate_normal([0, 0], place, count)
    if reference.host.chart.forms.polar:
        moves[:, 1] *= np.deg2rad(point[0])
    return np.hypot(*moves.T).tolist()


def measure(index: int, arguments: argparse.Namespace) -> dict:
    settings = {"seed": index, "effective_draws": arguments.effective_draws}
    settings |= {"method": arguments.method, "checkpoint": arguments.checkpoint}
    if arguments.events == "camera":
        recording, truth = flight_events.stored_case(arguments.folder, index)
        if arguments.known:
            recording = replace(recording, camera=replace(recording.camera, orbit=truth["orbit"]))
            settings |= {"tilt": (truth["tilt_x"], truth["tilt_y"]), "tilt_sd": 0, "orbit_sd": 0}
    else:
        path = arguments.folder / f"{index:03d}.npz"
        recording = full_wave_events.stored_case(path, index, known=arguments.known)
        truth = dict(recording.truth)
    start, result = time.process_time(), elvesjax.reconstruct(recording, **settings)
    row = {"event": index, "status": result.status, "message": result.message}
    row |= {"seconds": result.seconds, "processor": time.process_time() - start}
    if result.draws:
        truth["t0"] -= result.frames[0] * recording.camera.frame_length
        numbers = {name: value for name, value in truth.items() if isinstance(value, float | int)}
        checks = check_against(result.draws, numbers)
        row |= {"checks": {name: check._asdict() for name, check in checks.items()}}
        row |= {"least_tilt": result.summary()["alpha0"]["hdi"][0], "source": truth.get("source")}
        row |= {"high": np.mean(result.draws["h0"] > 10), "diagnostics": result.diagnostics}
        if arguments.events == "camera" and not arguments.known and result.method != "npe":
            row["limit"] = limit_misses(result, truth)
    return json.loads(strict_json(row))


def print_figures(rows: list[dict]) -> None:
    answered = [row for row in rows if "checks" in row]

    def column(name: str, key: str) -> np.ndarray:
        own = [row["checks"].get(name) for row in answered]
        return np.array([check[key] for check in own if check and check["sd"]])

    print(f"{sum(row['status'] == 'ok' for row in rows)} of {len(rows)} ok")
    print(f"median time of the method {np.median([row['seconds'] for row in rows]):.3g} s")
    print(f"median processor time {np.median([row['processor'] for row in rows]):.3g} s")
    print(f"median miss {np.median(np.hypot(column('x0', 'error'), column('y0', 'error'))):.2f} km")
    if limits := [miss for row in answered for miss in row.get("limit", [])]:
        print(f"median miss at the Cramér–Rao limit {np.median(limits):.2f} km")
    print("parameter     95% coverage  median |error|  median σ")
    for name in (name for name in NAMES if len(column(name, "sd"))):
        error, sd = np.median(abs(column(name, "error"))), np.median(column(name, "sd"))
        print(f"{name:14}{column(name, 'inside').mean():12.1%}{error:16.2f}{sd:10.2f}")
    if strokes := [row for row in answered if row["source"] == "stroke"]:
        shares = abs(column("peak_current", "error")) / column("peak_current", "truth")
        print(f"peak_current is {np.median(shares):.0%} off at the median")
        print(f"{sum(row['least_tilt'] > 6 for row in answered)} exclude a tilt under 6°")
        print(f"{sum(row['high'] > 0.5 for row in strokes)} of {len(strokes)} strokes called high")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("events", choices=("camera", "full-wave"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--log", type=Path, required=True, help="one line of JSON per event")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--step", type=int, default=1)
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


if __name__ == "__main__":
    main()
