"""An elve's light as cameras record it: as stated, at level 1, and through analogue channels."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from elvesjax.instrument.analogue import analogue_values, digitised
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.counting import record, undo_pile_up
from elvesjax.instrument.readout import Adc, PhotonCounter
from elvesjax.neural.recipe import Conditions
from elvesjax.recording.recording import Recording
from elvesjax.recording.tus import FULL_SCALE

Random = np.random.Generator
Cube = Float[np.ndarray, "frame x y"]
Image = Float[np.ndarray, "x y"]

_FLAT_FIELD_SHARE = 0.25  # of the analogue recordings, which come with a measured one


def log_uniform(random: Random, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def sometimes(random: Random, most: float) -> float:
    """None of a flaw in a third of the events, and up to the most of it in the rest."""
    return max(0.0, random.uniform(-most / 2, most))


def _uneven(random: Random, shape: tuple[int, ...], scatter: float) -> Image:
    """A map about 1 that differs from pixel to pixel, and less so from tube to tube."""
    tubes = random.standard_normal([math.ceil(count / 8) for count in shape])
    shared = np.kron(tubes, np.ones((8, 8)))[: shape[0], : shape[1]]
    return np.exp(scatter * (random.standard_normal(shape) + sometimes(random, 0.5) * shared))


def recorded(
    random: Random,
    signal: Cube,
    camera: Camera,
    conditions: Conditions,
    shading: Image | float = 1.0,
) -> Int[np.ndarray, "frame x y"]:
    """Through the camera's stated read-out. `shading` dims the elve and the sky alike."""
    alive = random.random(camera.shape) >= sometimes(random, conditions.dead_share)
    gain = alive * _uneven(random, camera.shape, sometimes(random, conditions.gain_scatter))
    gain *= shading
    sky = log_uniform(random, *conditions.background) * gain
    sky *= _uneven(random, camera.shape, sometimes(random, conditions.background_scatter))
    readout = camera.readout
    if isinstance(readout, Adc):
        codes, noise = log_uniform(random, 0.5, 3), log_uniform(random, 0.5, 2)
        readout = replace(readout, gain=readout.gain * codes, noise=readout.noise * noise)
        gain = gain / readout.gain
    flawed = replace(camera, sensitivity=camera.sensitivity * alive, readout=readout)
    values = record(signal * gain.astype(np.float32), sky, flawed, random)

    if isinstance(readout, PhotonCounter) and readout.block:
        for _ in range(random.integers(1, 4) * (random.random() < conditions.block_off_share)):
            size = readout.block // random.choice([1, 2])  # a block, or one dead tube
            x, y = (size * random.integers(math.ceil(count / size)) for count in camera.shape)
            first = max(0, random.integers(-len(values), len(values))) * (size == readout.block)
            off = values[first:, x : x + size, y : y + size]
            off[:] = random.random(off.shape) < readout.switched_sensitivity * off
    return values


def level_one(
    random: Random, signal: Cube, camera: Camera, conditions: Conditions, flattening: float
) -> Recording:
    """Corrected for pile-up, and divided by a flat field with this share of the fall-off."""
    slant = np.sum(np.square(camera.centres), axis=-1) / camera.focal_length**2
    flat = _uneven(random, camera.shape, sometimes(random, 0.2)) / (1 + slant) ** (2 * flattening)
    flat /= flat.mean()
    counts = recorded(random, signal, camera, conditions, flat)
    return Recording(
        undo_pile_up(counts, camera) / flat.astype(np.float32), camera, kind="corrected"
    )


def _by_module(random: Random, shape: tuple[int, ...], module: float, channel: float) -> Image:
    """A factor with these σ in its logarithm. A module is a row of channels."""
    return np.exp(random.normal(0, module, (shape[0], 1)) + random.normal(0, channel, shape))


def analogue(random: Random, signal: Cube, camera: Camera, conditions: Conditions) -> Recording:
    """As TUS writes it: clip(offset + gain × charge), with the `signal`'s peak in codes.

    The ranges span those of its public recordings: see docs/tus.md.
    """
    shape, doubt = camera.shape, random.uniform(0.3, 1.4)
    gain = _by_module(random, shape, *random.uniform(0.1, [0.5, 0.45]))
    efficiency = _by_module(random, shape, 0.2 * doubt, 0.22 * doubt)
    alive = random.random(shape) >= random.uniform(0, conditions.dead_share)
    alive &= random.random((shape[0], 1)) >= random.uniform(0, 0.55)
    peak, signal = signal.max(), signal * efficiency
    signal *= peak / (np.max(signal * gain * alive) + 1e-30)

    height, tail = log_uniform(random, 0.8, 3.5), random.uniform(0.03, 0.3)
    sky = log_uniform(random, *conditions.background)
    offsets = random.normal(random.uniform(-3, 4), random.uniform(2, 6), shape)
    light = np.minimum((sky + signal) / height, 1e6)
    values = analogue_values(
        light, random, offset=offsets, gain=gain * height, tail=tail, uneven_pulses=True
    )
    codes = digitised(values, FULL_SCALE) * alive
    if random.random() < _FLAT_FIELD_SHARE:
        measured = gain * efficiency * _by_module(random, shape, 0.08, 0.14)
        camera = replace(camera, sensitivity=measured / np.median(measured))
    return Recording(codes.astype(np.uint16), camera, kind="adc")
