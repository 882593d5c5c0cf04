"""The data that the likelihood sees: pixels' light curves, shifted by their delays and summed.

    y[k, l] = Σ_p w_p Σ_t g(t − d_p − lag_l)·light[p, t], over the pixels p of pool k,

with g a narrow Gaussian. The ring finder fixes the delays d, and the recording itself fixes the
pools, the weights w and the lags. No fit enters. The sums hold hundreds of photons, so they are
Gaussian, and their mean under any model is the same sum of its light.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d

from elvesjax.detection.ring import Ring
from elvesjax.errors import NoElveError
from elvesjax.model.alignment import (
    KERNEL,
    Aligned,
    AlignedEvent,
    Alignment,
    Bins,
    Geometry,
    aligned_event,
    ring_geometry,
)
from elvesjax.model.gains import pixel_scatter
from elvesjax.model.model import Model
from elvesjax.model.pools import PerPixel, group_pixels, pool_nodes
from elvesjax.parts.optics import Pixels
from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.recording.event import Event

Pooled = Float[np.ndarray, "pool lag"]
Covariances = Float[np.ndarray, "pool lag lag"]
Groups = Int[np.ndarray, " pixel"]

_BRIGHT = 20.0  # σ; brighter pools than this count alike in the template of a neighbour
_ALIKE_RANGE, _ALIKE_PLACE = 40.0, 120.0  # km within which pools have similar light curves
_MEASURED = 5.0  # σ of a pixel's light, from which its logarithm is about Gaussian
_SEEN = 24  # places over which the glow's height is averaged
_DIFFUSE_SD = 1.5  # of the diffuse light, over its lower envelope


class Summaries(NamedTuple):
    """The pooled light curves, with all that the likelihood needs to know of them."""

    curves: Pooled
    lags: Float[np.ndarray, " lag"]  # µs after the ring finder's passage
    noise: Float[np.ndarray, "pool lag lag"]  # covariance from photons and electronics
    other_light: Float[np.ndarray, "pool lag lag"]  # and from backgrounds and diffuse light
    unequal_gains: Float[np.ndarray, "pool lag lag"]  # and from the gains within each pool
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


def _gram(values: Aligned, groups: Groups, count: int) -> Covariances:
    """The covariance of each pool's sum, if each pixel has its `values` times a standard normal."""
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


def _pixel_weights(model: Model, own: AlignedEvent) -> PerPixel:
    """Each pixel's sensitivity over its variance, which a bright diffuse light raises."""
    readout, sensitivity = model.readout, np.asarray(model.pixels.sensitivity, float)
    brief = own.alignment.sampled(own.light - np.maximum(own.diffuse, 0)) * own.exposed
    peak = (own.brightness @ brief).max() / (own.brightness @ sensitivity + 1e-30)
    typical = peak / 3 * sensitivity[:, None]
    glare = np.maximum(own.alignment.sampled(own.diffuse) * own.exposed, 0).max(axis=1)[:, None]
    variance = readout.variance(typical + glare) + (0.1 * glare) ** 2
    variance += (typical * readout.gain_sd) ** 2
    return own.exposed[:, own.lags > -20].any(axis=1) * sensitivity / variance[:, 0]


def _other_light(model: Model, own: AlignedEvent, weights: PerPixel, groups: Groups) -> Covariances:
    """From the diffuse light, in each pixel and in all alike, and from the backgrounds."""
    count, readout = model.quadrature.pools, model.readout
    sizes = (
        _DIFFUSE_SD * weights[:, None] * np.abs(own.alignment.sampled(own.diffuse)) * own.exposed
    )
    shared = (groups == np.arange(count)[:, None]) @ sizes
    covariance = _gram(sizes, groups, count) + shared[:, None] * shared[..., None]
    covariance *= model.sky.correlation(own.lags - own.lags[:, None])
    for offset in readout.offsets(own.light.shape[1]).astype(np.float32):
        steady = np.ptp(offset) == 0
        shifted = own.exposed if steady else own.alignment(np.tile(offset, (len(weights), 1)))
        covariance += _gram(weights[:, None] * readout.background_sd * shifted, groups, count)
    return covariance


def _unequal_gains(
    model: Model,
    light: Aligned,
    variance: Aligned,
    template: Pooled,
    weights: PerPixel,
    groups: Groups,
) -> Covariances:
    """A pool's pixels differ in the shapes of their curves, so errors in gain reshape its sum.

    The covariance is Σ_p σ_p²·d_p·d_pᵀ, with d the part of a pixel's weighted curve that is not in
    proportion to its pool's. σ is the stated error of the gain, and what neighbours show beyond it.
    """
    count, stated = model.quadrature.pools, model.readout.gain_sd[:, 0]
    totals, doubts = light.sum(axis=1), 2 * np.sqrt(np.pi) * KERNEL * variance.sum(axis=1)
    curves = template[groups] + 1e-30
    seen = np.sum(curves * (variance > 0), axis=1) / curves.sum(axis=1)  # share of the light
    measured = (weights > 0) & (totals > _MEASURED * np.sqrt(doubts)) & (seen > 0.5)
    logs = np.log(np.where(measured, totals / (seen * model.pixels.sensitivity + 1e-30), 1))
    doubts = np.where(measured, doubts / (totals**2 + 1e-30) + stated**2, 1e6)
    shape = model.camera.shape
    sd = np.hypot(stated, pixel_scatter(logs.reshape(shape), doubts.reshape(shape)))

    own = weights[:, None] * light
    pooled = ((groups == np.arange(count)[:, None]) @ own)[groups] * (variance > 0)
    shares = np.sum(own * pooled, axis=1) / (np.sum(pooled**2, axis=1) + 1e-30)
    return _gram(sd[:, None] * (own - shares[:, None] * pooled), groups, count)


def _likeness(own: AlignedEvent) -> Float[np.ndarray, "pixel feature"]:
    """Pixels that are within about 1 of each other in these have light curves of one shape."""
    place, blur = own.geometry.place, 2.5 * np.log(own.crossing**2 + 100)
    return np.column_stack(
        [np.linalg.norm(place, axis=1) / _ALIKE_RANGE, place / _ALIKE_PLACE, blur]
    )


def _places_seen(pixels: Pixels, features: np.ndarray, light: PerPixel) -> Pixels:
    """A few places that share the `light` among them."""
    regions = (group_pixels(features, light, _SEEN) == np.arange(_SEEN)[:, None]) * light + 1e-20
    totals = regions.sum(axis=1)
    centres, widths, shifts = (regions @ each / totals[:, None] for each in pixels[:3])
    return Pixels(centres, widths, shifts, totals / totals.sum())


def summarise(model: Model, event: Event, ring: Ring) -> Summaries:
    """Pool an event's pixels along the `ring` that was found in it."""
    own, pixels, count = aligned_event(model, event, ring), model.pixels, model.quadrature.pools
    sensitivity, lags, exposed = np.asarray(pixels.sensitivity, float), own.lags, own.exposed
    if not (weights := _pixel_weights(model, own)).any():
        raise NoElveError("the ring lies outside the frames that are valid.")
    # Pools are small where the ring is bright, and thin along its motion.
    features = np.column_stack([own.geometry.place, 0.7 * LIGHT_SPEED * own.geometry.passage])
    groups = group_pixels(features, (weights > 0) * (np.sqrt(own.brightness) + 0.005), count)
    weights /= np.maximum(np.bincount(groups, weights * sensitivity), 1e-30)[groups]
    summing = (groups == np.arange(count)[:, None]) * weights
    nodes = pool_nodes(pixels, summing * sensitivity)
    exposure = summing @ (nodes.interpolation[..., None] * sensitivity[:, None] * exposed)
    aligned = own.alignment(own.light)
    coverage, curves = exposure.sum(axis=0), summing @ aligned

    diffuse, sigma = own.alignment.sampled(own.diffuse) * exposed, KERNEL * (lags[1] - lags[0])
    frames = 2 * np.sqrt(np.pi) * sigma / model.camera.frame_length  # that the kernel averages

    def variance(light: Pooled) -> Aligned:
        of_frame = model.readout.variance(sensitivity[:, None] * light[groups] + diffuse)
        return exposed * of_frame * (model.readout.correlation_time / frames)

    elve = curves - summing @ np.maximum(diffuse, 0)
    rough = summing**2 @ variance(gaussian_filter1d(elve / np.maximum(coverage, 0.2), 1.0, axis=1))
    template, stack = _template(elve, coverage, rough, summing * sensitivity @ _likeness(own))
    of_pixels = variance(template)
    noise = _gram(weights[:, None] * np.sqrt(of_pixels), groups, count)

    first = [np.argmin(own.geometry.passage)]
    maps = [np.vstack([a, b[first]]) for a, b in zip(nodes.pixels[:3], pixels[:3], strict=True)]
    shares = summing * sensitivity * (own.brightness + 0.02)
    return Summaries(
        curves=curves,
        lags=lags,
        noise=noise * np.exp(-(((lags - lags[:, None]) / sigma) ** 2) / 4),
        other_light=_other_light(model, own, weights, groups),
        unequal_gains=_unequal_gains(model, aligned, of_pixels, template, weights, groups),
        template=template * coverage,
        stack=stack,
        nodes=Pixels._make([*maps, np.ones(len(maps[0]))]),
        origins=ring_geometry(ring, model.camera, maps[0]).passage,
        exposure=exposure,
        seen=_places_seen(pixels, features, own.brightness * sensitivity * (weights > 0) + 1e-9),
        geometry=own.geometry,
        shares=shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30),
        weights=summing,
        alignment=own.alignment,
        light=own.light,
        diffuse=own.diffuse,
    )
