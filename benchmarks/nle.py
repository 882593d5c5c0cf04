"""NLE beside NPE and ABC, on the same brute-force model events.

    python -m benchmarks.make_events FOLDER
    python -m benchmarks.nle FOLDER [--methods nle npe abc] [--count 6] [--checkpoint FILE]

Each method gets the same cleaned event, is told that its edges are Gaussian, and has every
parameter free. `nle-he` is the same likelihood with he then fixed at its true value. The first
event is run twice, to leave compilation off the clock.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import elvesjax
from benchmarks.make_events import stored_case
from elvesjax.cli.cache import keep_compiled_code
from elvesjax.generate.population import ZONES
from elvesjax.recording.clean import clean
from elvesjax.results.draws import Draws
from elvesjax.results.summary import aligned, check_against
from elvesjax.utils.progress import progress
from elvesjax.validation.cases import Case

RECIPE = Path(__file__).parents[1] / "training" / "nle.toml"
METHODS = ("nle", "nle-he", "npe", "abc")

Method = Callable[[Case, int], tuple[Draws, bool]]  # the draws, and whether they are `ok`


def chosen_methods(arguments: argparse.Namespace) -> dict[str, Method]:
    def npe(case: Case, seed: int) -> tuple[Draws, bool]:
        answer = elvesjax.load_network(arguments.checkpoint).posterior(clean(case.recording), seed)
        return answer.draws, answer.familiar

    def abc(case: Case, seed: int) -> tuple[Draws, bool]:
        settings = {"method": "abc", "current": "gaus,gaus", "assume": "ideal"}
        result = elvesjax.reconstruct(case.recording, seed=seed, **settings)
        return result.draws, result.status == "ok"

    def nle(case: Case, seed: int, prior: dict | None = None) -> tuple[Draws, bool]:
        result = learnt.posterior(clean(case.recording), prior, seed=seed)
        return result.draws, result.status == "ok"

    def nle_he(case: Case, seed: int) -> tuple[Draws, bool]:
        return nle(case, seed, {"he": float(case.truth.he)})

    if {"nle", "nle-he"} & set(arguments.methods):
        from elvesjax.neural.sbi_likelihood import train_likelihood

        start = time.process_time()
        learnt = train_likelihood(RECIPE, checkpoint=arguments.compressor, work=arguments.work)
        print(f"training took {time.process_time() - start:.0f} s of this process", file=sys.stderr)
    known = dict(zip(METHODS, (nle, nle_he, npe, abc), strict=True))
    return {name: known[name] for name in arguments.methods}


def measure(method: Method, path: Path, seed: int) -> dict:
    case = stored_case(path, seed)
    start = time.process_time()
    draws, ok = method(case, seed)
    row = {"zone": path.stem.split("_")[0], "ok": ok, "seconds": time.process_time() - start}
    for mass in (0.68, 0.95):
        checks = check_against(draws, case.truth._asdict(), mass)
        row[mass] = {
            n: c.inside for n, c in checks.items() if n in case.truth._fields and c.sd > 1e-9
        }
    x, y, tilt, height = (checks[name] for name in ("x0", "y0", "alpha0", "h0"))
    row |= {"miss": np.hypot(x.error, y.error), "sd": np.hypot(x.sd, y.sd)}
    return row | {"tilt": abs(tilt.error), "height": abs(height.error)}


def figures(rows: list[dict]) -> dict[str, str]:
    def median(key: str, zone: str | None = None) -> float:
        return float(np.median([row[key] for row in rows if zone in (None, row["zone"])]))

    def covers(mass: float) -> str:
        shares = [np.mean([row[mass][name] for row in rows]) for name in rows[0][mass]]
        return f"{np.mean(shares):.0%} ({min(shares):.0%} to {max(shares):.0%})"

    return {
        "ok": f"{sum(row['ok'] for row in rows)} of {len(rows)}",
        "median miss": f"{median('miss'):.2f} km",
        **{f"  {zone}": f"{median('miss', zone):.2f} km" for zone in ZONES},
        "median σ of the place": f"{median('sd'):.2f} km",
        "median α0 error": f"{median('tilt'):.2f}°",
        "median h0 error": f"{median('height'):.2f} km",
        "68% intervals cover": covers(0.68),
        "95% intervals cover": covers(0.95),
        "median processor time": f"{median('seconds'):.3f} s",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--count", type=int, default=6, help="events in each zone")
    parser.add_argument("--first", type=int, default=50, help="earlier events guided development")
    parser.add_argument("--checkpoint", default="mini-euso", help="the network of npe")
    parser.add_argument("--compressor", default="mini-euso", help="the network that nle builds on")
    parser.add_argument("--work", type=Path, help="where the bank stays; default: runs/nle")
    arguments = parser.parse_args()
    indices = range(arguments.first, arguments.first + arguments.count)
    paths = [arguments.folder / f"{zone}_{index:03d}.npz" for index in indices for zone in ZONES]
    if not paths or not all(path.is_file() for path in paths):
        parser.error(f"{arguments.folder} lacks these events. Run benchmarks.make_events first.")
    keep_compiled_code()
    columns = {}
    for name, method in chosen_methods(arguments).items():
        measure(method, paths[0], 0)
        events = enumerate(progress(paths, label=name), arguments.first * len(ZONES))
        columns[name] = figures([measure(method, path, seed) for seed, path in events])
    rows = [[key, *(column[key] for column in columns.values())] for key in columns[name]]
    print(*aligned([["", *columns], *rows], "<" + ">" * len(columns)), sep="\n")


if __name__ == "__main__":
    main()
