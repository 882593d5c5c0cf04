"""The light that one sight line gathers from the layer, and when it arrives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvesjax.instrument.camera import Camera, sight_line
from elvesjax.parameters.elve import Parameters, Scalar
from elvesjax.parameters.flight import Ionosphere
from elvesjax.physics.dipole import Dipole, illumination, source_and_image
from elvesjax.physics.geometry import (
    LIGHT_SPEED,
    LayerPoint,
    Vector,
    dot,
    meet_layer,
    offset,
    vertical,
)
from elvesjax.physics.glow import full_wave_glow, log_peak_field

_RANGE_SCALE = 80.0  # km over which the fast glow's delay may drift from the true one


class Column(NamedTuple):
    """A column of the layer under the full-wave law, as its departure from the paper's."""

    log_ratio: Float[Array, "..."]  # of its light to the paper's
    height: Float[Array, "..."]  # km
    delay: Float[Array, "..."]  # µs
    distance: Float[Array, "..."]  # from the source, km


class RealGlow(NamedTuple):
    """An ionosphere, and the `mean` over the columns that were seen, which has the height he."""

    ionosphere: Ionosphere
    mean: Column


def column(dipole: Dipole, point: LayerPoint, up: Vector, ionosphere: Ionosphere) -> Column:
    ray = offset(dipole.position, point.position)
    distance = jnp.sqrt(dot(ray, ray))
    sin_squared = jnp.maximum(1 - (dot(ray, dipole.axis) / distance) ** 2, 1e-4)
    cos_incidence = jnp.maximum(dot(ray, up) / distance, 0.02)
    log_field = log_peak_field(ionosphere.peak_current, sin_squared, distance)
    glow = full_wave_glow(log_field, cos_incidence, ionosphere.h_prime, ionosphere.beta)
    log_paper = jnp.log(sin_squared * cos_incidence / distance**2)
    return Column(glow.log_light - log_paper, glow.height, glow.delay, distance)


def rays(
    parameters: Parameters,
    camera: Camera,
    u: Float[Array, "*node 1 pixel"],
    v: Float[Array, "*node 1 pixel"],
    altitude: Scalar,
    glow: RealGlow | None = None,
) -> tuple[Float[Array, "*node path pixel"], Float[Array, "*node path pixel"]]:
    """The light per focal area at (u, v), and its travel time (r + l)/c, for source and image.

    The light is sin²χ·cos i/r² × cos⁴γ/cos(zenith): the paper's glow (Sharakin and Saraev,
    eq. 3), with one cos γ for the pupil, and the rest to turn focal area into layer area over l².
    A real `glow` multiplies it by (full-wave light/paper's light)^(1 − linearity).
    """
    dipoles = jax.tree.map(lambda *pair: jnp.stack(pair)[:, None], *source_and_image(parameters))
    sight, cos_gamma = sight_line(camera, u, v)
    point = meet_layer(sight, camera.orbit, altitude)
    up = vertical(point.position, altitude)
    power, distance = illumination(dipoles, point.position, up)
    light = power * (cos_gamma**4 / point.cos_zenith)
    delay = (distance + point.distance) / LIGHT_SPEED
    if glow is None:
        return light, delay

    ionosphere, own = glow.ionosphere, column(dipoles, point, up, glow.ionosphere)
    log_ratio, rise, lag, beyond = jax.tree.map(jnp.subtract, own, glow.mean)
    along = dot(offset(dipoles.position, point.position), sight) / distance
    delay_per_km = -(1 + along) / (point.cos_zenith * LIGHT_SPEED)
    phase = beyond / _RANGE_SCALE
    drift = (
        ionosphere.delay_slope * phase
        + ionosphere.delay_bend / (1 + phase**2 / 2)
        + ionosphere.delay_ripple * phase / (1 + phase**2)
    )
    real = 1 - ionosphere.linearity
    return light * jnp.exp(real * log_ratio), delay + real * (rise * delay_per_km + lag) + drift
