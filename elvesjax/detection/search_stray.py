"""Light that shares a window with an elve: the glow of its lightning, and particle hits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter

from elvesjax.detection.search_fit import Coarse, Fit
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import bin_frames, pool, sum_in_time, unpool
from elvesjax.recording.trigger import significance

_STRETCH = 40.0  # µs
_SPANS = (2, 4, 8)  # stretches. In the shortest, an elve's light moves on by five pixels
# At one of these distances in cells, a glow is this many times brighter than anything around it.
_CONTRASTS = {3: 2.0, 5: 3.5, 7: 6.0}
_REACH = max(_CONTRASTS)
_COMPASS = np.exp(2j * np.pi * np.arange(12) / 12)
_WIDTHS = 0.7 * 1.25 ** np.arange(12)  # σ of a glow, in pixels
_LATEST_ECHO = 150.0  # µs
_GLOW = 6.0  # σ
_NEGLIGIBLE = 0.06  # of the noise of one value


class Glow(NamedTuple):
    x: int
    y: int
    pixels: Bool[np.ndarray, "x y"]


def find_glow(event: Event, coarse: Coarse, ring: Fit) -> Glow | None:
    """The most significant spot of light that the ring does not explain."""
    stretch = round(_STRETCH / coarse.bin_length)
    cubes = np.stack([coarse.excess, ring.model, coarse.variance, coarse.exposure], axis=1)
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
    if event.gain_error is not None:  # few of a cell's neighbours work, so little averages out
        noise = noise + (0.7 * np.median(event.gain_error) * model) ** 2
    left = light - model
    score = significance(left, noise, event.variance_per_signal)
    # Light that the fit merely puts a little early or late cancels over the whole window.
    lasting = running[-1, 0] - running[-1, 1] > 0.7 * left
    suspects = np.flatnonzero((score > _GLOW) & (model < 0.7 * light) & lasting)
    if not suspects.size:
        return None
    at = np.unravel_index(suspects[np.argsort(-score.ravel()[suspects])[:500]], score.shape)
    seen = exposure > 0.2 * exposure.max(axis=(1, 2), keepdims=True)
    level = np.where(seen, left / np.maximum(exposure, 1e-6), np.nan)
    alone = _stands_out(level, at) & _foreign(coarse, ring)[at[1:]]
    if not alone.any():
        return None

    span, x, y = (int(index[alone.argmax()]) for index in at)
    bins = slice(stretch * first[span], stretch * last[span])
    frames = slice(coarse.size * bins.start, coarse.size * bins.stop)
    shown = event.valid[frames].sum(axis=0)
    image = event.excess[frames].sum(axis=0) / np.maximum(shown, 1)
    expected = ring.model[bins].sum(axis=0) / np.maximum(pool(shown, coarse.cell), 1)
    image -= unpool(expected, coarse.cell, image.shape) * (shown > 0)
    centre = [(index + 0.5) * coarse.cell - 0.5 for index in (x, y)]
    return _outline(
        image / event.noise.mean(), shown > 0, centre[0], centre[1], reach=2 * coarse.cell
    )


def dominant_glow(event: Event, coarse: Coarse, staying: Fit) -> Glow:
    """The brightest light that stays in place. It may have drawn the ring's fit to itself."""
    curve = staying.curve.repeat(coarse.size)[: len(event.excess)]
    weight = event.valid * (curve / (curve.max() + 1e-30))[:, None, None]
    shown = np.sum(weight**2, axis=0)
    image = np.sum(weight * event.excess, axis=0) / np.maximum(shown, 1)
    cell = np.unravel_index(staying.brightness.argmax(), staying.brightness.shape)
    x, y = ((int(index) + 0.5) * coarse.cell - 0.5 for index in cell)
    live = np.asarray(event.valid.any(axis=0))
    return _outline(image / event.noise.mean(), live, x, y, 2 * coarse.cell)


def _foreign(coarse: Coarse, ring: Fit) -> Bool[np.ndarray, "cell_x cell_y"]:
    """Where the unexplained light is too strong or too late to be the elve's own.

    The fit is rough, and it leaves out the ground's reflection, which shows as a spot where the
    direct light has its null. Both come with the ring, and are weak beside its brightest light.
    """
    cubes = (coarse.excess, ring.model, coarse.variance)
    light, model, variance = (pool(cube, 1, 1) for cube in cubes)
    passing = model > 0.2 * model.max(axis=0)

    def outlasts(microseconds: float) -> np.ndarray:
        away = ~sum_in_time(passing, round(microseconds / coarse.bin_length), 2)
        surplus = ((light - 1.5 * model) * away).sum(axis=0)
        return surplus > 5 * np.sqrt((variance * away).sum(axis=0))

    own = model.sum(axis=0)
    brightest, left = maximum_filter(own, 2 * _REACH + 1), light.sum(axis=0) - own
    strong = left > np.where(own > 0.6 * brightest, 0.1, 0.25) * brightest
    return outlasts(_LATEST_ECHO) | (strong & (outlasts(10) | (left > 0.7 * own)))


def _stands_out(
    level: Float[np.ndarray, "span x y"], at: tuple[np.ndarray, ...]
) -> Bool[np.ndarray, " spot"]:
    """Whether each spot outshines its surroundings, in every direction in which they are known."""
    own = level[at]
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
