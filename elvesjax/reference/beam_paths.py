"""One beam's way from the source, by the layer, to the focal plane."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.instrument.camera import Camera, backward_axis, blur_sigma
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.dipole import Dipole, from_local_frame, source_and_image
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED, Vector, dot, step, vertical
from elvesjax.reference.aim import Aim, aim_at_view, local_direction, to_local_frame


class Gun(NamedTuple):
    """The source or its image, ready to fire."""

    dipole: Dipole
    side: Float[Array, "..."]  # +1 above the ground and −1 below, where a current front runs back
    share: Float[Array, "..."]  # of the beams
    aim: Aim


class BeamVariates(NamedTuple):
    """The random numbers that settle each beam's fate."""

    gun: Float[Array, " beam"]
    spot: Float[Array, " beam"]
    pixel: Float[Array, " beam"]
    along: Float[Array, " beam"]
    across: Float[Array, " beam"]
    time: Float[Array, " beam"]
    # These three are normal, and the others uniform.
    shift_u: Float[Array, " beam"]
    shift_v: Float[Array, " beam"]
    altitude: Float[Array, " beam"]


class Strike(NamedTuple):
    """Beams at the layer."""

    patch: Vector
    distance: Float[Array, " beam"]
    cos_chi: Float[Array, " beam"]  # to the way that a current front runs
    power: Float[Array, " beam"]  # of the dipole that fired it
    solid_angle: Float[Array, " beam"]  # that it stands for


class Landing(NamedTuple):
    """Beams on the focal plane."""

    u: Float[Array, " beam"]
    v: Float[Array, " beam"]
    delay: Float[Array, " beam"]
    acceptance: Float[Array, " beam"]  # cos γ / l²


def load_guns(parameters: Parameters, camera: Camera) -> tuple[Gun, Vector]:
    """The source and its image along one axis, and the vertical that they share."""
    dipoles = source_and_image(parameters)
    up = vertical(dipoles[0].position, parameters.h0)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), *dipoles)
    aims = jax.vmap(aim_at_view, (0, None, None, None))(both.position, up, parameters, camera)
    return Gun(both, jnp.array([1.0, -1.0]), both.power / both.power.sum(), aims), up


def strike_layer(guns: Gun, up: Vector, parameters: Parameters, variates: BeamVariates) -> Strike:
    gun = jax.tree.map(lambda pair: jnp.where(variates.gun < guns.share[0], *pair), guns)
    local = local_direction(gun.aim, variates.along, variates.across)
    start = gun.side * parameters.h0
    altitude = parameters.he + parameters.layer_sigma * variates.altitude
    along = (EARTH_RADIUS + start) * local.z
    excess = jnp.maximum(altitude - start, 0.1) * (2 * EARTH_RADIUS + altitude + start)
    distance = excess / (along + jnp.sqrt(along**2 + excess))
    direction = from_local_frame(local, up)
    return Strike(
        step(gun.dipole.position, direction, distance),
        distance,
        gun.side * dot(direction, gun.dipole.axis),
        gun.dipole.power,
        gun.aim.solid_angle / gun.share,
    )


def _blur_shift(camera: Camera, variates: BeamVariates) -> tuple[Array, Array]:
    """Random shifts along u and v, in units of the blur's σ."""
    spots = np.array(camera.blur)
    thresholds = np.cumsum(spots[:, 0]) / spots[:, 0].sum()
    u, v, width = spots[0, 1:]
    for passed, spot in zip(thresholds[:-1], spots[1:, 1:], strict=True):
        u, v, width = map(partial(jnp.where, variates.spot > passed), spot, (u, v, width))
    return u + width * variates.shift_u, v + width * variates.shift_v


def reach_camera(
    strike: Strike, parameters: Parameters, camera: Camera, variates: BeamVariates
) -> Landing:
    from_camera = strike.patch._replace(z=strike.patch.z - camera.orbit)
    ray = to_local_frame(from_camera, backward_axis(camera))
    path = jnp.sqrt(dot(ray, ray))
    scale, sigma = camera.focal_length / -ray.z, blur_sigma(camera, parameters.psf)
    shift_u, shift_v = _blur_shift(camera, variates)
    return Landing(
        ray.x * scale + sigma * shift_u,
        ray.y * scale + sigma * shift_v,
        (strike.distance + path) / LIGHT_SPEED,
        jnp.maximum(-ray.z, 0.0) / path**3,
    )
