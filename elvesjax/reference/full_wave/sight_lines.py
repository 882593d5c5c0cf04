"""The sight lines of the full-wave films, worked out afresh in float64 to judge the ray model."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation
from scipy.special import erfcx, ndtri
from scipy.stats import qmc

from elvesjax.instrument.camera import Camera
from elvesjax.instrument.hexagons import outlines
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED
from elvesjax.reference.full_wave.volume import Values, ray_to

_SCALE_HEIGHT = 7.0  # km, of the air that dims the light


class Crossing(NamedTuple):
    """Where sight lines cross a layer."""

    ranges: Values  # along the ground from the source
    delay: Values  # from the source to the layer, and on to the camera
    weight: Values  # cos⁴γ times the path through a unit of altitude; 0 where the layer is not seen
    x: Values
    y: Values


def _turn(camera: Camera) -> Float[np.ndarray, "3 3"]:
    """The rotation from the camera's own axes, in which it looks along −z, to x, y and z."""
    lean = np.tan(np.radians(np.asarray(camera.tilt, float)))
    axis = np.array([lean[1], -lean[0], 0]) / (np.hypot(*lean) or 1)
    turn = Rotation.from_rotvec(axis * np.arctan(np.hypot(*lean)))
    if (site := camera.site) is not None:
        # Raise the view from straight down towards north, then swing it to its azimuth.
        angles = 90 + site.elevation, site.azimuth - 90
        turn = Rotation.from_euler("xz", angles, degrees=True) * turn
    return turn.as_matrix()


def _air_mass(sine: Values) -> Values:
    """Of an exponential atmosphere, to first order in its height over the Earth's radius.

    Along a sight line of elevation e the altitude is s·sin e + (s·cos e)²/2R, and so the integral
    of the density is a Gaussian one (Chapman 1931).
    """
    reach = math.sqrt(EARTH_RADIUS / (2 * _SCALE_HEIGHT)) / np.sqrt(np.maximum(1 - sine**2, 1e-12))
    return math.sqrt(math.pi) * reach * erfcx(reach * np.maximum(sine, 0))


def cross(
    camera: Camera,
    u: Values,
    v: Values,
    altitude: float,
    place: tuple[float, float, float],
    optical_depth: float = 0.0,
) -> Crossing:
    """Follow the sight lines of points (u, v) of the focal plane. `place` is x0, y0 and h0."""
    own = np.stack(np.broadcast_arrays(u, v, -float(camera.focal_length)), axis=-1)
    own /= np.linalg.norm(own, axis=-1, keepdims=True)
    sight = own @ _turn(camera).T
    eye, shell = EARTH_RADIUS + float(camera.orbit), EARTH_RADIUS + altitude
    half_chord = np.sqrt(np.maximum(shell**2 - eye**2 * (1 - sight[..., 2] ** 2), 0))
    length = -eye * sight[..., 2] + (-half_chord if camera.site is None else half_chord)
    source = np.array(place) / (EARTH_RADIUS + place[2])
    source[2] = math.sqrt(1 - source[0] ** 2 - source[1] ** 2)
    cosine = (length * (sight @ source) + eye * source[2]) / shell
    ranges = EARTH_RADIUS * np.arccos(np.clip(cosine, -1, 1))
    delay = (ray_to(ranges, altitude, place[2])[0] + length) / LIGHT_SPEED
    weight = own[..., 2] ** 4 * shell / np.where(half_chord > 0, half_chord, np.inf)
    if camera.site is not None:
        weight *= np.exp(-optical_depth * _air_mass(sight[..., 2])) * (sight[..., 2] > 0)
    return Crossing(ranges, delay, weight, length * sight[..., 0], length * sight[..., 1])


def pixel_samples(
    camera: Camera, sigma: float, count: int, seed: int
) -> Float[np.ndarray, "2 x y sample"]:
    """Points (u, v) spread evenly over each pixel's hexagon or box, and blurred by `sigma` mm.

    Each `seed` gives another scrambled Sobol set of `count` points, a power of 2.
    """
    outwards, around, *normal, spot = qmc.Sobol(5, seed=seed).random(count).T
    corners, centres = outlines(camera), np.asarray(camera.centres, float)[:, :, None]
    sides = corners.shape[2]
    side, along = np.divmod(around * sides, 1)
    first, second = (corners[:, :, (side.astype(int) + n) % sides] for n in (0, 1))
    edge = first + along[:, None] * (second - first)
    spots = np.array(camera.blur, float)
    chosen = spots[np.searchsorted(spots[:, 0].cumsum() / spots[:, 0].sum(), spot)]
    blur = chosen[:, 3:] * ndtri(np.clip(np.transpose(normal), 1e-9, 1 - 1e-9)) - chosen[:, 1:3]
    points = centres + np.sqrt(outwards)[:, None] * (edge - centres) + sigma * blur
    return np.moveaxis(points, -1, 0)
