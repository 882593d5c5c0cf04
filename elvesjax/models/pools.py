"""Sum neighbouring pixels, each shifted by its own delay, onto one grid of lags.

Neighbours see the same light curve, so the sum loses little of what the data say. Like relative
binning (Zackay, Dai and Venumadhav 2018), it is used only for the difference from a reference.
"""

import heapq
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from elvesjax.forward.spectral import Window
from elvesjax.models.scene import Pixels

PerPixel = Float[np.ndarray, " pixel"]
Pooled = Float[np.ndarray, "pool lag"]
Bins = Float[np.ndarray, "pixel frame"]

_FINE, _LOBES = 12, 4  # places in each step, and steps that Lanczos's kernel reaches


def group_pixels(
    centres: Float[np.ndarray, "pixel 2"], weights: PerPixel, count: int
) -> Int[np.ndarray, " pixel"]:
    """Each pixel's group. The group with the largest weighted spread is halved, again and again."""

    def entry(members: np.ndarray) -> tuple[float, int, np.ndarray, np.ndarray]:
        own = weights[members]
        offsets = centres[members] - own @ centres[members] / own.sum()
        spread = own @ offsets**2
        return -spread.sum(), members[0], members, offsets[:, spread.argmax()] > 0

    heap = [entry(np.arange(len(weights)))]
    while len(heap) < count and 0 < heap[0][3].sum() < len(heap[0][3]):
        *_, members, side = heapq.heappop(heap)
        for half in (members[side], members[~side]):
            heapq.heappush(heap, entry(half))
    groups = np.empty(len(weights), int)
    for index, (*_, members, _) in enumerate(heap):
        groups[members] = index
    return groups


def group_means(
    values: Float[np.ndarray, "pixel n"], groups: np.ndarray, weights: PerPixel, count: int
) -> Float[np.ndarray, "group n"]:
    """An empty group gets the mean of all pixels."""
    sums = np.transpose([np.bincount(groups, weights * each, count) for each in values.T])
    sizes = np.bincount(groups, weights, count)[:, None]
    return np.where(sizes > 0, sums / np.maximum(sizes, 1e-300), values.mean(axis=0))


def group_centres(pixels: Pixels, groups: np.ndarray, weights: PerPixel, count: int) -> Pixels:
    """A pixel of unit sensitivity in the middle of each group."""
    means = (group_means(each, groups, weights, count) for each in pixels[:3])
    return Pixels(*means, np.ones(count))  # type: ignore[call-arg]


@cache
def _lanczos(lags: int) -> Float[np.ndarray, "place lag"]:
    """From lags to the finer places. The first and last places lie outside, and get nothing."""
    offsets = (np.arange(lags * _FINE + 2)[:, None] - 0.5) / _FINE - 0.5 - np.arange(lags)
    kernel = np.sinc(offsets) * np.sinc(offsets / _LOBES) * (np.abs(offsets) < _LOBES)
    kernel[[0, -1]] = 0
    return kernel


class Pooling(NamedTuple):
    """A pool's curve appears in each of its pixels, delayed and times `amplitudes`."""

    places: Int[np.ndarray, "pixel frame"]
    amplitudes: PerPixel
    pools: int
    lags: int

    @classmethod
    def along(
        cls,
        times: Bins,
        groups: np.ndarray,
        amplitudes: PerPixel,
        window: Window,
        shape: tuple[int, int],
    ) -> "Pooling":
        """`times` are those of each bin's middle, in µs after its pixel's lag 0."""
        size = shape[1] * _FINE + 2
        places = (times - (window.start - window.step / 2)) * (_FINE / window.step) + 1
        return cls(
            np.clip(places, 0, size - 1).astype(int) + size * groups[:, None], amplitudes, *shape
        )

    @property
    def inside(self) -> Bins:
        """Whether each bin lies within the window."""
        place = self.places % (self.lags * _FINE + 2)
        return (place > 0) & (place <= self.lags * _FINE)

    def _sums(self, bins: Bins) -> Float[np.ndarray, "pool place"]:
        size = self.pools * (self.lags * _FINE + 2)
        return np.bincount(self.places.ravel(), bins.ravel(), size).reshape(self.pools, -1)

    def spread(self, curves: Pooled) -> Bins:
        return self.amplitudes[:, None] * (curves @ _lanczos(self.lags).T).take(self.places)

    def scores(self, score: Bins) -> Pooled:
        """The transpose of `spread`: the slope of the log likelihood along each pooled value."""
        return self._sums(self.amplitudes[:, None] * score) @ _lanczos(self.lags)

    def weights(self, weight: Bins) -> Pooled:
        """Its curvature, taken as diagonal. Beside a gap, that must not fall below the noise."""
        sums, kernel = self._sums(self.amplitudes[:, None] ** 2 * weight), _lanczos(self.lags)
        return np.maximum(sums @ kernel, 0.5 * sums @ kernel**2)
