"""The source power (dI/dt)² against time: one pulse of given edges, or a train of any shape."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.forward.spectral import Spectrum, rotation
from elvesjax.instrument.camera import Camera
from elvesjax.parameters.declarations import MOST_PULSES, names_of
from elvesjax.parameters.elve import Scalar
from elvesjax.parts.part import Entries, Part, Values, pytree
from elvesjax.physics.current import (
    EDGE_ENERGY,
    EDGE_MOMENTS,
    GAUSSIAN_PULSE,
    Current,
    Source,
    Waveform,
    edge_share,
    edge_spectrum,
)

_LATER = range(2, MOST_PULSES + 1)
_TIMES = np.arange(-170.0, 300.0, 0.5)  # µs after its peak, between which a pulse is tabulated
_SAME_MEAN = EDGE_MOMENTS["gaus"][0] / EDGE_MOMENTS["exp"][0]


class Edge(NamedTuple):
    """A `share` of a pulse's energy, before its peak (`side` −1) or after it (+1)."""

    kind: str
    side: int
    tau: Any
    share: Any


class Shape(NamedTuple):
    """One pulse of unit energy, with the current's peak at time 0."""

    edges: tuple[Edge, ...]

    def spectrum(self, omega: Float[Array, " frequency"]) -> Spectrum:
        parts = [(edge, edge_spectrum(edge.kind, omega * edge.tau)) for edge in self.edges]
        real = sum(edge.share * values[0] for edge, values in parts)
        imaginary = sum(edge.side * edge.share * values[1] for edge, values in parts)
        return Spectrum(jnp.asarray(real), jnp.asarray(imaginary))

    def emitted(self, times: Float[Any, "..."]) -> Float[Array, "..."]:
        """The energy emitted up to these times, less that before the peak."""
        energy = sum(
            side * share * edge_share(kind, jnp.maximum(side * times, 0.0) / tau)
            for kind, side, tau, share in self.edges
        )
        return jnp.asarray(energy)

    def moment(self, order: int) -> Scalar:
        """The mean of the time (`order` 1) or of its square (2), in µs."""
        return sum(
            share * (side * tau) ** order * EDGE_MOMENTS[kind][order - 1]
            for kind, side, tau, share in self.edges
        )

    @property
    def duration(self) -> Float[Array, ""]:
        """The rms duration, in µs."""
        return jnp.sqrt(self.moment(2) - self.moment(1) ** 2)


@pytree
class OnePulse(Part):
    """The paper's current: a rising and a decaying edge, whose energies go as 1/τ."""

    current: Current = GAUSSIAN_PULSE
    names: ClassVar[tuple[str, ...]] = ("tau_r", "tau_d")
    pulse_prior: ClassVar[tuple[float, ...]] = (1.0,)  # of each number of pulses, from 1

    @property
    def label(self) -> str:
        """What results call it."""
        return f"{self.current.rise},{self.current.decay}"

    def shape(self, values: Values) -> Shape:
        sides = (self.current.rise, -1, values["tau_r"]), (self.current.decay, 1, values["tau_d"])
        energies = [EDGE_ENERGY[kind] / tau for kind, _, tau in sides]
        shares = (energy / sum(energies) for energy in energies)
        return Shape(tuple(Edge(*side, share) for side, share in zip(sides, shares, strict=True)))

    def source(self, values: Values) -> Source:
        """One pulse, as the integral takes it."""
        return self.current

    def train(self, values: Values) -> tuple[Float[Array, " pulse"], Float[Array, " pulse"]]:
        """Each pulse's delay after the first in µs, and its light over the first one's."""
        return jnp.zeros(1), jnp.ones(1)

    def unused(self, pulses: int) -> tuple[str, ...]:
        """The parameters that have no effect with so many pulses."""
        return ()


@pytree
class PulseTrain(OnePulse):
    """The free current: one to five pulses of one flexible shape. `values["pulses"]` counts them.

    Each edge blends a Gaussian one with an exponential one of the same mean duration. Real air
    answers the steeper edge more strongly than the paper's, so `decay_light` frees their ratio.
    What this family lacks is left to the discrepancy's term for the waveform.
    """

    names: ClassVar[tuple[str, ...]] = ("tau_r", "tau_d", *names_of("train"))
    # About a quarter of recorded elves have several rings (Pierre Auger Collaboration,
    # arXiv:2511.05416), and Mini-EUSO has seen up to five.
    pulse_prior: ClassVar[tuple[float, ...]] = (0.7, 0.18, 0.07, 0.03, 0.02)

    @property
    def label(self) -> str:
        return "free"

    def priors(self, camera: Camera) -> Entries:
        return super().priors(camera) | {
            "tau_r": {"log_uniform": [1, 40]},
            "tau_d": {"log_uniform": [2, 60]},
            "peak": {"log_uniform": [0.1, 1e6]},
            "layer_sigma": {"uniform": [0, 6]},
        }

    def shape(self, values: Values) -> Shape:
        ratio = values["tau_r"] / values["tau_d"] * jnp.exp(values["decay_light"])
        sides = (
            (-1, values["tau_r"], 1 / (1 + ratio), values["rise_tail"]),
            (1, values["tau_d"], ratio / (1 + ratio), values["decay_tail"]),
        )
        edges = []
        for side, tau, share, tail in sides:
            edges.append(Edge("gaus", side, tau, share * (1 - tail)))
            edges.append(Edge("exp", side, _SAME_MEAN * tau, share * tail))
        return Shape(tuple(edges))

    def source(self, values: Values) -> Source:
        return Waveform(_TIMES, jnp.diff(self.shape(values).emitted(_TIMES)) / np.diff(_TIMES))

    def train(self, values: Values) -> tuple[Float[Array, " pulse"], Float[Array, " pulse"]]:
        gaps = jnp.stack([0.0, *(values[f"gap_{n}"] for n in _LATER)])
        energies = jnp.stack([1.0, *(values[f"energy_{n}"] for n in _LATER)])
        present = np.arange(MOST_PULSES) < values["pulses"]
        return (gaps * np.tri(MOST_PULSES)).sum(axis=1), energies * present

    def unused(self, pulses: int) -> tuple[str, ...]:
        return tuple(f"{name}_{n}" for name in ("gap", "energy") for n in _LATER if n > pulses)


def train_spectrum(
    delays: Float[Array, " pulse"], weights: Float[Array, "pulse pixel"], omega: Array
) -> Spectrum:
    """Σ weight·exp(−iω·delay) over the pulses, as [pixel, frequency]."""
    phases = rotation(-delays[:, None] * omega)
    return Spectrum(*(jnp.matmul(weights.T, part, precision="highest") for part in phases))
