"""A model night: a known population of elves, as a camera and a lightning network record it."""

import csv
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit
from sgp4.api import WGS72, Satrec
from sgp4.exporter import export_tle

from elvesjax.errors import UsageError
from elvesjax.generate.real_glow import (
    Discharge,
    brightest_pixel,
    draw_discharge,
    film_discharge,
    truth_of,
)
from elvesjax.generate.study import Study, check_background, check_whole_number
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.presets import mission_of
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.geometry import EARTH_RADIUS
from elvesjax.recording.hdf5 import write_hdf5
from elvesjax.recording.orbit_elements import CATALOGUE_NUMBERS
from elvesjax.recording.orbit_files import OrbitFiles
from elvesjax.recording.recording import Recording
from elvesjax.recording.timing import utc
from elvesjax.strokes.nadir import geodetic, nadir_frame
from elvesjax.utils.files import PathLike, write_error
from elvesjax.utils.progress import progress

MOST_ELVES = 5000
FARTHEST = 500.0  # km from nadir
NIGHT_SKY = (0.6, 4.0)  # counts per pixel and frame
_SKIES = 12
_TRIGGER = 3.0  # the brightest bin, in σ of the background
_MOST_MISSES = 5000
# The orbit crosses the equator at local midnight on 2020-09-13 at 23:26:40, and is in the dark
# for a quarter of an hour on either side of that, on each of the next few orbits too.
_EPOCH, _NODE, _INCLINATION, _DARK, _ORBITS = 1600039600.0, 351.6, 51.64, 900.0, 5
_GM = 398600.8  # km³/s²
_CLOCK_OFFSET, _CLOCK_SD, _TILT_SD = 0.37, 0.5, 1.5  # s, s and degrees
_LISTED_SHARE, _PLACE_SD, _TIME_SD, _CURRENT_SD = 0.8, 2.0, 20e-6, 0.2  # km, s and of ln(current)
_STORM_SD, _STORM_STROKES, _STORM_LASTS = 18.0, 40, 120.0  # km; strokes in so many s either side
_COLUMNS = (
    "file", "utc", "latitude", "longitude", "x0", "y0", "h0", "he", "peak_current", "pulses",
    "peak", "background", "listed",
)  # fmt: skip


@dataclass(frozen=True)
class ModelPopulation:
    """Discharges spread evenly over the ground. Stronger ones have several pulses more often."""

    he_mean: float = 87.5
    he_scatter: float = 2.0
    high_sources: float = 0.25
    currents: tuple[float, float] = (50.0, 450.0)  # kA
    current_power: float = 1.5  # the number in each e-fold of current falls as its −power
    several_at_100_ka: float = 0.2
    several_slope: float = 1.5  # of the log-odds, for each e-fold of current

    def _current(self, quantile: Any) -> Any:
        low, high = np.power(self.currents, -self.current_power)
        return (low + quantile * (high - low)) ** (-1 / self.current_power)

    def _several(self, current: Any) -> Any:
        return expit(logit(self.several_at_100_ka) + self.several_slope * np.log(current / 100))

    def draw(self, random: np.random.Generator) -> Discharge:
        """One discharge, whether or not a camera would see it."""
        current, distance = self._current(random.random()), FARTHEST * np.sqrt(random.random())
        he = random.normal(self.he_mean, self.he_scatter)
        high, many = random.random(2) < (self.high_sources, self._several(current))
        return draw_discharge(random, float(distance), he, float(current), bool(high), bool(many))

    def truth(self) -> dict[str, float]:
        """What `population` should find, once it is corrected for the efficiency."""
        currents = self._current((np.arange(1000) + 0.5) / 1000)
        return {
            "he_mean": self.he_mean,
            "he_scatter": self.he_scatter,
            "several_pulses": float(self._several(currents).mean()),
            "high_sources": self.high_sources,
            "peak_current_median": float(np.median(currents)),
            "peak_current_scatter": float(np.log(currents).std()),
        }


def draw_background(random: np.random.Generator) -> float:
    """A night sky's counts per pixel and frame."""
    return float(np.exp(random.uniform(*np.log(NIGHT_SKY))))


def recorded(
    study: Study, signal: Float[np.ndarray, "frame x y"], sky: float, seed: int
) -> Recording:
    """Raw counts from a camera in flight, with only the background and the seed as their truth."""
    counted = study.recording(Parameters(), signal, sky, seed)
    truth = {"background": sky, "seed": seed, "assume": "flight"}
    return replace(counted, truth=truth, ideal=False, flat_fielded=False, orbit_known=True)


def triggered(
    study: Study, area: float, random: np.random.Generator, background: float | None = None
) -> Iterator[tuple[Discharge, float]]:
    """Endless discharges of the model population that are bright enough, each with its sky."""
    misses = 0
    while misses < _MOST_MISSES:
        source, misses = ModelPopulation().draw(random), misses + 1
        sky = draw_background(random) if background is None else background
        least = _TRIGGER * np.sqrt(max(sky, 0.1)) / area
        # No bin has more than its pixel's total, which is quicker to work out.
        if brightest_pixel(source, study.camera) <= least:
            continue
        if film_discharge(source, study.camera, study.frames)[0].max() > least:
            misses = 0
            yield source, sky
    raise UsageError(f"{misses} model elves in a row were too faint. Give a larger --area.")


def _elements(camera: Camera) -> tuple[str, float]:
    """The two-line elements of a circular orbit near the camera's height, and its period in s."""
    orbit, number = float(camera.orbit), CATALOGUE_NUMBERS.get(mission_of(camera) or "", 99999)
    rate = np.sqrt(_GM / (EARTH_RADIUS + 4 + orbit) ** 3)  # the equator is above the mean radius
    angles = 0.0, np.radians(_INCLINATION), 0.0, 60 * rate, np.radians(_NODE)
    satellite = Satrec()
    satellite.sgp4init(WGS72, "i", int(number), _EPOCH / 86400 + 7306, 0, 0, 0, 1e-4, *angles)
    return "\n".join(["MODEL ORBIT", *export_tle(satellite), ""]), float(2 * np.pi / rate)


class _Flight(NamedTuple):
    """The camera as it is stated, as it truly leans, and its orbit."""

    study: Study
    tilt: tuple[float, float]
    orbit: OrbitFiles

    def placed(self, recording: Recording, start: float) -> Recording:
        """With the times of a clock that reads `start`, and the positions that those give."""
        times = start + 1e-6 * self.study.camera.frame_length * np.arange(self.study.frames)
        bare = replace(recording, camera=self.study.camera, times=times, orbit_known=False)
        return replace(self.orbit.placed(bare), clock_sd=_CLOCK_SD, track_sd=0.0, decisions=())

    def state(self, time: float) -> tuple[Camera, Any]:
        """The true camera, and its nadir frame."""
        dark = np.zeros((self.study.frames, *self.study.camera.shape), np.uint8)
        there = self.placed(Recording(dark, self.study.camera), time)
        assert there.positions is not None and there.ground_tracks is not None
        latitude, longitude, height = there.positions[0].tolist()
        camera = replace(self.study.camera, orbit=height, tilt=self.tilt)
        return camera, nadir_frame(latitude, longitude, there.ground_tracks[0, 0] + 90)


def _storm(
    source: Discharge, time: float, frame: Any, listed: bool, random: np.random.Generator
) -> list[tuple[float, ...]]:
    """The network's rows for the elve's own stroke, if it is `listed`, and for others near it."""
    place, count = np.array([source.x0, source.y0]), _STORM_STROKES
    times = np.append(random.normal(0, _TIME_SD), random.uniform(-1, 1, count) * _STORM_LASTS)
    centre = random.normal(place, _STORM_SD)
    places = np.vstack(
        [random.normal(place, _PLACE_SD), random.normal(centre, _STORM_SD, (count, 2))]
    )
    own = source.peak_current * random.lognormal(0, _CURRENT_SD)
    currents = -np.append(own, random.lognormal(np.log(20), 0.6, count))
    rows = zip(time + times, *geodetic(frame.point(places)), currents, strict=True)
    return [tuple(row) for row in rows][not listed :]


def write_night(
    folder: PathLike, count: int, study: Study, area: float, background: float | None = None
) -> None:
    """Write `count` elves that triggered the camera, quiet skies, the orbit, strokes and truth."""
    check_whole_number("the number of elves", count, 1, MOST_ELVES)
    check_background(background or 0.0, study.camera)
    out = Path(folder).absolute()
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UsageError(f"{folder} already exists. Give a new or an empty folder for the night.")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        # The night appears whole or not at all.
        with TemporaryDirectory(prefix=".night-", dir=out.parent) as scratch:
            _fill(Path(scratch), count, study, area, background)
            out.mkdir(exist_ok=True)
            for part in Path(scratch).iterdir():
                part.rename(out / part.name)
    except OSError as error:
        raise write_error(out, error) from error


def _fill(out: Path, count: int, study: Study, area: float, background: float | None) -> None:
    random = np.random.default_rng([study.seed, 2])
    elements, period = _elements(study.camera)
    (out / "orbit.tle").write_text(elements)
    tilt_x, tilt_y = random.normal(study.camera.tilt, _TILT_SD).tolist()
    flight = _Flight(study, (tilt_x, tilt_y), OrbitFiles.read(out / "orbit.tle", None))

    def moments(number: int) -> list[float]:
        orbits, within = random.integers(_ORBITS, size=number), random.uniform(-1, 1, number)
        return np.sort(_EPOCH + period * orbits + _DARK * within).round(3).tolist()

    dark = np.zeros((study.frames, *study.camera.shape), np.float32)
    for number, time in enumerate(moments(_SKIES)):
        level = np.geomspace(*NIGHT_SKY, _SKIES)[number] if background is None else background
        sky = recorded(study, dark, float(level), int(random.integers(2**31)))
        write_hdf5(out / "skies" / f"sky_{number:02d}.h5", flight.placed(sky, time))

    rows, strokes = [], []
    elves = zip(
        moments(count), islice(triggered(study, area, random, background), count), strict=True
    )
    for number, (time, (source, level)) in enumerate(progress(elves, label="elves", total=count)):
        camera, frame = flight.state(time)
        photons, t0 = film_discharge(source, camera, study.frames)
        recording = recorded(study, area * photons, level, int(random.integers(2**31)))
        place = geodetic(frame.point(np.array([source.x0, source.y0]), source.h0))
        truth = {
            **recording.truth,
            **truth_of(source),
            "t0": t0,
            "peak": area * float(photons.max()),
        }
        truth |= {"latitude": float(place[0]), "longitude": float(place[1])}
        truth |= {"tilt_x": tilt_x, "tilt_y": tilt_y, "clock_offset": _CLOCK_OFFSET}
        name = f"recordings/elve_{number:04d}.h5"
        write_hdf5(out / name, flight.placed(replace(recording, truth=truth), time + _CLOCK_OFFSET))
        struck, listed = time + 1e-6 * t0, bool(random.random() < _LISTED_SHARE)
        rows.append(truth | {"file": name, "utc": utc(struck), "listed": listed})
        strokes += _storm(source, struck, frame, listed, random)

    lines = (
        f"{str(utc(moment))[:-1].replace('T', ' ')} {north:.4f} {east:.4f} {current:.1f} kA\n"
        for moment, north, east, current in sorted(strokes)
    )
    (out / "strokes.txt").write_text("# Model strokes, in GLD360's layout.\n" + "".join(lines))
    with (out / "truth.csv").open("w", newline="") as stream:
        table = csv.DictWriter(stream, _COLUMNS, extrasaction="ignore")
        table.writeheader()
        table.writerows(rows)
    shared = {"population": ModelPopulation().truth(), "area": area, "seed": study.seed}
    shared |= {"tilt_x": tilt_x, "tilt_y": tilt_y, "clock_offset": _CLOCK_OFFSET}
    (out / "truth.json").write_text(json.dumps(shared, indent=2) + "\n")
