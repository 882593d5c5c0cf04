"""From expected light to the numbers that a camera writes."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int, Shaped

from elvesjax.errors import ElvesError
from elvesjax.instrument.analogue import analogue_values, digitised
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.coupling import record_ac_coupled
from elvesjax.instrument.poisson import poisson
from elvesjax.instrument.readout import AcCoupled, Adc, PhotonCounter

Seed = int | np.random.SeedSequence | np.random.Generator
_Light = TypeVar("_Light", bound=Any)

_BINS_AT_ONCE = 51_000


def loss_per_photon(camera: Camera) -> float:
    readout = camera.readout
    return readout.dead_time / camera.frame_length if isinstance(readout, PhotonCounter) else 0.0


def largest_mean_count(camera: Camera) -> float:
    """The most that pile-up lets a pixel count on average: 184 for Mini-EUSO."""
    loss = loss_per_photon(camera)
    return 1 / (math.e * loss) if loss else math.inf


def pile_up(mean: _Light, camera: Camera) -> _Light:
    """The mean count of `mean` photons in a frame. NumPy in, NumPy out; JAX in, JAX out."""
    loss = loss_per_photon(camera)
    exp = jnp.exp if isinstance(mean, jax.Array) else np.exp
    return mean * exp(mean * -loss) if loss else mean


def undo_pile_up(counts: ArrayLike, camera: Camera) -> Float[np.ndarray, "..."]:
    """The smaller number of photons that piles up to `counts`, as float32.

    Counts above the largest possible mean give the number of photons at that largest mean.
    """
    counts = np.asarray(counts)
    loss = loss_per_photon(camera)
    if not loss:
        return counts.astype(np.float32)
    if counts.dtype == np.uint8 and counts.size > 256:
        return undo_pile_up(np.arange(256), camera).take(counts)
    # Solve w·exp(−w) = z from the series about its maximum. scipy's lambertw is complex and slow.
    z = np.minimum(counts.astype(float) * loss, 1 / math.e)
    p = np.sqrt(2 * np.maximum(1 - math.e * z, 0))
    w = np.where(z < 0.2, z * (1 + z), 1 - p * (1 - p * (1 / 3 - 11 / 72 * p)))
    for _ in range(3):
        w -= (w - z * np.exp(w)) / np.maximum(1 - w, 1e-4)
    return (w / loss).astype(np.float32)


def switch_dazzled_blocks(
    counts: Int[np.ndarray, "frame x y"],
    photons: Float[np.ndarray, "frame x y"],
    camera: Camera,
    random: np.random.Generator,
) -> None:
    """Redraw each block at its low sensitivity, from the frame after the one that dazzled it."""
    counter = camera.readout
    if not (isinstance(counter, PhotonCounter) and counter.block):
        return
    for x in range(0, counts.shape[1], counter.block):
        for y in range(0, counts.shape[2], counter.block):
            block = np.s_[x : x + counter.block, y : y + counter.block]
            bright = (counts[:, *block] > counter.switch_counts).sum(axis=(1, 2))
            dazzled = np.flatnonzero(bright >= counter.switch_pixels)
            if dazzled.size:
                after = (slice(dazzled[0] + 1, None), *block)
                counts[after] = _read_out(
                    photons[after] * counter.switched_sensitivity, camera, random
                )


def _value_type(camera: Camera) -> np.dtype:
    if isinstance(camera.readout, Adc):
        return np.min_scalar_type(int(camera.readout.full_scale))
    return np.dtype(np.uint8 if largest_mean_count(camera) < 190 else np.int32)


def _read_out(
    photons: Float[np.ndarray, "frame x y"], camera: Camera, random: np.random.Generator
) -> Shaped[np.ndarray, "frame x y"]:
    if isinstance(adc := camera.readout, Adc):
        values = analogue_values(
            photons, random, offset=adc.baseline, gain=adc.gain, noise=adc.noise
        )
        return digitised(values, adc.full_scale) * (np.asarray(camera.sensitivity) > 0)
    counts, most = poisson(pile_up(photons, camera), random), np.iinfo(_value_type(camera)).max
    return np.minimum(counts, most) if counts.max(initial=0) > most else counts


def record(
    signal: Float[ArrayLike, "frame x y"],
    background: Float[ArrayLike, "..."],
    camera: Camera,
    seed: Seed,
) -> Shaped[np.ndarray, "frame x y"]:
    """What the camera writes when it expects `signal` + `background` photoelectrons a frame.

    `background` is a number or a map [x, y]; neither it nor `signal` is scaled by the camera's
    sensitivity here. Dead pixels read 0. A photon counter gives counts with pile-up and block
    switching (uint8 where pile-up keeps them in that range), and an ADC gives its codes. An
    AC-coupled read-out gives float32 codes less a baseline, and NaN for dead pixels.
    """
    random = np.random.default_rng(seed)
    signal = np.asarray(signal, np.float32)
    if not (signal.min() > -1e9 and signal.max() + np.max(background) < 1e9):
        raise ElvesError("the expected counts are not finite, or too large to be counted.")
    alive = (np.asarray(camera.sensitivity) > 0).astype(np.float32)
    sky = np.asarray(background, np.float32) * alive
    if isinstance(camera.readout, AcCoupled):
        return record_ac_coupled(signal, sky, camera, random)

    def photons(frames: slice) -> Float[np.ndarray, "frame x y"]:
        total = signal[frames] * alive
        total += sky
        return np.maximum(total, 0) if total.min() < 0 else total

    values = np.empty(signal.shape, _value_type(camera))
    stride = max(1, _BINS_AT_ONCE // alive.size)
    for first in range(0, len(signal), stride):
        frames = slice(first, first + stride)
        values[frames] = _read_out(photons(frames), camera, random)
    counter = camera.readout
    if isinstance(counter, PhotonCounter) and values.max() > counter.switch_counts:
        switch_dazzled_blocks(values, photons(slice(None)), camera, random)
    return values
