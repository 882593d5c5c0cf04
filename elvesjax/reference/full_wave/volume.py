"""The glowing air of a full-wave solution, and its sums over altitude and time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED

Values = Float[np.ndarray, "..."]


class Volume(NamedTuple):
    """Photons per m³ in each time `step` (µs), about the vertical through the source.

    `light[i, j, k]` is emitted at `onsets[i, j] + k·step` µs after the current's peak. The `ranges`
    are along the ground. They and the `altitudes` are evenly spaced centres of cells, in km.
    """

    light: Float[np.ndarray, "range altitude time"]
    onsets: Float[np.ndarray, "range altitude"]
    step: float
    ranges: Float[np.ndarray, " range"]
    altitudes: Float[np.ndarray, " altitude"]
    h0: float


class Columns(NamedTuple):
    """What `physics.glow.Glow` describes, for each column of air."""

    log_light: Values
    height: Values
    thickness: Values
    delay: Values


def ray_to(ranges: Values, altitude: Values | float, h0: float) -> tuple[Values, Values, Values]:
    """From a source at `h0` to points of the sky: the distance, cos χ and cos(incidence)."""
    low, high = EARTH_RADIUS + h0, EARTH_RADIUS + altitude
    sag = 2 * np.sin(ranges / EARTH_RADIUS / 2) ** 2
    distance = np.sqrt((high - low) ** 2 + 2 * low * high * sag)
    return distance, (high - low - high * sag) / distance, (high - low + low * sag) / distance


def column_moments(light: Values, timed: Values, altitudes: Values) -> Columns:
    """From photons per m³ [..., altitude], and the same weighted by their times."""
    light = np.asarray(light, float) + 1e-30
    total = light.sum(-1)
    height = light @ altitudes / total
    thickness = np.sqrt((light * (altitudes - height[..., None]) ** 2).sum(-1) / total)
    log_light = np.log(total * (altitudes[1] - altitudes[0]) * 1e3)
    return Columns(log_light, height, thickness, np.sum(timed, -1) / total)


def columns(volume: Volume) -> Columns:
    """The light of each range. Its delay counts from the current's peak plus r/c."""
    light = volume.light.sum(-1, float)
    later = volume.light @ np.arange(volume.light.shape[-1], dtype=np.float32) * volume.step
    moments = column_moments(light, light * volume.onsets + later, volume.altitudes)
    distance, _, _ = ray_to(volume.ranges, moments.height, volume.h0)
    return moments._replace(delay=moments.delay - distance / LIGHT_SPEED)


def duration(volume: Volume, ranges: tuple[float, float] = (150.0, 250.0)) -> float:
    """The mean over `ranges` of the rms µs that a column's light lasts after r/c, with any echo."""
    near = (ranges[0] <= volume.ranges) & (volume.ranges <= ranges[1])
    light = volume.light[near].astype(float)
    distance, _, _ = ray_to(volume.ranges[near, None], volume.altitudes, volume.h0)
    starts = volume.onsets[near] - distance / LIGHT_SPEED
    times = starts[..., None] + volume.step * np.arange(light.shape[-1])
    total, first, second = (((light + 1e-30) * times**power).sum((1, 2)) for power in range(3))
    return float(np.sqrt(second / total - (first / total) ** 2).mean())


def ring_volumes(volume: Volume) -> Float[np.ndarray, "range altitude"]:
    """The m³ of each cell, taken right around the axis."""
    section = (volume.ranges[1] - volume.ranges[0]) * (volume.altitudes[1] - volume.altitudes[0])
    around = 2 * np.pi * EARTH_RADIUS * np.sin(volume.ranges / EARTH_RADIUS)
    return 1e9 * section * np.outer(around, (1 + volume.altitudes / EARTH_RADIUS) ** 2)
