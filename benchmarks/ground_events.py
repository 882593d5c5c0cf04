"""Write full-wave model elves as the Pierre Auger Observatory's telescopes would record them.

    python -m benchmarks.ground_events FOLDER [--count 100] [--solutions FOLDER]

The sources are 300 to 800 km away, and each solution is filmed twice. The films and the read-out
share no code with the fit's model. Each event has its own telescope, pointing error, blur,
extinction, droop, gains, noise and unread pixels. Every second pair also has what the recorded elve
shows: baselines taken from the pages themselves, a glow in all pixels, and a late flash.
truth.json gives each file's camera and true values.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pymap3d
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from benchmarks.event_folder import log_uniform, stored_solution, write_events
from elvesjax.generate.full_wave import describe
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.presets import AUGER
from elvesjax.physics.geometry import z_at_altitude
from elvesjax.reference.full_wave.film import film
from elvesjax.reference.full_wave.population import draw_storms
from elvesjax.reference.full_wave.sight_lines import cross
from elvesjax.utils.files import atomic_path

SEED, VIEWS = 1, 2
PAGES, PAGE = 3, 100  # µs
_START = 1_475_222_417_250_000_000  # ns


def _scattered_light(signal: np.ndarray, camera: Camera, random: np.random.Generator) -> np.ndarray:
    """The elve's light that the air spreads over all pixels, and its lightning's late flash."""
    times = (np.arange(len(signal)) + 0.5) * camera.frame_length
    total = signal.sum(axis=(1, 2))
    glow = random.uniform(0.002, 0.008) * total / total.max()
    rise = np.clip((times - random.uniform(170, 260)) / 100, 0, None) ** random.uniform(1, 2)
    column, row = np.indices(camera.shape)
    apart = np.hypot(column - signal.sum(axis=(0, 2)).argmax(), row - random.uniform(0, 4))
    shape = 0.25 + np.exp(-apart / random.uniform(2, 6))
    flash = random.uniform(0, 0.03) * rise[:, None, None] * shape
    return signal.max() * (glow[:, None, None] + flash)


def read_out(
    light: np.ndarray, frame_length: float, truth: dict[str, Any], random: np.random.Generator
) -> np.ndarray:
    """Codes less a baseline for `light` in codes, with NaN where nothing was read out."""
    shape, per_photon = light.shape[1:], truth["codes_per_photoelectron"]
    sky = (truth["noise"] / per_photon) ** 2 * np.exp(random.normal(0, 0.15, shape))
    gains = np.exp(random.normal(0, truth["gain_sd"], shape))
    codes = gains * per_photon * (random.poisson(light / per_photon + sky) - sky)
    kept = np.exp(-frame_length / truth["droop_time"])
    codes = lfilter(np.sqrt(kept) * np.array([1, -1]), [1, -kept], codes, axis=0)
    pages = codes.reshape(PAGES, -1, *shape)
    if truth["as_recorded"]:  # the mean of the page's darkest fifth
        fifth = pages.shape[1] // 5
        means = uniform_filter1d(pages, fifth, axis=1)[:, fifth // 2 : -(fifth // 2)]
        pages -= means.min(axis=1, keepdims=True)
    else:
        pages -= random.normal(0, 0.3 * truth["noise"], (PAGES, 1, *shape))
    # The first page holds only the pixels near those that triggered.
    column, row = np.indices(shape)
    x, y = np.unravel_index(light[: len(light) // PAGES].sum(axis=0).argmax(), shape)
    pages[0][:, np.hypot(column - x, row - y) > random.uniform(11, 18)] = np.nan
    pages[:, :, random.random(shape) < 0.02] = np.nan
    return pages.reshape(light.shape).astype(np.float32)


def write_event(solutions: Path, path: Path, index: int) -> dict[str, Any]:
    random, number = np.random.default_rng([SEED, index]), index // VIEWS
    storm = draw_storms(number + 1, 0)[number]
    volume = stored_solution(solutions / f"{number:03d}.npz", storm)
    stated = AUGER[random.integers(len(AUGER))]
    assert stated.site is not None
    tilt, length = random.normal(0, 0.1, 2).tolist(), (1.0, 1.0, 2.0)[random.integers(3)]
    camera = replace(stated, tilt=tuple(tilt), frame_length=length)
    distance = 300 + 500 * (index % VIEWS + random.random()) / VIEWS
    bearing = np.radians(stated.site.azimuth + random.uniform(-15, 15))
    x0, y0, h0 = distance * np.cos(bearing), distance * np.sin(bearing), storm.source.h0
    first = cross(camera, *np.moveaxis(camera.centres, -1, 0), 88.0, (x0, y0, h0)).delay.min()
    t0, psf = float(random.uniform(25, 45) - first), random.uniform(0.15, 0.25)
    depth, frames = random.uniform(0.4, 0.75), round(PAGES * PAGE / length)
    signal, he = film(volume, camera, x0, y0, t0, psf, frames, optical_depth=depth)

    metres = 1000 * np.array([x0, y0, z_at_altitude(x0, y0, h0)])
    latitude, longitude, _ = pymap3d.enu2geodetic(*metres, *stated.site[:2], 0)
    truth = {"camera": stated.name} | describe(storm)
    truth |= {"x0": x0, "y0": y0, "he": he, "t0": t0, "psf": psf, "optical_depth": depth}
    truth |= {"latitude": latitude, "longitude": longitude, "tilt_x": tilt[0], "tilt_y": tilt[1]}
    truth |= {
        "peak": log_uniform(random, 500, 5000) * length,
        "peak_photons": float(signal.max()),
        "noise": random.uniform(10, 25) * length**0.5,
        "codes_per_photoelectron": random.uniform(2, 2.7),
        "gain_sd": random.uniform(0.1, 0.2),
        "droop_time": random.uniform(540, 660),
        "frame_length": length,
        "as_recorded": bool(number // 2 % 2),
    }
    light = signal * truth["peak"] / signal.max()
    if truth["as_recorded"]:
        light += _scattered_light(light, camera, random)
    with atomic_path(path) as scratch, h5py.File(scratch, "w") as file:
        file["data0"] = read_out(light, length, truth, random)
        file["UT0"] = _START + index * 10**10 + round(1000 * length) * np.arange(frames)
    return truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--solutions", type=Path, help="default: FOLDER/solutions")
    arguments = parser.parse_args()
    solutions = arguments.solutions or arguments.folder / "solutions"
    write_events(arguments.folder, arguments.count, partial(write_event, solutions))


if __name__ == "__main__":
    main()
