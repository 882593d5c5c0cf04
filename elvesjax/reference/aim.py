"""The directions from a dipole in which a beam can end up in the camera.

The paper fires into the whole sky, and for a far elve nearly every beam is lost. Directions are
drawn instead from a rectangle on Lambert's equal-area map of the sky that encloses the view.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from elvesjax.instrument.camera import Camera, blur_sigma, sight_line
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.dipole import from_local_frame
from elvesjax.physics.geometry import Vector, dot, meet_layer, offset

REACH = 4.5  # in σ of the blur or of the layer; light from further away is left out
_OUTLINE_POINTS = 25


class Aim(NamedTuple):
    """A rectangle on the map, whose first axis (`cos`, `sin`) points towards the view."""

    cos: Float[Array, "..."]
    sin: Float[Array, "..."]
    near: Float[Array, "..."]
    right: Float[Array, "..."]
    depth: Float[Array, "..."]
    breadth: Float[Array, "..."]

    @property
    def solid_angle(self) -> Float[Array, "..."]:
        return self.depth * self.breadth


def to_local_frame(vector: Vector, up: Vector) -> Vector:
    """Undo `from_local_frame`."""
    return from_local_frame(vector, Vector(-up.x, -up.y, up.z))


def aim_at_view(position: Vector, up: Vector, parameters: Parameters, camera: Camera) -> Aim:
    """Enclose all of the layer that the camera sees, as it appears from `position`."""
    reach = max(max(abs(spot.u), abs(spot.v)) + REACH * spot.width for spot in camera.blur)
    margin = jnp.asarray(camera.widths) / 2 + reach * blur_sigma(camera, parameters.psf)
    low, high = (camera.centres - margin).min((0, 1)), (camera.centres + margin).max((0, 1))
    u, v = jnp.linspace(low, high, _OUTLINE_POINTS).T
    sight, _ = sight_line(camera, u[:, None], v)
    altitudes = parameters.he + REACH * parameters.layer_sigma * jnp.array([-1, 1])[:, None, None]
    ray = offset(position, meet_layer(sight, camera.orbit, altitudes).position)
    local, length = to_local_frame(ray, up), jnp.sqrt(dot(ray, ray))
    x, y = (each * jnp.sqrt(2 / (length * (length + local.z))) for each in local[:2])

    bearing = jnp.arctan2(y.mean(), x.mean())
    cos, sin = jnp.cos(bearing), jnp.sin(bearing)
    turned = jnp.stack([x * cos + y * sin, y * cos - x * sin]).reshape(2, -1)
    extent = turned.max(1) - turned.min(1)
    # The outline bulges a little between its points.
    return Aim(cos, sin, *(turned.min(1) - 0.01 * extent), *(1.02 * extent))


def local_direction(aim: Aim, first: Float[Array, " n"], second: Float[Array, " n"]) -> Vector:
    """Turn two uniform numbers into unit directions, spread evenly over the solid angle."""
    along, across = aim.near + aim.depth * first, aim.right + aim.breadth * second
    radius_squared = jnp.minimum(along**2 + across**2, 4.0)
    scale = jnp.sqrt(1 - radius_squared / 4)
    x, y = along * aim.cos - across * aim.sin, along * aim.sin + across * aim.cos
    return Vector(scale * x, scale * y, 1 - radius_squared / 2)
