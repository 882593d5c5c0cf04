"""When a ring passes each pixel, and the light that travels with it."""

import math

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d, uniform_filter

from elvesjax.instrument.camera import Camera, pixel_delays
from elvesjax.models.pools import PerPixel
from elvesjax.models.scene import Elve, in_float32, pointed
from elvesjax.parameters.elve import Parameters
from elvesjax.recording.event import Event
from elvesjax.utils.compiling import lean_jit

_REACH = 600.0  # µs on either side of the ring in which light is sought
_SIGNIFICANT = 4.0  # σ of the stacked light

_delays = lean_jit(pixel_delays, seldom=True)


def passage_times(elve: Elve, camera: Camera) -> PerPixel:
    """When the current's peak is seen in each pixel."""
    parameters = in_float32(Parameters(**{name: elve[name] for name in ("x0", "y0", "h0", "he")}))
    return (
        elve["t0"]
        + np.asarray(_delays(parameters, in_float32(pointed(camera, elve))), float).ravel()
    )


def echo_gap_per_km(elve: Elve, camera: Camera, lit: PerPixel) -> float:
    """By how many µs the echo follows the ring in the lit pixels, for each km of h0."""
    image, source = (passage_times({**elve, "h0": h0}, camera) for h0 in (-10.0, 10.0))
    return float(lit @ (image - source) / 10)


def passage_slopes(passage: PerPixel, camera: Camera) -> PerPixel:
    """The µs that the ring takes from each pixel to the next."""
    padded = np.pad(passage.reshape(camera.shape), 1, "edge")
    return np.hypot(*np.gradient(padded))[1:-1, 1:-1].ravel()


def pixel_angle(camera: Camera) -> float:
    return float(np.rad2deg(np.mean(camera.widths) / camera.focal_length))


def smear(slope: float, camera: Camera, psf: float) -> float:
    """The σ, in µs, by which the optics and a pixel's size blur a light curve at this slope."""
    return float(slope * np.sqrt((psf / pixel_angle(camera)) ** 2 + 1 / 12))


def stacked_light(
    event: Event, passage: PerPixel, lit: PerPixel, step: float, reach: int
) -> tuple[Float[np.ndarray, " lag"], Float[np.ndarray, " lag"]]:
    """The light curve that the pixels share, times its weight; and that weight.

    The lags run from −`reach` to `reach` steps of `step` µs after the ring's passage.
    """
    times = (np.arange(len(event.values)) + 0.5) * event.camera.frame_length
    lags = np.subtract.outer(times / step + reach + 1.5, passage / step, dtype=np.float32)
    bins = np.clip(lags, 0, 2 * reach + 2).astype(int).ravel()
    trust = lit / event.quiet_variance.ravel()
    parts = trust * event.excess.reshape(lags.shape), trust * lit * event.valid.reshape(lags.shape)
    light, weight = (np.bincount(bins, each.ravel(), 2 * reach + 3)[1:-1] for each in parts)
    return light, weight


def pixel_brightness(event: Event) -> PerPixel:
    """Each pixel's share of the elve's light, roughly: its brightest moment, above the noise."""
    frames = max(1, round(20 / event.camera.frame_length))
    highest = uniform_filter(event.excess, (frames, 3, 3), mode="constant").max(axis=0)
    above = np.maximum(highest - 2 * event.noise / np.sqrt(9 * frames), 0) + 1e-6
    above = (above * event.valid.any(axis=0)).ravel().astype(float)
    return above / above.sum()


def ring_light(
    event: Event, passage: PerPixel, lit: PerPixel
) -> tuple[Float[np.ndarray, " lag"], Float[np.ndarray, " lag"]]:
    """The µs after the ring's passage over which there is significant light, and that light."""
    length = event.camera.frame_length
    reach = math.ceil(_REACH / length)
    lags = np.arange(-reach, reach + 1)
    light, weight = stacked_light(event, passage, lit, length, reach)
    seen = lags == 0
    for width in (5.0 / length, 15.0 / length):
        # A mirror at the ends would count their noise twice.
        total, size = (gaussian_filter1d(each, width, mode="constant") for each in (light, weight))
        noise = np.sqrt(event.correlation_time * size / (2 * np.sqrt(np.pi) * width))
        seen |= total > _SIGNIFICANT * noise + 1e-30
    light, weight = (gaussian_filter1d(each, 3 / length) for each in (light, weight))
    curve = light / (weight + 0.02 * weight.max() + 1e-30)
    first, *_, last = np.tile(
        np.flatnonzero((seen & (curve > 0.008 * curve.max())) | (lags == 0)), 2
    )
    span = slice(max(first - 1, 0), last + 2)
    return lags[span] * length, curve[span]
