"""Which pixels of a camera see the layer."""

import math

import numpy as np
from jaxtyping import Float

from elvesjax.errors import UsageError
from elvesjax.instrument.camera import Camera, sight_line
from elvesjax.physics.geometry import EARTH_RADIUS


def elevations(camera: Camera) -> Float[np.ndarray, "x y"]:
    """The degrees above the level at which each pixel's centre looks."""
    centres = np.asarray(camera.centres)
    sight, _ = sight_line(camera, centres[..., 0], centres[..., 1])
    return np.degrees(np.arcsin(np.clip(np.asarray(sight.z, float), -1, 1)))


def check_view(camera: Camera) -> None:
    """Refuse a camera that looks at the layer edge-on or past it, where the model does not hold."""
    if camera.site is not None:
        if np.mean((angles := elevations(camera)) > 0) < 0.25:
            raise UsageError(
                f"most pixels look into the ground, at elevations of {angles.min():.0f}° to"
                f" {angles.max():.0f}°, and cannot see the layer. Check `site.elevation` and"
                " `tilt`."
            )
        return
    corners = np.abs(camera.centres) + np.asarray(camera.widths) / 2
    widest = math.atan(np.linalg.norm(corners, axis=-1).max() / camera.focal_length)
    widest += math.atan(math.hypot(*np.tan(np.radians(camera.tilt))))
    limb = math.asin(EARTH_RADIUS / (EARTH_RADIUS + float(np.asarray(camera.orbit))))
    if widest > limb - math.radians(2):
        raise UsageError(
            f"pixels look up to {math.degrees(widest):.0f}° from nadir, and the limb is at"
            f" {math.degrees(limb):.0f}°. Check `tilt`, `orbit` and `focal_length` (mm)."
        )
