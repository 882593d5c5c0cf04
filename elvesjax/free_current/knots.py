"""The source power as a sum of short bumps, one at each knot, and its prior."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from elvesjax.inference.passage import PerPixel, passage_slopes, smear, stacked_light
from elvesjax.recording.event import Event

Powers = Float[np.ndarray, "... knot"]  # the energy in each bump
Square = Float[np.ndarray, "knot knot"]

_REACH = 600.0  # µs on either side of the ring in which pulses are sought
_SIGNIFICANT = 4.0  # σ of the stacked light
_MARGIN = 25.0  # µs beyond the significant light
_FINEST, _COARSEST = 2.5, 5.0  # µs between knots, unless they would be too many
_MOST_KNOTS = 128
_FLOOR = 0.03  # of the envelope, where no light was seen
_LENGTHS = (8.0, 20.0, 50.0, 125.0)  # µs over which the waveform may be correlated


class Knots(NamedTuple):
    """Knot n lies `numbers[n]` steps after t0. A step is `stride` frames."""

    numbers: Int[np.ndarray, " knot"]
    stride: int
    step: float  # µs
    envelope: Powers  # the light as it was seen, which is the power blurred

    @property
    def times(self) -> Float[np.ndarray, " knot"]:
        return self.numbers * self.step


def place_knots(event: Event, passage: PerPixel, lit: PerPixel, psf: float) -> Knots:
    """Knots across all the light that travels with a ring, as dense as the blur lets matter."""
    length = event.camera.frame_length
    reach = math.ceil(_REACH / length)
    lags = np.arange(-reach, reach + 1)
    light, weight = stacked_light(event, passage, lit, length, reach)
    seen = lags == 0
    for width in (5.0 / length, 15.0 / length):
        total, size = (gaussian_filter1d(each, width) for each in (light, weight))
        seen |= total > _SIGNIFICANT * np.sqrt(size / (2 * np.sqrt(np.pi) * width)) + 1e-30
    curve = gaussian_filter1d(light, 4 / length) / (
        gaussian_filter1d(weight, 4 / length) + 0.02 * weight.max()
    )
    seen &= (curve > 0.004 * curve.max()) | (lags == 0)
    first, last = lags[seen][0] * length - _MARGIN, lags[seen][-1] * length + _MARGIN

    slopes = passage_slopes(passage, event.camera)
    sharpest = np.quantile(slopes, 0.1, weights=lit, method="inverted_cdf")
    wanted = np.clip(smear(sharpest, event.camera, psf) / 1.2, _FINEST, _COARSEST)
    stride = max(round(wanted / length), math.ceil((last - first) / _MOST_KNOTS / length))
    step = stride * length
    numbers = np.arange(math.floor(first / step), math.ceil(last / step) + 1)
    # The geometry is still rough, so each pulse is given room to move.
    widened = gaussian_filter1d(maximum_filter1d(curve, 2 * round(6 / length) + 1), 4 / length)
    envelope = np.interp(numbers * stride, lags, np.maximum(widened / widened.max(), 0))
    return Knots(numbers, stride, step, envelope + _FLOOR)


def smooth_root(knots: Knots, sizes: Powers, length: float) -> Square:
    """The Cholesky factor of a process that is continuous, but rough enough for a hard edge."""
    correlation = np.exp(-np.abs(knots.times - knots.times[:, None]) / length)
    return sizes[:, None] * np.linalg.cholesky(correlation)


def likeliest_penalty(knots: Knots, gram: Square, match: Powers, least: float) -> Square:
    """The prior that best predicts the data, as the matrix that whitens a waveform.

    The log likelihood of powers w is match·w − w·gram·w / 2. Their size is taken as at `least`
    so many envelopes.
    """
    envelope = knots.envelope
    size = max(match @ envelope / (envelope @ gram @ envelope + 1e-30), least, 1e-6)
    amplitudes = size * np.geomspace(0.3, 10, 16)[:, None]
    candidates = []
    for length in _LENGTHS:
        root = smooth_root(knots, envelope, length)
        values, vectors = np.linalg.eigh(root.T @ gram @ root)
        spreads = 1 + amplitudes**2 * np.maximum(values, 0)
        pulls = amplitudes * (match @ root @ vectors)
        evidence = np.sum(pulls**2 / spreads - np.log(spreads), axis=1)
        candidates.append((evidence.max(), amplitudes[evidence.argmax()] * root))
    return np.linalg.inv(max(candidates, key=lambda each: each[0])[1])
