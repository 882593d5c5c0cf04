"""The unbounded coordinates in which a network states its posterior.

Position and time are residuals from the ring finder's answer, and the other parameters are
stretched so that their prior's range is the whole line. The dipole is a point in a plane whose
radius is the tilt. The plane runs on past 90°, where it meets the same axes again, so there is no
edge to learn: an axis has two points, and its density is the sum of theirs.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float
from scipy import special

from elvesjax.detection.curves import NOMINAL_LAYER
from elvesjax.detection.summary import Frame
from elvesjax.instrument.camera import Camera
from elvesjax.parameters.elve import Parameters, Scalar
from elvesjax.physics.geometry import (
    Vector,
    arrival_delay,
    dot,
    meet_layer,
    point_at_altitude,
)
from elvesjax.priors.prior import Marginal, Prior

GEOMETRY = 4  # the leading coordinates: position and axis

_ANY_CURRENT = ("he", "h0", "psf", "reflection", "peak", "layer_sigma")
OF_CURRENT = ("tau_r", "tau_d")
TIME_SCALE = 15.0  # µs
TILT_SCALE = 40.0  # degrees
_LINEAR_REACH = 4.0  # residuals beyond it are squeezed, as the finder now and then misses widely


def squeeze(residual: Float[Array, "..."]) -> Float[Array, "..."]:
    return _LINEAR_REACH * jnp.arcsinh(residual / _LINEAR_REACH)


def unsqueeze(coordinate: Float[Array, "..."]) -> Float[Array, "..."]:
    return _LINEAR_REACH * jnp.sinh(coordinate / _LINEAR_REACH)


def _at_share(marginal: Marginal, share: Any) -> Any:
    low, high = marginal.low, marginal.high
    return low * (high / low) ** share if marginal.logarithmic else low + (high - low) * share


def anchor_sight(frame: Frame) -> Vector:
    """The sight line through the middle of the light."""
    x, y, z = point_at_altitude(frame.anchor_x, frame.anchor_y, frame.he)
    ray = Vector(x, y, z - frame.orbit)
    return Vector(*(part / jnp.sqrt(dot(ray, ray)) for part in ray))


def anchor_delay(frame: Frame, x0: Scalar, y0: Scalar, h0: Scalar, he: Scalar) -> Float[Array, ""]:
    layer = meet_layer(anchor_sight(frame), frame.orbit, he)
    return arrival_delay(point_at_altitude(x0, y0, h0), layer)


def ring_time(frame: Frame) -> Float[Array, ""]:
    return frame.t0 + anchor_delay(frame, frame.x0, frame.y0, frame.he - frame.height, frame.he)


@dataclass(frozen=True)
class Targets:
    """The map between one event's parameters and its coordinates."""

    prior: Prior
    half_field: float  # km on the layer
    leading: ClassVar[int] = GEOMETRY  # the coordinates that training cares most about

    @classmethod
    def of(cls, prior: Prior, camera: Camera) -> "Targets":
        slant = np.abs(camera.centres).max() / camera.focal_length
        return cls(prior, float(slant * (camera.orbit - NOMINAL_LAYER)))

    @property
    def bounded(self) -> tuple[str, ...]:
        return tuple(name for name in _ANY_CURRENT + OF_CURRENT if not self.prior[name].fixed)

    @property
    def size(self) -> int:
        return GEOMETRY + len(self.bounded) + 1

    @property
    def of_current(self) -> int:
        """How many trailing coordinates mean nothing until the current's edges are named."""
        return 1 + len(set(self.bounded) & set(OF_CURRENT))

    def position_scale(self, frame: Frame) -> Float[Array, " 2"]:
        distance = jnp.hypot(frame.x0, frame.y0)
        along = 1 + 0.01 * distance + 0.15 * (distance / self.half_field) ** 2
        return jnp.stack([along, 0.5 + 0.004 * distance])

    def encode(self, parameters: Parameters, frame: Frame) -> Float[Array, "2 coordinate"]:
        """The parameters' two points. The first has its dipole pointing up."""
        p = parameters
        miss = (p.x0 - frame.x0 + 1j * (p.y0 - frame.y0)) * jnp.exp(-1j * frame.angle)
        position = squeeze(jnp.stack([miss.real, miss.imag]) / self.position_scale(frame))
        bounded = []
        for name in self.bounded:
            marginal, value = self.prior[name], getattr(p, name)
            scale = jnp.log if marginal.logarithmic else jnp.asarray
            share = (scale(value) - scale(marginal.low)) / (
                scale(marginal.high) - scale(marginal.low)
            )
            bounded.append(ndtri(jnp.clip(share, 1e-5, 1 - 1e-5)))
        lag = p.t0 + anchor_delay(frame, p.x0, p.y0, p.h0, p.he) - ring_time(frame)
        rest = jnp.stack([*bounded, squeeze(lag / TIME_SCALE)])
        azimuth = jnp.deg2rad(p.phi0) - frame.angle
        lean = jnp.stack([jnp.cos(azimuth), jnp.sin(azimuth)]) / TILT_SCALE
        return jnp.stack(
            [jnp.concatenate([position, tilt * lean, rest]) for tilt in (p.alpha0, p.alpha0 - 180)]
        )

    def decode(
        self, point: Float[Array, " coordinate"], frame: Frame
    ) -> tuple[Parameters, Bool[Array, ""]]:
        """The parameters at a point, and whether the prior allows them."""
        along, across = unsqueeze(point[:2]) * self.position_scale(frame)
        miss = (along + 1j * across) * jnp.exp(1j * frame.angle)
        tilt = TILT_SCALE * jnp.hypot(point[2], point[3])
        azimuth = jnp.rad2deg(jnp.arctan2(point[3], point[2]) + frame.angle)
        values = {name: jnp.asarray(self.prior[name].low) for name in _ANY_CURRENT + OF_CURRENT}
        for name, share in zip(self.bounded, ndtr(point[GEOMETRY:-1]), strict=True):
            marginal = self.prior[name]
            values[name] = jnp.clip(_at_share(marginal, share), marginal.low, marginal.high)
        p = Parameters(
            x0=frame.x0 + miss.real,
            y0=frame.y0 + miss.imag,
            alpha0=jnp.minimum(tilt, 180 - tilt),
            phi0=(azimuth + 180 * (tilt > 90)) % 360,
            **values,
        )
        arrival = ring_time(frame) + TIME_SCALE * unsqueeze(point[-1])
        p = p._replace(t0=arrival - anchor_delay(frame, p.x0, p.y0, p.h0, p.he))
        return p, self._allows(p)

    def as_printed(
        self, index: int, values: Float[np.ndarray, "*any"]
    ) -> Float[np.ndarray, "*any"]:
        """A coordinate's values as those of its parameter, if it has one to itself."""
        if not GEOMETRY <= index < self.size - 1:
            return values
        return _at_share(self.prior[self.bounded[index - GEOMETRY]], special.ndtr(values))

    def _allows(self, parameters: Parameters) -> Bool[Array, ""]:
        values = parameters._asdict() | {"distance": jnp.hypot(parameters.x0, parameters.y0)}
        names = ("distance", "alpha0", *self.bounded)
        inside = [
            (values[n] >= self.prior[n].low) & (values[n] <= self.prior[n].high) for n in names
        ]
        return jnp.all(jnp.stack(inside)) & jnp.isfinite(parameters.t0)

    def locate(
        self, parameters: Parameters, frame: Frame
    ) -> tuple[Float[Array, "2 coordinate"], Float[Array, " 2"], Bool[Array, ""]]:
        """Both points, the log Jacobian of the map at each, and whether the prior allows them."""
        slopes = jax.jacfwd(self.encode)(parameters, frame)
        names = ("x0", "y0", "alpha0", "phi0", *self.bounded, "t0")
        _, stretch = jnp.linalg.slogdet(jnp.stack([getattr(slopes, name) for name in names], -1))
        return self.encode(parameters, frame), stretch, self._allows(parameters)
