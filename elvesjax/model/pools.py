"""Groups of neighbouring pixels, and three points that stand for each in the model."""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from elvesjax.parts.optics import Pixels

PerPixel = Float[np.ndarray, " pixel"]

# The corners of a triangle with a mean of 0 and a unit covariance: a cubature rule of degree 2.
_ANGLES = np.radians([90, 210, 330])
_NODES = np.sqrt(2) * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)


def group_pixels(
    features: Float[np.ndarray, "pixel feature"], weights: PerPixel, count: int
) -> Int[np.ndarray, " pixel"]:
    """Each pixel's group. The group with the largest weighted spread is halved, again and again."""

    def entry(members: np.ndarray) -> tuple[float, int, np.ndarray, np.ndarray]:
        own = weights[members]
        offsets = features[members] - own @ features[members] / own.sum()
        spreads, axes = np.linalg.eigh(offsets.T * own @ offsets)
        return -spreads[-1], members[0], members, offsets @ axes[:, -1] > 1e-9

    heap = [entry(np.flatnonzero(weights > 0))]
    while len(heap) < count and 0 < heap[0][3].sum() < len(heap[0][3]):
        *_, members, side = heapq.heappop(heap)
        for half in (members[side], members[~side]):
            heapq.heappush(heap, entry(half))
    groups = np.zeros(len(weights), int)
    for index, (*_, members, _) in enumerate(heap):
        groups[members] = index
    return groups


class Nodes(NamedTuple):
    """Three points for each pool. A pixel's light is interpolated linearly between its pool's."""

    pixels: Pixels  # node after node, each for all pools, with unit sensitivity
    interpolation: Float[np.ndarray, "3 pixel"]


def pool_nodes(pixels: Pixels, shares: Float[np.ndarray, "pool pixel"]) -> Nodes:
    """Nodes with each pool's mean position and covariance. A row of `shares` sums to 1, or to 0."""
    interpolation = np.zeros((3, len(pixels.centres)))
    maps = np.hstack(pixels[:3])
    nodes = np.tile(shares.sum(axis=0) @ maps / shares.sum(), (3, len(shares), 1))
    for pool, row in enumerate(shares):
        members = np.flatnonzero(row)
        if not len(members):
            continue
        own, centres = row[members], pixels.centres[members]
        offsets = centres - own @ centres
        variances, axes = np.linalg.eigh(offsets.T * own @ offsets)
        kept = variances > max(1e-4 * variances[-1], 1e-9)
        whitened = offsets @ axes * kept / np.sqrt(np.where(kept, variances, 1))
        interpolation[:, members] = (1 + _NODES @ whitened[:, ::-1].T) / 3
        nodes[:, pool] = 3 * interpolation[:, members] * own @ maps[members]
    centres, widths, shifts = np.split(nodes.reshape(-1, 6), 3, axis=1)
    return Nodes(Pixels(centres, widths, shifts, np.ones(len(centres))), interpolation)
