"""The data that the likelihood sees: pixels' light curves, shifted by their delays and summed.

    y[k, l] = Σ_p w_p Σ_t g(t − d_p − lag_l)·light[p, t], over the pixels p of pool k,

with g a narrow Gaussian. The ring finder fixes the delays d, and the recording itself fixes the
pools, the weights w and the lags. No fit enters. The sums hold hundreds of photons, so they are
Gaussian, and their mean under any model is the same sum of its light.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from elvesjax.detection.ring import Ring
from elvesjax.errors import NoElveError
from elvesjax.instrument.camera import Camera, pixels_on_layer
from elvesjax.model.model import Model
from elvesjax.model.pools import PerPixel, group_pixels, pool_nodes
from elvesjax.parts.discrepancy import crossing_times
from elvesjax.parts.optics import Pixels
from elvesjax.physics.geometry import LIGHT_SPEED, z_at_altitude
from elvesjax.recording.event import Event
from elvesjax.utils.compiling import in_float32, lean_jit, on_host

Bins = Float[np.ndarray, "pixel frame"]
Aligned = Float[np.ndarray, "pixel lag"]
Pooled = Float[np.ndarray, "pool lag"]

LAGS = 64
KERNEL = 0.7  # σ of g, in steps of lag
_SHORTEST_STEP = 2.0  # µs
_EXPOSED = 0.985  # of g, that must fall on valid frames for a pixel to count at a lag
_SEARCHED = np.arange(-400.0, 800.0, 4.0)  # µs after the ring, in which its light is sought
_FAINTEST, _SIGNIFICANT = 0.02, 5.0  # of the stacked light: share of its peak, and σ
_MARGIN, _MARGIN_SHARE = 35.0, 0.15  # µs, and share of the lit span, on either side of it
# µs. Near the horizon, a pixel that the ring takes longer to cross shows no pulse, and is left out.
_LONGEST_CROSSING = 95.0
_BRIGHT = 20.0  # σ; brighter pools than this count alike in the template of a neighbour
_SEEN = 24  # places over which the glow's height is averaged
_DIFFUSE_SD = 1.5  # of the diffuse light, over its lower envelope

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


class Summaries(NamedTuple):
    """The pooled light curves, with all that the likelihood needs to know of them."""

    curves: Pooled
    lags: Float[np.ndarray, " lag"]  # µs after the ring finder's passage
    noise: Float[np.ndarray, "pool lag lag"]  # covariance from photons and electronics
    other_light: Float[np.ndarray, "pool lag lag"]  # and from backgrounds and diffuse light
    template: Pooled  # the elve's own light, smoothed: it sets the size of the discrepancy
    stack: Float[np.ndarray, "2 lag"]  # the light curve of the whole ring, and its weight
    nodes: Pixels  # those of `pools.Nodes`, and then the first pixel to be lit
    origins: Float[np.ndarray, " node"]  # the ring finder's passage at the nodes
    exposure: Float[np.ndarray, "3 pool lag"]  # the weight of each node's curve in `curves`
    seen: Pixels
    geometry: Geometry
    shares: Float[np.ndarray, "pool pixel"]  # of each pool's light
    weights: Float[np.ndarray, "pool pixel"]  # w
    alignment: Alignment
    light: Bins  # in every pixel, less its background
    diffuse: Bins  # the lower envelope of that, where the sky has other light

    @property
    def step(self) -> float:
        return float(self.lags[1] - self.lags[0])

    def pooled(self, light: Bins) -> Pooled:
        """The same sums, of any light curves."""
        return self.weights @ self.alignment(light)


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
    first, last = _SEARCHED[np.append(np.flatnonzero(bright), peak)[:, None] * [1, 1]].T
    first, last = first.min(), last.max()
    margin = _MARGIN + _MARGIN_SHARE * min(last - first, 200)
    gap = model.prior["h0"].high * np.average(geometry.echo_gap, weights=lit + 1e-9)
    last = max(last, _SEARCHED[peak] + gap * (model.prior["reflection"].high > 0))
    step = max((last - first + 2 * margin) / LAGS, frame, _SHORTEST_STEP)
    return (first + last) / 2 + step * (np.arange(LAGS) - LAGS / 2 + 0.5)


def _gram(values: Aligned, groups: np.ndarray, count: int) -> Float[np.ndarray, "pool lag lag"]:
    return np.array([(own := values[groups == pool]).T @ own for pool in range(count)], float)


def _template(
    light: Pooled, coverage: Pooled, variance: Pooled, features: np.ndarray
) -> tuple[Pooled, np.ndarray]:
    """Each pool's curve as the pools with similar `features` predict it; and the curve of all.

    A pool gives its own template only its size. With its shape, the patterns of the discrepancy
    would hold its noise, and could fit that away.
    """
    weight = (coverage > 0) / (variance + 1e-30)
    distances = np.sum((features - features[:, None]) ** 2, axis=-1) + 1e9 * np.eye(len(light))
    distances += 1e9 * ~coverage.any(axis=1)
    near = np.exp((distances.min(axis=1, keepdims=True) - distances) / 2) + 1e-4 * (distances < 1e9)

    def sizes_of(shapes: np.ndarray) -> np.ndarray:
        basis = coverage * shapes
        match, norm = (np.sum(weight * basis * each, axis=1) for each in (light, basis))
        return np.maximum(match, 0.5 * np.sqrt(norm))[:, None] / (norm[:, None] + 1e-30)

    def shapes_of(sizes: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = coverage * sizes
        match, norm = (kernel @ (weight * basis * each) for each in (light, basis))
        return np.maximum(match, 0) / (norm + 1e-3 * norm.max(axis=-1, keepdims=True) + 1e-30), norm

    sizes = np.ones((len(light), 1))
    for _ in range(3):
        shape, precision = shapes_of(sizes, np.ones(len(light)))
        sizes = sizes_of(shape + 1e-6 * shape.max())
    strengths = np.sum(weight * (coverage * sizes * shape) ** 2, axis=1)
    shapes = shapes_of(sizes, near / (strengths + _BRIGHT**2))[0] + 0.01 * shape
    return sizes_of(shapes) * shapes, np.stack([shape, precision])


def summarise(model: Model, event: Event, ring: Ring) -> Summaries:
    """Pool an event's pixels along the ring that was found in it."""
    camera, readout, pixels, count = (
        model.camera,
        model.readout,
        model.pixels,
        model.quadrature.pools,
    )
    frame, sensitivity = camera.frame_length, np.asarray(pixels.sensitivity, float)
    valid = as_curves(event.valid) * (sensitivity > 0)[:, None]
    light, cube = readout.linear(as_curves(event.excess)).astype(np.float32), (*camera.shape, -1)
    light = light - model.sky.shared(light.reshape(cube), valid.reshape(cube) > 0)
    diffuse = model.sky.level(light.reshape(cube), valid.reshape(cube) > 0, frame).reshape(
        light.shape
    )
    brief = light - np.maximum(diffuse, 0)

    geometry = ring_geometry(ring, camera, pixels.centres)
    slopes = crossing_times(geometry.passage.reshape(camera.shape))
    valid *= (slopes < max(_LONGEST_CROSSING, np.quantile(slopes, 0.3)))[:, None]
    lit = _brightness(brief, valid, model, geometry.passage)
    lags = _lags(brief, valid, model, geometry, lit)
    sigma = KERNEL * (lags[1] - lags[0])
    alignment = Alignment.of((geometry.passage[:, None] + lags) / frame, sigma / frame, valid)
    exposed = alignment.kernel.any(axis=-1)
    aligned, envelope, diffuse = alignment(light), diffuse, alignment.sampled(diffuse) * exposed

    # Pixels count by their signal over their noise, which a bright diffuse light raises.
    typical = (
        np.sum(lit[:, None] * alignment.sampled(brief) * exposed, axis=0).max()
        / (lit @ sensitivity + 1e-30)
        / 3
    )
    glare = np.maximum(diffuse, 0).max(axis=1, keepdims=True)
    own = readout.variance(typical * sensitivity[:, None] + glare) + (0.1 * glare) ** 2
    weights = (
        exposed[:, lags > -20].any(axis=1)
        * sensitivity
        / (own + (typical * sensitivity[:, None] * readout.gain_sd) ** 2)[:, 0]
    )
    if not weights.any():
        raise NoElveError("the ring lies outside the frames that are valid.")
    features = np.column_stack([geometry.place, 0.7 * LIGHT_SPEED * geometry.passage])
    groups = group_pixels(features, (weights > 0) * (np.sqrt(lit) + 0.005), count)
    member = groups == np.arange(count)[:, None]
    weights /= np.maximum(member @ (weights * sensitivity), 1e-30)[groups]
    summing = member * weights
    nodes = pool_nodes(pixels, summing * sensitivity)
    exposure = summing @ (nodes.interpolation[..., None] * sensitivity[:, None] * exposed)
    coverage, curves = exposure.sum(axis=0), summing @ aligned

    per_lag = readout.correlation_time * frame / (2 * np.sqrt(np.pi) * sigma)
    elve = curves - summing @ np.maximum(diffuse, 0)
    rough = gaussian_filter1d(elve / np.maximum(coverage, 0.2), 1.0, axis=1)
    variance = readout.variance(sensitivity[:, None] * rough[groups] + diffuse)
    likeness = np.column_stack(
        [
            np.linalg.norm(geometry.place, axis=1) / 40,
            geometry.place / 120,
            np.log(slopes**2 + 100) * 2.5,
        ]
    )
    template, stack = _template(
        elve,
        coverage,
        per_lag * summing**2 @ (variance * exposed),
        summing * sensitivity @ likeness,
    )
    variance = readout.variance(sensitivity[:, None] * template[groups] + diffuse)
    apart = lags - lags[:, None]
    noise = _gram(weights[:, None] * exposed * np.sqrt(per_lag * variance), groups, count)
    noise *= np.exp(-((apart / sigma) ** 2) / 4)
    sizes = _DIFFUSE_SD * weights[:, None] * np.abs(diffuse)
    other = _gram(sizes, groups, count) + np.einsum("ka,kb->kab", *[member @ sizes] * 2)
    other *= model.sky.correlation(apart)
    for offset in readout.offsets(light.shape[1]).astype(np.float32):
        shifted = exposed if np.ptp(offset) == 0 else alignment(np.tile(offset, (len(light), 1)))
        other += _gram(weights[:, None] * readout.background_sd * shifted, groups, count)

    first = [np.argmin(geometry.passage)]
    joined = Pixels(
        *(np.concatenate([a, b[first]]) for a, b in zip(nodes.pixels, pixels, strict=True))
    )
    shares = summing * sensitivity * (lit + 0.02)
    light_seen = lit * sensitivity * (weights > 0) + 1e-9
    regions = (group_pixels(features, light_seen, _SEEN) == np.arange(_SEEN)[:, None]) * light_seen
    totals = regions.sum(axis=1)
    means = (regions + 1e-20) / (regions + 1e-20).sum(axis=1, keepdims=True)
    return Summaries(
        curves,
        lags,
        noise,
        other,
        template * coverage,
        stack,
        joined._replace(sensitivity=np.ones(len(joined.centres))),
        ring_geometry(ring, camera, joined.centres).passage,
        exposure,
        Pixels(*(means @ each for each in pixels[:3]), totals / totals.sum()),  # type: ignore[call-arg]
        geometry,
        shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30),
        summing,
        alignment,
        light,
        envelope,
    )
