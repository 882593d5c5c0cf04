"""Write Mini-EUSO recordings of full-wave model elves that do not come alone.

    python -m benchmarks.sky_events sky|trains|pairs FOLDER [--count N] [--solutions FOLDER]

sky     one elve, with at least one of a flash, a halo and stripes; half are also lopsided
trains  two to four upright pulses of unlike strength, solved together through the same air
pairs   two elves at least 150 km apart, which come into view within 250 µs of each other

The files hold raw counts and the nominal camera: the true tilt, orbit and blur are not in it.
truth.json gives a list for each file, with an entry for each elve. A pulse's `light` is what the
camera saw of it, over that of the brightest pulse.
"""

import argparse
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.event_folder import log_uniform, stored_solution, write_events
from benchmarks.other_light import Truth, flash, halo, uneven_glow
from elvesjax.generate.full_wave import describe, t0_in_window
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.recording.hdf5 import write_hdf5
from elvesjax.recording.recording import Recording
from elvesjax.reference.full_wave.film import film
from elvesjax.reference.full_wave.population import Storm, draw_storms
from elvesjax.reference.full_wave.sources import ReturnStroke, train_of
from elvesjax.reference.full_wave.volume import Volume

FRAMES, VIEWS, SOLUTIONS = 256, 2, 50
Scene = tuple[np.ndarray, list[Truth]]


def _elve(storm: Storm, camera: Camera, distance: float, random: np.random.Generator) -> Truth:
    bearing = random.uniform(0, 2 * np.pi)
    x0, y0 = distance * np.cos(bearing), distance * np.sin(bearing)
    t0 = t0_in_window(camera, (x0, y0, storm.source.h0), FRAMES)
    view = {"x0": x0, "y0": y0, "t0": t0, "psf": camera.psf, "peak": log_uniform(random, 10, 60)}
    return describe(storm) | view


def _filmed(volume: Volume, camera: Camera, elve: Truth, **more: object) -> np.ndarray:
    """The elve's signal. Its `he` goes into the truth."""
    place = elve["x0"], elve["y0"], elve["t0"], elve["psf"]
    signal, elve["he"] = film(volume, camera, *place, FRAMES, **more)
    return signal * elve["peak"] / signal.max()


def _single(solutions: Path, number: int) -> tuple[Storm, Volume]:
    storm = draw_storms(number + 1, 0)[number]
    return storm, stored_solution(solutions / f"{number:03d}.npz", storm)


def sky(solutions: Path, index: int, camera: Camera, random: np.random.Generator) -> Scene:
    storm, volume = _single(solutions, index // VIEWS)
    elve = _elve(storm, camera, 40 + 360 * (index % VIEWS + random.random()) / VIEWS, random)
    while not (present := random.random(3) < (0.7, 0.4, 0.7)).any():
        pass
    elve["stripes"] = random.uniform(0.05, 0.2) * present[2]
    elve["lopsided"] = random.uniform(0, 1.2) * random.integers(2)
    pattern = uneven_glow(elve, elve["stripes"], elve["lopsided"], random)
    signal = _filmed(volume, camera, elve, pattern=pattern)
    for name, light, there in zip(("flash", "halo_light"), (flash, halo), present, strict=False):
        if there:
            more, elve[name] = light(camera, elve, FRAMES, random)
            signal = signal + more
    return signal, [elve]


def trains(solutions: Path, index: int, camera: Camera, random: np.random.Generator) -> Scene:
    number = index // VIEWS
    stroke, *profile = draw_storms(2 * number + 1, 1)[2 * number]
    assert isinstance(stroke, ReturnStroke)
    own, count = np.random.default_rng([3, number]), 2 + number % 3
    delays = np.cumsum([0, *own.uniform(30, 100 if count < 4 else 70, count - 1)])
    shares = own.permutation([1, *own.uniform(0.55, 0.9, count - 1)])
    storm = Storm(train_of(stroke, delays, shares * log_uniform(own, 150, 300)), *profile)
    volume = stored_solution(solutions / f"train{number:03d}.npz", storm)
    elve = _elve(storm, camera, 100 + 300 * (index % VIEWS + random.random()) / VIEWS, random)
    # A pulse's light is that which is emitted before the next pulse's front arrives.
    films, place = [], (elve["x0"], elve["y0"], elve["t0"], elve["psf"])
    for first, last in pairwise([*(delays / volume.step).astype(int), None]):
        onsets = volume.onsets + first * volume.step
        part = volume._replace(light=volume.light[..., first:last], onsets=onsets)
        films.append(film(part, camera, *place, FRAMES))
    lights = np.array([each.signal.sum() for each in films], float)
    for pulse, light in zip(elve["pulses"], lights / lights.max(), strict=True):
        pulse["light"] = light
    elve["he"] = np.nan_to_num([each.height for each in films]) @ lights / lights.sum()
    signal = sum(each.signal for each in films)
    return signal * elve["peak"] / signal.max(), [elve]


def pairs(solutions: Path, index: int, camera: Camera, random: np.random.Generator) -> Scene:
    solved = [_single(solutions, int(n)) for n in random.choice(SOLUTIONS, 2, replace=False)]
    while True:
        elves = [_elve(storm, camera, random.uniform(100, 350), random) for storm, _ in solved]
        if np.hypot(*(elves[0][name] - elves[1][name] for name in ("x0", "y0"))) > 150:
            break
    elves[0]["t0"] -= 60
    elves[1]["t0"] += random.uniform(0, 250) - 60
    both = zip(solved, elves, strict=True)
    return sum(_filmed(volume, camera, elve) for (_, volume), elve in both), elves


KINDS = {"sky": (sky, 100), "trains": (trains, 50), "pairs": (pairs, 30)}


def write_event(kind: str, solutions: Path, path: Path, index: int) -> list[Truth]:
    random = np.random.default_rng([2, list(KINDS).index(kind), index])
    tilt, orbit = random.normal(0, 3, 2).tolist(), random.normal(420, 4)
    camera = replace(MINI_EUSO, tilt=tuple(tilt), orbit=orbit, psf=random.uniform(0.35, 0.7))
    signal, elves = KINDS[kind][0](solutions, index, camera, random)
    background = random.uniform(0.6, 2.5)
    counts = record(signal, background, camera, random)
    write_hdf5(path, Recording(counts, MINI_EUSO, kind="counts", ideal=False, flat_fielded=False))
    shared = {"tilt_x": tilt[0], "tilt_y": tilt[1], "orbit": orbit, "background": background}
    return [elve | shared for elve in elves]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, help="default: 100, 50 or 30")
    parser.add_argument("--solutions", type=Path, help="default: FOLDER/solutions")
    arguments = parser.parse_args()
    solutions = arguments.solutions or arguments.folder / "solutions"
    count = arguments.count or KINDS[arguments.kind][1]
    write_events(arguments.folder, count, partial(write_event, arguments.kind, solutions))


if __name__ == "__main__":
    main()
