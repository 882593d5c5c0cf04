"""The light that one sight line gathers from the layer, and when it arrives."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvesjax.instrument.camera import Camera, sight_line
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.dipole import Dipole, illumination, source_and_image
from elvesjax.physics.geometry import LIGHT_SPEED, Field, LayerPoint, Vector, meet_layer, vertical
from elvesjax.utils.compiling import once

PerRay = Float[Array, "*node path pixel"]


class Ray(NamedTuple):
    """A sight line where it meets the layer, with the source and its image that light it."""

    dipoles: Dipole
    sight: Vector
    point: LayerPoint
    up: Vector
    altitude: Field
    power: PerRay  # of the paper's glow: sin²χ·cos(incidence)/r²


class Effect(Protocol):
    """What a part of the model does to the paper's light. It is a pytree."""

    def __call__(self, ray: Ray) -> tuple[PerRay, Field]:
        """The logarithm of a factor on the light, and the µs by which it comes later."""
        ...


class Scene(NamedTuple):
    """A discharge and a camera.

    Each pixel sees the layer `lift` km above `parameters.he`, and `thickening` times as thick as
    `parameters.layer_sigma`. Its light dies away over `afterglow` µs, about the same mean time.
    """

    parameters: Parameters
    camera: Camera
    effects: tuple[Effect, ...] = ()
    lift: Field = 0.0
    thickening: Field = 1.0
    afterglow: Field | None = None


def rays(
    scene: Scene, u: Float[Array, "*node 1 pixel"], v: Float[Array, "*node 1 pixel"], above: Field
) -> tuple[PerRay, PerRay]:
    """The light per focal area at (u, v), and its travel time (r + l)/c, for source and image.

    It comes from `above` km over the middle of the layer. The light is sin²χ·cos i/r² ×
    cos⁴γ/cos(zenith): the paper's glow (Sharakin and Saraev, eq. 3), with one cos γ for the pupil,
    and the rest to turn focal area into layer area over l². The scene's effects then change both.
    """
    parameters, camera = scene.parameters, scene.camera
    pair = source_and_image(parameters)
    dipoles = once(jax.tree.map(lambda *both: jnp.stack(both)[:, None], *pair))
    altitude = parameters.he + scene.lift + scene.thickening * above
    sight, cos_gamma = sight_line(camera, u, v)
    sight = once(sight)
    point = once(meet_layer(sight, camera.orbit, altitude))
    up = vertical(point.position, altitude)
    power, distance = illumination(dipoles, point.position, up)
    light = power * (cos_gamma**4 / point.cos_zenith)
    delay = (distance + point.distance) / LIGHT_SPEED
    if not scene.effects:
        return light, delay
    ray = Ray(dipoles, sight, point, up, altitude, power / (dipoles.power + 1e-12))
    log_factors, lags = zip(*(effect(ray) for effect in scene.effects), strict=True)
    return light * jnp.exp(sum(log_factors)), delay + sum(lags)
