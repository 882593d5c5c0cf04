"""How well, and how fast, `population` recovers a known population of model elves.

    python -m benchmarks.population coverage FOLDER [--pool 600] [--missions 50] [--injections 1500]
    python -m benchmarks.population speed FOLDER [--events 1000]

`coverage` films discharges of the model night's population on model skies, and keeps those that
`npe` reconstructs with the status `ok`. That selection favours strong and near strokes. Missions
of 100 are drawn from this pool with replacement, and the efficiency is measured by injection with
the same selection. FOLDER keeps the pool and the efficiency, so a second run only repeats the fits.
A network that does not count pulses leaves that share open. With `--true-pulses` each such result
is given its true count, which tests the pooling and the correction but not the network.

`speed` times the command on a folder of results drawn from the pool, so run `coverage` first.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import elvesjax
from elvesjax.generate.night import (
    NIGHT_SKY,
    ModelPopulation,
    draw_background,
    recorded,
)
from elvesjax.generate.real_glow import MINI_EUSO_AREA, brightest_pixel, film_discharge
from elvesjax.generate.study import Study
from elvesjax.hierarchy.efficiency import load_efficiency
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.utils.progress import progress
from elvesjax.validation.efficiency import measure_efficiency
from elvesjax.validation.injection_skies import choose_skies

MISSION = 100
STUDY = Study(MINI_EUSO)
INVISIBLE = 1.0  # counts in the brightest pixel over the whole elve; such a one is not filmed


def make_pool(folder: Path, count: int) -> None:
    """Save results until there are `count`, each with its truth among its diagnostics."""
    random, tried = np.random.default_rng(7), 0
    for number in progress(range(count), label="pool"):
        result = None
        while result is None or result.status != "ok":
            source, tried = ModelPopulation().draw(random), tried + 1
            if MINI_EUSO_AREA * brightest_pixel(source, MINI_EUSO) > INVISIBLE:
                signal = MINI_EUSO_AREA * film_discharge(source, MINI_EUSO, STUDY.frames)[0]
                film = recorded(STUDY, signal, draw_background(random), tried)
                result = elvesjax.reconstruct(film, method="npe", seed=tried)
        about = {**result.diagnostics, "truth": source._asdict(), "tried": tried}
        replace(result, diagnostics=about).save(folder / f"{number:05d}.nc")


def make_efficiency(path: Path, count: int) -> None:
    dark = np.zeros((STUDY.frames, *MINI_EUSO.shape))
    levels = enumerate(np.geomspace(*NIGHT_SKY, 12).tolist())
    skies = choose_skies(recorded(STUDY, dark, level, seed) for seed, level in levels)
    measure_efficiency(skies, count, method="npe", seed=8).save(path)


def light(result: elvesjax.Result, true_pulses: bool) -> elvesjax.Result:
    """Without the films, which a pool of hundreds need not hold."""
    about = dict(result.diagnostics)
    if true_pulses and "pulse_probabilities" not in about:
        about["pulses"] = len(about["truth"]["pulse_delays"])
    one_frame = {name: getattr(result.event, name)[:1].copy() for name in ("values", "excess")}
    event = replace(result.event, valid=result.event.valid.any(axis=0)[None], **one_frame)
    return replace(result, diagnostics=about, event=event, model=None)


def coverage(arguments: argparse.Namespace) -> None:
    folder, truth = arguments.folder, ModelPopulation().truth()
    if len(list((folder / "pool").glob("*.nc"))) < arguments.pool:
        make_pool(folder / "pool", arguments.pool)
    if not (folder / "efficiency.json").exists():
        make_efficiency(folder / "efficiency.json", arguments.injections)
    efficiency = load_efficiency(folder / "efficiency.json")
    paths = sorted((folder / "pool").glob("*.nc"))[: arguments.pool]
    pool = [light(elvesjax.load_result(path), arguments.true_pulses) for path in paths]
    sources = [result.diagnostics["truth"] for result in pool]
    layers = np.array([source["he"] for source in sources])
    print(
        f"{len(pool)} of {pool[-1].diagnostics['tried']} discharges were kept. Their true layer is"
        f" at {layers.mean():.2f} km with a scatter of {layers.std():.2f} km;"
        f" {np.mean([len(s['pulse_delays']) > 1 for s in sources]):.2f} have several pulses,"
        f" {np.mean([s['h0'] > 0 for s in sources]):.2f} are high, and their median current is"
        f" {np.median([s['peak_current'] for s in sources]):.0f} kA."
    )
    for label, correction in (("uncorrected", None), ("corrected", efficiency)):
        random, found = np.random.default_rng(9), []
        for mission in range(arguments.missions):
            results = [pool[row] for row in random.integers(len(pool), size=MISSION)]
            found.append(elvesjax.population(results, efficiency=correction, seed=mission))
        poor = sum(any("mixed poorly" in text for text in each.warnings) for each in found)
        print(f"{label}: {poor} of {len(found)} missions warn of poor mixing")
        for name, true in truth.items():
            estimates = [each.summary()[name] for each in found]
            covered = sum(each["hdi"][0] <= true <= each["hdi"][1] for each in estimates)
            bias = np.mean([each["median"] for each in estimates]) - true
            sd = np.median([each["sd"] for each in estimates])
            print(
                f"  {name:22} true {true:6.2f}  bias {bias:+6.2f}  σ {sd:5.2f}  covered {covered}"
            )


def speed(arguments: argparse.Namespace) -> None:
    mission, random = arguments.folder / f"mission-{arguments.events}", np.random.default_rng(0)
    if not mission.exists():
        pool = sorted((arguments.folder / "pool").glob("*.nc"))
        mission.mkdir()
        # A result without a file's name is never taken for a repeat, so links will do.
        for number in range(arguments.events):
            (mission / f"{number:05d}.nc").hardlink_to(pool[random.integers(len(pool))])
    command = [sys.executable, "-m", "elvesjax", "population", str(mission), "--json"]
    command += ["--efficiency", str(arguments.folder / "efficiency.json")]
    start = time.perf_counter()
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{json.loads(printed)['events']} events: {time.perf_counter() - start:.0f} s,"
        f" {used.ru_utime + used.ru_stime:.0f} s of CPU, {used.ru_maxrss / 2**20:.2f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("coverage", "speed"))
    parser.add_argument("folder", type=Path)
    for flag, default in {"pool": 600, "missions": 50, "injections": 1500, "events": 1000}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--true-pulses", action="store_true")
    arguments = parser.parse_args()
    (coverage if arguments.study == "coverage" else speed)(arguments)


if __name__ == "__main__":
    main()
