"""Points and light paths over a spherical Earth.

The origin is at sea level under the camera, with z up. Every formula avoids the difference of two
numbers near the Earth's radius, which float32 cannot hold.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

EARTH_RADIUS = 6371.0  # km
LIGHT_SPEED = 0.299792458  # km/µs

Field = Float[Array, "..."] | Float[np.ndarray, "..."] | float


class Vector(NamedTuple):
    """Three components as separate arrays, which vectorises better than a trailing axis."""

    x: Float[Array, "..."]
    y: Float[Array, "..."]
    z: Float[Array, "..."]


def dot(a: Vector, b: Vector) -> Float[Array, "..."]:
    return a.x * b.x + a.y * b.y + a.z * b.z


def inverse_sqrt(value: Field) -> Float[Array, "..."]:
    """1/√value, in a form that XLA vectorises on a CPU."""
    return jnp.sqrt(value) / value


def step(start: Vector, direction: Vector, length: Field) -> Vector:
    """The point `length` along `direction` from `start`."""
    return Vector(*(a + length * b for a, b in zip(start, direction, strict=True)))


def offset(start: Vector, end: Vector) -> Vector:
    return Vector(end.x - start.x, end.y - start.y, end.z - start.z)


def point_at_altitude(x: Field, y: Field, altitude: Field) -> Vector:
    """The point with Cartesian `x` and `y` that lies `altitude` above sea level."""
    x, y, altitude = jnp.asarray(x), jnp.asarray(y), jnp.asarray(altitude)
    radius = EARTH_RADIUS + altitude
    range_squared = x**2 + y**2
    return Vector(x, y, altitude - range_squared / (radius + jnp.sqrt(radius**2 - range_squared)))


def z_at_altitude(x: Any, y: Any, altitude: Any) -> Any:
    """The z of `point_at_altitude`, for float64 numbers and arrays on the host."""
    return np.sqrt((EARTH_RADIUS + altitude) ** 2 - x**2 - y**2) - EARTH_RADIUS


def vertical(point: Vector, altitude: Field) -> Vector:
    """The local vertical at a point whose altitude is known."""
    curvature = 1 / (EARTH_RADIUS + jnp.asarray(altitude))
    return Vector(point.x * curvature, point.y * curvature, (point.z + EARTH_RADIUS) * curvature)


class LayerPoint(NamedTuple):
    """Where a sight line meets the layer."""

    position: Vector
    distance: Float[Array, "..."]  # from the camera
    cos_zenith: Float[Array, "..."]  # of the sight line there: positive from either side


def meet_layer(sight: Vector, orbit: Field, altitude: Field) -> LayerPoint:
    """Follow unit sight lines from a camera at the height `orbit` to the sphere at `altitude`.

    The camera may be above the sphere or below it. The distance l solves l² − 2·a·l + e = 0, with
    a = −(R + orbit)·sight.z and e = (R + orbit)² − (R + altitude)²: the nearer root from above, and
    the positive one from below.
    """
    along = -sight.z * (EARTH_RADIUS + orbit)
    excess = (orbit - altitude) * (2 * EARTH_RADIUS + orbit + altitude)
    # The floor keeps sight lines beyond the limb finite.
    half_chord = jnp.sqrt(jnp.maximum(along**2 - excess, 1.0))
    distance = jnp.divide(excess, along + jnp.where(excess < 0, -1.0, 1.0) * half_chord)
    position = Vector(distance * sight.x, distance * sight.y, distance * sight.z + orbit)
    return LayerPoint(position, distance, half_chord / (EARTH_RADIUS + altitude))


def air_mass(sight: Vector) -> Float[Array, "..."]:
    """The air along unit sight lines from the ground, over that straight up: 38 at the horizon.

    m = 1/(sin e + 0.50572·(e + 6.07995°)^−1.6364) at the elevation e (Kasten and Young 1989,
    Applied Optics 28, 4735). Sight lines below the horizon get the horizon's value.
    """
    sine = jnp.maximum(sight.z, 0.0)
    # The elevation matters only where it is small, and there a series is quicker than the arcsine.
    elevation = jnp.rad2deg(sine * (1 + sine**2 * (1 / 6 + sine**2 * 3 / 40)))
    return 1 / (sine + 0.50572 * jnp.exp(-1.6364 * jnp.log(elevation + 6.07995)))


def arrival_delay(source: Vector, point: LayerPoint) -> Float[Array, "..."]:
    """The time from the source to the layer and on to the camera."""
    ray = offset(source, point.position)
    return (jnp.sqrt(dot(ray, ray)) + point.distance) / LIGHT_SPEED
