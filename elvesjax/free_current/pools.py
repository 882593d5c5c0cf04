"""The event summed over small groups of pixels, each shifted by its ring, in units of the noise.

Neighbours that are aligned on the ring see the same light curve, so their sum loses little. It is
some fifty times less data, and has enough counts to be Gaussian.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from elvesjax.free_current.response import Kernel, Responder
from elvesjax.inference.nuisance import as_curves
from elvesjax.instrument.counting import loss_per_photon
from elvesjax.recording.event import Event

Pooled = Float[np.ndarray, "group bin"]
Design = Float[np.ndarray, "group bin knot"]

_HALVINGS, _SMALLEST_GROUP = 6, 4
_NEAR = 50.0  # µs by which a pixel's light may miss the window, and the pixel still count
_QUIET = 150.0  # µs on either side of all light, which hold the backgrounds
_BACKGROUND_SD = 0.25  # of a frame's noise; several pulses may have biased the cleaning's estimate


def _halved(
    places: Int[np.ndarray, "pixel 2"], members: np.ndarray, times: int
) -> list[np.ndarray]:
    if times == 0 or len(members) < 2 * _SMALLEST_GROUP:
        return [members]
    own = places[members]
    longer = np.argmax(np.ptp(own, axis=0))
    halves = np.array_split(members[np.lexsort((own[:, 1 - longer], own[:, longer]))], 2)
    return [group for half in halves for group in _halved(places, half, times - 1)]


def _groups(event: Event, responder: Responder) -> tuple[np.ndarray, np.ndarray]:
    """The pixels [group, member] that the light reaches, and their weights: 0 for the padding."""
    length, times = event.camera.frame_length, responder.knots.times
    starts = responder.first_frames * length
    reached = (starts + times[0] + _NEAR < len(event.values) * length) & (
        starts + times[-1] + responder.lags * length - _NEAR > 0
    )
    live = event.valid.any(axis=0).ravel()
    chosen = np.flatnonzero(reached & live if (reached & live).any() else live)
    groups = _halved(np.argwhere(np.ones(event.camera.shape)), chosen, _HALVINGS)
    size = max(map(len, groups))
    pixels = np.array([np.resize(group, size) for group in groups])
    real = np.arange(size) < np.array([[len(group)] for group in groups])
    noise = np.maximum(event.noise, 0.5 * np.median(event.noise.ravel()[chosen]))
    return pixels, real * np.ravel(event.camera.sensitivity / noise**2)[pixels]


def _variance(event: Event, signal: Float[np.ndarray, "pixel frame"]) -> np.ndarray:
    variance = event.noise.reshape(-1, 1) ** 2 + event.variance_per_signal * signal
    if event.kind != "counts":
        return variance
    # Undoing the pile-up stretches the noise.
    hidden = np.minimum(loss_per_photon(event.camera) * variance, 0.8)
    return variance * np.exp(hidden) / (1 - hidden) ** 2


@dataclass(frozen=True)
class Pools:
    """Each group has a background and a gain of its own, which are integrated out."""

    pixels: Int[np.ndarray, "group member"]
    first_bins: Int[np.ndarray, " group"]  # in steps of the knots, from each pixel's lag 0
    stride: int
    weights: Float[np.ndarray, "group bin member"]
    open_: Float[np.ndarray, "group bin 2"]  # what the backgrounds and gains could take away
    first_frames: Int[np.ndarray, " pixel"]
    picks: Int[np.ndarray, "group bin knot"]

    def _whitened(self, sums: Float[np.ndarray, "group bin n"]) -> Float[np.ndarray, "group bin n"]:
        sums -= self.open_ @ (self.open_.mT @ sums)
        return sums

    def of(self, curves: Float[np.ndarray, "pixel frame"]) -> Pooled:
        layout = self.pixels, self.first_bins, self.weights.shape[1], self.stride
        sums = np.vecdot(self.weights, _binned(curves, self.first_frames, *layout))
        return self._whitened(sums[..., None])[..., 0].astype(float)

    def design(self, kernel: Kernel) -> Design:
        """What each knot adds to each pool at unit power."""
        bins = _bin_count(kernel.shape[1], self.stride)
        joining = np.arange(kernel.shape[1])[:, None] // self.stride == np.arange(bins)
        by_lag = self.weights @ (kernel @ joining.astype(np.float32))[self.pixels]
        return self._whitened(by_lag.take(self.picks, mode="clip"))


def _bin_count(lags: int, stride: int) -> int:
    """The bins of a kernel, and one more that stays empty."""
    return -(-lags // stride) + 1


def _binned(
    curves: Float[np.ndarray, "pixel frame"],
    first_frames: np.ndarray,
    pixels: np.ndarray,
    first_bins: np.ndarray,
    bins: int,
    stride: int,
) -> Float[np.ndarray, "group bin member"]:
    lags = (first_bins[:, None] + np.arange(bins))[..., None] * stride
    frames, padded = first_frames[pixels][:, None] + lags, np.pad(curves, ((0, 0), (1, 1)))
    last, rows = padded.shape[1] - 1, pixels[:, None]
    return sum(padded[rows, np.clip(frames + n + 1, 0, last)] for n in range(stride))  # type: ignore[return-value]


def make_pools(
    event: Event,
    responder: Responder,
    signal: Float[np.ndarray, "pixel frame"],
    gain_sd: float,
    temperature: float,
) -> Pools:
    """The pools, with the noise that a rough `signal` would have, times `temperature`."""
    knots, first_frames = responder.knots, responder.first_frames
    pixels, trust = _groups(event, responder)
    kernel_bins, quiet = _bin_count(responder.lags, knots.stride), round(_QUIET / knots.step)
    starts = first_frames[pixels]
    first_bins = np.maximum(-starts.max(axis=1) // knots.stride, knots.numbers[0] - quiet)
    last_bins = np.minimum(
        (len(event.values) - starts.min(axis=1)) // knots.stride,
        knots.numbers[-1] + kernel_bins + quiet,
    )
    bins = max(int(np.max(last_bins - first_bins)), 1)
    layout = first_frames, pixels, first_bins, bins, knots.stride

    weights = trust[:, None] * (_binned(as_curves(event.valid), *layout) == knots.stride)
    variance = np.vecdot(weights**2, _binned(_variance(event, signal), *layout))
    weights /= np.sqrt(temperature * variance + 1e-30)[..., None]

    level = knots.stride * _BACKGROUND_SD * (weights @ event.noise.ravel()[pixels][..., None])
    gain = gain_sd / np.sqrt(pixels.shape[1]) * np.vecdot(weights, _binned(signal, *layout))
    directions, sizes, _ = np.linalg.svd(np.dstack([level, gain]), full_matrices=False)
    open_ = directions * np.sqrt(1 - (1 + sizes**2) ** -0.5)[:, None]

    lag = (first_bins[:, None] + np.arange(bins))[..., None] - knots.numbers
    lag = np.where((lag >= 0) & (lag < kernel_bins), lag, kernel_bins - 1)
    picks = kernel_bins * np.arange(len(pixels) * bins).reshape(-1, bins, 1) + lag
    weights, open_ = weights.astype(np.float32), open_.astype(np.float32)
    return Pools(pixels, first_bins, knots.stride, weights, open_, first_frames, picks)
