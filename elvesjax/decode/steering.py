"""A first guess at a ring's centre, by delay-and-sum over a grid of candidates."""

import math
from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import gaussian_filter

from elvesjax.decode.curves import NOMINAL_LAYER, Curves
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED

NOMINAL_HEIGHT = 80.0  # km from the discharge up to the layer

_PERIOD = 640.0  # µs; longer than any pulse
_GROUPS = 12  # pooled pixels along a side


def _candidates() -> Float[np.ndarray, "2 candidate"]:
    radii = np.concatenate([np.arange(6, 200, 12), 198 * 1.15 ** np.arange(1, 10)])
    circles = [
        radius
        * np.exp(2j * np.pi * np.linspace(0, 1, min(int(radius / 2) + 1, 96), endpoint=False))
        for radius in radii
    ]
    centres = np.concatenate(circles)
    return np.stack([centres.real, centres.imag]).astype(np.float32)


_CANDIDATES = _candidates()


def _pool(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum [pixel, ...] over square groups of pixels, giving [x, y, ...]."""
    pooled = values.reshape(*shape, -1)
    for axis, count in enumerate(shape):
        pooled = np.add.reduceat(pooled, np.arange(0, count, math.ceil(count / _GROUPS)), axis)
    return pooled


@lru_cache(maxsize=8)
def _steering(
    points: bytes, harmonics: tuple[int, ...]
) -> Complex[np.ndarray, "k candidate group"]:
    x, y, z, distance = np.frombuffer(points, np.float32).reshape(-1, 4).T
    x0, y0 = _CANDIDATES[:, :, None]
    z0 = NOMINAL_LAYER - NOMINAL_HEIGHT - (x0**2 + y0**2) / (2 * EARTH_RADIUS)
    delay = (np.sqrt((x - x0) ** 2 + (y - y0) ** 2 + (z - z0) ** 2) + distance) / LIGHT_SPEED
    phase = np.array(harmonics, np.float32)[:, None, None] * (2 * np.pi / _PERIOD) * delay
    return np.cos(phase) + 1j * np.sin(phase)


def best_candidate(curves: Curves) -> tuple[float, float, Float[np.ndarray, " pixel"]]:
    """The centre from which the light adds up best, and a rough map of that light."""
    count = _pool(np.ones(len(curves.signal)), curves.shape)
    # Stepping the orbit by 40 km lets every event of one camera share a steering table.
    reach = curves.pixels.nominal[3].min()
    rounded = 40 * round(reach / 40) / reach
    points = _pool(curves.pixels.nominal.T, curves.shape) / count * [rounded, rounded, 1, rounded]
    spacing = np.ptp(points[..., :2], axis=(0, 1)).max() / max(max(count.shape) - 1, 1)
    highest = np.clip(110 / max(spacing, 1.0), 3, 16)
    harmonics = tuple(np.unique(np.geomspace(1, highest, 6).round().astype(int)).tolist())

    phase = np.outer(curves.times, harmonics) * (2 * np.pi / _PERIOD)
    waves = np.exp(-1j * phase).astype(np.complex64).view(np.float32)
    spectra = _pool(curves.signal @ waves, curves.shape).view(np.complex64)
    variance = _pool(curves.weight.sum(1), curves.shape)[..., 0] + 1e-6
    excess_power = (np.abs(spectra[..., :3]) ** 2).mean(-1) - variance
    light = np.sqrt(
        np.maximum(gaussian_filter(excess_power, 0.7), 0) / gaussian_filter(variance**2, 0.7)
    )

    steering = _steering(points.round().astype(np.float32).tobytes(), harmonics)
    weighted = (spectra * light[..., None]).reshape(-1, len(harmonics)).T.astype(np.complex64)
    score = sum(np.abs(table @ row) ** 2 for table, row in zip(steering, weighted, strict=True))
    x0, y0 = _CANDIDATES[:, np.argmax(score)] / rounded

    groups = (np.arange(n) // math.ceil(n / _GROUPS) for n in curves.shape)
    return float(x0), float(y0), light[np.ix_(*groups)].ravel().astype(np.float32)
