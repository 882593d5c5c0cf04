"""The prior that every method shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from elvesjax.errors import UsageError, unknown_name
from elvesjax.instrument.camera import Camera, pixel_delays
from elvesjax.parameters.declarations import DECLARATIONS, names_of
from elvesjax.parameters.elve import Parameters, Scalar
from elvesjax.priors.marginal import Marginal, parse_marginal
from elvesjax.utils.files import PathLike, read_toml

# `distance` and `bearing` (from x towards y) stand in for x0 and y0. `arrival` stands in for t0:
# it is when the current's peak is first seen in any pixel, in µs from the start of the window.
_STAND_INS = ((("x0", "y0"), ("distance", "bearing")), (("t0",), ("arrival",)))

_DEFAULT_FOR_TUS = {"psf": {"uniform": [0.15, 0.6]}, "peak": {"log_uniform": [10, 2000]}}


@dataclass(frozen=True)
class Prior:
    """Independent marginals. Start from `Prior.default`, and change some with `updated`."""

    marginals: tuple[tuple[str, Marginal], ...]

    @classmethod
    def default(cls, camera: Camera, frames: int = 128) -> "Prior":
        """The broad prior for a window of `frames` from this camera."""
        entries: dict[str, Any] = {
            name: entry
            for name in names_of("elve", "stand_in")
            if (entry := DECLARATIONS[name].prior) is not None
        }
        entries["arrival"] = {"uniform": [-200, frames * camera.frame_length]}
        if camera.name == "tus":
            entries |= _DEFAULT_FOR_TUS
        elif camera.name != "mini-euso":
            psf = float(camera.psf)
            entries["psf"] = {"uniform": [0.3 * psf, min(2 * psf, 5)]} if psf else 0
            entries["peak"] = {"log_uniform": [1, 10_000]}
        return cls(()).updated(entries)

    def updated(self, entries: Mapping[str, Any] | PathLike) -> "Prior":
        """Replace marginals with those in a mapping or a TOML file. A number fixes a parameter."""
        if not isinstance(entries, Mapping):
            entries = read_toml(entries, "prior file")
        marginals = dict(self.marginals)
        known = [name for name, declared in DECLARATIONS.items() if declared.part != "derived"]
        for name, entry in entries.items():
            if name not in known:
                raise UsageError(unknown_name("parameter", name, known))
            declared = DECLARATIONS[name]
            marginals[name] = parse_marginal(name, entry, (declared.low, declared.high))
        for own, stand_ins in _STAND_INS:
            gave_own, gave_stand_in = entries.keys() & own, entries.keys() & stand_ins
            if gave_own and gave_stand_in:
                raise UsageError(
                    f"give {' and '.join(own)} or {' and '.join(stand_ins)}, not both."
                )
            if gave_own or gave_stand_in:
                kept, dropped = (own, stand_ins) if gave_own else (stand_ins, own)
                marginals = {n: m for n, m in marginals.items() if n not in dropped}
                for name in kept:
                    marginals.setdefault(name, _partner(name))
        return Prior(tuple(sorted(marginals.items())))

    def __getitem__(self, name: str) -> Marginal:
        return dict(self.marginals)[name]

    def __contains__(self, name: str) -> bool:
        return name in dict(self.marginals)

    def to_entries(self) -> dict[str, Any]:
        """Plain data for JSON or TOML. `Prior(()).updated(entries)` reads it back."""
        return {name: marginal.to_entry() for name, marginal in self.marginals}

    def sample(self, key: PRNGKeyArray, count: int) -> dict[str, Float[Array, " count"]]:
        """Draw the prior's own quantities. `to_parameters` turns one draw into an elve."""
        keys = jax.random.split(key, len(self.marginals))
        return {
            name: marginal.distribution().sample(own_key, (count,))
            for (name, marginal), own_key in zip(self.marginals, keys, strict=True)
        }

    def log_density(self, quantities: Mapping[str, Array]) -> Float[Array, "..."]:
        """The log density of the free quantities that are given; −∞ outside their bounds."""
        total = jnp.zeros(())
        for name, marginal in self.marginals:
            if name in quantities and not marginal.fixed:
                total += marginal.log_density(quantities[name])
        return total


def _partner(name: str) -> Marginal:
    """The broad marginal of one coordinate, where the user gave only the other."""
    return Marginal(*{"distance": (0.0, 600.0), "bearing": (0.0, 360.0)}.get(name, (-600.0, 600.0)))


def to_parameters(quantities: Mapping[str, Scalar], camera: Camera) -> Parameters:
    """The elve that one draw of a prior describes."""
    values = {name: value for name, value in quantities.items() if name in Parameters._fields}
    if "distance" in quantities:
        bearing = jnp.deg2rad(quantities["bearing"])
        values["x0"] = quantities["distance"] * jnp.cos(bearing)
        values["y0"] = quantities["distance"] * jnp.sin(bearing)
    parameters = Parameters(**values)
    if "arrival" not in quantities:
        return parameters
    return parameters._replace(t0=quantities["arrival"] - pixel_delays(parameters, camera).min())
