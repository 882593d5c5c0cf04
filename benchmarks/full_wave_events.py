"""Write Mini-EUSO films of full-wave elves that the fast glow was not fitted to.

    python -m benchmarks.full_wave_events FOLDER [--count 100] [--solutions STORE]
    python -m benchmarks.full_wave_events FOLDER --family slow --first 100 --count 8

Each solution, with 125 m cells, is filmed from two places 100 to 400 km away, through cameras of
another tilt, orbit and blur. So 100 events hold 50 discharges and D regions. NNN.npz has `cube`
(float16, peak 1), `parameters` (JSON) and `background`, and solutions/ keeps each solution's light
along range. Files that are already there are kept, so an interrupted run carries on.

The truth's `family` is "stroke" or "cloud" for the usual storms, or one of `draw_family`. Its
`duration` is the one that `effective_current_ratio` takes.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.event_folder import stored_solution
from elvesjax.generate.full_wave import describe, t0_in_window
from elvesjax.instrument.camera import Calibration
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.recording.recording import Recording
from elvesjax.reference.full_wave.film import film
from elvesjax.reference.full_wave.magnetised import direct_duration
from elvesjax.reference.full_wave.population import FAMILIES, Storm, draw_family, draw_storms
from elvesjax.reference.full_wave.solve import solve
from elvesjax.reference.full_wave.volume import Volume, columns
from elvesjax.utils.files import atomic_path
from elvesjax.utils.progress import progress

FRAMES, VIEWS, SEED = 256, 2, 0
USUAL = "usual"  # the strokes and cloud pulses of `draw_storms`


def write_event(path: Path, index: int, storm: Storm, volume: Volume, family: str) -> None:
    random = np.random.default_rng([SEED, index])
    # A solution's views take an equal part of the distances each.
    distance = 100 + 300 * (index % VIEWS + random.random()) / VIEWS
    bearing, psf = random.uniform(0, 2 * np.pi), random.uniform(0.35, 0.7)
    x0, y0 = distance * np.cos(bearing), distance * np.sin(bearing)
    tilt, orbit = random.normal(0, 3, 2).tolist(), random.normal(420, 4)
    camera = replace(MINI_EUSO, tilt=tuple(tilt), orbit=orbit)
    t0 = t0_in_window(camera, (x0, y0, storm.source.h0), FRAMES)
    signal, he = film(volume, camera, x0, y0, t0, psf, FRAMES)
    truth = describe(storm) | {"x0": x0, "y0": y0, "he": he, "t0": t0, "psf": psf}
    truth |= {"peak": 10 * 6 ** random.random(), "peak_photons": float(signal.max())}
    truth |= {"tilt_x": tilt[0], "tilt_y": tilt[1], "orbit": orbit}
    truth |= {"family": truth["source"] if family == USUAL else family}
    truth |= {"duration": direct_duration(storm)}
    cube, background = (signal / signal.max()).astype(np.float16), random.uniform(0.6, 2.5)
    with atomic_path(path) as scratch:
        np.savez_compressed(scratch, cube=cube, parameters=json.dumps(truth), background=background)


def stored_case(path: Path, seed: int = 0, *, known: bool = True) -> Recording:
    """A stored event as raw counts, with its `truth`. `known` gives it the true tilt and orbit."""
    with np.load(path) as stored:
        truth, background = json.loads(str(stored["parameters"])), float(stored["background"])
        signal = stored["cube"].astype(float) * truth["peak"]
    camera = MINI_EUSO
    if known:
        pointing = {"tilt": (truth["tilt_x"], truth["tilt_y"]), "orbit": truth["orbit"]}
        camera = replace(camera, **pointing, calibration=Calibration(tilt_sd=0.0))
    counts = record(signal, background, camera, seed)
    facts = {"ideal": False, "flat_fielded": False, "orbit_known": known}
    return Recording(counts, camera, kind="counts", truth=truth, **facts)


def held_out(family: str, count: int) -> dict[str, Storm]:
    """Storms that the fast glow was not fitted to, by the name of their solution's file."""
    if family == USUAL:
        return {f"{n:03d}": storm for n, storm in enumerate(draw_storms(count, SEED))}
    return {f"{family}{n:03d}": storm for n, storm in enumerate(draw_family(family, count, SEED))}


def solution(name: str, storm: Storm, store: Path | None) -> Volume:
    return stored_solution(store / f"{name}.npz", storm) if store else solve(*storm)


def profile_path(folder: Path, name: str) -> Path:
    return folder / "solutions" / f"{name}.npy"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--family", choices=(USUAL, *FAMILIES), default=USUAL)
    parser.add_argument("--first", type=int, default=0, help="the number of the first event")
    parser.add_argument("--solutions", type=Path, help="a folder that keeps whole solutions")
    arguments = parser.parse_args()
    indices = range(arguments.first, arguments.first + arguments.count)
    paths = {index: arguments.folder / f"{index:03d}.npz" for index in indices}
    storms = list(held_out(arguments.family, -(-len(paths) // VIEWS)).items())
    for number, (name, storm) in enumerate(progress(storms, label="solutions")):
        views = indices[number * VIEWS : (number + 1) * VIEWS]
        if missing := [index for index in views if not paths[index].exists()]:
            volume = solution(name, storm, arguments.solutions)
            with atomic_path(profile_path(arguments.folder, name)) as scratch:
                np.save(scratch, np.array([volume.ranges, *columns(volume)]))
            for index in missing:
                write_event(paths[index], index, storm, volume, arguments.family)


if __name__ == "__main__":
    main()
