"""The strongest pulse of light in each pixel: when it peaks, how wide it is and how strong."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d

from elvesjax.instrument.coupling import droop_rate, undrooped
from elvesjax.instrument.readout import AcCoupled
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import bin_frames, pool
from elvesjax.recording.trigger import cell_size

THRESHOLD = 4.5  # σ; noise passes it in about one pixel of a thousand

_BIN = 2.5  # µs
_WIDTHS = 3.0 * 1.7 ** np.arange(6)  # σ of the pulses that are sought, in µs
_SURROUND = 3.0  # widths, over which the level around a pulse is taken

Cube = Float[np.ndarray, "frame x y"]


class PixelPulses(NamedTuple):
    """One entry for each cell of `cell` × `cell` pixels whose pulse passes `THRESHOLD`."""

    x: Int[np.ndarray, " pulse"]  # the cell's indices
    y: Int[np.ndarray, " pulse"]
    time: Float[np.ndarray, " pulse"]  # of the peak, in µs from the start of the first frame
    width: Float[np.ndarray, " pulse"]  # σ in µs
    significance: Float[np.ndarray, " pulse"]
    cell: int

    def only(self, chosen: np.ndarray) -> "PixelPulses":
        """The pulses that a mask or indices choose."""
        return PixelPulses._make([*(each[chosen] for each in self[:-1]), self.cell])


def light_without_droop(event: Event) -> Cube:
    """The event's excess, with the droop of an AC-coupled read-out undone."""
    if not isinstance(event.camera.readout, AcCoupled):
        return event.excess
    return (undrooped(event.excess, droop_rate(event.camera)) * event.valid).astype(np.float32)


def pixel_pulses(event: Event) -> PixelPulses:
    """Filter each light curve with Gaussians of several widths, less the level around them.

    Seen at a slant, a pixel covers a long stretch of the layer, and so its pulse may be ten times
    as wide as another's. No shared waveform is assumed.
    """
    size, cell = max(1, round(_BIN / event.camera.frame_length)), cell_size(event)
    step = size * event.camera.frame_length
    frames = bin_frames(event.valid, size)
    count = pool(frames, cell)
    light = pool(bin_frames(light_without_droop(event), size), cell) / np.maximum(count, 1)
    shot = event.variance_per_signal * np.maximum(uniform_filter1d(light, 5, axis=0), 0)
    variance = pool(frames * event.quiet_variance, cell) / np.maximum(count, 1) + shot
    weight = count / (event.correlation_time * variance + 1e-30)
    if event.camera.site is not None:  # the air scatters the lightning's light into every pixel
        light -= np.ma.median(np.ma.masked_array(light, count == 0), (1, 2), keepdims=True).data
    light, weight = (each.reshape(len(count), -1) for each in (light, weight))
    scores = np.stack([_filtered(light, weight, width / step) for width in _WIDTHS])

    pixels = np.flatnonzero(scores.max(axis=(0, 1)) > THRESHOLD)
    best = scores.reshape(-1, scores.shape[-1])[:, pixels].argmax(axis=0)
    scale, peak = np.unravel_index(best, scores.shape[:2])
    before, top, after = (
        scores[scale, np.clip(peak + lag, 0, len(light) - 1), pixels] for lag in (-1, 0, 1)
    )
    shift = (before - after) / (2 * (before - 2 * top + after) - 1e-9)
    x, y = np.unravel_index(pixels, count.shape[1:])
    pulses = PixelPulses(x, y, (peak + 0.5 + shift) * step, _WIDTHS[scale], top.astype(float), cell)
    # A pulse that the window or a gap cuts short would seem early or late.
    seen, reach = np.pad(weight > 0, [(1, 1), (0, 0)]), np.ceil(1.5 * pulses.width / step)
    ends = np.clip(peak + 1 + np.outer([-1, 1], reach), 0, len(seen) - 1).astype(int)
    return pulses.only(seen[ends, pixels].all(axis=0))


def _filtered(
    light: Float[np.ndarray, "bin pixel"], weight: Float[np.ndarray, "bin pixel"], width: float
) -> Float[np.ndarray, "bin pixel"]:
    """The significance of a pulse at each bin, by a template that a steady light cannot excite."""
    lags = np.subtract.outer(*2 * [np.arange(len(light), dtype=np.float32)]) / np.float32(width)
    # Far out a Gaussian is denormal in float32, which makes the products slow.
    pulse, surround = (np.exp(-0.5 * x**2) * (abs(x) < 4) for x in (lags, lags / _SURROUND))
    share = pulse @ weight / (surround @ weight + 1e-30)
    match = pulse @ (weight * light) - share * (surround @ (weight * light))
    own = pulse**2 @ weight
    variance = own - 2 * share * ((pulse * surround) @ weight) + share**2 * (surround**2 @ weight)
    return match / np.sqrt(np.maximum(variance, 0.05 * own) + 1e-30)
