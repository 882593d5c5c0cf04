"""Write the benchmark population as noise-free cubes from the brute-force integral.

    python -m benchmarks.make_events FOLDER [--count 250] [--seed 0]

Each ZONE_NNN.npz holds `cube` (float16, peak 1), `parameters` (JSON) and `background`. Files that
are already there are kept, so an interrupted run carries on.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from elvesjax.generate.population import BENCHMARK_FRAMES, ZONES, BenchmarkEvent, benchmark_events
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.parameters.elve import Parameters
from elvesjax.recording.recording import Recording
from elvesjax.utils.files import atomic_path
from elvesjax.utils.progress import progress
from elvesjax.validation.cases import Case
from tests.brute_force import brute_force


def load_event(path: Path) -> tuple[BenchmarkEvent, np.ndarray]:
    """A stored event's truth, and its expected signal in counts."""
    with np.load(path) as stored:
        parameters = Parameters(**json.loads(str(stored["parameters"])))
        signal = stored["cube"].astype(np.float32) * parameters.peak
        return BenchmarkEvent(parameters, float(stored["background"])), signal


def stored_case(path: Path, seed: int) -> Case:
    """A stored event as Mini-EUSO records it."""
    (truth, background), signal = load_event(path)
    return Case(Recording(record(signal, background, MINI_EUSO, seed), MINI_EUSO), truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=250, help="events in each zone")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    events = {zone: benchmark_events(zone, arguments.count, arguments.seed) for zone in ZONES}
    for index in progress(range(arguments.count), label="events a zone"):
        for zone in ZONES:
            path = arguments.folder / f"{zone}_{index:03d}.npz"
            if path.exists():
                continue
            parameters, background = events[zone][index]
            truth = parameters._asdict()
            cube = brute_force(truth | {"peak": 1}, frames=BENCHMARK_FRAMES).astype(np.float16)
            with atomic_path(path) as scratch:
                np.savez(scratch, cube=cube, parameters=json.dumps(truth), background=background)


if __name__ == "__main__":
    main()
