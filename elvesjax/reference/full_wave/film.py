"""Film a glowing volume: sum its light along sight lines, then blur it onto the pixels.

A patch of the focal plane receives cos⁴γ·∫ emission dl, each point l/c late. The geometry is
worked out afresh here, in float64, so that these films can judge the ray model.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from elvesjax.instrument.camera import Camera
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED
from elvesjax.reference.full_wave.volume import Values, Volume, ray_to

_BATCH = 4096  # sight lines
_BLUR_REACH = 4.0  # σ
_LEAST_SHARE = 1e-3  # of some column's light, for a layer to be filmed
_JITTER = np.array([0.7548777, 0.5698403])  # spreads the layers' sight lines evenly over a cell


class Film(NamedTuple):
    signal: Float[np.ndarray, "frame x y"]  # photons per m² of aperture
    height: float  # the mean altitude of that light; NaN if there is none


class Crossing(NamedTuple):
    """Where sight lines cross a layer."""

    ranges: Values  # along the ground from the source
    delay: Values  # from the source to the layer, and on to the camera
    weight: Values  # cos⁴γ times the path through a unit of altitude; 0 past the limb


def cross(
    camera: Camera, u: Values, v: Values, altitude: float, place: tuple[float, float, float]
) -> Crossing:
    """Follow the sight lines of points (u, v) of the focal plane. `place` is x0, y0 and h0."""
    lean = np.tan(np.radians(np.asarray(camera.tilt, float)))
    turn = np.array([lean[1], -lean[0], 0]) * np.arctan(np.hypot(*lean)) / (np.hypot(*lean) or 1)
    own = np.stack(np.broadcast_arrays(u, v, -float(camera.focal_length)), axis=-1)
    own /= np.linalg.norm(own, axis=-1, keepdims=True)
    sight = own @ Rotation.from_rotvec(turn).as_matrix().T
    eye, shell = EARTH_RADIUS + float(camera.orbit), EARTH_RADIUS + altitude
    half_chord = np.sqrt(np.maximum(shell**2 - eye**2 * (1 - sight[..., 2] ** 2), 0))
    length = -eye * sight[..., 2] - half_chord
    source = np.array(place) / (EARTH_RADIUS + place[2])
    source[2] = math.sqrt(1 - source[0] ** 2 - source[1] ** 2)
    cosine = (length * (sight @ source) + eye * source[2]) / shell
    ranges = EARTH_RADIUS * np.arccos(np.clip(cosine, -1, 1))
    delay = (ray_to(ranges, altitude, place[2])[0] + length) / LIGHT_SPEED
    slant = shell / np.where(half_chord > 0, half_chord, np.inf)
    return Crossing(ranges, delay, own[..., 2] ** 4 * slant)


def _focal_grid(camera: Camera, sigma: float) -> tuple[Values, Values, float]:
    """Centres and size of square cells, about as wide on the layer as light goes in a frame."""
    centres, widths = (np.reshape(a, (-1, 2)) for a in (camera.centres, camera.widths))
    on_layer = np.clip(1.3 * LIGHT_SPEED * camera.frame_length, 0.25, 1.0)
    cell = float(min(on_layer * camera.focal_length / (camera.orbit - 88), widths.min() / 2))
    margin = sigma * max(math.hypot(s.u, s.v) + _BLUR_REACH * s.width for s in camera.blur)
    low, high = (centres - widths / 2).min(0) - margin, (centres + widths / 2).max(0) + margin
    u, v = (np.arange(a + cell / 2, b + cell / 2, cell) for a, b in zip(low, high, strict=True))
    return u, v, cell


def _pixel_shares(
    camera: Camera, sigma: float, u: Values, v: Values, cell: float
) -> list[tuple[slice, slice, Values]]:
    """For each pixel, the cells that it sees and the share of their light that it counts."""
    centres, widths = (np.reshape(a, (-1, 2)) for a in (camera.centres, camera.widths))
    weight, *offsets, width = np.array(camera.blur, float).T[..., None]
    # Taking a cell's light at its centre blurs it a little already.
    spread = np.sqrt(np.maximum((sigma * width) ** 2 - cell**2 / 12, 0))

    def along(axis: int, pixel: int) -> tuple[slice, Values]:
        apart = (u, v)[axis] + sigma * offsets[axis] - centres[pixel, axis]
        half = widths[pixel, axis] / 2
        near = np.flatnonzero((abs(apart) < half + _BLUR_REACH * spread + cell).any(0))
        apart = apart[:, near[0] : near[-1] + 1]
        wide = np.maximum(spread, cell / 2)
        smooth = ndtr((half - apart) / wide) - ndtr((-half - apart) / wide)
        sharp = np.clip((half - abs(apart)) / cell + 0.5, 0, 1)
        return slice(near[0], near[-1] + 1), np.where(spread > cell / 4, smooth, sharp)

    shares = []
    for pixel, sensitivity in enumerate(np.ravel(camera.sensitivity)):
        (rows, in_u), (columns, in_v) = along(0, pixel), along(1, pixel)
        shares.append((rows, columns, (sensitivity * (weight * in_u).T @ in_v).astype(np.float32)))
    return shares


@partial(jax.jit, static_argnums=5)
def _light_curves(
    emitted: Float[Array, "layer range time"],
    ring: Int[Array, "layer sight"],
    lag: Float[Array, "layer sight"],
    weight: Float[Array, "layer sight"],
    pace: float,
    frames: int,
) -> Float[Array, "sight frame"]:
    """`emitted` is cumulative. The first frame starts `lag` samples into it, and lasts `pace`."""
    samples = emitted.shape[-1]

    def add(total: Array, layer: tuple[Array, ...]) -> tuple[Array, None]:
        table, rings, lags, weights = layer
        time = jnp.clip(lags[:, None] + pace * jnp.arange(frames + 1), 0, samples - 1.001)
        index = rings[:, None] * samples + time.astype(int)
        low, high = (table.ravel().at[index + n].get(mode="promise_in_bounds") for n in (0, 1))
        return total + weights[:, None] * (low + (time - jnp.floor(time)) * (high - low)), None

    start = jnp.zeros((ring.shape[1], frames + 1))
    return jnp.diff(jax.lax.scan(add, start, (emitted, ring, lag, weight))[0])


def film(
    volume: Volume, camera: Camera, x0: float, y0: float, t0: float, psf: float, frames: int
) -> Film:
    """What the camera sees of a source at (x0, y0) whose current peaks `t0` µs into frame 0."""
    sigma, pace = math.radians(psf) * camera.focal_length, camera.frame_length / volume.step
    u, v, cell = _focal_grid(camera, sigma)
    shares, counted = _pixel_shares(camera, sigma, u, v, cell), np.zeros((len(u), len(v)))
    for rows, columns, share in shares:
        counted[rows, columns] += share

    sums = volume.light.sum(-1) + 1e-30
    lit = (sums > _LEAST_SHARE * sums.sum(1, keepdims=True)).any(0)
    altitudes, spacing = volume.altitudes[lit], volume.ranges[1] - volume.ranges[0]
    emitted = np.pad(volume.light[:, lit].swapaxes(0, 1).cumsum(-1), ((0, 0), (0, 0), (1, 0)))
    travel = ray_to(volume.ranges[:, None], altitudes, volume.h0)[0] / LIGHT_SPEED
    onsets, last = volume.onsets[:, lit] - volume.step / 2 - travel, emitted.shape[-1] - 1

    ring = np.zeros((len(altitudes), counted.size), np.int32)
    lag, weight, seen = np.zeros(ring.shape, "f4"), np.zeros(ring.shape, "f4"), np.zeros(len(ring))
    for n, altitude in enumerate(altitudes):
        du, dv = cell * (n * _JITTER % 1 - 0.5)
        crossing = cross(camera, u[:, None] + du, v + dv, altitude, (x0, y0, volume.h0))
        ranges, delay, slant = (part.ravel() for part in crossing)
        ring[n] = np.minimum(ranges / spacing, len(volume.ranges) - 1)
        lag[n] = -(t0 + delay + onsets[ring[n], n]) / volume.step
        weight[n] = slant * (ranges < spacing * len(volume.ranges))
        ends = (np.clip(lag[n] + k * pace, 0, last).round().astype(int) for k in (0, frames))
        before, after = (emitted[n, ring[n], end] for end in ends)
        seen[n] = (weight[n] * (after - before)) @ counted.ravel()

    # Each sight line is lit for a short while, so only those frames are worked out.
    first = np.clip(-lag.max(0) // pace, 0, frames).astype(int)
    needed = np.clip((last - lag.min(0)) // pace + 1, 0, frames) - first
    needed *= weight.any(0)
    span = 32 * math.ceil(max(needed.max(), 1) / 32)
    image, table = np.zeros((counted.size, frames + span), np.float32), jnp.asarray(emitted)
    sights = np.flatnonzero(needed > 0)
    for start in range(0, len(sights), _BATCH):
        batch = np.resize(sights[start : start + _BATCH], _BATCH)
        lags = lag[:, batch] + pace * first[batch]
        curves = _light_curves(table, ring[:, batch], lags, weight[:, batch], pace, span)
        image[batch[:, None], first[batch, None] + np.arange(span)] = curves

    cube = image.reshape(*counted.shape, -1)[..., :frames]
    signal = np.array(
        [(s[:, None] @ cube[rows, columns]).sum((0, 1)) for rows, columns, s in shares]
    )
    depth = 1e3 * (volume.altitudes[1] - volume.altitudes[0])
    signal *= depth * (cell / camera.focal_length) ** 2 / (4 * np.pi)
    height = seen @ altitudes / seen.sum() if seen.any() else math.nan
    return Film(np.maximum(signal.T.reshape(frames, *camera.shape), 0), float(height))
