"""Flashes, halos and stripes of varied shapes, to put around a full-wave elve.

The shapes are assumptions. They share no code with the diffuse light that the fit allows for.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.event_folder import log_uniform
from elvesjax.instrument.camera import Camera
from elvesjax.reference.full_wave.sight_lines import cross, pixel_samples

_SAMPLES = 16
Truth = dict[str, Any]


def _patch(
    camera: Camera, elve: Truth, altitude: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For sight lines [x, y, sample]: km from an oval patch's centre, light delay and weight."""
    sigma = np.radians(elve["psf"]) * camera.focal_length
    u, v = pixel_samples(camera, sigma, _SAMPLES, 0)
    seen = cross(camera, u, v, altitude, (elve["x0"], elve["y0"], elve["h0"]))
    centre = elve["x0"] + 1j * elve["y0"] + 8 * complex(*random.normal(size=2))
    away = (seen.x + 1j * seen.y - centre) * np.exp(2j * np.pi * random.random())
    stretch = log_uniform(random, 1, 1.4)
    return np.hypot(away.real * stretch, away.imag / stretch), seen.delay, seen.weight


def _curve(since: np.ndarray, rise: float, decay: float, shape: int) -> np.ndarray:
    """A light curve that peaks near 1, by one of three laws."""
    time = np.maximum(since, 0)
    if shape == 0:
        return (1 - np.exp(-2 * time / rise)) * np.exp(-time / decay)
    if shape == 1:
        return (time / rise) ** 2 * np.exp(2 - 2 * time / rise)
    return np.exp(-0.5 * (np.log((time + 1e-3) / rise) / 0.7) ** 2)


def _times(camera: Camera, frames: int) -> np.ndarray:
    return (np.arange(frames)[:, None, None] + 0.5) * camera.frame_length


def flash(
    camera: Camera, elve: Truth, frames: int, random: np.random.Generator
) -> tuple[np.ndarray, Truth]:
    """The lightning's light from the cloud top: a core, and a wide skirt that comes later."""
    distance, delay, weight = _patch(camera, elve, random.uniform(10, 15), random)
    core, skirt = log_uniform(random, 10, 38), random.uniform(70, 150)
    rise, decay = random.uniform(75, 175), log_uniform(random, 200, 800)
    sharp = np.exp(-((distance / core) ** random.uniform(1, 2)))
    wide = (1 + (distance / skirt) ** 2) ** -random.uniform(1, 2)
    # The skirt is scaled where it is in view, so that a far flash matters too.
    skirt_peak = log_uniform(random, 1, 8) / (wide * weight).max()
    profiles = log_uniform(random, 10, 100) * sharp, skirt_peak * wide
    since = _times(camera, frames) - elve["t0"] - delay.mean(-1) - random.uniform(0, 40)
    light = sum(
        (profile * weight).mean(-1) * _curve(since, rise * slower, decay, random.integers(3))
        for profile, slower in zip(profiles, (1, random.uniform(1, 1.4)), strict=True)
    )
    return light, {"core": core, "skirt": skirt, "rise": rise, "peak": float(light.max())}


def halo(
    camera: Camera, elve: Truth, frames: int, random: np.random.Generator
) -> tuple[np.ndarray, Truth]:
    """A disc below the elve, which the stroke's slow field lights."""
    distance, delay, weight = _patch(camera, elve, random.uniform(75, 82), random)
    radius, rise = random.uniform(25, 50), random.uniform(75, 175)
    profile = np.exp(-((distance / radius) ** random.uniform(2, 4)))
    since = _times(camera, frames) - elve["t0"] - delay.mean(-1) - random.uniform(0, 100)
    curve = _curve(since, rise, log_uniform(random, 200, 600), random.integers(3))
    light = elve["peak"] * log_uniform(random, 0.3, 1.5) * (profile * weight).mean(-1) * curve
    return light, {"radius": radius, "rise": rise, "peak": float(light.max())}


def uneven_glow(
    elve: Truth, stripes: float, lopsided: float, random: np.random.Generator
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A factor on the glow at (x, y): two gravity waves, and the geomagnetic lopsidedness.

    The waves spread from a storm nearby or far away, so their stripes are curved or straight.
    `stripes` is their joint amplitude, and `lopsided` the term in ln(light) at 300 km.
    """
    source, west = elve["x0"] + 1j * elve["y0"], np.exp(2j * np.pi * random.random())
    origins = [
        source + log_uniform(random, 50, 5000) * np.exp(2j * np.pi * random.random())
        for _ in range(2)
    ]
    lengths, phases = [log_uniform(random, 25, 150) for _ in origins], random.random(2)
    mix = random.uniform(0, np.pi / 4)
    waves = list(zip(origins, lengths, phases, (np.cos(mix), np.sin(mix)), strict=True))

    def factor(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        place = x + 1j * y
        ripple = sum(a * np.sin(2 * np.pi * (abs(place - o) / w + p)) for o, w, p, a in waves)
        away = (place - source) / west / 300
        lean = away.real * np.minimum(abs(away), 1.2 / np.maximum(abs(away), 1e-9))
        return (1 + stripes * ripple) * np.exp(lopsided * lean)

    return factor
