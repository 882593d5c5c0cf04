"""Accuracy, calibration and cost of the methods of inference, on brute-force model events.

    python -m benchmarks.methods population FOLDER [--method auto] [--count 50] [--log FILE]
    python -m benchmarks.methods tus [--count 50]
    python -m benchmarks.methods paper [--methods auto nuts abc kinematic]

`population` takes `--count` events a zone from a folder that `benchmarks.make_events` has filled.
With `--log` it carries on where it stopped, and `--against` sets it beside another method's log.
`tus` takes fresh events with Gaussian edges from the TUS network's recipe, flaws and all, which the
package's own integral makes. `paper` is the paper's central event with he known.
"""

import argparse
import json
import time
from itertools import islice
from pathlib import Path

import numpy as np

import elvesjax
from benchmarks.make_events import stored_case
from elvesjax.cli.cache import keep_compiled_code
from elvesjax.generate.population import ZONES
from elvesjax.inference.limit import cramer_rao
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.parameters.elve import Parameters
from elvesjax.recording.recording import Recording
from elvesjax.results.strict_json import strict_json
from elvesjax.results.summary import check_against, estimates
from elvesjax.utils.progress import progress
from elvesjax.validation.cases import Case, recipe_cases
from tests.brute_force import brute_force

PAPER_EVENT = Parameters()
_UNEVEN = 0.05  # scatter of the pixels' gains


def paper_recording() -> Recording:
    values = record(brute_force(PAPER_EVENT._asdict()), 1.0, MINI_EUSO, seed=0)
    return Recording(values, MINI_EUSO)


def measure(event: str, case: Case, seed: int, **settings: object) -> dict:
    (recording, truth, *_), start = case, time.process_time()
    result = elvesjax.reconstruct(recording, seed=seed, **settings)
    row = {"event": event, "status": result.status, "method": result.method}
    row |= {"current": result.current, "seconds": result.seconds}
    row |= {"processor": time.process_time() - start, "diagnostics": result.diagnostics}
    if result.draws:
        prior = elvesjax.Prior.default(recording.camera)
        limits = estimates(cramer_rao(result.event, truth, prior, count=4000))
        checks = check_against(result.draws, truth._asdict())
        row["checks"] = {
            name: check._asdict() | {"limit": limits[name]["sd"]}
            for name, check in checks.items()
            if name in limits
        }
    return json.loads(strict_json(row))


def print_population(rows: list[dict]) -> None:
    answered = [row for row in rows if "checks" in row]

    def column(name: str, key: str, chosen: list[dict] = answered) -> np.ndarray:
        return np.array([row["checks"][name][key] for row in chosen if name in row["checks"]])

    ok, methods = sum(row["status"] == "ok" for row in rows), [row["method"] for row in rows]
    print(f"{ok} of {len(rows)} events ok;", {name: methods.count(name) for name in set(methods)})
    print(f"{sum(row['current'] == 'free' for row in rows)} went on to the free current")
    print(f"median processor time {np.median([row['processor'] for row in rows]):.1f} s")
    for key in ("likelihood_calls", "draws_used", "effective_sample_size", "r_hat", "pareto_k"):
        if values := [row["diagnostics"][key] for row in answered if row["diagnostics"].get(key)]:
            print(
                f"{key}: median {np.median(values):.4g}, 95% under {np.quantile(values, 0.95):.4g}"
            )
    names = [name for name in Parameters._fields if len(column(name, "sd"))]
    print("\nparameter   95% coverage  median width / limit")
    for name in names:
        ratio = np.median(column(name, "sd") / column(name, "limit"))
        print(f"{name:12}{column(name, 'inside').mean():12.1%}{ratio:22.2f}")
    print("\nzone      events  location error  α0 error  coverage")
    for zone in ZONES:
        if own := [row for row in answered if row["event"].startswith(zone)]:
            miss = np.median(np.hypot(column("x0", "error", own), column("y0", "error", own)))
            tilt = np.median(abs(column("alpha0", "error", own))) if "alpha0" in names else np.nan
            inside = np.concatenate([column(name, "inside", own) for name in names]).mean()
            print(f"{zone:10}{len(own):6}{miss:13.2f} km{tilt:9.2f}°{inside:10.1%}")


def read_log(log: Path | None) -> list[dict]:
    return list(map(json.loads, log.read_text().splitlines())) if log and log.exists() else []


def print_agreement(rows: list[dict], others: list[dict]) -> None:
    """Compare the fits of the same events with the same current."""
    theirs = {(row["event"], row["current"]): row.get("checks", {}) for row in others}
    pairs = [
        (own, other)
        for row in rows
        for name, own in row.get("checks", {}).items()
        if (other := theirs.get((row["event"], row["current"]), {}).get(name))
        and own["truth"] == other["truth"]
    ]
    shifts = [abs(own["error"] - other["error"]) / other["sd"] for own, other in pairs]
    widths = np.quantile([own["sd"] / other["sd"] for own, other in pairs], [0, 0.5, 1])
    print(f"\n{len(pairs)} medians differ by {np.median(shifts):.2f}σ, at most {max(shifts):.2f}σ")
    print("widths over the other's: least {:.2f}, median {:.2f}, most {:.2f}".format(*widths))


def population(arguments: argparse.Namespace) -> None:
    log, settings = arguments.log, {"method": arguments.method}
    settings["effective_draws"] = arguments.effective_draws
    rows = read_log(log)
    done = {row["event"] for row in rows}
    indices = range(arguments.first, arguments.first + arguments.count)
    names = [f"{zone}_{index:03d}" for index in indices for zone in arguments.zones]
    for seed, name in enumerate(progress(names, label="events"), arguments.first * len(ZONES)):
        if name not in done:
            rows.append(
                measure(name, stored_case(arguments.folder / f"{name}.npz", seed), seed, **settings)
            )
            if log:
                with log.open("a") as stream:
                    print(json.dumps(rows[-1]), file=stream)
    rows = [row for row in rows if row["event"] in names]
    print_population(rows)
    if arguments.against:
        print_agreement(rows, read_log(arguments.against))


def tus(arguments: argparse.Namespace) -> None:
    cases = recipe_cases(elvesjax.load_network("tus").recipe, range(10**6), seed=7)
    chosen = islice((case for case in cases if case.edges == ("gaus", "gaus")), arguments.count)
    rows = [
        measure(f"tus_{seed}", case, seed, effective_draws=300)
        for seed, case in enumerate(progress(chosen, label="events", total=arguments.count))
    ]
    for title, uneven in (("Even gains", False), ("\nUneven gains", True)):
        print(title)
        gains = [row["diagnostics"].get("gain_sd", 0) > _UNEVEN for row in rows]
        print_population([row for row, own in zip(rows, gains, strict=True) if own == uneven])


def paper_row(name: str, draws: dict, seconds: float, calls: object) -> str:
    checks = check_against(draws, PAPER_EVENT._asdict())
    miss = np.hypot(checks["x0"].error, checks["y0"].error)
    angles = (
        f"{checks[n].error:+.2f} ± {checks[n].sd:.2f}°" for n in ("alpha0", "phi0") if n in checks
    )
    place = f"{miss:.2f} km off, σ {checks['x0'].sd:.3f} and {checks['y0'].sd:.3f} km"
    return "  ".join([f"{name:10}{seconds:7.1f} s{calls:>8} calls", place, *angles])


def paper(arguments: argparse.Namespace) -> None:
    recording, first = paper_recording(), None
    for method in arguments.methods:
        start = time.process_time()
        result = elvesjax.reconstruct(recording, method=method, fix={"he": 90}, current="gaus,gaus")
        costs = (value for key, value in result.diagnostics.items() if key.endswith("_calls"))
        print(paper_row(method, result.draws, result.seconds, next(costs, 0)))
        print(f"    {result.status}; {time.process_time() - start:.0f} processor seconds in all")
        print(f"    {strict_json(result.diagnostics)}", flush=True)
        own = {name: each for name, each in result.summary().items() if each["sd"]}
        first = first or own
        alike = own.keys() - {"t0"} if method == "kinematic" else own  # its t0 is another time
        shift, name = max(
            (abs(own[n]["median"] - first[n]["median"]) / first[n]["sd"], n)
            for n in alike
            if n != "phi0"
        )
        widths = [own[name]["sd"] / first[name]["sd"] for name in own]
        print(
            f"    against {arguments.methods[0]}: medians within {shift:.2f}σ ({name}), "
            f"widths {min(widths):.2f} to {max(widths):.2f} times"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    studies = parser.add_subparsers(required=True)
    many = studies.add_parser("population")
    many.add_argument("folder", type=Path)
    many.add_argument("--method", default="auto")
    many.add_argument("--count", type=int, default=50, help="events in each zone")
    many.add_argument("--first", type=int, default=50, help="earlier events guided development")
    many.add_argument("--zones", nargs="+", choices=ZONES, default=list(ZONES))
    many.add_argument("--against", type=Path, metavar="LOG")
    many.add_argument("--effective-draws", type=int, default=1000)
    many.add_argument("--log", type=Path, help="one line of JSON per event")
    many.set_defaults(run=population)
    flawed = studies.add_parser("tus")
    flawed.add_argument("--count", type=int, default=50)
    flawed.set_defaults(run=tus)
    one = studies.add_parser("paper")
    one.add_argument("--methods", nargs="+", default=["auto", "nuts", "abc", "kinematic"])
    one.set_defaults(run=paper)
    arguments = parser.parse_args()
    keep_compiled_code()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
