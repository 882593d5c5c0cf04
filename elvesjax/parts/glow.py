"""How the layer answers the pulse: as the paper has it, or as real air does."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.forward.rays import PerRay, Ray, Scene
from elvesjax.instrument.camera import Camera, pixels_on_layer
from elvesjax.parameters.declarations import names_of
from elvesjax.parameters.elve import Scalar
from elvesjax.parts.part import Entries, Part, Values, pytree
from elvesjax.physics.dipole import Dipole, source_and_image
from elvesjax.physics.geometry import (
    LIGHT_SPEED,
    Field,
    Vector,
    dot,
    inverse_sqrt,
    offset,
    step,
    vertical,
)
from elvesjax.physics.glow import (
    CURRENT_ERROR,
    REFERENCE_ALTITUDE,
    channel_pattern,
    effective_current_ratio,
    full_wave_glow,
    log_peak_field,
    lopsided_pattern,
)
from elvesjax.utils.compiling import once

# km by which the light's height may differ from that of the glow law, and more for the paper's law.
HEIGHT_SD, LINEAR_HEIGHT_SD = 0.6, 5.0
_CHANNEL_HEIGHT = 4.0  # km; a source below it radiates as a channel that climbs from the ground
_WEAKER = -0.35  # ln of the current at which the law's slope is measured
_SATURATED, _DURATION_INCIDENCE = (
    0.6,
    0.4,
)  # cos(incidence): at 100 km, and where durations are stated
_ECHO = np.array([[0.0], [1.0]])  # along the paths
_RANGE_SCALE = 80.0  # km over which the law's delay may drift from the true one


class Lit(NamedTuple):
    """A scene under a glow, and what the glow says of the pulses and of the layer's height."""

    scene: Scene
    weights: Float[Array, "pulse pixel"]  # each pulse's light, over the first one's mean
    currents: Float[Array, " pulse"]  # each pulse's current over the strongest one's
    height_pull: Float[Array, ""]  # σ by which he lies above the height that the law gives
    height_sd: Scalar
    real: Scalar = 0.0  # the share of real air in the glow's law


@pytree
class LinearGlow(Part):
    """The paper's glow, which goes as the square of the field, at any height."""

    def light(
        self, values: Values, scene: Scene, seen: Camera, energies: Array, duration: Array
    ) -> Lit:
        """The `scene` under this glow.

        The pixels of `seen` sample the view, and their sensitivity is their share of its light.
        `energies` are the pulses' light over the first one's, and `duration` is their rms length.
        """
        weights = energies[:, None] * jnp.ones(jnp.size(scene.camera.sensitivity))
        return Lit(scene, weights, jnp.sqrt(energies / energies.max()), jnp.zeros(()), 1.0)


class _Column(NamedTuple):
    """A column of the layer under the full-wave law."""

    log_light: Float[Array, "..."]
    height: Float[Array, "..."]  # km
    delay: Float[Array, "..."]  # µs
    thickness: Float[Array, "..."]  # km
    distance: Float[Array, "..."]  # from the source, km
    cos_incidence: Float[Array, "..."]


def _column(
    air: Values, dipole: Dipole, place: Vector, up: Vector, altitude: Field, log_current: Any = 0.0
) -> _Column:
    """The column through `place`, for a current of exp(`log_current`) times that of the `air`."""
    ray = offset(dipole.position, step(place, up, REFERENCE_ALTITUDE - altitude))
    inverse = once(inverse_sqrt(dot(ray, ray)))
    distance = dot(ray, ray) * inverse
    sin_squared = jnp.maximum(1 - (dot(ray, dipole.axis) * inverse) ** 2, 1e-4)
    sin_squared += air["channel"] * (channel_pattern(sin_squared) - sin_squared)
    cos_incidence = jnp.maximum(dot(ray, up) * inverse, 0.02)
    log_field, cos_incidence = once(
        (log_peak_field(air["current"], sin_squared, distance), cos_incidence)
    )
    glow = full_wave_glow(log_field + log_current, cos_incidence, air["h_prime"], air["beta"])
    lean = (ray.x * air["lopsided_x"] + ray.y * air["lopsided_y"]) * inverse
    lean *= lopsided_pattern(cos_incidence) * inverse_sqrt(1.05 - cos_incidence**2)
    return once(
        _Column(
            glow.log_light + lean, glow.height, glow.delay, glow.thickness, distance, cos_incidence
        )
    )


def _columns_seen(air: Values, scene: Scene, camera: Camera, log_current: Any = 0.0) -> _Column:
    he = scene.parameters.he
    place = once(jax.tree.map(jnp.ravel, pixels_on_layer(camera, he).position))
    source, log_current = once((source_and_image(scene.parameters)[0], log_current))
    return _column(air, source, place, vertical(place, he), he, log_current)


def _lingering(cos_incidence: Field) -> Field:
    """How long the light lasts, over its value near the source.

    In the full-wave solutions a strong field keeps the air glowing far into the pulse's tail, and
    the duration falls about as cos(incidence) beyond 100 km.
    """
    return cos_incidence * inverse_sqrt(jnp.sqrt(cos_incidence**4 + _SATURATED**4))


class _AirEffect(NamedTuple):
    air: Values
    mean: _Column  # over the light that was seen, whose height is he
    lift: Float[Array, " pixel"]

    def __call__(self, ray: Ray) -> tuple[PerRay, Field]:
        air, position = self.air, ray.point.position
        own = _column(air, ray.dipoles, position, ray.up, ray.altitude)
        log_light, rise, lag, _, beyond, _ = jax.tree.map(jnp.subtract, own, self.mean)
        real = 1 - air["linearity"]
        # The scene's lift has the height at the pixel's centre. The rest only changes the delay.
        along = dot(offset(ray.dipoles.position, position), ray.sight) / own.distance
        delay_per_km = (1 + along) / (dot(ray.sight, ray.up) * LIGHT_SPEED)
        phase = beyond / _RANGE_SCALE
        drift = air["delay_slope"] * phase + air["delay_bend"] / (1 + phase**2 / 2)
        drift += air["delay_ripple"] * phase / (1 + phase**2)
        # The echo meets air that the pulse has disturbed, and interferes with the pulse's tail.
        log_light += _ECHO * (
            air["echo_gain"] + air["echo_slope"] * phase * inverse_sqrt(1 + phase**2 / 4)
        )
        lag += _ECHO * air["echo_delay"]
        log_ratio = log_light - jnp.log(ray.power * self.mean.distance**2 + 1e-5)
        delay = (real * rise - self.lift) * jnp.clip(delay_per_km, -40, 40) + real * lag + drift
        return real * jnp.minimum(log_ratio, 30.0), delay


@pytree
class AirGlow(LinearGlow):
    """The night D region, by the law that is fitted to full-wave solutions (`physics.glow`).

    The light is (the law's)^(1 − linearity) × (the paper's)^linearity. A weaker pulse fades faster
    with range, and the geomagnetic field makes one side of the ring brighter.
    """

    names: ClassVar[tuple[str, ...]] = names_of("ionosphere", "glow")

    def priors(self, camera: Camera) -> Entries:
        # Of all sources, 35% are upright strokes to the ground, and 15% upright ones in the cloud.
        return super().priors(camera) | {
            "h0": {"uniform": [0, 24], "near_low": [0.35, 1]},
            "alpha0": {"uniform": [0, 90], "near_low": [0.5, 5]},
            "layer_sigma": {"uniform": [0, 6]},
            "linearity": {"uniform": [0, 1.05], "near_low": [0.95, 0.03]},
            **dict.fromkeys(("delay_slope", "delay_bend", "delay_ripple"), 0.0),
        }

    def light(
        self, values: Values, scene: Scene, seen: Camera, energies: Array, duration: Array
    ) -> Lit:
        real, shares = 1 - values["linearity"], jnp.ravel(seen.sensitivity)
        afterglow = real * values["afterglow"]
        duration = jnp.hypot(duration, afterglow * _lingering(_DURATION_INCIDENCE))
        current = values["peak_current"] * effective_current_ratio(duration, values["h0"])
        air = {name: values[name] for name in self.names}
        air["current"] = current * jnp.exp(CURRENT_ERROR * values["law_error"])
        air["channel"] = jnp.exp(-((values["h0"] / _CHANNEL_HEIGHT) ** 2))
        air = once(air)

        def mean_seen(log_current: Array) -> _Column:
            columns = _columns_seen(air, scene, seen, log_current[:, None])
            return jax.tree.map(lambda each: jnp.sum(each * shares, axis=-1), columns)

        pair = mean_seen(jnp.array([0.0, _WEAKER]))
        mean = _Column(*[*(each[0] for each in pair[:4]), *pair[4:]])
        slope = 2 + real * ((pair.log_light[1] - mean.log_light) / _WEAKER - 2)
        log_currents = jnp.log(jnp.maximum(energies / energies.max(), 1e-3)) / slope

        own = _columns_seen(air, scene, scene.camera, jnp.append(0.0, log_currents)[:, None])
        pattern = own.log_light[1:] - own.log_light[0]
        pattern -= (mean_seen(log_currents).log_light - mean.log_light)[:, None]
        lift, mean = once((real * (own.height[0] - mean.height), mean))
        thickening = once(1 + real * (own.thickness[0] / mean.thickness - 1))
        effects = (*scene.effects, _AirEffect(air, mean, lift))
        sd = HEIGHT_SD + LINEAR_HEIGHT_SD * values["linearity"] ** 2
        return Lit(
            scene._replace(
                effects=effects,
                lift=lift,
                thickening=thickening,
                afterglow=once(afterglow * _lingering(own.cos_incidence)),
            ),
            energies[:, None] * jnp.exp(real * pattern),
            jnp.exp(log_currents),
            (values["he"] - mean.height) / sd,
            sd,
            real,
        )
