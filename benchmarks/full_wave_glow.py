"""How far the fast glow is from full-wave solutions that it was not fitted to.

    python -m benchmarks.full_wave_glow FOLDER [--solutions STORE]

FOLDER is that of `benchmarks.full_wave_events`, and any solution that it lacks is added. The law's
current and overall brightness are fitted to each ring, as for a camera with no calibration: once
with the true h′ and β, and once with those fitted too, as in `training.glow_rings.fit_ring`.
Columns count where they hold at least e¹⁷ photons per m², a tenth of a count for Mini-EUSO.
"""

import argparse
from collections import defaultdict
from functools import partial
from itertools import pairwise
from pathlib import Path

import jax
import numpy as np

from benchmarks.full_wave_events import USUAL, held_out, profile_path, solution
from elvesjax.physics.glow import effective_current_ratio
from elvesjax.physics.glow_coefficients import COEFFICIENTS
from elvesjax.reference.full_wave.magnetised import direct_duration
from elvesjax.reference.full_wave.population import FAMILIES, Storm
from elvesjax.reference.full_wave.volume import columns
from training.glow_rings import RANGES, fit_ring
from training.glow_solutions import kept

COUNTS = {USUAL: 50} | dict.fromkeys(FAMILIES, 6)
EDGES = (20, 60, 150, 250, 350, 510, 600)


def _profile(name: str, storm: Storm, store: Path | None) -> np.ndarray:
    volume = solution(name, storm, store)
    return np.array([volume.ranges, *columns(volume)])


def report(family: str, solved: list[tuple[Storm, np.ndarray]]) -> None:
    given, free = (
        [fit_ring(COEFFICIENTS, *each, camera=camera) for each in solved]
        for camera in (False, True)
    )
    print(f"{family}, {len(solved)} solutions: rms of ln light, height and thickness")
    misses = np.array([ring.misses for ring in given])
    for low, high in pairwise(EDGES):
        band = misses[..., (low <= RANGES) & (high > RANGES)]
        if np.isfinite(band).any():
            print(f"  {low} to {high} km: {np.sqrt(np.nanmean(band**2, axis=(0, 2))).round(3)}")
    durations, heights = np.array([(direct_duration(s), s.source.h0) for s, _ in solved]).T
    ratio = np.log(effective_current_ratio(durations, heights))
    shifts = np.array([[ring.shift for ring in rings] for rings in (given, free)])
    for name, values in (
        ("ln of the true light over the law's", np.array([ring.level for ring in given])),
        ("miss in ln current, h′ and β given", shifts[0] - ratio),
        ("miss in ln current, h′ and β fitted", shifts[1] - ratio),
        ("the same, with no ratio", shifts[1]),
    ):
        print(f"  {name}: {values.mean():+.3f} ± {values.std():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solutions", type=Path, help="a folder that keeps whole solutions")
    arguments = parser.parse_args()
    families = defaultdict(list)
    for family, count in COUNTS.items():
        for name, storm in held_out(family, count).items():
            compute = partial(_profile, name, storm, arguments.solutions)
            kind = "cloud" if storm.source.h0 else "stroke" if family == USUAL else family
            families[kind].append((storm, kept(profile_path(arguments.folder, name), compute)))
    with jax.enable_x64():
        for kind, solved in families.items():
            report(kind, solved)


if __name__ == "__main__":
    main()
