"""The cost of one full-wave elve, and the solver's four reference glows.

    python -m benchmarks.full_wave [--cells 0.125 0.25]

The cost is that of a new process with an empty compilation cache. The glows are for h′ = 85 km and
β = 0.5/km, and their currents are the source's own, at the foot of a stroke.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.reference.full_wave.solve import solve
from elvesjax.reference.full_wave.sources import CloudPulse, Discharge, ReturnStroke
from elvesjax.reference.full_wave.volume import Volume, column_moments, ring_volumes

_MEGARAYLEIGH = 1e10  # photons per m² and µs


def print_cost() -> None:
    with tempfile.TemporaryDirectory() as folder:
        words = f"-m elvesjax simulate --full-wave --set x0=300 y0=0 --out {folder}/elve.h5"
        start, environment = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        subprocess.run([sys.executable, *words.split()], check=True, env=environment)
    seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"A stroke 300 km away: {seconds:.0f} s, {used.ru_utime + used.ru_stime:.0f} s of CPU,"
        f" {used.ru_maxrss / 2**20:.2f} GB"
    )


def brightest(volume: Volume) -> float:
    """The most MR of any column, seen from straight above."""
    best, samples = 0.0, np.arange(volume.light.shape[-1])
    arrivals = volume.onsets - volume.altitudes / LIGHT_SPEED
    for light, onsets in zip(volume.light, arrivals, strict=True):
        instants = np.round((onsets - onsets.min()) / volume.step).astype(int)[:, None] + samples
        best = max(best, np.bincount(instants.ravel(), light.ravel()).max())
    return best * 1e3 * (volume.altitudes[1] - volume.altitudes[0]) / volume.step / _MEGARAYLEIGH


def row(volume: Volume) -> str:
    light = volume.light.sum(-1, float)
    photons, column = light * ring_volumes(volume), light.sum(1)
    whole = column_moments(photons.sum(0), photons.sum(0), volume.altitudes)
    edge = volume.ranges[column > column.max() / 10][-1]
    return (
        f"{photons.sum():.2g} | {brightest(volume):.2g} MR | {edge:.0f} km"
        f" | {whole.height:.1f}, {whole.thickness:.1f} km"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", nargs="*", type=float, default=[0.125, 0.25], metavar="KM")
    arguments = parser.parse_args()
    print_cost()
    radiating = 1 / ReturnStroke(1.0).base_current
    sources: dict[str, Discharge] = {
        f"stroke, {current} kA": ReturnStroke(current * radiating) for current in (80, 150, 300)
    }
    sources["cloud, 300 kA"] = CloudPulse(300 / CloudPulse(1.0).own_current)
    print("| source | cell | photons | peak | 10% at | height, σ |")
    for name, source in sources.items():
        for cell in arguments.cells:
            print(f"| {name} | {cell} | {row(solve(source, 85, 0.5, reach=450, cell=cell))} |")


if __name__ == "__main__":
    main()
