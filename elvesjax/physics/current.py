"""The current at the source, as the power (dI/dt)² that it radiates."""

import math
from dataclasses import dataclass, field
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float

from elvesjax.errors import UsageError, unknown_name
from elvesjax.parameters.elve import Parameters

EDGES = ("gaus", "exp", "lin", "instant")
# Every rise and decay that has a duration. Banks and checkpoints depend on this order.
EDGE_PAIRS = tuple((rise, decay) for rise in EDGES[:3] for decay in EDGES[:3])

# Beyond this many τ an edge has under 1e-4 of its energy left.
_EDGE_REACH = {"gaus": 3.3, "exp": 4.7, "lin": 1.0, "instant": 0.0}
# Of an edge's power (dI/dt)², with τ = 1: its integral, and its mean s and s² from the peak.
EDGE_ENERGY = {"gaus": math.sqrt(math.pi) / 4, "exp": 0.5, "lin": 1.0}
EDGE_MOMENTS = {"gaus": (2 / math.sqrt(math.pi), 1.5), "exp": (0.5, 0.5), "lin": (0.5, 1 / 3)}
_SPECTRUM_STEP, _SPECTRUM_SIZE = 4e-5, 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Current:
    """A pulse with a rising and a decaying edge, or a train of such pulses.

    Each edge is `gaus`, `exp`, `lin` or `instant`, and takes its duration from `tau_r` or
    `tau_d`. An edge's energy goes as 1/τ, so an `instant` edge outshines any other and the pulse
    is a single flash. Pulse n peaks `pulse_delays[n]` µs after `t0`, and the pulses' powers add.
    """

    rise: str = field(default="gaus", metadata={"static": True})
    decay: str = field(default="gaus", metadata={"static": True})
    pulse_delays: tuple[float, ...] = (0.0,)
    pulse_powers: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        for edge in (self.rise, self.decay):
            if edge not in EDGES:
                raise UsageError(unknown_name("edge", edge, EDGES))
        if len(self.pulse_delays) != len(self.pulse_powers):
            raise UsageError("give one power for each pulse delay.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Waveform:
    """A tabulated source: `power[n]` is (dI/dt)² from `times[n]` to `times[n + 1]`, µs after t0."""

    times: Float[ArrayLike, " edge"]
    power: Float[ArrayLike, " edge-1"]

    @classmethod
    def from_current(
        cls, times: Float[ArrayLike, " edge"], current: Float[ArrayLike, " edge"]
    ) -> "Waveform":
        """The waveform of a current that runs straight between its samples."""
        times = jnp.asarray(times, float)
        return cls(times, (jnp.diff(jnp.asarray(current, float)) / jnp.diff(times)) ** 2)


Source = Current | Waveform

GAUSSIAN_PULSE = Current()


def _edge_energy(edge: str, s: Float[Array, "..."]) -> Float[Array, "..."]:
    """τ times the integral of (dI/dt)² from the peak to s = |t|/τ."""
    if edge == "gaus":
        return math.sqrt(math.pi) / 4 * erf(s) - s / 2 * jnp.exp(-(s**2))
    if edge == "exp":
        return -jnp.expm1(-2 * s) / 2
    return jnp.minimum(s, 1.0)


@cache
def _edge_spectra(edge: str) -> Float[np.ndarray, "2 frequency"]:
    """∫p(s)·exp(−ixs) ds at x = `_SPECTRUM_STEP`·n², with p the edge's power at unit area."""
    from scipy.special import wofz  # Faddeeva's function

    x = _SPECTRUM_STEP * np.arange(_SPECTRUM_SIZE) ** 2
    if edge == "gaus":
        values = (1 - x**2 / 2) * wofz(-x / 2) - 1j * x / math.sqrt(math.pi)
    elif edge == "exp":
        values = 1 / (1 + 0.5j * x)
    else:
        values = np.sinc(x / (2 * np.pi)) * np.exp(-0.5j * x)
    return np.array([values.real, values.imag], np.float32)


def edge_spectrum(edge: str, x: Float[Array, " frequency"]) -> Float[Array, "2 frequency"]:
    """The real and imaginary Fourier transform of a decaying edge's power, at x = ωτ."""
    place = jnp.minimum(jnp.sqrt(x / _SPECTRUM_STEP + 1e-12), _SPECTRUM_SIZE - 2)
    index, table = place.astype(int), jnp.asarray(_edge_spectra(edge))
    share = (place**2 - index**2) / (2 * index + 1)
    return table[:, index] * (1 - share) + table[:, index + 1] * share


def edge_share(edge: str, s: Float[Array, "..."]) -> Float[Array, "..."]:
    """The share of an edge's energy that lies between the peak and s = |t|/τ."""
    return _edge_energy(edge, s) / EDGE_ENERGY[edge]


def _pulse_energy(
    current: Current, parameters: Parameters, time: Float[Array, "..."]
) -> Float[Array, "..."]:
    if "instant" in (current.rise, current.decay):
        return jnp.sign(time) / 2
    rising = _edge_energy(current.rise, jnp.maximum(-time, 0.0) / parameters.tau_r)
    decaying = _edge_energy(current.decay, jnp.maximum(time, 0.0) / parameters.tau_d)
    return decaying / parameters.tau_d - rising / parameters.tau_r


def emitted_energy(
    current: Source, parameters: Parameters, time: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The integral of (dI/dt)² up to `time` µs after t0, give or take a constant."""
    if isinstance(current, Waveform):
        times = jnp.asarray(current.times)
        energy = jnp.cumsum(jnp.asarray(current.power) * jnp.diff(times))
        return jnp.interp(time, times, jnp.pad(energy, (1, 0)))
    pulses = zip(current.pulse_delays, current.pulse_powers, strict=True)
    return sum(
        (power * _pulse_energy(current, parameters, time - delay) for delay, power in pulses),
        start=jnp.zeros_like(time),
    )


def duration(current: Source, parameters: Parameters) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The times, from t0, between which all but 1e-4 of the energy is emitted."""
    if isinstance(current, Waveform):
        return jnp.min(jnp.asarray(current.times)), jnp.max(jnp.asarray(current.times))
    delays = jnp.asarray(current.pulse_delays)
    return (
        delays.min() - _EDGE_REACH[current.rise] * parameters.tau_r,
        delays.max() + _EDGE_REACH[current.decay] * parameters.tau_d,
    )
