"""The unbounded coordinates in which a network for `flight` states its posterior.

Place, tilt and orbit are residuals from the linear fit of the pointing, in its σ. Each parameter
with a prior of its own is Φ⁻¹ of that prior's distribution function, so a heap is as easy to learn
as the rest. The dipole is a point in a plane as in `targets`, but its radius starts as √α0: a
smooth density then stays finite at the vertical, as the prior does.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtr

from elvesjax.detection.summary import Frame
from elvesjax.neural.pointing import Pointing, Stated
from elvesjax.neural.recipe import Recipe
from elvesjax.neural.targets import (
    OF_CURRENT,
    TILT_SCALE,
    TIME_SCALE,
    Targets,
    anchor_sight,
    ring_time,
    squeeze,
    unsqueeze,
)
from elvesjax.parameters.declarations import names_of
from elvesjax.parameters.elve import Scalar
from elvesjax.physics.geometry import Vector, arrival_delay, dot, meet_layer, point_at_altitude
from elvesjax.priors.flight import STATED_NAMES
from elvesjax.priors.quantiles import quantiles

Values = Mapping[str, Scalar]

_NOT_OWN = ("x0", "y0", "alpha0", "phi0", "t0", "peak", *STATED_NAMES)
_SHARED = 7  # coordinates of the place, the axis, the tilt and the orbit, which come first
_NORMAL = np.linspace(-4.3, 4.3, 173)
_CUSP = 0.4  # of TILT_SCALE; the radius goes as √α0 below it
_UNDERSTATED = 2.0  # by which the fit's σ fall short, since it knows no echo and no distortion
_PEAK_SCALE = 0.3  # of its logarithm


class Origin(NamedTuple):
    """What one event's coordinates are measured from."""

    frame: Frame
    stated: Stated
    pointing: Pointing


def _passage(values: Values, origin: Origin) -> Float[Array, ""]:
    """The delay in the pixel that sees the middle of the light, with these values' tilt."""
    stated, (x, y, z) = origin.stated, anchor_sight(origin.frame)
    lean_x = jnp.deg2rad(values["tilt_x"] - stated.tilt_x)
    lean_y = jnp.deg2rad(values["tilt_y"] - stated.tilt_y)
    ray = Vector(x - lean_x * z, y - lean_y * z, z + lean_x * x + lean_y * y)
    sight = Vector(*(part / jnp.sqrt(dot(ray, ray)) for part in ray))
    source = point_at_altitude(values["x0"], values["y0"], values["h0"])
    return arrival_delay(source, meet_layer(sight, values["orbit"], values["he"]))


@dataclass(frozen=True)
class FlightTargets:
    """The map between one event's parameters and its coordinates."""

    ideal: Targets
    leading: ClassVar[int] = _SHARED + 2  # with h0 and he

    @property
    def _own(self) -> tuple[str, ...]:
        return tuple(n for n in names_of("elve", "optics", "ionosphere") if n not in _NOT_OWN)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that have a coordinate to themselves, from `_SHARED` on."""
        free = [name for name in self._own if not self.ideal.prior[name].fixed]
        last = [name for name in free if name in OF_CURRENT]
        return *(name for name in free if name not in last), "flattening", "peak", *last

    @property
    def size(self) -> int:
        return _SHARED + len(self.names) + 1

    @property
    def of_current(self) -> int:
        return self.ideal.of_current

    def index(self, name: str) -> int:
        return _SHARED + self.names.index(name)

    def _scales(self, origin: Origin) -> Float[Array, "5"]:
        """Of the place, the tilt and the orbit. The fit is poorer where it moved a long way."""
        shift, sd = origin.pointing.shift[:5], origin.pointing.sd[:5]
        place = self.ideal.position_scale(origin.frame) / 2 + 0.1 * jnp.hypot(shift[0], shift[1])
        return _UNDERSTATED * jnp.hypot(sd, jnp.append(place, 0.1 * shift[2:]))

    def coordinate(self, name: str, value: Scalar, origin: Origin) -> Float[Array, ""]:
        """Of one of the `names`."""
        if name == "flattening":
            return jnp.asarray(value - origin.stated.flattening) / origin.stated.flattening_sd
        if name == "peak":
            return squeeze(jnp.log(value / (origin.frame.brightness + 0.1)) / _PEAK_SCALE - 1.5)
        return jnp.interp(value, quantiles(self.ideal.prior[name], ndtr(_NORMAL)), _NORMAL)

    def _value(self, name: str, coordinate: Scalar, origin: Origin) -> Float[Array, ""]:
        if name == "flattening":
            return jnp.asarray(origin.stated.flattening + coordinate * origin.stated.flattening_sd)
        if name == "peak":
            logarithm = _PEAK_SCALE * (unsqueeze(jnp.asarray(coordinate)) + 1.5)
            return (origin.frame.brightness + 0.1) * jnp.exp(logarithm)
        table = jnp.asarray(quantiles(self.ideal.prior[name], ndtr(_NORMAL)))
        # The grid is even, which saves `interp` its search.
        place = jnp.clip((coordinate - _NORMAL[0]) / np.diff(_NORMAL)[0], 0, len(table) - 1.001)
        below = place.astype(int)
        return table[below] + (place - below) * (table[below + 1] - table[below])

    def encode(self, values: Values, origin: Origin) -> Float[Array, "2 coordinate"]:
        """The parameters' two points. The first has its dipole pointing up."""
        frame, stated, turn = origin.frame, origin.stated, jnp.exp(-1j * origin.frame.angle)
        miss = (values["x0"] - frame.x0 + 1j * (values["y0"] - frame.y0)) * turn
        lean = (values["tilt_x"] - stated.tilt_x + 1j * (values["tilt_y"] - stated.tilt_y)) * turn
        moves = jnp.stack(
            [miss.real, miss.imag, lean.real, lean.imag, values["orbit"] - frame.orbit]
        )
        shared = squeeze((moves - origin.pointing.shift[:5]) / self._scales(origin))
        lag = values["t0"] + _passage(values, origin) - ring_time(frame)
        own = [self.coordinate(name, values[name], origin) for name in self.names]
        rest = jnp.concatenate([shared[2:], jnp.stack([*own, squeeze(lag / TIME_SCALE)])])
        azimuth = jnp.deg2rad(values["phi0"]) - frame.angle
        tilts = jnp.stack([values["alpha0"], 180 - values["alpha0"]]) / TILT_SCALE
        radii = jnp.sqrt(tilts * (tilts + _CUSP)) * jnp.array([1, -1])
        way = jnp.stack([jnp.cos(azimuth), jnp.sin(azimuth)])
        return jnp.stack([jnp.concatenate([shared[:2], radius * way, rest]) for radius in radii])

    def decode(
        self, point: Float[Array, " coordinate"], origin: Origin
    ) -> tuple[dict[str, Array], Bool[Array, ""]]:
        """The parameters at a point, and whether the prior allows them."""
        frame, stated, prior = origin.frame, origin.stated, self.ideal.prior
        shared = unsqueeze(point[np.r_[:2, 4:_SHARED]])
        moves, turn = (
            origin.pointing.shift[:5] + shared * self._scales(origin),
            jnp.exp(1j * frame.angle),
        )
        miss, lean = ((moves[n] + 1j * moves[n + 1]) * turn for n in (0, 2))
        tilt = TILT_SCALE * (jnp.sqrt(_CUSP**2 / 4 + point[2] ** 2 + point[3] ** 2) - _CUSP / 2)
        azimuth = jnp.rad2deg(jnp.arctan2(point[3], point[2]) + frame.angle)
        values: dict[str, Any] = {name: jnp.asarray(prior[name].low) for name in self._own}
        values |= {name: self._value(name, point[self.index(name)], origin) for name in self.names}
        values |= {
            "x0": frame.x0 + miss.real,
            "y0": frame.y0 + miss.imag,
            "alpha0": jnp.minimum(tilt, 180 - tilt),
            "phi0": (azimuth + 180 * (tilt > 90)) % 360,
            "tilt_x": stated.tilt_x + lean.real,
            "tilt_y": stated.tilt_y + lean.imag,
            "orbit": frame.orbit + moves[4],
        }
        arrival = ring_time(frame) + TIME_SCALE * unsqueeze(point[-1])
        values["t0"] = arrival - _passage(values, origin)
        judged = {"distance": jnp.hypot(values["x0"], values["y0"])}
        judged |= {name: values[name] for name in ("alpha0", "peak")}
        inside = [(prior[n].low <= value) & (value <= prior[n].high) for n, value in judged.items()]
        return values, jnp.all(jnp.stack(inside)) & jnp.isfinite(values["t0"])

    def as_printed(
        self, index: int, values: Float[np.ndarray, "*any"]
    ) -> Float[np.ndarray, "*any"]:
        """A coordinate's values as those of its parameter, if that needs no event."""
        name = self.names[index - _SHARED] if _SHARED <= index < self.size - 1 else None
        if name not in self._own:
            return values
        return np.interp(values, _NORMAL, quantiles(self.ideal.prior[name], ndtr(_NORMAL)))


AnyTargets = Targets | FlightTargets


def targets_of(recipe: Recipe) -> AnyTargets:
    ideal = Targets.of(recipe.prior, recipe.camera)
    return FlightTargets(ideal) if recipe.flight else ideal
