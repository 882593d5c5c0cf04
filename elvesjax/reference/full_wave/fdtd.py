"""One step of the axisymmetric finite-difference time-domain (FDTD) method on a sphere (Yee 1966).

With x the range along the ground, z the altitude, r = R + z, g = R·sin(x/R) and τ = ct:

    ∂H/∂τ = ∂Ez/∂x − ∂Ex/∂z,   ∂Ex/∂τ = −∂H/∂z − Jx,   ∂Ez/∂τ = (R/r)²/g · ∂(gH)/∂x − Jz.

H and Ex carry a factor r/R, and H and J one of the vacuum's impedance, so all fields are in V/m.
The electrons obey ∂J/∂t = ε0·ωp²·E − ν·J. Arrays are [z, x]. H lies at a cell's centre, Ex at
its top and Ez at its side towards the axis. The ground is a perfect conductor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvesjax.physics import air
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED

# In a stride of 5 steps light crosses 4 cells. The cell on the axis is stable up to 0.827.
STEPS, CELLS = 5, 4
_IMPEDANCE = 376.7303  # Ω

Plane = Float[Array, "z x"]
Slab = Float[Array, "slab x"]  # the top rows, which hold electrons


class Fields(NamedTuple):
    """The window's state. Currents are the change of E that they make in half a step."""

    h: Plane
    ex: Plane
    ez: Plane
    jx: Slab
    jz: Slab
    electrons: Slab  # per m³, at the cells' centres


def _next(values: Plane, axis: int) -> Plane:
    """Each cell's neighbour above (axis 0) or outwards (axis 1), and 0 past the edge."""
    return jax.lax.pad(values, 0.0, [(-1, 1, 0) if a == axis else (0, 0, 0) for a in (0, 1)])


def _previous(values: Plane, axis: int) -> Plane:
    return jax.lax.pad(values, 0.0, [(1, -1, 0) if a == axis else (0, 0, 0) for a in (0, 1)])


def mean_current(current: Slab, field: Slab, plasma: Slab, collisions: Slab) -> Slab:
    """J at mid-step by the trapezoidal rule, which is stable at any density.

    `field` is E at mid-step without the electrons, `plasma` (ωp·Δt/2)² and `collisions` ν·Δt/2.
    """
    return (current + plasma * field) / (1 + collisions + plasma)


@jax.jit
def advance(
    fields: Fields,
    cell: float,
    start: float,
    currents: Float[ArrayLike, "stride step z"],
) -> tuple[Fields, Float[Array, "stride slab/2 x/4"]]:
    """Take strides, and return the photons per m³ and µs after each, in blocks of 4 × 2 cells.

    Cells are `cell` km long and twice as high. The window begins `start` cells from the axis.
    `currents` are in kA, on the axis.
    """
    rows, columns = fields.h.shape
    low = rows - len(fields.electrons)
    courant = CELLS / STEPS
    half_step = courant * cell / LIGHT_SPEED / 2
    altitude = 2 * cell * (jnp.arange(rows)[:, None] + 0.5)
    shrink = EARTH_RADIUS / (EARTH_RADIUS + altitude)
    neutrals = air.neutral_density(altitude[low:])
    index = start + jnp.arange(columns)
    widening = cell / EARTH_RADIUS / jnp.tan(jnp.maximum(index, 1) * cell / EARTH_RADIUS) / 2
    outer, inner = jnp.where(index == 0, 4.0, 1 + widening), 1 - widening
    axis = jnp.where(index == 0, courant * _IMPEDANCE * 4 / (jnp.pi * cell), 0.0)

    def reduced_field(ex: Plane, ez: Plane) -> Slab:
        along = (ex[low:] + ex[low - 1 : -1]) * shrink[low:]
        return air.log_reduced_field(
            (along**2 + (ez[low:] + _next(ez[low:], 1)) ** 2) / 4, neutrals
        )

    def stride(state: Fields, sources: Array) -> tuple[Fields, Array]:
        plasma = air.plasma_frequency_squared(state.electrons) * half_step**2
        plasma_x = (plasma + _next(plasma, 0)) / 2

        def step(now: tuple[Array, ...], source: Array) -> tuple[tuple[Array, ...], None]:
            h, ex, ez, jx, jz = now
            collisions = air.collision_frequency(reduced_field(ex, ez), neutrals) * half_step
            h = h + courant * (_next(ez, 1) - ez - (ex - _previous(ex, 0)) / 2)
            push_x = courant / 2 * (h - _next(h, 0))
            push_z = shrink**2 * (
                courant * (outer * h - inner * _previous(h, 1)) - source[:, None] * axis
            )
            mean_x = mean_current(
                jx, ex[low:] + push_x[low:] / 2, plasma_x, (collisions + _next(collisions, 0)) / 2
            )
            mean_z = mean_current(
                jz, ez[low:] + push_z[low:] / 2, plasma, (collisions + _previous(collisions, 1)) / 2
            )
            ex = ex + push_x - 2 * jnp.pad(mean_x, ((low, 0), (0, 0)))
            ez = ez + push_z - 2 * jnp.pad(mean_z, ((low, 0), (0, 0)))
            return (h, ex, ez, 2 * mean_x - jx, 2 * mean_z - jz), None

        waves, _ = jax.lax.scan(step, tuple(state[:5]), sources)
        # The chemistry is slow, so once a stride is enough.
        reduced = reduced_field(*waves[1:3])
        growth = jnp.exp(air.electron_growth(reduced, neutrals) * STEPS * half_step)
        light = state.electrons * growth * air.photon_rate(reduced, neutrals)
        light = light[::2] + light[1::2]
        blocks = sum(light[:, n::CELLS] for n in range(CELLS)) / (2 * CELLS)
        return Fields(*waves, state.electrons * growth**2), jnp.asarray(blocks)  # type: ignore[call-arg]

    return jax.lax.scan(stride, fields, jnp.asarray(currents))
