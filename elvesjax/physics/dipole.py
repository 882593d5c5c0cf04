"""The radiating dipole and its image in the ground."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from elvesjax.parameters.elve import Parameters
from elvesjax.physics.geometry import (
    Field,
    Vector,
    dot,
    offset,
    point_at_altitude,
    step,
    vertical,
)


class Dipole(NamedTuple):
    position: Vector
    axis: Vector
    power: Float[Array, "..."]


def dipole_axis(alpha0: Field, phi0: Field) -> Vector:
    """The unit axis in the source's local frame."""
    tilt, azimuth = jnp.deg2rad(alpha0), jnp.deg2rad(phi0)
    return Vector(jnp.sin(tilt) * jnp.cos(azimuth), jnp.sin(tilt) * jnp.sin(azimuth), jnp.cos(tilt))


def from_local_frame(local: Vector, up: Vector) -> Vector:
    """Apply the smallest rotation that takes z to `up`."""
    lean = up.x * local.x + up.y * local.y
    shift = local.z - lean / (1 + up.z)
    return Vector(local.x + up.x * shift, local.y + up.y * shift, up.z * local.z - lean)


def source_and_image(parameters: Parameters) -> tuple[Dipole, Dipole]:
    """The discharge, and the image dipole that stands for its reflection from the ground."""
    position = point_at_altitude(parameters.x0, parameters.y0, parameters.h0)
    up = vertical(position, parameters.h0)
    local = dipole_axis(parameters.alpha0, parameters.phi0)
    image_power = jnp.square(parameters.reflection)
    source = Dipole(position, from_local_frame(local, up), jnp.ones_like(image_power))
    image = Dipole(
        step(position, up, -2 * parameters.h0),
        from_local_frame(Vector(-local.x, -local.y, local.z), up),
        image_power,
    )
    return source, image


def illumination(
    dipole: Dipole, patch: Vector, up: Vector
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Power per area, sin²χ·cos(incidence)/r², on a patch with normal `up`; and the distance r."""
    ray = offset(dipole.position, patch)
    distance_squared = dot(ray, ray)
    distance = jnp.sqrt(distance_squared)
    inverse = distance / distance_squared
    sin_squared = jnp.maximum(1 - (dot(ray, dipole.axis) * inverse) ** 2, 0.0)
    return dipole.power * sin_squared * jnp.maximum(dot(ray, up), 0.0) * inverse**3, distance
