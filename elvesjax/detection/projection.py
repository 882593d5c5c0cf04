"""Each pixel's light against time: at the camera, on the elve sphere and at the source."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from elvesjax.detection.film import Cube, Film, Part
from elvesjax.errors import UsageError
from elvesjax.physics.geometry import LIGHT_SPEED

Labelled = tuple[str | tuple[str, ...], np.ndarray, dict[str, str]]

_LEAST_SEEN = 0.5  # of a time bin, for a pixel to have a corrected value in it


class Projected(NamedTuple):
    """Light on the sphere, and the area in km² that was watched for it, times its sensitivity."""

    times: Float[np.ndarray, " time"]
    light: Float[np.ndarray, "time x y"]
    exposure: Float[np.ndarray, "time x y"]

    @property
    def time_axis(self) -> Labelled:
        return "Te", self.times, described("time on the sphere, Tₑ", "µs")


def described(name: str, unit: str) -> dict[str, str]:
    """The attributes from which xarray and our plots take their labels."""
    return {"long_name": name, "units": unit}


def share_of(light: np.ndarray, exposure: np.ndarray, enough: np.ndarray) -> np.ndarray:
    """Light over exposure, and NaN where there is not `enough` of it."""
    return np.divide(light, exposure, out=np.full(light.shape, np.nan), where=enough)


def rewind(
    cube: Cube, delays: Float[np.ndarray, "x y"], frame_length: float
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "time x y"]]:
    """Move each pixel back in time by its delay. A frame is shared between two bins."""
    start = -delays.ravel() / frame_length
    whole = np.floor(start).astype(int)
    late, curves = start - whole, cube.reshape(len(cube), -1)
    rows = np.add.outer(np.arange(len(cube)), whole - whole.min())
    moved = np.zeros((rows.max() + 2, len(start)), np.float32)
    pixels = np.arange(len(start))
    moved[rows, pixels] = curves * (1 - late)
    moved[rows + 1, pixels] += curves * late
    times = (whole.min() + np.arange(len(moved)) + 0.5) * frame_length
    return times, moved.reshape(-1, *delays.shape)


def project(film: Film, part: Part) -> Projected:
    camera, footprints = film.event.camera, film.footprints
    delays = footprints.distance / LIGHT_SPEED
    watched = film.event.valid * (footprints.area * np.asarray(camera.sensitivity))
    times, light = rewind(film.signal(part) / footprints.dimming, delays, camera.frame_length)
    return Projected(times, light, rewind(watched, delays, camera.frame_length)[1])


def projection(film: Film, part: Part, corrected: bool) -> xr.DataArray:
    projected, footprints = project(film, part), film.footprints
    values, about = projected.light, described("projected light", film.unit)
    if corrected:
        whole = footprints.area * np.asarray(film.event.camera.sensitivity)
        values = share_of(values, projected.exposure, projected.exposure > _LEAST_SEEN * whole)
        about = described("surface brightness", f"{film.unit}/km²")
    coordinates = {
        "Te": projected.time_axis,
        "Xe": (("x", "y"), footprints.centres[..., 0], described("x on the sphere", "km")),
        "Ye": (("x", "y"), footprints.centres[..., 1], described("y on the sphere", "km")),
    }
    return xr.DataArray(values, coordinates, ("Te", "x", "y"), part, about)


def light_curves(
    film: Film, pixels: Sequence[tuple[int, int]], part: Part, corrected: bool
) -> xr.DataArray:
    camera, indices = film.event.camera, np.asarray(pixels)
    pairs = indices.shape[1:] == (2,) and indices.dtype.kind in "iu"
    if not (pairs and (indices >= 0).all() and (indices < camera.shape).all()):
        last = tuple(size - 1 for size in camera.shape)
        raise UsageError(f"give pixels as a list of (x, y) indices, from (0, 0) to {last}.")
    x, y = indices.T
    values, about = film.signal(part)[:, x, y].T, described("signal", film.unit)
    if corrected:
        sensitivity = np.asarray(camera.sensitivity)[x, y, None]
        values = share_of(values, sensitivity, film.event.valid[:, x, y].T & (sensitivity > 0))
    coordinates = {
        "T": ("T", film.times, described("time at the camera, T", "µs")),
        "x": ("pixel", x),
        "y": ("pixel", y),
    }
    return xr.DataArray(values, coordinates, ("pixel", "T"), part, about)


def ring_sum(film: Film, cube: Cube) -> tuple[Float[np.ndarray, " time"], ...]:
    """Times at the source, and the sum of a cube over all pixels by when the pulse left it."""
    delays = (film.source_distance + film.footprints.distance) / LIGHT_SPEED
    times, moved = rewind(cube, delays, film.event.camera.frame_length)
    return times, moved.sum(axis=(1, 2), dtype=float)
