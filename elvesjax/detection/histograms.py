"""The projected light in polar bins about the ring's centre."""

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from elvesjax.detection.film import Film, Part
from elvesjax.detection.projection import Projected, described, project, share_of
from elvesjax.errors import UsageError

RADIUS_BIN, AZIMUTH_BIN = 5.0, 10.0  # km and degrees, as in the paper

_SPLIT = 4  # A footprint is shared among bins as this many points squared.
_LEAST_SEEN = 0.25  # of a sector's light, for it to have a corrected value
_DARK = 0.01  # of the brightest bin; what is fainter counts as unlit
_SMOOTHING = 5.0  # µs


def _polar(film: Film) -> tuple[Float[np.ndarray, "pixel point"], ...]:
    """Re and Φe of points spread evenly over each footprint."""
    steps = (np.arange(_SPLIT) + 0.5) / _SPLIT
    u, v = (grid.ravel() for grid in np.meshgrid(steps, steps))
    weights = np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=1)
    away = weights @ film.footprints.corners.reshape(-1, 4, 3) - film.ring_centre
    return np.linalg.norm(away, axis=-1), np.degrees(np.arctan2(away[..., 1], away[..., 0])) % 360


def _shares(bins: np.ndarray, count: int) -> sparse.csr_array:
    """The share [pixel, bin] of each footprint in each bin."""
    pixels = np.repeat(np.arange(len(bins)), bins.shape[1])
    weights = np.full(bins.size, 1 / bins.shape[1], np.float32)
    return sparse.csr_array((weights, (pixels, bins.ravel())), shape=(len(bins), count))


def _annuli(radii: np.ndarray, width: float) -> tuple[Float[np.ndarray, " bin"], sparse.csr_array]:
    bins = (radii // width).astype(int)
    middles = (np.arange(bins.min(), bins.max() + 1) + 0.5) * width
    return middles, _shares(bins - bins.min(), len(middles))


def _by_pixel(cube: np.ndarray) -> Float[np.ndarray, "time pixel"]:
    return cube.reshape(len(cube), -1)


def radius_histogram(film: Film, width: float, part: Part, corrected: bool) -> xr.DataArray:
    if not 0.1 <= width <= 1000:
        raise UsageError(f"a radius bin is 0.1 to 1000 km wide, not {width:g}.")
    projected = project(film, part)
    radii, annuli = _annuli(_polar(film)[0], width)
    values = _by_pixel(projected.light) @ annuli
    about = described("projected light", film.unit)
    if corrected:
        exposure = _by_pixel(projected.exposure) @ annuli
        # One sliver of a pixel would fill a whole bin with its noise.
        least = min(projected.exposure.max(), exposure.max()) / 2
        values = share_of(values, exposure, exposure > least)
        about = described("surface brightness", f"{film.unit}/km²")
    coordinates = {"Te": projected.time_axis, "Re": ("Re", radii, described("radius, Rₑ", "km"))}
    return xr.DataArray(values, coordinates, ("Te", "Re"), part, about)


def azimuth_histogram(film: Film, width: float, part: Part, corrected: bool) -> xr.DataArray:
    if not (1 <= width <= 360 and np.isclose(360 / width, round(360 / width))):
        raise UsageError(f"an azimuth bin is at least 1° wide and divides 360°, unlike {width:g}°.")
    projected, count = project(film, part), round(360 / width)
    radii, azimuths = _polar(film)
    sectors = _shares((azimuths // width).astype(int) % count, count)
    values = _by_pixel(projected.light) @ sectors
    about = described("projected light", film.unit)
    if corrected:
        data = projected if part == "data" else project(film, "data")
        seen = _share_seen(data, radii, sectors)
        values = share_of(values, seen, seen > _LEAST_SEEN * np.median(_sensitivities(film)))
        about = described("light of the whole sector", film.unit)
    middles = (np.arange(count) + 0.5) * width
    coordinates = {
        "Te": projected.time_axis,
        "Phie": ("Phie", middles, described("azimuth, Φₑ", "deg")),
    }
    return xr.DataArray(values, coordinates, ("Te", "Phie"), part, about)


def _sensitivities(film: Film) -> Float[np.ndarray, " live"]:
    return np.asarray(film.event.camera.sensitivity)[film.event.valid.any(axis=0)]


def _share_seen(
    data: Projected, radii: Float[np.ndarray, "pixel point"], sectors: sparse.csr_array
) -> Float[np.ndarray, "time sector"]:
    """The share of each sector's light that falls on live pixels.

    At any moment the light is in a narrow ring, so a gap costs a sector much or nothing. Area is
    therefore weighted by the brightness at its radius and time, averaged over all azimuths.
    """
    middles, annuli = _annuli(radii, RADIUS_BIN)
    blur = _SMOOTHING / (data.times[1] - data.times[0])
    light, exposure = (
        gaussian_filter1d(_by_pixel(cube) @ annuli, blur, axis=0) for cube in data[1:]
    )
    brightness = light / (exposure + data.exposure.max())
    floor = _DARK * abs(brightness).max() + 1e-20
    brightness = np.maximum(brightness - floor, 0) + 1e-3 * floor
    watched = (_by_pixel(data.exposure) * (brightness @ annuli.T)) @ sectors
    whole = brightness @ (2 * np.pi * middles * RADIUS_BIN) / sectors.shape[1]
    return watched / whole[:, None]
