"""A camera as data, and where its pixels look."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvesjax.instrument.readout import PhotonCounter, Readout
from elvesjax.parameters.elve import Parameters, Scalar
from elvesjax.physics.dipole import from_local_frame, source_and_image
from elvesjax.physics.geometry import (
    Field,
    LayerPoint,
    Vector,
    arrival_delay,
    inverse_sqrt,
    meet_layer,
)
from elvesjax.utils.compiling import once


class BlurSpot(NamedTuple):
    """One round Gaussian in the blur. Its offset and width are in units of the blur's σ."""

    weight: float = 1.0
    u: float = 0.0
    v: float = 0.0
    width: float = 1.0


class Calibration(NamedTuple):
    """What earlier elves have told of a camera's pointing and clock. None is not measured."""

    tilt_sd: float | None = None  # degrees, about `Camera.tilt`
    heading_offset: float = 0.0  # degrees; the true heading less the one that was assumed
    heading_sd: float | None = None
    clock_offset: float = 0.0  # s; the camera's clock less UTC
    clock_sd: float | None = None


class Site(NamedTuple):
    """Where a camera stands on the ground, and where its optical axis points. All in degrees."""

    latitude: float
    longitude: float
    azimuth: float  # from east towards north
    elevation: float

    @property
    def axes(self) -> Float[np.ndarray, "3 3"]:
        """Rows of the camera's right, up and backward directions, in east, north and up."""
        azimuth, elevation = math.radians(self.azimuth), math.radians(self.elevation)
        level = np.array([math.cos(azimuth), math.sin(azimuth), 0.0])
        right = np.array([level[1], -level[0], 0.0])
        backward = -math.cos(elevation) * level - [0.0, 0.0, math.sin(elevation)]
        return np.stack([right, np.cross(backward, right), backward])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Camera:
    """A pinhole camera. Get one from `load_camera`; vary it with `dataclasses.replace`.

    `centres` and `widths` place each rectangular pixel on the focal plane, in mm. A pixel of
    `sensitivity` 0 is dead. `tilt` leans the optical axis from nadir towards +x and +y, in
    degrees. `psf` is only the default of the parameter of that name, which scales `blur`.

    A camera with a `site` stands on the ground, with x to the east and y to the north. `orbit` is
    then its altitude. Its pixels' first axis runs to the right and their second upwards, and `tilt`
    leans the optical axis from the site's in those two directions.
    """

    name: str = field(metadata={"static": True})
    frame_length: float = field(metadata={"static": True})  # µs
    focal_length: float  # mm
    orbit: Scalar  # km
    psf: float
    centres: Float[ArrayLike, "x y 2"]
    widths: Float[ArrayLike, "x y 2"]
    sensitivity: Float[ArrayLike, "x y"]
    tilt: tuple[float, float] = (0.0, 0.0)
    blur: tuple[BlurSpot, ...] = field(default=(BlurSpot(),), metadata={"static": True})
    readout: Readout = field(default=PhotonCounter(), metadata={"static": True})
    calibration: Calibration = field(default=Calibration(), metadata={"static": True})
    site: Site | None = field(default=None, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of pixels along x and y."""
        return jnp.shape(self.sensitivity)


def blur_sigma(camera: Camera, psf: Scalar) -> Float[Array, ""]:
    """The blur's σ on the focal plane, in mm."""
    return jnp.deg2rad(psf) * camera.focal_length


def _from_mount(own: Vector, site: Site | None) -> Vector:
    """From the axes of the camera without its tilt to x, y and z."""
    if site is None:
        return own
    return Vector(*(a * own.x + b * own.y + c * own.z for a, b, c in site.axes.T.tolist()))


def to_mount(direction: Vector, site: Site | None) -> Vector:
    """A direction in the axes of the camera without its tilt, which in orbit are x, y and z."""
    if site is None:
        return direction
    x, y, z = direction
    return Vector(*(a * x + b * y + c * z for a, b, c in site.axes.tolist()))


def backward_axis(camera: Camera) -> Vector:
    """The direction opposite to where the camera looks, in the axes that it has without a tilt."""
    x, y = (-jnp.tan(jnp.deg2rad(angle)) for angle in camera.tilt)
    z = jax.lax.rsqrt(1 + x**2 + y**2)
    return Vector(x * z, y * z, z)


def sight_line(camera: Camera, u: Field, v: Field) -> tuple[Vector, Float[Array, "..."]]:
    """The unit direction that images at (u, v), and the cosine of its angle γ to the axis."""
    x, y = jnp.divide(u, camera.focal_length), jnp.divide(v, camera.focal_length)
    cos_gamma = inverse_sqrt(1 + x**2 + y**2)
    own = Vector(x * cos_gamma, y * cos_gamma, -cos_gamma)
    return _from_mount(from_local_frame(own, once(backward_axis(camera))), camera.site), cos_gamma


def pixels_on_layer(camera: Camera, altitude: Scalar) -> LayerPoint:
    """Where each pixel's centre looks at the layer, as arrays [x, y]."""
    centres = jnp.asarray(camera.centres)
    sight, _ = sight_line(camera, centres[..., 0], centres[..., 1])
    return meet_layer(sight, camera.orbit, altitude)


def pixel_delays(parameters: Parameters, camera: Camera) -> Float[Array, "x y"]:
    """The direct pulse's travel time to each pixel's centre. The peak arrives at t0 plus this."""
    source, _ = source_and_image(parameters)
    return arrival_delay(source.position, pixels_on_layer(camera, parameters.he))
