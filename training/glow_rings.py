"""The current at which a glow's law best follows a solution's ring, with no noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from elvesjax.physics.glow import (
    REFERENCE_ALTITUDE,
    Glow,
    channel_pattern,
    glow_law,
    log_peak_field,
)
from elvesjax.reference.full_wave.population import Storm
from elvesjax.reference.full_wave.volume import ray_to

RANGES = np.arange(20.0, 591.0, 10.0)
FAINTEST = 17.0  # ln of the photons per m² that give Mini-EUSO a tenth of a count in a bin
FITTED = (RANGES >= 60) & (RANGES <= 500)
# A camera counts this many photons in the brightest 10 km of range, over such a background.
_COUNTS, _BACKGROUND = 3000.0, 0.05
_FLOOR = 0.03  # of the error in ln(light)
_SCALES = np.array([1.0, 10.0, 10.0])  # errors of ln(light), height and thickness (km), in ratio
_PRIOR = np.array([85.0, np.log(0.55)]), np.array([3.0, 0.3])  # mean and σ of h′ and ln β


class Ring(NamedTuple):
    """`misses` are the law's less the truth [part, range], and NaN where the light is too faint."""

    shift: float  # ln of the fitted current over the true one
    level: float  # ln of the true light over the law's, at the fitted current
    misses: np.ndarray


def arguments_at(storm: Storm, ranges: np.ndarray, h0: float) -> tuple[np.ndarray, np.ndarray]:
    """The log field and cos(incidence) from the source, or from its image at a negative `h0`."""
    distance, cos_chi, cos_incidence = ray_to(ranges, REFERENCE_ALTITUDE, h0)
    pattern = channel_pattern(1 - cos_chi**2) if h0 == 0 else 1 - cos_chi**2
    return np.asarray(log_peak_field(storm.source.peak_current, pattern, distance)), cos_incidence


def with_echo(direct: Glow, echo: Glow, lag: np.ndarray | float) -> Glow:
    """The light of both rays together."""
    total = jnp.logaddexp(direct.log_light, echo.log_light)
    share = jnp.exp(echo.log_light - total)
    later = echo._replace(delay=echo.delay + lag)
    return Glow(total, *(a + share * (b - a) for a, b in zip(direct[1:], later[1:], strict=True)))


@jax.jit
def _ring(law: Mapping[str, Any], point: jax.Array, rays: jax.Array, echo: float) -> jax.Array:
    shift, level, h_prime, log_beta = point
    first, second = (glow_law(law, f + shift, cos, h_prime, jnp.exp(log_beta)) for f, cos in rays)
    second = second._replace(log_light=second.log_light + echo)
    return jnp.stack(with_echo(first, second, 0.0)[:3]).at[0].add(level)


def fit_ring(law: Mapping[str, Any], storm: Storm, profile: np.ndarray, *, camera: bool) -> Ring:
    """Fit the current and the overall brightness, from 60 to 500 km. It needs double precision.

    Without `camera` the law is given the true h′ and β, and all columns that are bright enough
    count alike. With it h′ and β are fitted too, and light, height and thickness count by the
    photons that a camera would collect.
    """
    truth = np.array([np.interp(RANGES, profile[0], row, right=np.nan) for row in profile[1:4]])
    truth[:, ~(truth[0] > FAINTEST)] = np.nan
    seen, h0 = FITTED & np.isfinite(truth[0]), storm.source.h0
    rays = jnp.array([arguments_at(storm, RANGES, height) for height in (h0, -h0)])
    table = {name: jnp.asarray(rows) for name, rows in law.items()}
    light = np.exp(truth[0, seen] - truth[0, seen].max())
    errors = np.sqrt(_FLOOR**2 + (light + _BACKGROUND) / light**2 / _COUNTS) * _SCALES[:, None]
    start = np.array([0.0, 0.0, storm.h_prime, np.log(storm.beta)])

    def misses(free: np.ndarray) -> np.ndarray:
        point = np.concatenate([free, start[len(free) :]])
        return np.asarray(_ring(table, point, rays, 0.0 if h0 else -1e3)) - truth

    def residuals(free: np.ndarray) -> np.ndarray:
        if not camera:
            return misses(free)[0, seen]
        return np.append(misses(free)[:, seen] / errors, (free[2:] - _PRIOR[0]) / _PRIOR[1])

    best = least_squares(residuals, start if camera else start[:2]).x
    return Ring(best[0], best[1], misses(best))
