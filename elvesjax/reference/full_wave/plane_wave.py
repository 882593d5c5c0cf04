"""An oblique plane wave in a layered, heated and perhaps magnetised D region.

Every field depends on x and t through t − x·sin(i)/c alone, which leaves one dimension. The up and
down waves of each polarisation move exactly one cell in a step of Δz·cos(i)/c. In between, the
electrons act on E at each point: with C = cos(i), ε0·∂E/∂t = −(Jx, Jy/C², Jz/C²), and
∂J/∂t = ε0·ωp²·E − ν·J + Ω × J, where Ω = eB/m. The part of E across B heats less, so the air
answers to the field of equal Joule heating: E² − (Ω × E)²/(ν² + Ω²).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvesjax.physics import air
from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.reference.full_wave.volume import Columns, column_moments

Triple = tuple[Array, Array, Array]


class PlaneWave(NamedTuple):
    """Photons per m³, the same times t and t² in µs since the start, and the reflected Ex, Ey."""

    light: Float[Array, "... z"]
    timed: Float[Array, "... z"]
    squared: Float[Array, "... z"]
    reflected: Float[Array, "... time 2"]


def time_step(altitudes: Float[np.ndarray, " z"], cos_incidence: float) -> float:
    return (altitudes[1] - altitudes[0]) * cos_incidence / LIGHT_SPEED


def _solve_gyration(d: Triple, w: Triple, b: Triple) -> Triple:
    """The x with d·x − w × x = b, where d multiplies each component."""
    along = sum(wn * bn for wn, bn in zip(w, b, strict=True))
    determinant = d[0] * d[1] * d[2] + sum(dn * wn**2 for dn, wn in zip(d, w, strict=True))
    x, y, z = (
        (d[j] * d[k] * b[i] + w[i] * along + d[j] * w[j] * b[k] - d[k] * w[k] * b[j]) / determinant
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    )
    return x, y, z


@jax.jit
def plane_wave(
    incident: Float[ArrayLike, " time"],
    cos_incidence: float,
    altitudes: Float[ArrayLike, " z"],
    electrons: Float[ArrayLike, " z"],
    magnetic_field: Float[ArrayLike, " 3"] = (0.0, 0.0, 0.0),  # type: ignore[assignment]
    polarisation: float = 0.0,
) -> PlaneWave:
    """Send in a wave, given in V/m at the lowest altitude at each `time_step`, and towards +x.

    `magnetic_field` is in tesla. `polarisation` turns E out of the plane of incidence, in radians.
    """
    cos, sin = cos_incidence, jnp.sqrt(1 - cos_incidence**2)
    neutrals, half = air.neutral_density(altitudes), time_step(altitudes, cos) / 2  # type: ignore[arg-type]
    wx, wy, wz = jnp.asarray(magnetic_field) * air.CHARGE_TO_MASS * 1e-6 * half
    gains = (1.0, 1 / cos**2, 1 / cos**2)

    def step(state: tuple, given: tuple[Array, Array]) -> tuple[tuple, Array]:
        # `up` and `down` hold Ex and Ey of each wave, and `bound` is Ez + sin(i)·Z0·Hy.
        (up, down, bound, current, density, reduced, *sums), (entering, time) = state, given
        entering = entering * jnp.array([cos * jnp.cos(polarisation), jnp.sin(polarisation)])
        up = jnp.hstack([entering[:, None], up[:, :-1]])
        down = jnp.pad(down[:, 1:], ((0, 0), (0, 1)))
        field = (*(up + down), bound - sin / cos * (up[0] - down[0]))
        plasma = air.plasma_frequency_squared(density) * half**2
        collisions = air.collision_frequency(reduced, neutrals) * half
        mean = _solve_gyration(
            tuple(1 + collisions + plasma * gain for gain in gains),  # type: ignore[arg-type]
            (wx, wy, wz),
            tuple(j + plasma * e for j, e in zip(current, field, strict=True)),
        )
        ex, ey, ez = (e - gain * j for e, gain, j in zip(field, gains, mean, strict=True))
        across = (wy * ez - wz * ey) ** 2 + (wz * ex - wx * ez) ** 2 + (wx * ey - wy * ex) ** 2
        heating = ex**2 + ey**2 + ez**2 - across / (collisions**2 + wx**2 + wy**2 + wz**2)
        reduced = air.log_reduced_field(heating, neutrals)
        # Jz changes Hy as well, which moves Ex from one wave to the other.
        exchange = sin / cos * mean[2]
        up = up - jnp.stack([mean[0] - exchange, gains[1] * mean[1]])
        down = down - jnp.stack([mean[0] + exchange, gains[1] * mean[1]])
        current = tuple(2 * m - j for m, j in zip(mean, current, strict=True))
        density = density * jnp.exp(air.electron_growth(reduced, neutrals) * 2 * half)
        photons = density * air.photon_rate(reduced, neutrals) * 2 * half
        totals = (total + photons * time**power for power, total in enumerate(sums))
        return (up, down, bound - 2 * mean[2], current, density, reduced, *totals), down[:, 0]

    zero, still = jnp.zeros_like(neutrals), jnp.zeros((2, len(neutrals)))
    cold = air.log_reduced_field(zero, neutrals)
    start = (still, still, zero, (zero,) * 3, zero + electrons, cold, zero, zero, zero)
    times = 2 * half * jnp.arange(jnp.size(incident))
    (*_, light, timed, squared), reflected = jax.lax.scan(
        step, start, (jnp.asarray(incident), times)
    )
    return PlaneWave(light, timed, squared, reflected)


def plane_columns(
    wave: PlaneWave, altitudes: Float[np.ndarray, " z"], cos_incidence: float
) -> Columns:
    """The column's light. Its delay counts from the wave's start reaching the mean altitude."""
    moments = column_moments(np.asarray(wave.light), np.asarray(wave.timed, float), altitudes)
    climb = (moments.height - altitudes[0]) * cos_incidence / LIGHT_SPEED
    return moments._replace(delay=moments.delay - climb)


def plane_duration(
    wave: PlaneWave, altitudes: Float[np.ndarray, " z"], cos_incidence: float
) -> float:
    """The rms duration in µs of the column's light, with each altitude timed from the front."""
    light, timed, squared = (np.asarray(part, float) for part in wave[:3])
    front, total = (altitudes - altitudes[0]) * cos_incidence / LIGHT_SPEED, light.sum() + 1e-30
    mean = (timed - front * light).sum() / total
    mean_square = (squared - 2 * front * timed + front**2 * light).sum() / total
    return float(np.sqrt(max(mean_square - mean**2, 0.0)))
