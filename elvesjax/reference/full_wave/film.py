"""Film a glowing volume: sum its light along sight lines, then blur it onto the pixels.

A patch of the focal plane receives cos⁴γ·∫ emission dl, each point l/c late.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtr

from elvesjax.instrument.camera import Camera
from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.reference.full_wave.sight_lines import Crossing, cross, pixel_samples
from elvesjax.reference.full_wave.volume import Values, Volume, ray_to

_BATCH = 4096  # sight lines
_SAMPLES = 128  # sight lines to each layer from a pixel on the ground
_BLUR_REACH = 4.0  # σ
_LEAST_SHARE = 1e-3  # of some column's light, for a layer to be filmed
_JITTER = np.array([0.7548777, 0.5698403])  # spreads the layers' sight lines evenly over a cell


class Film(NamedTuple):
    signal: Float[np.ndarray, "frame x y"]  # photons per m² of aperture
    height: float  # the mean altitude of that light; NaN if there is none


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


def _sight_curves(
    volume: Volume,
    crossings: Callable[[int, float], Crossing],
    counted: Values,
    t0: float,
    frame_length: float,
    frames: int,
) -> tuple[Float[np.ndarray, "sight frame"], float]:
    """The photons per m² and sr along each sight line, and the mean altitude of those counted.

    `crossings(n, altitude)` follows the sight lines to the nth lit layer. `counted` is the share of
    each sight line's light that the pixels count.
    """
    pace = frame_length / volume.step
    sums = volume.light.sum(-1) + 1e-30
    lit = (sums > _LEAST_SHARE * sums.sum(1, keepdims=True)).any(0)
    altitudes, spacing = volume.altitudes[lit], volume.ranges[1] - volume.ranges[0]
    emitted = np.pad(volume.light[:, lit].swapaxes(0, 1).cumsum(-1), ((0, 0), (0, 0), (1, 0)))
    travel = ray_to(volume.ranges[:, None], altitudes, volume.h0)[0] / LIGHT_SPEED
    onsets, last = volume.onsets[:, lit] - volume.step / 2 - travel, emitted.shape[-1] - 1

    ring = np.zeros((len(altitudes), counted.size), np.int32)
    lag, weight, seen = np.zeros(ring.shape, "f4"), np.zeros(ring.shape, "f4"), np.zeros(len(ring))
    for n, altitude in enumerate(altitudes):
        ranges, delay, slant = (part.ravel() for part in crossings(n, altitude)[:3])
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

    image *= 1e3 * (volume.altitudes[1] - volume.altitudes[0]) / (4 * np.pi)
    return image[:, :frames], float(seen @ altitudes / seen.sum()) if seen.any() else math.nan


def film(
    volume: Volume,
    camera: Camera,
    x0: float,
    y0: float,
    t0: float,
    psf: float,
    frames: int,
    *,
    optical_depth: float = 0.0,
    pattern: Callable[[Values, Values], Values] | None = None,
) -> Film:
    """What the camera sees of a source at (x0, y0) whose current peaks `t0` µs into frame 0.

    `psf` is the blur in degrees. `optical_depth` is that of the air straight above a camera on the
    ground. `pattern(x, y)` multiplies the glow at each place, as a gravity wave's stripes do.
    """
    sigma = math.radians(psf) * camera.focal_length

    def seen(u: Values, v: Values, altitude: float) -> Crossing:
        crossing = cross(camera, u, v, altitude, (x0, y0, volume.h0), optical_depth)
        factor = 1.0 if pattern is None else pattern(crossing.x, crossing.y)
        return crossing._replace(weight=crossing.weight * factor)

    timing = t0, camera.frame_length, frames
    if camera.site is None:
        u, v, cell = _focal_grid(camera, sigma)
        shares, counted = _pixel_shares(camera, sigma, u, v, cell), np.zeros((len(u), len(v)))
        for rows, columns, share in shares:
            counted[rows, columns] += share

        def on_the_grid(n: int, altitude: float) -> Crossing:
            du, dv = cell * (n * _JITTER % 1 - 0.5)
            return seen(u[:, None] + du, v + dv, altitude)

        image, height = _sight_curves(volume, on_the_grid, counted, *timing)
        cube = image.reshape(*counted.shape, -1)
        signal = cell**2 * np.array(
            [(s[:, None] @ cube[rows, columns]).sum((0, 1)) for rows, columns, s in shares]
        )
    else:
        # Near the horizon a grid would have to be too fine, so each pixel gets its own sight lines.
        def in_the_pixels(n: int, altitude: float) -> Crossing:
            along_u, along_v = pixel_samples(camera, sigma, _SAMPLES, n)
            return seen(along_u, along_v, altitude)

        area = np.prod(camera.widths, axis=-1) * np.asarray(camera.sensitivity)
        counted = area[..., None].repeat(_SAMPLES, -1) / _SAMPLES
        image, height = _sight_curves(volume, in_the_pixels, counted, *timing)
        signal = area.reshape(-1, 1) * image.reshape(-1, _SAMPLES, frames).mean(axis=1)
    signal = signal.T.reshape(frames, *camera.shape) / camera.focal_length**2
    return Film(np.maximum(signal, 0).astype(np.float32), height)
