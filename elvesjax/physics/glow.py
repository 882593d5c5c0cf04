"""The light of a column of the night D region under a pulse, as a closed form.

It is fitted to full-wave solutions by `training/glow.py`; docs/ionosphere.md has its errors. With
u the logarithm of the field over a knee's,

    ln(light) = level + slope²·u − fall²·ln(1 + exp(−k·u)),

so the light always rises with the field: gently above the knee, and steeply below it. The knee and
the other three are polynomials in ln(cos(incidence) + 0.1), h′ and 1/β.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from elvesjax.physics.geometry import Field, inverse_sqrt
from elvesjax.physics.glow_coefficients import COEFFICIENTS, CURRENT_RATIO
from elvesjax.utils.compiling import once

REFERENCE_ALTITUDE = 88.0  # km; the field and the incidence are those of this altitude
# σ of ln(the current that fits a full-wave ring/its true one), after `effective_current_ratio`.
CURRENT_ERROR = 0.09

_FIELD_PER_CURRENT = 29.9792458  # μ0·(c/2)/2π, in V/m·km/kA
_LEAST_SIN_SQUARED = 1e-4
_KNEE_SHARPNESS = 1.5  # k
_LONG_PULSE, _HIGH_SOURCE = 4.0, 3.0  # µs and km; each is halfway to its full effect on the current


class Glow(NamedTuple):
    """A column's light, summed over time."""

    log_light: Float[Array, "..."]  # of the photons per m²
    height: Float[Array, "..."]  # its mean altitude, km
    thickness: Float[Array, "..."]  # its σ in altitude, km
    delay: Float[Array, "..."]  # its mean time after r/c to that altitude, µs, up to a constant


def log_peak_field(
    peak_current: Field, sin_squared_chi: Field, distance: Field
) -> Float[Array, "..."]:
    """ln of a dipole's peak field in V/m, `distance` km away and at an angle χ to its axis.

    E = μ0·v·I·sin χ/(2π·r) with v = c/2 and I in kA: the transmission-line formula (Uman et al.
    1975), by which lightning networks state a current. It includes the ground's doubling.
    """
    strength = _FIELD_PER_CURRENT * peak_current / distance
    return jnp.log(strength**2 * (sin_squared_chi + _LEAST_SIN_SQUARED)) / 2


def channel_pattern(sin_squared_chi: Field) -> Float[Array, "..."]:
    """What replaces sin²χ for a stroke that climbs from the ground at c/2: sin²χ/(1 − cos²χ/4)²."""
    return jnp.divide(sin_squared_chi, (0.75 + 0.25 * sin_squared_chi) ** 2)


def glow_law(
    coefficients: Mapping[str, Any],
    log_field: Field,
    cos_incidence: Field,
    h_prime: Field,
    beta: Field,
) -> Glow:
    """`full_wave_glow` with any coefficients. Each row of them is one term of a polynomial."""
    y, b = jnp.broadcast_arrays((h_prime - 85.0) / 5, 1.25 / beta - 2.25)
    profile = jnp.stack([jnp.ones_like(y), y, b, y * y, y * b, b * b], axis=-1)[..., None, :]
    table = jnp.concatenate([jnp.asarray(rows) for rows in coefficients.values()])
    factors = iter(once(jnp.unstack((table * profile).sum(-1), axis=-1)))
    terms = {name: [next(factors) for _ in rows] for name, rows in coefficients.items()}
    w = jnp.log(jnp.maximum(cos_incidence, 0.0) + 0.1) + 0.8

    def series(name: str) -> Array:
        *rest, value = terms[name]
        for term in reversed(rest):
            value = value * w + term
        return value

    u = jnp.subtract(log_field, series("knee"))
    # XLA does not vectorise `logaddexp` on a CPU.
    below = jnp.maximum(-_KNEE_SHARPNESS * u, 0) + jnp.log(1 + jnp.exp(-_KNEE_SHARPNESS * abs(u)))
    # The rest depend on the field through a bounded measure of it, so that they level off.
    v = (u - 1) * inverse_sqrt(4 + (u - 1) ** 2)

    def surface(name: str) -> Array:
        return series(name) + v * (series(f"{name}_v") + v * series(f"{name}_vv"))

    return Glow(
        series("level") + series("slope") ** 2 * u - series("fall") ** 2 * below,
        REFERENCE_ALTITUDE + surface("height"),
        0.5 + surface("thickness") ** 2,
        surface("delay"),
    )


def full_wave_glow(log_field: Field, cos_incidence: Field, h_prime: Field, beta: Field) -> Glow:
    """The glow under a pulse whose free-space peak is `log_field`, for Wait's h′ and β.

    It is fitted for 1.5 to 220 V/m, cos(incidence) over 0.1, h′ of 78 to 92 km and β of 0.35 to
    0.9 per km. Beyond those it stays finite, and the light still rises with the field.
    """
    return glow_law(COEFFICIENTS, log_field, cos_incidence, h_prime, beta)


def current_ratio_terms(duration: Field, h0: Field) -> Float[Array, "... 4"]:
    """1, L, H and L·H, where L = d²/(d² + (4 µs)²) and H = h0²/(h0² + (3 km)²)."""
    long = 1 - 1 / (1 + jnp.square(duration / _LONG_PULSE))
    high = 1 - 1 / (1 + jnp.square(h0 / _HIGH_SOURCE))
    return jnp.stack(jnp.broadcast_arrays(1.0, long, high, long * high), axis=-1)


def effective_current_ratio(duration: Field, h0: Field = 0.0) -> Float[Array, "..."]:
    """The current at which `full_wave_glow` has a ring's shape, over the true `peak_current`.

    `duration` is the rms duration in µs of the light that one thin column emits, 150 to 250 km from
    the source, without the ground's echo. A long pulse sheds more light where it is strong, so its
    ring is steeper, like a weaker one's. So is that of a source at a height `h0` in km, whose field
    has two lobes. The default is a stroke, for which the ratio falls from 1.13 to 1.01. Give `h0`
    for a cloud pulse: its current would come out a fifth too low without it.

    Its logarithm is linear in `current_ratio_terms`, and is fitted by `training/glow.py`.
    """
    return jnp.exp((current_ratio_terms(duration, h0) * jnp.array(CURRENT_RATIO)).sum(-1))


def lopsidedness(cos_incidence: Field) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """σ of each term that the geomagnetic field adds to ln(light): in cos b or sin b, and in 2b.

    b is the bearing from the source. The first two keep their signs at all incidences, so one
    normal variable for each, times σ, describes an elve. The curves follow the magnetised plane
    waves of `training/glow_lopsidedness.py`, for visible light at magnetic latitudes up to 52°.
    """
    cos = jnp.clip(cos_incidence, 0.0, 1.0)
    return 0.04 + 1.35 * jnp.exp(-cos / 0.22), 0.016 + 0.04 * cos**7


def lopsided_pattern(cos_incidence: Field) -> Float[Array, "..."]:
    """A in ln(light) += A·cos(bearing from the source − magnetic west), in a tropical field.

    That is 35,000 nT with a dip of 20°, and `geomagnetic.lopsidedness_at` scales A to other places.
    A = 0.087/√(cos⁴(incidence) + 0.001) − 0.06 follows the magnetised plane waves of
    `training/glow_lopsidedness.py`.
    """
    return 0.087 * inverse_sqrt(jnp.square(jnp.square(cos_incidence)) + 0.001) - 0.06
