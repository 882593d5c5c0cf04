"""One release's half of `benchmarks.release`, which runs this file with that release on the path.

It reads jobs as JSON from standard input, and prints a line of JSON for each. It may use only
what both releases have.
"""

import json
import sys
import time
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np

import elvesjax
from elvesjax.cli.cache import keep_compiled_code

CAMERA = elvesjax.load_camera("mini-euso")
_BATCH = 16


def reconstructed(path: str, seed: int, **settings: str) -> dict:
    result = elvesjax.reconstruct(elvesjax.Recording(np.load(path), CAMERA), seed=seed, **settings)
    outcome = {name: getattr(result, name) for name in ("status", "method", "current", "seconds")}
    return outcome | {"parameters": dict(result.summary())}


def cubes() -> dict:
    """The least time for a cube in a batch of elves like the paper's, with a thin layer."""
    folder = "forward" if find_spec("elvesjax.forward") else "simulate"
    over_devices = import_module(f"elvesjax.{folder}.batch").over_devices
    elves = np.tile(np.array(elvesjax.Parameters()[:-1], np.float32), (_BATCH, 1))
    elves[:, 0] += np.linspace(-50, 50, _BATCH)
    batched = over_devices(lambda row: elvesjax.expected_signal(elvesjax.Parameters(*row), CAMERA))
    times = []
    for _ in range(60):
        start = time.perf_counter()
        jax.block_until_ready(batched(elves))
        times.append(time.perf_counter() - start)
    return {"seconds": min(times) / _BATCH}


def main() -> None:
    if not Path(elvesjax.__file__).resolve().is_relative_to(Path(sys.argv[1]).resolve()):
        sys.exit(f"Python found elvesjax at {elvesjax.__file__}, and not in {sys.argv[1]}.")
    keep_compiled_code()
    for job in json.load(sys.stdin):
        print(json.dumps(reconstructed(**job) if job else cubes()), flush=True)


if __name__ == "__main__":
    main()
