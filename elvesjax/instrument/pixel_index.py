"""Which pixel a point of the focal plane falls in, for any layout of pixels."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from elvesjax.instrument.camera import Camera

_MOST_CELLS = 1024  # along one side


class PixelIndex(NamedTuple):
    """A square mesh over the focal plane, with the few pixels that touch each of its cells.

    The last of `bounds` (least u, most u, least v, most v) is an empty pixel that fills the lists.
    """

    corner: Float[ArrayLike, " 2"]
    cell: Float[ArrayLike, ""]
    candidates: Int[ArrayLike, "candidate u v"]
    bounds: Float[ArrayLike, "4 pixel+1"]


@lru_cache(maxsize=4)
def index_pixels(camera: Camera) -> PixelIndex:
    """Index a camera whose pixels are known numbers, not the placeholders of `jax.jit`."""
    centres, widths = (np.asarray(a, float).reshape(-1, 2) for a in (camera.centres, camera.widths))
    low, high = centres - widths / 2, centres + widths / 2
    corner = low.min(axis=0)
    cell = max(widths.min() / 2, (high - corner).max() / _MOST_CELLS)
    first, last = (((edge - corner) / cell).astype(int) for edge in (low, high - 1e-6 * cell))
    sides = last.max(axis=0) + 1

    offsets = np.indices((last - first).max(axis=0) + 1).reshape(2, -1).T
    pixel, offset = np.nonzero((first[:, None] + offsets <= last[:, None]).all(axis=-1))
    touched = np.ravel_multi_index(tuple((first[pixel] + offsets[offset]).T), sides)
    order = np.argsort(touched, kind="stable")
    pixel, touched = pixel[order], touched[order]
    rank = np.arange(len(touched)) - np.searchsorted(touched, touched)
    candidates = np.full((rank.max() + 1, sides.prod()), len(centres), np.int32)
    candidates[rank, touched] = pixel

    bounds = np.pad([low[:, 0], high[:, 0], low[:, 1], high[:, 1]], ((0, 0), (0, 1)))
    return PixelIndex(corner, cell, candidates.reshape(-1, *sides), bounds)


def look_up(table: Shaped[Array, " entry"], entry: Int[Array, " n"]) -> Shaped[Array, " n"]:
    """`table[entry]`, without the cost of checking that each entry exists."""
    return table.at[entry].get(mode="promise_in_bounds", wrap_negative_indices=False)


def find_pixel(
    index: PixelIndex, u: Float[Array, " n"], v: Float[Array, " n"], lot: Float[Array, " n"]
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """A pixel (as x·ny + y) that holds each point, and how many pixels hold it.

    Where pixels overlap, the uniform number `lot` picks one of them.
    """
    corner, candidates, bounds = map(jnp.asarray, (index.corner, index.candidates, index.bounds))
    row, column = (
        jnp.clip((value - start) / index.cell, 0, side - 1).astype(int)
        for value, start, side in zip((u, v), corner, candidates.shape[1:], strict=True)
    )
    cell = row * candidates.shape[2] + column
    pixels = [look_up(each.ravel(), cell) for each in candidates]
    hits = []
    for pixel in pixels:
        left, right, bottom, top = (look_up(each, pixel) for each in bounds)
        hits.append(jnp.where((left <= u) & (u < right) & (bottom <= v) & (v < top), 1.0, 0.0))
    count = sum(hits[1:], hits[0])
    chosen, passed = jnp.zeros_like(cell), jnp.zeros_like(u)
    for pixel, hit in zip(pixels, hits, strict=True):
        chosen = jnp.where((hit > 0) & (passed <= lot * count), pixel, chosen)
        passed += hit
    return chosen, count
