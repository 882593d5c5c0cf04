"""The paper's generator as it describes it, in plain NumPy: the baseline for speed.

Beams leave the source in all upward directions, weighted by the dipole's pattern and the current.
This is the paper's own case: Mini-EUSO, Gaussian edges and no echo from the ground.
"""

import numpy as np

from elvesjax import Parameters
from tests.brute_force import EARTH, MINI_EUSO_OPTICS, C, dipoles

_AT_ONCE = 50_000  # NumPy is quickest on arrays that stay in the cache


def numpy_beams(parameters: Parameters, beams: int, frames: int = 128, seed: int = 0) -> np.ndarray:
    """The summed weights [frame, x, y]."""
    p, optics = parameters, MINI_EUSO_OPTICS
    random = np.random.default_rng(seed)
    origin, axis, _ = next(dipoles(p._asdict()))
    edges = np.add.outer(optics.centres, [-optics.pixel / 2, optics.pixel / 2])
    histogram = np.zeros(frames * 48 * 48)

    def pixel_of(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pixel = np.searchsorted(edges[:, 0], position) - 1
        return pixel, (pixel >= 0) & (position < edges[pixel, 1])

    for fired in range(0, beams, _AT_ONCE):
        count = min(_AT_ONCE, beams - fired)
        cos_theta, phi = random.random(count), random.uniform(0, 2 * np.pi, count)
        sin_theta = np.sqrt(1 - cos_theta**2)
        direction = np.array([sin_theta * np.cos(phi), sin_theta * np.sin(phi), cos_theta])
        time = random.uniform(-3.3 * p.tau_r, 3.3 * p.tau_d, count)
        tau = np.where(time < 0, p.tau_r, p.tau_d)
        weight = (time / tau**2) ** 2 * np.exp(-((time / tau) ** 2)) * (1 - (axis @ direction) ** 2)

        along = origin @ direction
        r = -along + np.sqrt(along**2 - origin @ origin + (EARTH + p.he) ** 2)
        x, y, z = origin[:, None] + r * direction
        depth = EARTH + optics.orbit - z
        distance = np.sqrt(x**2 + y**2 + depth**2)
        weight *= depth / distance**3

        blur = np.radians(p.psf) * random.standard_normal((2, count))
        row, in_row = pixel_of(optics.focal_length * (x / depth + blur[0]))
        column, in_column = pixel_of(optics.focal_length * (y / depth + blur[1]))
        frame = np.floor((p.t0 + time + (r + distance) / C) / optics.frame_length).astype(int)
        seen = in_row & in_column & (frame >= 0) & (frame < frames)
        np.add.at(histogram, ((frame * 48 + row) * 48 + column)[seen], weight[seen])
    return histogram.reshape(frames, 48, 48)
