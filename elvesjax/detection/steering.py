"""A first guess at a ring's centre, by delay-and-sum over a grid of candidates."""

from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import gaussian_filter

from elvesjax.detection.curves import NOMINAL_LAYER, Curves, coarsened, spread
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
    groups = coarsened(curves, min(_GROUPS, max(min(curves.shape) // 2, 1)))
    # Stepping the orbit by 40 km lets every event of one camera share a steering table.
    reach = float(groups.pixels.nominal[3].min())
    rounded = max(40 * round(reach / 40), 40) / reach
    points = groups.pixels.nominal.T * np.array([rounded, rounded, 1, rounded], np.float32)
    spacing = np.ptp(points[:, :2], axis=0).max() / max(max(groups.shape) - 1, 1)
    highest = min(max(110 / max(spacing, 1.0), 3), 16)
    harmonics = tuple(sorted({round(highest ** (n / 4)) for n in range(5)}))

    phase = np.outer(groups.times, harmonics) * (2 * np.pi / _PERIOD)
    waves = np.exp(-1j * phase).astype(np.complex64).view(np.float32)
    spectra = (groups.signal @ waves).view(np.complex64)
    variance = groups.weight.sum(1) + 1e-6
    excess_power = (np.abs(spectra[:, :3]) ** 2).mean(-1) - variance
    power, scale = (
        gaussian_filter(each.reshape(groups.shape), 0.7) for each in (excess_power, variance**2)
    )
    light = np.sqrt(np.maximum(power, 0) / scale)

    steering = _steering(points.round().tobytes(), harmonics)
    weighted = np.ascontiguousarray(spectra.T * light.ravel(), np.complex64)
    score = sum(np.abs(table @ row) ** 2 for table, row in zip(steering, weighted, strict=True))
    x0, y0 = _CANDIDATES[:, np.argmax(score)] / rounded
    return float(x0), float(y0), spread(light.ravel(), groups.shape, curves.shape)
