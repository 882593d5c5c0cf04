"""Sums over neighbouring frames and pixels, in which faint light stands out from the noise."""

from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Shaped

from elvesjax.instrument.camera import Camera


def frames_per_bin(camera: Camera) -> int:
    """How many frames make a bin of about 10 µs."""
    return max(1, round(10 / camera.frame_length))


def bin_frames(cube: Shaped[np.ndarray, "frame ..."], size: int) -> Float[np.ndarray, "bin ..."]:
    """Sum each `size` frames. The last bin may hold fewer."""
    rows = cube.reshape(len(cube), -1).astype(np.float32, copy=False)
    whole = len(rows) - len(rows) % size
    total = np.ones(size, np.float32) @ rows[:whole].reshape(-1, size, rows.shape[1])
    if whole < len(rows):
        total = np.vstack([total, rows[whole:].sum(axis=0)])
    return total.reshape(-1, *cube.shape[1:])


def sum_in_time(
    cube: Shaped[np.ndarray, "bin ..."], before: int, after: int
) -> Shaped[np.ndarray, "bin ..."]:
    """Add to each bin its neighbours `before` and `after` it. Booleans combine by "or"."""
    total = cube.copy()
    for lag in range(1, before + 1):
        total[lag:] += cube[:-lag]
    for lag in range(1, after + 1):
        total[:-lag] += cube[lag:]
    return total


@cache
def _members(pixels: int, size: int, margin: int) -> Float[np.ndarray, "cell pixel"]:
    offsets = np.arange(pixels) - np.arange(0, pixels, size)[:, None]
    return ((offsets >= -margin) & (offsets < size + margin)).astype(np.float32)


def pool(
    images: Shaped[np.ndarray, "*batch x y"], size: int, margin: int = 0
) -> Float[np.ndarray, "*batch cell_x cell_y"]:
    """Sum cells of `size` × `size` pixels, each with a `margin` of pixels around it."""
    rows, columns = (_members(pixels, size, margin) for pixels in images.shape[-2:])
    half = rows @ images
    return (half.reshape(-1, half.shape[-1]) @ columns.T).reshape(*half.shape[:-1], -1)


def unpool(
    cells: Shaped[np.ndarray, "*batch cell_x cell_y"], size: int, shape: tuple[int, ...]
) -> Shaped[np.ndarray, "*batch x y"]:
    """Give each pixel the value of its cell."""
    columns = np.stack([cells] * size, axis=-1).reshape(*cells.shape[:-1], -1)
    return columns.repeat(size, axis=-2)[..., : shape[-2], : shape[-1]]


def local_variance(
    values: Float[np.ndarray, "frame x y"], valid: Bool[np.ndarray, "frame x y"]
) -> Float[np.ndarray, "frame x y"]:
    """A one-sample estimate of each value's variance, which smooth light does not raise."""
    variance = np.empty_like(values)
    variance[1:-1] = (values[2:] - 2 * values[1:-1] + values[:-2]) ** 2 / 6
    variance[1:-1] *= valid[2:] & valid[:-2]
    variance[0], variance[-1] = variance[1], variance[-2]
    variance *= valid
    return variance
