"""The values that one elve lights, so that another can be sought and fitted without them."""

import numpy as np
from jaxtyping import Bool
from scipy.ndimage import maximum_filter, maximum_filter1d

from elvesjax.detection.curves import LAGS, align, binned_curves
from elvesjax.detection.ring import Ring, paths, stack
from elvesjax.recording.event import Event

_NEGLIGIBLE = 0.1  # of the noise of one value
_FAINT_RING = 0.05  # of the brightest pixel; light that no single pixel shows still adds up
_MARGIN = 3  # bins of 5 µs, for the error of the ring's timing


def ring_band(event: Event, ring: Ring, faintest: float) -> Bool[np.ndarray, "frame x y"]:
    """Where a ring's light matters: a brightness map times the waveform that its pixels share.

    Parts of the waveform under `faintest` of its peak are put down to other light.
    """
    curves = binned_curves(event)
    passage = paths(ring, curves).time
    aligned = align(curves, passage)
    # Light at the ring's own phase starts the map, so that another elve does not draw it away.
    near = np.flatnonzero(np.abs(LAGS) <= 2)
    signal, weight = (each[:, near].sum(axis=1) for each in (aligned.signal, aligned.weight))
    amplitude = np.maximum(signal, 0) / (weight + 0.1 * weight.max() + 1e-20)
    for _ in range(2):
        waveform, amplitude, *_ = stack(aligned, amplitude, curves.shape, 1.0)
    information = (amplitude**2 @ aligned.weight)[:-1]
    seen = information > 0.1 * information.max()
    if not seen.any():
        return np.zeros(event.valid.shape, bool)
    waveform = waveform - max(np.quantile(waveform[seen], 0.25), 0)
    own = seen & (waveform > np.maximum(faintest, 3 / np.sqrt(information + 1e-20)))
    envelope = maximum_filter1d(waveform * own, 2 * _MARGIN + 1)

    times = (np.arange(len(event.excess)) + 0.5) * event.camera.frame_length
    lags = np.subtract.outer(times, passage.reshape(curves.shape)) / curves.bin_length
    brightness = maximum_filter(amplitude.reshape(curves.shape), 3) + _FAINT_RING * amplitude.max()
    light = np.interp(lags, LAGS, envelope, left=0, right=0) * brightness
    return light * np.asarray(event.camera.sensitivity) > _NEGLIGIBLE * event.noise
