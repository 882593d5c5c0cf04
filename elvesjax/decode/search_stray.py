"""Light that shares a window with an elve: the glow of its lightning, and particle hits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from elvesjax.decode.search_fit import Cells, Coarse, Fit
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import bin_frames, pool, sum_in_time, unpool
from elvesjax.recording.trigger import significance

_STRETCH = 40.0  # µs
_SPANS = (2, 4, 8)  # stretches. In the shortest, an elve's light moves on by five pixels
_SPREADING = 5  # stretches in which an elve passes the largest distance below
# At one of these distances in cells, a glow is this many times brighter than anything around it.
_CONTRASTS = {3: 2.0, 5: 3.5, 7: 6.0}
_REACH = max(_CONTRASTS)
_COMPASS = np.exp(2j * np.pi * np.arange(12) / 12)
_WIDTHS = 0.7 * 1.25 ** np.arange(12)  # σ of a glow, in pixels
_FAINT, _BRIGHT = 6.0, 25.0  # σ
_NEGLIGIBLE = 0.03  # of the noise of one value


class Glow(NamedTuple):
    x: int
    y: int
    pixels: Bool[np.ndarray, "x y"]


def find_glow(event: Event, coarse: Coarse, ring: Fit, *, is_elve: bool) -> Glow | None:
    """The most significant spot of light that the ring does not explain.

    A bright glow misleads the ring's fit, but stands out from the light around it. A faint one on
    an elve stands out only from what the ring leaves unexplained.
    """
    bright = _spot(event, coarse, ring, _BRIGHT if is_elve else _FAINT, trust_ring=False)
    return bright or (_spot(event, coarse, ring, _FAINT, trust_ring=True) if is_elve else None)


def _spot(
    event: Event, coarse: Coarse, ring: Fit, least: float, *, trust_ring: bool
) -> Glow | None:
    stretch = round(_STRETCH / coarse.bin_length)
    fitted = _matched(coarse, ring) if trust_ring else ring.model
    cubes = np.stack([coarse.excess, fitted, coarse.variance, coarse.exposure], axis=1)
    running = np.cumsum(pool(bin_frames(cubes, stretch), 1, 1), axis=0)
    running = np.concatenate([np.zeros_like(running[:1]), running])
    count = len(running) - 1
    spans = {(a, min(a + span, count)) for a in range(count - 1) for span in (*_SPANS, count)}
    if not spans:
        return None
    first, last = np.array(sorted(spans)).T
    light, model, variance, exposure = (running[last] - running[first]).swapaxes(0, 1)
    # The background's error does not average out over time.
    drift = pool(pool(event.background_error**2, coarse.cell), 1, 1)
    variance = variance + drift * (coarse.size * exposure / 9) ** 2
    noise = np.maximum(variance + event.variance_per_signal * model, 1e-20)
    score = significance(light - model, noise, event.variance_per_signal)
    suspects = np.flatnonzero((score > least) & (model < 0.7 * light))
    if not suspects.size:
        return None
    suspects = suspects[np.argsort(-score.ravel()[suspects])[:500]]
    at = np.unravel_index(suspects, score.shape)

    seen = exposure > 0.2 * exposure.max(axis=(1, 2), keepdims=True)
    scale = np.where(seen, 1 / np.maximum(exposure, 1e-6), np.nan)
    # An elve starts as a spot too, but then passes on as much light to the cells around it.
    onward = (running[np.minimum(last + _SPREADING, count)] - running[first])[:, 0]
    alone = _stands_out((light * scale)[at], np.maximum(light, onward) * scale, at)
    if trust_ring:
        left = light - model
        # Light that the fit merely puts a little early or late cancels over the whole window.
        lasting = (running[-1, 0] - running[-1, 1])[at[1:]] > 0.75 * left[at]
        alone |= lasting & _stands_out((left * scale)[at], left * scale, at)
        alone &= _outlasts(coarse, fitted)[at[1:]] | (left[at] > 0.8 * model[at])
    if not alone.any():
        return None

    span, x, y = (int(index[alone.argmax()]) for index in at)
    bins = slice(stretch * first[span], stretch * last[span])
    frames = slice(coarse.size * bins.start, coarse.size * bins.stop)
    shown = event.valid[frames].sum(axis=0)
    image = event.excess[frames].sum(axis=0) / np.maximum(shown, 1)
    if trust_ring:
        expected = fitted[bins].sum(axis=0) / np.maximum(pool(shown, coarse.cell), 1)
        image -= unpool(expected, coarse.cell, image.shape) * (shown > 0)
    centre = [(index + 0.5) * coarse.cell - 0.5 for index in (x, y)]
    return _outline(image / event.noise.mean(), shown > 0, *centre, reach=2 * coarse.cell)


def _matched(coarse: Coarse, ring: Fit) -> Cells:
    """The ring with as much light as the data: least squares falls short of a sharp pulse."""
    cubes = (coarse.excess, ring.model, coarse.variance)
    light, fitted, variance = (pool(cube.sum(axis=0), 1, 3) for cube in cubes)
    margin = 3 * np.sqrt(variance) + 1e-20
    return ring.model * ((np.maximum(light, 0) + margin) / (fitted + margin))


def _outlasts(coarse: Coarse, fitted: Cells) -> Bool[np.ndarray, "cell_x cell_y"]:
    """Where a fair share of the unexplained light comes while the ring is elsewhere."""
    cubes = (coarse.excess, fitted, coarse.variance)
    light, model, variance = (pool(cube, 1, 1) for cube in cubes)
    away = model < 0.3 * model.max(axis=0)
    apart = ((light - 1.5 * model) * away).sum(axis=0)
    clear = apart > 4 * np.sqrt((variance * away).sum(axis=0))
    return clear & (apart > 0.25 * (light - model).sum(axis=0))


def _stands_out(
    own: Float[np.ndarray, " spot"],
    level: Float[np.ndarray, "span x y"],
    at: tuple[np.ndarray, ...],
) -> Bool[np.ndarray, " spot"]:
    """Whether each spot outshines `level` in every direction in which that is known."""
    level = np.pad(level, [(0, 0), (_REACH, _REACH), (_REACH, _REACH)], constant_values=np.nan)
    span, x, y = at
    alone = np.zeros(len(own), bool)
    for radius, contrast in _CONTRASTS.items():
        dx, dy = _REACH + np.rint(radius * np.array([_COMPASS.real, _COMPASS.imag])).astype(int)
        around = level[span, x + dx[:, None], y + dy[:, None]]
        enough = np.isfinite(around).sum(axis=0) >= 3
        alone |= enough & (own > contrast * np.fmax.reduce(around, axis=0))
    return alone


def _outline(
    image: Float[np.ndarray, "x y"], shown: Bool[np.ndarray, "x y"], x: float, y: float, reach: int
) -> Glow:
    """Fit a Gaussian on a constant near (x, y), and take the pixels in which it matters."""
    xs, ys = np.indices(image.shape)
    near = (np.hypot(xs - x, ys - y) <= reach + 1) & shown
    smooth = pool(image, 1, 1) / np.maximum(pool(shown, 1, 1), 1)
    x, y = divmod(int(np.where(near, smooth, -np.inf).argmax()), image.shape[1])
    distance = np.hypot(xs - x, ys - y)
    used = (distance <= 6 * reach) & shown
    shapes = np.exp(-0.5 * (distance[used] / _WIDTHS[:, None]) ** 2)
    shapes -= shapes.mean(axis=1, keepdims=True)
    heights = shapes @ image[used] / ((shapes**2).sum(axis=1) + 1e-12)
    best = np.argmax(heights * np.abs(shapes @ image[used]))
    contrast = heights[best] / _NEGLIGIBLE
    radius = _WIDTHS[best] * np.sqrt(2 * np.log(max(contrast, np.e))) + 1
    return Glow(int(x), int(y), distance <= radius)


def particle_hits(
    event: Event, spikes: Bool[np.ndarray, "frame x y"], coarse: Coarse, ring: Fit | None
) -> Bool[np.ndarray, "frame x y"]:
    """The `spikes` that are not a sharp `ring` passing, with the values next to them."""
    if ring is not None:
        passing: Float[np.ndarray, "bin x y"] = unpool(
            sum_in_time(ring.model, 2, 2), coarse.cell, spikes.shape
        )
        frame, x, y = np.nonzero(spikes)
        own = event.excess[frame, x, y] < 8 * passing[frame // coarse.size, x, y] / coarse.cell**2
        spikes = spikes.copy()
        spikes[frame[own], x[own], y[own]] = False
    return sum_in_time(pool(spikes, 1, 1) > 0, 1, 1) if spikes.any() else spikes
