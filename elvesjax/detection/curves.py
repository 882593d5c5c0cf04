"""An event's light curves in coarse time bins, ready to be shifted and stacked.

The finder and the summaries are plain NumPy: their work is small, and so they take windows of any
length with nothing to compile.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from elvesjax.instrument.camera import Camera, pixels_on_layer, sight_line
from elvesjax.recording.event import Event

NOMINAL_LAYER = 90.0  # km
LAGS = np.arange(-26, 50)  # the bins, counted from a ring's passage, that are kept

_BIN_LENGTH = 5.0  # µs, rounded to whole frames
MARGIN = len(LAGS) + 1  # empty bins on each side of a curve


class Pixels(NamedTuple):
    """Where pixels look: x, y, z on the nominal layer and the distance to the camera."""

    nominal: Float[np.ndarray, "4 pixel"]
    per_km: Float[np.ndarray, "4 pixel"]  # of the layer's altitude
    acceptance: Float[np.ndarray, " pixel"]  # of light from an evenly lit layer

    def at(self, he: float) -> Float[np.ndarray, "4 pixel"]:
        return self.nominal + np.float32(he - NOMINAL_LAYER) * self.per_km


class Curves(NamedTuple):
    """Inverse-variance sums per bin, with empty bins on both sides. Their ratio is the signal."""

    signal: Float[np.ndarray, "pixel bin"]
    weight: Float[np.ndarray, "pixel bin"]
    bin_length: float
    duration: float
    shape: tuple[int, ...]
    pixels: Pixels

    @property
    def times(self) -> Float[np.ndarray, " bin"]:
        return (np.arange(self.signal.shape[1]) - MARGIN + 0.5) * self.bin_length


class Aligned(NamedTuple):
    """Each pixel's bins around a given time, which lies `fraction` of a bin after lag 0."""

    signal: Float[np.ndarray, "pixel lag+1"]
    weight: Float[np.ndarray, "pixel lag+1"]
    fraction: Float[np.ndarray, " pixel"]


@jax.jit
def _pixel_geometry(camera: Camera) -> Pixels:
    def points(he: float) -> jax.Array:
        point = pixels_on_layer(camera, he)
        return jax.numpy.stack([*point.position, point.distance]).reshape(4, -1)

    _, cos_gamma = sight_line(camera, *jax.numpy.moveaxis(camera.centres, -1, 0))
    acceptance = cos_gamma**4 / pixels_on_layer(camera, NOMINAL_LAYER).cos_zenith
    place, slope = jax.jvp(points, (NOMINAL_LAYER,), (1.0,))
    return Pixels._make([place, slope, acceptance.ravel()])


def pixel_geometry(camera: Camera) -> Pixels:
    return Pixels(*map(np.asarray, _pixel_geometry(camera)))


def binned_curves(event: Event) -> Curves:
    frames = len(event.excess)
    group = max(1, round(_BIN_LENGTH / event.camera.frame_length))
    sensitivity = np.asarray(event.camera.sensitivity, np.float32).ravel()
    variance = np.square(event.noise, dtype=np.float32).ravel()
    # A pixel that happened to be quiet must not outvote the rest.
    floor = 0.25 * np.median(variance[variance > 0]) if variance.any() else 1.0
    precision = sensitivity / np.maximum(variance, np.float32(floor))

    def binned(cube: np.ndarray, scale: Float[np.ndarray, " pixel"]) -> Float[np.ndarray, "p b"]:
        flat = cube.reshape(frames, -1)
        sums = flat[::group].astype(np.float32)
        for start in range(1, group):
            part = flat[start::group]
            sums[: len(part)] += part
        sums *= scale
        padded = np.zeros((flat.shape[1], len(sums) + 2 * MARGIN), np.float32)
        padded[:, MARGIN:-MARGIN] = sums.T
        return padded

    return Curves(
        binned(event.excess, precision),
        binned(event.valid, precision * sensitivity),
        group * event.camera.frame_length,
        frames * event.camera.frame_length,
        event.excess.shape[1:],
        pixel_geometry(event.camera),
    )


def _pool(
    values: Float[np.ndarray, "pixel column"], shape: tuple[int, ...], size: int
) -> Float[np.ndarray, "x y column"]:
    """Sum over squares of `size` × `size` pixels. Pixels left over at an edge are dropped."""
    grid = values.reshape(*shape, -1)[: shape[0] // size * size, : shape[1] // size * size]
    strips = sum((grid[start::size] for start in range(1, size)), grid[::size])
    return sum((strips[:, start::size] for start in range(1, size)), strips[:, ::size])


def coarsened(curves: Curves, side: int) -> Curves:
    """The same light in larger pixels, no fewer than `side` along the camera's shorter edge."""
    size = max(1, min(curves.shape) // side)
    shape = tuple(count // size for count in curves.shape)

    def summed(values: Float[np.ndarray, "pixel column"]) -> Float[np.ndarray, "group column"]:
        return _pool(values, curves.shape, size).reshape(shape[0] * shape[1], -1)

    nominal, per_km, acceptance = (summed(each.T).T / size**2 for each in curves.pixels)
    return curves._replace(
        signal=summed(curves.signal),
        weight=summed(curves.weight),
        shape=shape,
        pixels=Pixels(np.ascontiguousarray(nominal), np.ascontiguousarray(per_km), acceptance[0]),
    )


def spread(
    values: Float[np.ndarray, " group"], coarse: tuple[int, ...], fine: tuple[int, ...]
) -> Float[np.ndarray, " pixel"]:
    """Give each pixel the value of the larger one that it was pooled into."""
    x, y = (np.arange(n) * groups // n for groups, n in zip(coarse, fine, strict=True))
    return values.reshape(coarse)[x[:, None], y].ravel().astype(np.float32)


def align(curves: Curves, times: Float[np.ndarray, " pixel"]) -> Aligned:
    position = times / np.float32(curves.bin_length) + np.float32(MARGIN - 0.5 + LAGS[0])
    whole = np.floor(position)
    first = np.clip(whole, 0, curves.signal.shape[1] - MARGIN).astype(np.intp)
    first += np.arange(len(first)) * curves.signal.shape[1]
    signal, weight = (
        sliding_window_view(each.ravel(), MARGIN)[first] for each in (curves.signal, curves.weight)
    )
    return Aligned(signal, weight, position - whole)
