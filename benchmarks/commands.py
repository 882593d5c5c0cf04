"""How long a user waits: whole commands from a cold start, then one event and its report.

python -m benchmarks.commands
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import elvesjax


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environment = {key: value for key, value in os.environ.items() if "JAX_" not in key}

        def command(words: str, cache: str) -> float:
            call = [sys.executable, "-m", "elvesjax", *words.split()]
            own = environment | {"ELVESJAX_CACHE": str(folder / cache)}
            return seconds(
                lambda: subprocess.run(call, cwd=folder, env=own, check=True, capture_output=True)
            )

        print(f"--help: {min(command('--help', 'help') for _ in range(3)):.2f} s")
        print(f"demo, first run: {command('demo --out .', 'demo'):.1f} s")
        for method in ("npe", "auto"):
            first, second = (
                command(f"reconstruct elve.h5 --method {method}", method) for _ in "12"
            )
            print(f"reconstruct --method {method}: first run {first:.1f} s, second {second:.1f} s")
        saving = command("reconstruct elve.h5 --out results", "auto") - second
        size = sum(path.stat().st_size for path in (folder / "results").glob("elve*"))
        print(f"--out adds {saving:.1f} s and {size / 1e6:.1f} MB")

        recording = elvesjax.read(folder / "elve.h5")
        results = [elvesjax.reconstruct(recording, method="npe", seed=n) for n in range(21)][1:]
        whole = [seconds(lambda: elvesjax.reconstruct(recording, method="npe")) for _ in results]
        print(
            f"npe, compiled: {1e3 * np.median([each.seconds for each in results]):.0f} ms an event;"
            f" {1e3 * np.median(whole):.0f} ms with the search and the cleaning"
        )


if __name__ == "__main__":
    main()
