"""What the finder catches and misses, and what a long file costs. All events are model events.

python -m benchmarks.finder catch FOLDER   # FOLDER from benchmarks/make_events.py
python -m benchmarks.finder alarms [--packets 3000]
python -m benchmarks.finder long FOLDER    # writes ROOT files of up to 1 GB into FOLDER
"""

import argparse
import os
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import uproot

from benchmarks.make_events import load_event
from elvesjax.detection.search import find_elves
from elvesjax.detection.search_verdict import Sighting
from elvesjax.generate.population import ZONES
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.recording.recording import Recording
from elvesjax.utils.progress import progress
from tests.recordings import clock, counts, elve, flash, meteor, sky, track

_PEAKS = (0.15, 0.25, 0.35, 0.5, 0.7, 1.0, 2.0)


def _found(values: np.ndarray) -> list[Sighting]:
    return find_elves(Recording(values, MINI_EUSO))


def catch(folder: Path) -> None:
    print("zone     events  caught  with a mask")
    for zone in ZONES:
        paths, caught, masked = sorted(folder.glob(f"{zone}_*.npz")), 0, 0
        for seed, path in enumerate(progress(paths, label=zone)):
            (_, background), signal = load_event(path)
            found = _found(counts(signal, background, seed))
            caught += len(found)
            masked += any(not each.event.valid.all() for each in found)
        print(f"{zone:8} {len(paths):6} {caught:7} {masked:12}")

    events = [load_event(path) for path in sorted(folder.glob("*_00?.npz"))]
    shares = []
    print(f"\npeak  caught, of {len(events)} events dimmed to it")
    for peak in _PEAKS:
        dimmed = (
            counts(signal * peak / truth.parameters.peak, truth.background, seed)
            for seed, (truth, signal) in enumerate(events)
        )
        shares.append(np.mean([len(_found(values)) for values in dimmed]))
        print(f"{peak:4}  {shares[-1]:.0%}")
    print(f"half are caught at a peak of {np.interp(0.5, shares, _PEAKS):.2f} counts")


def _other_light(kind: str, random: np.random.Generator) -> np.ndarray:
    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    x, y = random.uniform(0, 47, 2)
    if kind == "flash":
        times = random.integers(-50, 110), log_uniform(2, 60), log_uniform(10, 400)
        return flash(x, y, log_uniform(0.7, 30), log_uniform(0.3, 200), *times)
    if kind == "track":
        return track(random.integers(128), (x, y), random.uniform(0, 47, 2), log_uniform(5, 200))
    if kind == "meteor":
        # Far faster than any real one, which moves a thousandth of a pixel in 30 frames.
        return meteor(x, y, log_uniform(1, 100), log_uniform(1e-4, 1e-2))
    if kind == "racer":  # a spot at up to twice the speed of light, which nothing real makes
        return meteor(x, y, log_uniform(1, 100), log_uniform(1e-2, 0.3))
    return np.zeros((128, 48, 48), np.float32)


def alarms(packets: int) -> None:
    random, tried, raised = np.random.default_rng(0), Counter[str](), Counter[str]()
    kinds = ("sky", "flash", "sky", "track", "meteor", "racer")
    for index in progress(range(packets), label="packets"):
        kind = kinds[index % len(kinds)]
        alive = (random.random((6, 6)) > 0.05).repeat(8, 0).repeat(8, 1)
        gains = alive * np.exp(random.uniform(0, 0.3) * random.normal(size=(48, 48)))
        light = (_other_light(kind, random) + random.uniform(0.6, 4)) * gains
        tried[kind] += 1
        raised[kind] += len(_found(counts(light, 0, index)))
    print("light   packets  false alarms")
    for kind, count in tried.items():
        print(f"{kind:7} {count:7} {raised[kind]:13}")


def _write_run(path: Path, packets: int) -> None:
    """A level 1 file in which one packet in ten holds an elve, and one in ten a flash."""
    kinds = [counts(elve()), counts(flash(9, 9, 3, 30)), *(sky(seed=n) for n in range(8))]
    times = clock(128 * packets, range(128, 128 * packets, 128)).reshape(packets, 128)
    with uproot.recreate(path) as file:
        file.mktree("tevent", {"photon_count_data": ("f4", (1, 1, 48, 48)), "gtu_time": "f8"})
        for index in progress(range(packets), label="writing"):
            values = kinds[index % 10][:, None, None] * np.float32(1.02)
            file["tevent"].extend({"photon_count_data": values, "gtu_time": times[index]})


def long(folder: Path) -> None:
    print(" frames  elves  seconds  peak memory")
    for packets in (102, 1020):
        path = folder / f"run_{packets}.root"
        if not path.exists():
            _write_run(path, packets)
        start = time.perf_counter()
        command = [sys.executable, "-m", "elvesjax", "find", "--json", str(path)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            elves = len(list(process.stdout or ()))
            memory = os.wait4(process.pid, 0)[2].ru_maxrss / 2**20
        print(f"{128 * packets:7} {elves:6} {time.perf_counter() - start:8.1f} {memory:9.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=("catch", "alarms", "long"))
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    parser.add_argument("--packets", type=int, default=3000)
    arguments = parser.parse_args()
    if arguments.study == "alarms":
        alarms(arguments.packets)
    else:
        {"catch": catch, "long": long}[arguments.study](arguments.folder)


if __name__ == "__main__":
    main()
