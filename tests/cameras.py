"""An awkward camera, described once for the package and once for the brute-force integral."""

from dataclasses import replace

import numpy as np

from elvesjax.instrument.camera import BlurSpot
from elvesjax.instrument.presets import TUS, pixel_grid
from tests.brute_force import Optics, brute_force

# Tilted, with a lopsided blur, uneven gains, and overlapping pixels that are listed in no order.
_SPOTS = (BlurSpot(0.7, -0.3, 0.1, 0.6), BlurSpot(0.3, 0.7, -0.5, 1.2))
_OPTICS = Optics(14.0 * (np.arange(16) - 7.5), 15.0, 900.0, 2.5, 500.0, (12.0, -7.0), _SPOTS)
_ORDER = np.random.default_rng(0).permutation(256)
_GAINS = np.random.default_rng(1).uniform(0.5, 1.5, (16, 16))
_GAINS[2, 3] = 0

ODD_CAMERA = replace(
    TUS,
    name="odd",
    focal_length=_OPTICS.focal_length,
    frame_length=_OPTICS.frame_length,
    orbit=_OPTICS.orbit,
    tilt=_OPTICS.tilt,
    blur=_SPOTS,
    centres=pixel_grid((16, 16), 14.0)["centres"].reshape(256, 2)[_ORDER].reshape(16, 16, 2),
    sensitivity=_GAINS,
)


def brute_force_for_odd_camera(values, **options):
    cube = brute_force(values, _OPTICS, **options)
    return cube.reshape(-1, 256)[:, _ORDER].reshape(cube.shape) * _GAINS
