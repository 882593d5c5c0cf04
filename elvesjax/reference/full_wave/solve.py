"""A discharge's elve, from an FDTD window that follows the wave outwards.

Nothing that lags the front by more than the source's duration can catch up with the light. So the
window drops that part, and needs no absorbing boundary.
"""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from elvesjax.physics import air
from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.reference.full_wave.fdtd import CELLS, STEPS, Fields, advance
from elvesjax.reference.full_wave.sources import Discharge
from elvesjax.reference.full_wave.volume import Values, Volume, ray_to
from elvesjax.utils.progress import progress

FLOOR = 70.0  # km; the air below is taken as a vacuum
_TOPS = (102.0, 110.0, 118.0)  # km; the lowest that no wave reaches is used
_OPAQUE = 4e8  # electrons per m³
_BEND_WIDTH = 3.0  # km
_STRIDES = 8  # between moves of the window
_WIDTH_STEP = 16.0  # km; each width is compiled once
_MARGIN = 2.0  # km ahead of the front


def ambient_density(altitude: Values | float, h_prime: float, beta: float, bend: float) -> Values:
    """Per m³: Wait's profile, its slope times 1 − `bend` below h′ and 1 + `bend` above."""
    warp = np.hypot(altitude - h_prime, _BEND_WIDTH) - _BEND_WIDTH
    return np.asarray(air.electron_density(altitude + bend * warp, h_prime, beta))


def slab_top(h_prime: float, beta: float, bend: float = 0.0) -> float:
    opaque = (top for top in _TOPS if ambient_density(top, h_prime, beta, bend) > _OPAQUE)
    return next(opaque, _TOPS[-1])


def _currents(
    source: Discharge, edges: Float[np.ndarray, " z+1"], times: Float[np.ndarray, "stride step"]
) -> Float[np.ndarray, "stride step z"]:
    """The mean current in each cell of the axis."""
    inside = np.clip(edges, *source.ends)
    share = np.diff(inside) / np.diff(edges)
    currents = np.zeros((*times.shape, len(share)), np.float32)
    middles = (inside[1:] + inside[:-1])[share > 0] / 2
    currents[..., share > 0] = share[share > 0] * source.current(middles, times[..., None])
    return currents


def _moved(fields: Fields, shift: int, width: int, ambient: Float[np.ndarray, " slab"]) -> Fields:
    moved = [np.zeros((len(old), width), np.float32) for old in fields]
    moved[-1][:] = ambient[:, None]
    for new, old in zip(moved, fields, strict=True):
        kept = np.asarray(old)[:, shift : shift + width]
        new[:, : kept.shape[1]] = kept
    return Fields(*moved)  # type: ignore[arg-type]


def march(
    source: Discharge, ambient: Float[np.ndarray, " slab"], cell: float, reach: float
) -> Iterator[tuple[int, int, Fields, Float[np.ndarray, "stride altitude range"]]]:
    """After each run of strides: their number so far, the window's first cell, state and light."""
    rows, stride = round(FLOOR / cell / 2) + len(ambient), CELLS * cell
    edges = 2 * cell * np.arange(rows + 1)
    depth, rise = source.duration * LIGHT_SPEED, edges[-1] - source.h0
    total = math.ceil((math.hypot(reach, rise) + depth) / stride)
    fields = Fields(*(np.zeros((n, 0)) for n in 3 * [rows] + 3 * [len(ambient)]))  # type: ignore[arg-type]
    start = 0
    for done in progress(range(0, total, _STRIDES), label="full wave", unit="move"):
        # The 1.02 allows for the longer arc at the top of the slab.
        back = math.sqrt(max(max(done * stride - depth, 0) ** 2 - rise**2, 0)) / 1.02
        first = CELLS * int(back / stride)
        needed = (done + _STRIDES) * stride + _MARGIN - first * cell
        width = CELLS * math.ceil(_WIDTH_STEP * math.ceil(needed / _WIDTH_STEP) / stride)
        fields, start = _moved(fields, first - start, width, ambient), first
        steps = done * STEPS + np.arange(_STRIDES * STEPS).reshape(_STRIDES, STEPS) + 0.5
        currents = _currents(source, edges, steps * stride / STEPS / LIGHT_SPEED)
        fields, light = advance(fields, cell, float(start), currents)
        yield done + _STRIDES, start, fields, np.asarray(light)


def solve(
    source: Discharge,
    h_prime: float,
    beta: float,
    bend: float = 0.0,
    *,
    reach: float = 600.0,
    cell: float = 0.125,
) -> Volume:
    """The glow out to `reach` km in `ambient_density`. Cells are `cell` km by twice that."""
    stride, floor = CELLS * cell, 2 * cell * round(FLOOR / cell / 2)
    layers = round((slab_top(h_prime, beta, bend) - floor) / stride)
    centres = floor + 2 * cell * (np.arange(2 * layers) + 0.5)
    ambient = ambient_density(centres, h_prime, beta, bend)
    ranges = stride * (np.arange(round(reach / stride)) + 0.5)
    altitudes = floor + stride * (np.arange(layers) + 0.5)
    step = stride / LIGHT_SPEED
    onsets = (ray_to(ranges[:, None], altitudes, source.h0)[0] / stride).astype(int)
    light = np.zeros((*onsets.shape, math.ceil(source.duration / step)), np.float32)
    for done, start, _, blocks in march(source, ambient, cell, reach):
        near = start // CELLS
        seen = slice(near, near + blocks.shape[2])
        for now, block in enumerate(blocks, done - len(blocks) + 1):
            lag = now - onsets[seen]
            i, j = np.nonzero((lag >= 0) & (lag < light.shape[2]))
            light[near + i, j, lag[i, j]] = block[j, i] * step
    return Volume(light, onsets * step - source.peak_time, step, ranges, altitudes, source.h0)
