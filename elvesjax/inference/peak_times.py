"""When each pixel is brightest: the data of the kinematic model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d

from elvesjax.errors import ElvesError
from elvesjax.model.alignment import as_curves
from elvesjax.recording.event import Event

_SMOOTHING = 7.5  # µs
_CLEAR = 5.0  # σ
_FEWEST, _MOST = 20, 640


class PeakTimes(NamedTuple):
    """The clearest pixels, filled up to a fixed number with pixels that are not `used`."""

    pixels: Int[np.ndarray, " peak"]
    times: Float[np.ndarray, " peak"]  # µs from the first frame
    used: Float[np.ndarray, " peak"]  # 1 or 0


def peak_times(event: Event) -> PeakTimes:
    """Leave out pixels whose peak is faint, or lies beside a gap or an end of the window."""
    width = max(_SMOOTHING / event.camera.frame_length, 0.7)
    curves, exposure = (
        gaussian_filter1d(as_curves(each), width, axis=1, mode="constant")
        for each in (event.excess, event.valid)
    )
    rows, top = np.arange(len(curves)), np.argmax(curves[:, 1:-1], axis=1) + 1
    before, at, after = (curves[rows, top + step] for step in (-1, 0, 1))
    shift = (after - before) / (2 * np.maximum(2 * at - before - after, 1e-9))
    clarity = at * np.sqrt(2 * np.sqrt(np.pi) * width) / np.maximum(event.noise.ravel(), 1e-9)
    clarity[exposure[rows, top] < 0.99] = 0
    pixels = np.argsort(-clarity, kind="stable")[:_MOST]
    used = clarity[pixels] > _CLEAR
    if used.sum() < _FEWEST:
        raise ElvesError(
            f"only {used.sum()} pixels have a clear peak, and the kinematic model needs {_FEWEST}. "
            "Use --method auto."
        )
    times = (top + 0.5 + np.clip(shift, -1, 1))[pixels] * event.camera.frame_length
    return PeakTimes(pixels, times.astype(np.float32), used.astype(np.float32))
