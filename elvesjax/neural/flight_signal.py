"""The light of a real glow in a real camera, made quickly enough to fill a bank.

It is the quick form of the integral for every pixel, with a random draw of each error that the
likelihood allows the glow's law: see `models.discrepancy`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.forward.footprint import Flaws
from elvesjax.forward.rays import Column, RealGlow, column, rays
from elvesjax.forward.spectral import Spectrum, Window, delay_cumulants, transfer_function
from elvesjax.instrument.camera import Camera, pixels_on_layer
from elvesjax.instrument.distortion import sight_line_shifts
from elvesjax.models import discrepancy
from elvesjax.models.scene import record_of
from elvesjax.parameters.elve import Parameters
from elvesjax.parameters.flight import Ionosphere, Optics
from elvesjax.physics.current import Waveform, emitted_energy
from elvesjax.physics.dipole import source_and_image
from elvesjax.physics.geometry import EARTH_RADIUS, offset, vertical

PerPixel = Float[np.ndarray, " pixel"]

LONGEST_TRAIN = 300.0  # µs from the first pulse to the last, so that all fit in the window
_BEFORE, _SPAN = 100.0, 640.0  # µs of the periodic window around each pixel's ring
_CELLS = 4  # of the source in each frame
_SHARPENING_SD = 0.35  # of the log of the power to which range raises the waveform


class Survey(NamedTuple):
    """Each pixel's share of the light in the window, and the way there from the source."""

    shares: Float[Array, " pixel"]
    offsets: Float[Array, "3 pixel"]
    mean: Column


class _Errors(NamedTuple):
    log_gain: Float[np.ndarray, "path pixel"]
    delay: Float[np.ndarray, "path pixel"]
    far: PerPixel  # from 0 to 1: how much of the far waveform a pixel sees
    sharpening: float


@jax.jit
def survey(parameters: Parameters, camera: Camera, ionosphere: Ionosphere, left: float) -> Survey:
    """`left` is the µs from the ring's first light to the end of the window."""
    u, v = jnp.reshape(camera.centres, (-1, 2)).T
    light, delay = (each[0] for each in rays(parameters, camera, u, v, parameters.he))
    points = jax.tree.map(jnp.ravel, pixels_on_layer(camera, parameters.he))
    source = source_and_image(parameters)[0]
    columns = column(source, points, vertical(points.position, parameters.he), ionosphere)
    logs = jnp.log(light + 1e-30) + (1 - ionosphere.linearity) * columns.log_ratio
    shares = jax.nn.softmax(logs - 20 * (delay > delay.min() + left))
    offsets = jnp.stack(offset(source.position, points.position))
    return Survey(shares, offsets, jax.tree.map(shares.__matmul__, columns))


def _errors(seen: Survey, camera: Camera, realism: float, random: np.random.Generator) -> _Errors:
    offsets, shares = np.asarray(seen.offsets), np.asarray(seen.shares)
    ranges, distances = np.hypot(*offsets[:2]), np.linalg.norm(offsets, axis=0)
    ends = np.quantile(ranges, [0.02, 0.5, 0.98], weights=shares, method="inverted_cdf")
    bumps = discrepancy.range_bumps(ranges, (ends[0], ends[2]))
    cos_incidence = offsets[2] / distances + distances / EARTH_RADIUS
    glow = discrepancy.glow_modes(bumps, np.arctan2(offsets[1], offsets[0]), cos_incidence)
    smooth = discrepancy.sensitivity_modes(np.reshape(camera.centres, (-1, 2)))
    trends = np.vstack([np.ones(len(ranges)), discrepancy.range_trends(ranges, ends[1])]).T

    def drawn(modes: Float[np.ndarray, "pixel mode"], sd: float) -> PerPixel:
        return modes @ random.normal(0, sd, modes.shape[1])

    log_gain = drawn(glow, realism) + drawn(smooth, random.uniform(0, 1.5))
    delay = drawn(bumps, realism * discrepancy.DELAY_SD)
    return _Errors(
        np.stack([log_gain, log_gain + drawn(trends, realism * discrepancy.ECHO_SD)]),
        np.stack([delay, delay + drawn(trends, realism * discrepancy.ECHO_DELAY_SD)]),
        np.clip(0.5 + 0.5 * trends[:, 1], 0, 1),
        random.normal(0, realism * _SHARPENING_SD),
    )


@partial(jax.jit, static_argnames="frames")
def _signal(
    parameters: Parameters,
    camera: Camera,
    flaws: Flaws,
    source: Waveform,
    errors: _Errors,
    frames: int,
) -> Float[Array, "frame pixel"]:
    step, lags = camera.frame_length, 32 * math.ceil(_SPAN / camera.frame_length / 32)
    before = round(_BEFORE / step)
    cumulants = delay_cumulants(parameters, camera, flaws)
    log_gain, delay = (jnp.tile(each, (len(cumulants.gain) // 2, 1)) for each in errors[:2])
    times = (parameters.t0 + cumulants.mean + delay) / step
    first = jnp.round(times[0])
    placed = cumulants._replace(
        gain=cumulants.gain * jnp.exp(log_gain), mean=(times - first) * step
    )
    transfer = transfer_function(placed, Window(0.0, step), lags)

    edges = (jnp.arange(_CELLS * lags + 1) / _CELLS - before) * step
    power = jnp.maximum(jnp.diff(emitted_energy(source, parameters, edges)), 0)
    shapes = (power / power.max()) ** jnp.exp(jnp.array([[-1], [1]]) * errors.sharpening)
    in_frames = sum(jnp.roll(shapes, -cell, axis=1) for cell in range(_CELLS))
    near, far = jnp.fft.rfft(in_frames / shapes.sum(axis=1, keepdims=True))[:, : lags // 2]
    own = Spectrum(
        *(part(near) + errors.far[:, None] * part(far - near) for part in (jnp.real, jnp.imag))
    )
    curves = jnp.fft.irfft(jax.lax.complex(*transfer.times(own)), lags)

    padded = jnp.pad(jnp.maximum(curves, 0), ((0, 0), (frames, frames)))
    starts = jnp.clip(frames + before - first.astype(int), 0, frames + lags)
    return jax.vmap(lambda row, start: jax.lax.dynamic_slice(row, (start,), (frames,)))(
        padded, starts
    ).T


def flight_signal(
    parameters: Parameters,
    flight: Mapping[str, float],
    camera: Camera,
    seen: Survey,
    source: Waveform,
    frames: int,
    realism: float,
    random: np.random.Generator,
) -> Float[np.ndarray, "frame x y"]:
    """In any unit. `camera` has the true tilt and orbit, and `realism` scales the glow's errors."""
    corner = float(np.linalg.norm(camera.centres, axis=-1).max()) + 1e-6
    glow = RealGlow(record_of(Ionosphere, flight), seen.mean)
    flaws = Flaws(record_of(Optics, flight), corner, glow)
    errors = _errors(seen, camera, realism, random)
    camera = replace(
        camera, centres=camera.centres + flight["distortion"] * sight_line_shifts(camera)
    )
    signal = _signal(parameters, camera, flaws, source, errors, frames)
    return np.asarray(signal).reshape(frames, *camera.shape)
