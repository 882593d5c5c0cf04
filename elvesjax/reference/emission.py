"""What the beams carry: the source's power in time and direction, and the layer's answer to it.

The transmission line and the non-linear response live here. The fast integral has neither.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvesjax.errors import UsageError
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import Current, Source, Waveform, duration, emitted_energy
from elvesjax.physics.geometry import LIGHT_SPEED

_TIME_CELLS = 2048
_DIRECTIONS = 65
_SEGMENTS = 64  # of a channel


@dataclass(frozen=True)
class TransmissionLine:
    """A current pulse that runs from the source along the dipole's axis, instead of standing still.

    The channel is `length` km long, and the front moves at `speed` times the speed of light. The
    current falls as exp(−distance / `decay_length`) on the way; the default is the plain line.
    """

    length: float
    speed: float = 0.5
    decay_length: float = math.inf

    def __post_init__(self) -> None:
        if not 0.01 <= self.length <= 20:
            raise UsageError(f"a channel of {self.length:g} km is impossible: give 0.01 to 20 km.")
        if not 0.01 <= self.speed <= 0.99:
            raise UsageError(f"the front speed {self.speed:g} must be 0.01 to 0.99, in units of c.")
        if not self.decay_length >= 0.01:
            raise UsageError(f"the decay length {self.decay_length:g} must be at least 0.01 km.")


@dataclass(frozen=True)
class Response:
    """A layer that glows as (field − `threshold`) to the power `exponent`, above the threshold.

    The field is |dI/dt|·sin χ / r, as a fraction of its peak broadside at a distance he − h0.
    The defaults are the paper's linear response to power.
    """

    exponent: float = 2.0
    threshold: float = 0.0

    def __post_init__(self) -> None:
        if not 0.5 <= self.exponent <= 10:
            raise UsageError(f"the response's exponent {self.exponent:g} must be 0.5 to 10.")
        if not 0 <= self.threshold < 1:
            raise UsageError(f"the response's threshold {self.threshold:g} must be 0 to below 1.")


class Emission(NamedTuple):
    """(dI/dt)² between successive `times`, in directions evenly spaced in cos χ from −1 to 1."""

    times: Float[Array, " cell+1"]
    power: Float[Array, "direction cell"]


def check_physics(
    current: Source, line: TransmissionLine | None, response: Response | None
) -> None:
    """Refuse a source that does not say enough for the physics asked of it."""
    if line and isinstance(current, Waveform):
        raise UsageError("a transmission line needs a current's edges, not a tabulated waveform.")
    flash = isinstance(current, Current) and "instant" in (current.rise, current.decay)
    if flash and (line or response):
        raise UsageError(
            "an instant current has no finite field, which a transmission line and a non-linear"
            " response need. Give it short edges instead."
        )


def _point_emission(current: Source, parameters: Parameters) -> Emission:
    """Cells of nearly equal energy, so that beams of nearly equal weight can be drawn from them."""
    first, last = duration(current, parameters)
    grid = jnp.linspace(first - 0.01, last + 0.01, 8 * _TIME_CELLS)
    energy = emitted_energy(current, parameters, grid)
    # An even tenth keeps the cells short where the source is faint.
    share = 0.9 * (energy - energy[0]) / (energy[-1] - energy[0]) + jnp.linspace(0, 0.1, len(grid))
    times = jnp.interp(jnp.linspace(0, 1, _TIME_CELLS + 1), share, grid)
    power = jnp.diff(jnp.interp(times, grid, energy)) / jnp.maximum(jnp.diff(times), 1e-9)
    return Emission(times, jnp.maximum(power, 0.0)[None])


def _edge_height(edge: str, s: Float[Array, "..."]) -> Float[Array, "..."]:
    if edge == "lin":
        return jnp.maximum(1 - s, 0.0)
    return jnp.exp(-(s**2) / 2 if edge == "gaus" else -s)


def _line_emission(current: Current, parameters: Parameters, line: TransmissionLine) -> Emission:
    """Add the fields of the channel's segments, each delayed as a distant observer sees it."""
    first, last = duration(current, parameters)
    cos_chi = jnp.linspace(-1, 1, _DIRECTIONS)[:, None]
    # Beyond ten decay lengths no current is left, and the segments are better spent before that.
    length = min(line.length, 10 * line.decay_length)
    crossing = length * (1 / line.speed - cos_chi) / LIGHT_SPEED
    times = jnp.linspace(first, last + crossing.max(), _TIME_CELLS + 1)
    heights = jnp.exp(-(jnp.arange(_SEGMENTS) + 0.5) * length / _SEGMENTS / line.decay_length)
    # A segment's dI/dt integrates to the difference of the currents at its two ends.
    steps = jnp.diff(jnp.pad(heights, 1))

    def field(time: Float[Array, " cell"]) -> Float[Array, "direction cell"]:
        def add_joint(joint: Array, total: Array) -> Float[Array, "direction cell"]:
            own = time - crossing * joint / _SEGMENTS
            rising = _edge_height(current.rise, jnp.abs(own) / parameters.tau_r)
            decaying = _edge_height(current.decay, jnp.abs(own) / parameters.tau_d)
            return total + steps[joint] * jnp.where(own < 0, rising, decaying)

        nothing = jnp.zeros((_DIRECTIONS, _TIME_CELLS))
        return jax.lax.fori_loop(0, _SEGMENTS + 1, add_joint, nothing) / crossing

    middles = (times[1:] + times[:-1]) / 2
    pulses = zip(current.pulse_delays, current.pulse_powers, strict=True)
    powers = [power * field(middles - delay) ** 2 for delay, power in pulses]
    return Emission(times, sum(powers[1:], powers[0]))


def emission(current: Source, parameters: Parameters, line: TransmissionLine | None) -> Emission:
    """The source's power, scaled so that its peak at right angles to the axis is 1."""
    if line and isinstance(current, Current):
        times, power = _line_emission(current, parameters, line)
    else:
        times, power = _point_emission(current, parameters)
    return Emission(times, power / power[len(power) // 2].max())


def glow(field_squared: Float[Array, "..."], response: Response | None) -> Float[Array, "..."]:
    """The light that a field draws from the layer."""
    if response is None:
        return field_squared
    return jnp.maximum(jnp.sqrt(field_squared) - response.threshold, 0.0) ** response.exponent
