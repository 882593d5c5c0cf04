"""Each pixel's light curve, shifted by the ring finder's delay onto one grid of lags."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from elvesjax.detection.ring import Ring
from elvesjax.instrument.camera import Camera, pixels_on_layer
from elvesjax.model.model import Model
from elvesjax.model.pools import PerPixel
from elvesjax.parts.discrepancy import crossing_times
from elvesjax.physics.geometry import LIGHT_SPEED, z_at_altitude
from elvesjax.recording.event import Event
from elvesjax.utils.compiling import in_float32, lean_jit, on_host

Bins = Float[np.ndarray, "pixel frame"]
Aligned = Float[np.ndarray, "pixel lag"]

LAGS = 64
KERNEL = 0.7  # σ of the Gaussian that sums the frames around a lag, in steps of lag
_SHORTEST_STEP = 2.0  # µs
_EXPOSED = 0.985  # of that kernel, which must fall on valid frames for a pixel to count at a lag
_SEARCHED = np.arange(-400.0, 800.0, 4.0)  # µs after the ring, in which its light is sought
_FAINTEST, _SIGNIFICANT = 0.02, 5.0  # of the stacked light: share of its peak, and σ
_MARGIN, _MARGIN_SHARE = 35.0, 0.15  # µs, and share of the lit span, on either side of it
# µs. Near the horizon, a pixel that the ring takes longer to cross shows no pulse, and is left out.
_LONGEST_CROSSING = 95.0

_on_layer = lean_jit(pixels_on_layer, seldom=True)


class Geometry(NamedTuple):
    """The ring finder's, at some pixels."""

    passage: PerPixel  # µs from the first frame
    place: Float[np.ndarray, "pixel 2"]  # km on the layer, from the source
    echo_gap: PerPixel  # µs for each km of the source's height


def ring_geometry(ring: Ring, camera: Camera, centres: Float[np.ndarray, "pixel 2"]) -> Geometry:
    point = on_host(_on_layer(in_float32(replace(camera, centres=centres)), np.float32(ring.he)))
    source = np.array([ring.x0, ring.y0, z_at_altitude(ring.x0, ring.y0, ring.h0)])
    offsets = np.transpose(point.position).astype(float) - source
    distance = np.linalg.norm(offsets, axis=1)
    passage = ring.t0 + (distance + point.distance) / LIGHT_SPEED
    return Geometry(passage, offsets[:, :2], 2 * ring.he / distance / LIGHT_SPEED)


class Alignment(NamedTuple):
    """The sums over t."""

    frames: Int[np.ndarray, "pixel lag tap"]  # flat indices into [pixel, frame]
    kernel: Float[np.ndarray, "pixel lag tap"]  # 0 where the pixel does not count

    @classmethod
    def of(cls, times: Aligned, sigma: float, valid: Bins) -> "Alignment":
        """`times` and `sigma` are in frames."""
        reach, frames = int(np.ceil(3.3 * sigma)), valid.shape[1]
        nearest, taps = np.floor(times), np.arange(-reach, reach + 1, dtype=np.int32)
        offsets = (nearest + 0.5 - times).astype(np.float32)[..., None] + taps.astype(np.float32)
        kernel = np.exp(offsets**2 * np.float32(-0.5 / sigma**2))
        whole, ones = kernel.sum(axis=-1), np.ones(len(taps), np.float32)
        index = nearest.astype(np.int32)[..., None] + taps
        kernel *= (index >= 0) & (index < frames)
        index = (
            index.clip(0, frames - 1)
            + (frames * np.arange(len(valid), dtype=np.int32))[:, None, None]
        )
        kernel *= valid.take(index)
        kept = kernel @ ones
        return cls(index, kernel * ((kept > _EXPOSED * whole) / (kept + 1e-9))[..., None])

    def __call__(self, bins: Bins) -> Aligned:
        return np.einsum("plt,plt->pl", bins.take(self.frames), self.kernel)

    def sampled(self, bins: Bins) -> Aligned:
        """For curves that are smooth already."""
        return bins.take(self.frames[..., self.frames.shape[-1] // 2])


def as_curves(cube: np.ndarray) -> Bins:
    """From [frame, x, y] to each pixel's light curve."""
    return np.ascontiguousarray(np.reshape(cube, (len(cube), -1)).T, np.float32)


def _brightness(light: Bins, valid: Bins, model: Model, passage: PerPixel) -> PerPixel:
    """A rough map of the light near the ring, with a peak of 1."""
    lags = (np.arange(light.shape[1]) + 0.5) * model.camera.frame_length - passage[:, None]
    near = valid * ((lags > -40) & (lags < 120))
    shape, sensitivity = model.camera.shape, np.asarray(model.pixels.sensitivity)
    sums = (light * near).sum(axis=1), sensitivity * np.maximum(near.sum(axis=1), 1e-3)
    total, exposure = (gaussian_filter(s.reshape(shape), min(shape) / 40).ravel() for s in sums)
    mean = np.maximum(total / (exposure + 0.1 * np.median(exposure[exposure > 0])), 0)
    return mean / (mean.max() + 1e-30)


def _lags(light: Bins, valid: Bins, model: Model, geometry: Geometry, lit: PerPixel) -> np.ndarray:
    """A grid that holds all the ring's light, and any echo that the prior allows."""
    frame, step = model.camera.frame_length, _SEARCHED[1] - _SEARCHED[0]
    times = (np.arange(light.shape[1]) + 0.5) * frame - geometry.passage[:, None]
    index = np.clip((times - _SEARCHED[0]) / step + 1.5, 0, len(_SEARCHED) + 1).astype(int).ravel()
    expected = (lit * model.pixels.sensitivity)[:, None]
    weight = valid * expected / model.readout.quiet_variance
    total, exposure = (
        gaussian_filter1d(np.bincount(index, each.ravel(), len(_SEARCHED) + 2)[1:-1], 1.0)
        for each in (weight * light, weight * expected)
    )
    covered = exposure > 0.03 * exposure.max()
    stack = (total / (exposure + 1e-30) * covered).astype(np.float32)
    stack -= np.maximum(model.sky.level(stack[None, None], covered[None, None], step)[0, 0], 0)
    peak = np.argmax(stack * np.sqrt(exposure))
    error = np.sqrt(model.readout.correlation_time / 3.5 / (exposure + 1e-30))
    bright = stack > np.maximum(_FAINTEST * stack[peak], _SIGNIFICANT * error)
    first, *_, last = np.sort(_SEARCHED[[peak, peak, *np.flatnonzero(bright)]])
    margin = _MARGIN + _MARGIN_SHARE * min(last - first, 200)
    gap = model.prior["h0"].high * np.average(geometry.echo_gap, weights=lit + 1e-9)
    last = max(last, _SEARCHED[peak] + gap * (model.prior["reflection"].high > 0))
    step = max((last - first + 2 * margin) / LAGS, frame, _SHORTEST_STEP)
    return (first + last) / 2 + step * (np.arange(LAGS) - LAGS / 2 + 0.5)


class AlignedEvent(NamedTuple):
    """An event's light, and how to read it at each lag."""

    light: Bins  # less the background
    diffuse: Bins  # the lower envelope of that, where the sky has other light
    geometry: Geometry
    crossing: PerPixel  # µs that the ring takes from each pixel to the next
    brightness: PerPixel  # a rough map of the ring's light, with a peak of 1
    lags: Float[np.ndarray, " lag"]  # µs after the ring finder's passage
    alignment: Alignment
    exposed: Bool[np.ndarray, "pixel lag"]


def aligned_event(model: Model, event: Event, ring: Ring) -> AlignedEvent:
    camera, frame, cube = model.camera, model.camera.frame_length, (*model.camera.shape, -1)
    valid = as_curves(event.valid) * (np.asarray(model.pixels.sensitivity) > 0)[:, None]
    light, read = (
        model.readout.linear(as_curves(event.excess)).astype("f4"),
        valid.reshape(cube) > 0,
    )
    light = light - model.sky.shared(light.reshape(cube), read)
    diffuse = model.sky.level(light.reshape(cube), read, frame).reshape(light.shape)
    brief = light - np.maximum(diffuse, 0)

    geometry = ring_geometry(ring, camera, model.pixels.centres)
    crossing = crossing_times(geometry.passage.reshape(camera.shape))
    valid *= (crossing < max(_LONGEST_CROSSING, np.quantile(crossing, 0.3)))[:, None]
    brightness = _brightness(brief, valid, model, geometry.passage)
    lags = _lags(brief, valid, model, geometry, brightness)
    times, sigma = geometry.passage[:, None] + lags, KERNEL * (lags[1] - lags[0])
    alignment = Alignment.of(times / frame, sigma / frame, valid)
    exposed = np.asarray(alignment.kernel.any(axis=-1))
    return AlignedEvent(light, diffuse, geometry, crossing, brightness, lags, alignment, exposed)
