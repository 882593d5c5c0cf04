"""What each pixel gathers: how much light, and with which spread of delays."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import hermite_e

from elvesjax.forward.rays import Scene, rays
from elvesjax.forward.resolution import Resolution, is_known
from elvesjax.instrument.camera import Camera, blur_sigma
from elvesjax.parameters.elve import Scalar
from elvesjax.physics.geometry import Field

_LAYER_NODES, _LAYER_WEIGHTS = hermite_e.hermegauss(4)


class Footprints(NamedTuple):
    """The light of each path (direct, reflected) through each pixel.

    `moments[n]` is the sum of light × (delay − `delay`)ⁿ / n!, so `moments[0]` is the gain.
    """

    delay: Float[Array, "path pixel"]
    moments: Float[Array, "term path pixel"]


class Patch(NamedTuple):
    """One part of every pixel, under one spot of the blur. Lengths are mm on the focal plane."""

    centre: Float[Array, "*patch 2 pixel"]
    width: Float[Array, "*patch 2 pixel"]
    sigma: Float[Array, "*patch pixel"]
    weight: Float[Array, "*patch pixel"]


def patches(camera: Camera, psf: Float[ArrayLike, "..."] | Scalar, subdivisions: int) -> Patch:
    """Cut each pixel's response into boxes, each blurred by one Gaussian spot.

    `psf` is the blur's σ in degrees, for all pixels or for each. A pixel is cut into
    `subdivisions` parts a side.
    """
    centres, widths = (jnp.reshape(a, (-1, 2)).T for a in (camera.centres, camera.widths))
    weight = jnp.ravel(camera.sensitivity) * widths[0] * widths[1]
    sigma = jnp.broadcast_to(blur_sigma(camera, psf), weight.shape)  # type: ignore[arg-type]
    fractions = (np.arange(subdivisions) + 0.5) / subdivisions - 0.5
    parts = [
        # A spot that throws light towards +u shows a pixel the scene on its −u side.
        Patch(
            centres + widths * jnp.array([[u], [v]]) - sigma * jnp.array([[spot.u], [spot.v]]),
            widths / subdivisions,
            sigma * spot.width,
            weight * spot.weight / subdivisions**2,
        )
        for spot in camera.blur
        for u in fractions
        for v in fractions
    ]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def _gauss_rule(
    width: Float[Array, " pixel"], sigma: Float[Array, " pixel"], nodes: int
) -> tuple[Float[Array, "node pixel"], Float[Array, "node pixel"]]:
    """Gauss's points and weights for a box of `width` blurred by `sigma`."""
    variance = sigma**2 + width**2 / 12
    box = width**2 / 12 / variance
    k4, k6, k8 = -6 / 5 * box**2, 48 / 7 * box**3, -432 / 5 * box**4
    if nodes > 5:  # Hermite's points, with the box's cumulants in the weights
        places, shares = hermite_e.hermegauss(nodes)
        fourth, sixth = (hermite_e.HermiteE.basis(n)(places)[:, None] for n in (4, 6))
        bend = k4 / 24 * fourth + k6 / 720 * sixth + 1
        return jnp.sqrt(variance) * places[:, None], bend * shares[:, None] / shares.sum()
    even = (1.0, 1.0, 3 + k4, 15 + 15 * k4 + k6, 105 + 210 * k4 + 35 * k4**2 + 28 * k6 + k8)
    # The squares of the points are the two-point rule of these four moments.
    a, b, c, d = even[nodes % 2 :][:4]
    total = (a * d - b * c) / (a * c - b * b)
    gap = jnp.sqrt(total**2 - 4 * (b * d - c * c) / (a * c - b * b))
    squares = jnp.stack([total - gap, total + gap]) / 2
    outer = (b - a * squares[0]) / gap
    weights = jnp.stack([a - outer, outer]) / 2
    points = jnp.sqrt(squares * variance)
    if nodes % 2 == 0:
        return jnp.concatenate([-points, points]), jnp.concatenate([weights, weights])
    weights = weights / squares
    middle = 1 - 2 * weights.sum(0, keepdims=True)
    return (
        jnp.concatenate([-points, 0 * middle, points]),
        jnp.concatenate([weights, middle, weights]),
    )


def footprints(scene: Scene, patch: Patch, resolution: Resolution) -> Footprints:
    """Integrate over one patch of every pixel, and through the layer."""
    parameters, (centre_u, centre_v) = scene.parameters, patch.centre
    _, delay = rays(scene, centre_u, centre_v, 0.0)
    delay = jax.lax.stop_gradient(delay)

    du, weight_u = _gauss_rule(patch.width[0], patch.sigma, resolution.nodes)
    dv, weight_v = _gauss_rule(patch.width[1], patch.sigma, resolution.nodes)
    u, v = centre_u + du[:, None, None], centre_v + dv[None, :, None]
    weight = patch.weight * weight_u[:, None, None] * weight_v[None, :, None]

    def shell(above: Scalar) -> Float[Array, "term path pixel"]:
        light, arrival = rays(scene, u, v, above)
        nodes = (-1, *delay.shape)
        return _moments(
            (weight * light).reshape(nodes), (arrival - delay).reshape(nodes), resolution.terms
        )

    def thin() -> Float[Array, "term path pixel"]:
        return shell(0.0)

    @jax.checkpoint
    def thick() -> Float[Array, "term path pixel"]:
        shells = jax.lax.map(shell, parameters.layer_sigma * jnp.asarray(_LAYER_NODES))
        return jnp.tensordot(_LAYER_WEIGHTS / _LAYER_WEIGHTS.sum(), shells, 1)

    if is_known(parameters.layer_sigma):
        moments = thick() if parameters.layer_sigma else thin()
    else:
        moments = jax.lax.cond(parameters.layer_sigma != 0, thick, thin)
    return Footprints(
        delay, moments if scene.afterglow is None else _decaying(moments, scene.afterglow)
    )


def _decaying(
    moments: Float[Array, "term path pixel"], time: Field
) -> Float[Array, "term path pixel"]:
    """Convolved with an exponential of mean 0: the series is multiplied by exp(−τx)/(1 − τx)."""
    orders = range(len(moments))
    series = [time**n * sum((-1) ** k / math.factorial(k) for k in range(n + 1)) for n in orders]
    return jnp.stack([sum(moments[n - k] * series[k] for k in range(n + 1)) for n in orders])


def _moments(
    light: Float[Array, "node path pixel"], lag: Float[Array, "node path pixel"], terms: int
) -> Float[Array, "term path pixel"]:
    return jnp.stack([(light * lag**n).sum(0) / math.factorial(n) for n in range(terms)])
