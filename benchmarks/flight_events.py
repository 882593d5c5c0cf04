"""Write model events seen by a Mini-EUSO with all of a real camera's flaws at once.

    python -m benchmarks.flight_events FOLDER [--count 200] [--seed 0] [--sight-lines CSV]

They come from the brute-force integral. Each NNN.npz holds `cube` (float16, peak 1, as the
flat-fielded camera sees it), `parameters` (JSON), `background` (the mean), and three maps: `sky`,
the true `sensitivity` and the `flat_field` that stands for it. Files that are already there are
kept, so an interrupted run carries on.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from elvesjax.instrument.counting import pile_up, undo_pile_up
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.recording.recording import Recording
from elvesjax.utils.files import PathLike, atomic_path
from elvesjax.utils.progress import progress
from tests.brute_force import MINI_EUSO_OPTICS, Optics, first_arrival
from tests.brute_force_flaws import Flaws, flawed_brute_force, pixel_centres

FRAMES = 256
_EDGES = ("gaus", "exp", "lin")
_FLAT_ERROR = 0.05  # rms; half of its variance is smooth, and half is each pixel's own
_SKY_UNEVENNESS = 0.1  # rms, so that the background does not give the smooth error away
_SMOOTHING = 10  # pixels


class FlightCase(NamedTuple):
    """`truth` has the declared names, and `rise`, `decay` and `pulses` as (delay, power) pairs."""

    recording: Recording
    truth: dict[str, Any]


def _optics(truth: dict[str, Any]) -> Optics:
    return replace(MINI_EUSO_OPTICS, orbit=truth["orbit"], tilt=(truth["tilt_x"], truth["tilt_y"]))


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_truth(random: np.random.Generator) -> dict[str, Any]:
    distance, bearing = random.uniform(140, 400), random.uniform(0, 2 * np.pi)
    delays = np.cumsum(random.uniform(20, 100, random.integers(3)))
    truth = {
        "x0": distance * np.cos(bearing),
        "y0": distance * np.sin(bearing),
        "h0": random.uniform(0, 20),
        "he": random.uniform(83, 93),
        "alpha0": random.uniform(0, 90),
        "phi0": random.uniform(0, 360),
        "tau_r": _log_uniform(random, 3, 12),
        "tau_d": _log_uniform(random, 8, 30),
        "psf": random.uniform(0.35, 0.6),
        "reflection": random.uniform(0, 1),
        "peak": _log_uniform(random, 10, 60),
        "layer_sigma": 2.0,
        "tilt_x": random.normal(0, 3),
        "tilt_y": random.normal(0, 3),
        "orbit": random.normal(420, 4),
        "halo": random.uniform(0.1, 0.3),
        "halo_width": 1.6,
        "psf_growth": 1.5,
        "flattening": 1.0,
        "linearity": 1.0,
        "rise": _EDGES[random.integers(3)],
        "decay": _EDGES[random.integers(3)],
        "pulses": [[0.0, 1.0], *([delay, random.uniform(0.3, 0.7)] for delay in delays)],
    }
    arrival = random.uniform(35, 65) * MINI_EUSO_OPTICS.frame_length
    return truth | {"t0": arrival - first_arrival(truth, _optics(truth))}


def _smooth_field(random: np.random.Generator) -> np.ndarray:
    """A Gaussian random field over the pixels, with mean 0 and rms 1."""
    field = gaussian_filter(random.normal(size=(144, 144)), _SMOOTHING)[48:96, 48:96]
    return (field - field.mean()) / field.std()


def draw_maps(random: np.random.Generator) -> dict[str, np.ndarray]:
    """The sky, each pixel's true sensitivity with the fall-off, and a flat field from the sky."""
    tan_squared = (pixel_centres(MINI_EUSO_OPTICS) ** 2).sum(-1) / MINI_EUSO_OPTICS.focal_length**2
    tubes = np.kron(random.normal(0, 0.1, (6, 6)), np.ones((8, 8)))
    sensitivity = np.exp(tubes + random.normal(0, 0.1, (48, 48))) / (1 + tan_squared) ** 2
    error = _FLAT_ERROR * (_smooth_field(random) + random.normal(size=(48, 48))) / np.sqrt(2)
    return {
        "sky": np.exp(_SKY_UNEVENNESS * _smooth_field(random)),
        "sensitivity": sensitivity / sensitivity.mean(),
        "flat_field": sensitivity / sensitivity.mean() * np.exp(error),
    }


def table_offsets(path: Path) -> np.ndarray:
    """The mm from each pixel of the pinhole to its sight line in rows of x, y, θ, φ."""
    x, y, theta, phi = np.loadtxt(path, delimiter=",", usecols=range(4), unpack=True)
    points = np.full((48, 48, 2), np.nan)
    points[x.astype(int), y.astype(int)] = -(np.tan(theta) * [np.cos(phi), np.sin(phi)]).T
    return points * MINI_EUSO_OPTICS.focal_length - pixel_centres(MINI_EUSO_OPTICS)


def make_event(number: int, seed: int, offsets: np.ndarray | None) -> dict[str, Any]:
    """What one file holds."""
    random = np.random.default_rng([seed, number])
    truth, maps = draw_truth(random), draw_maps(random)
    truth["distortion"] = float(offsets is not None)
    flaws = Flaws(
        *(truth[name] for name in ("halo", "halo_width", "psf_growth", "flattening")),
        offsets=0.0 if offsets is None else offsets,
        gains=maps["sensitivity"] / maps["flat_field"],
    )
    numbers = {name: value for name, value in truth.items() if isinstance(value, float)}
    current = truth["rise"], truth["decay"], truth["pulses"]
    cube = flawed_brute_force(numbers | {"peak": 1}, flaws, _optics(truth), FRAMES, *current)
    return maps | {
        "cube": cube.astype(np.float16),
        "parameters": json.dumps(truth),
        "background": _log_uniform(random, 0.6, 4),
    }


def _path(folder: PathLike, index: int) -> Path:
    return Path(folder) / f"{index:03d}.npz"


def stored_case(folder: PathLike, index: int, seed: int = 0) -> FlightCase:
    """A stored event as level 1 has it: corrected for pile-up, and divided by the flat field.

    `seed` is of the counting noise.
    """
    with np.load(_path(folder, index)) as stored:
        truth, flat_field = json.loads(str(stored["parameters"])), stored["flat_field"]
        sky = stored["background"] * stored["sky"] * stored["sensitivity"]
        photons = stored["cube"].astype(float) * truth["peak"] * flat_field + sky
    counts = np.random.default_rng([index, seed, 1]).poisson(pile_up(photons, MINI_EUSO))
    corrected = undo_pile_up(np.arange(counts.max() + 1), MINI_EUSO)[counts]
    values = (corrected / flat_field).astype(np.float32)
    recording = Recording(values, MINI_EUSO, kind="corrected", ideal=False, flat_fielded=True)
    return FlightCase(recording, truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sight-lines", metavar="CSV", type=Path, help="rows of x, y, θ, φ")
    arguments = parser.parse_args()
    offsets = table_offsets(arguments.sight_lines) if arguments.sight_lines else None
    for number in progress(range(arguments.count), label="events"):
        path = _path(arguments.folder, number)
        if not path.exists():
            event = make_event(number, arguments.seed, offsets)
            with atomic_path(path) as scratch:
                np.savez(scratch, **event)


if __name__ == "__main__":
    main()
