"""Which pixels of a camera see the layer."""

import math

import numpy as np
from jaxtyping import Bool, Float

from elvesjax.errors import UsageError
from elvesjax.instrument.camera import Camera, sight_line
from elvesjax.physics.geometry import EARTH_RADIUS

# From nadir: of the optical axis, and of the outermost pixel.
_STEEP_AXIS, _STEEP_PIXEL = math.radians(45), math.radians(63)


def elevations(camera: Camera) -> Float[np.ndarray, "x y"]:
    """The degrees above the level at which each pixel's centre looks."""
    centres = np.asarray(camera.centres)
    sight, _ = sight_line(camera, centres[..., 0], centres[..., 1])
    return np.degrees(np.arcsin(np.clip(np.asarray(sight.z, float), -1, 1)))


def _lean(camera: Camera) -> float:
    return math.atan(math.hypot(*np.tan(np.radians(camera.tilt))))


def _widest_angle(camera: Camera) -> float:
    """An upper bound on the radians from nadir at which a camera in orbit looks."""
    corners = np.abs(camera.centres) + np.asarray(camera.widths) / 2
    return _lean(camera) + math.atan(np.linalg.norm(corners, axis=-1).max() / camera.focal_length)


def is_slanted(camera: Camera) -> bool:
    """Whether the camera sees the layer at a slant: from the ground, or towards the limb."""
    if camera.site is not None or _lean(camera) > _STEEP_AXIS:
        return True
    return _widest_angle(camera) > _STEEP_PIXEL


def blind_pixels(camera: Camera) -> Bool[np.ndarray, "x y"]:
    """The pixels that look into the ground from below the layer, or past the Earth from orbit.

    Raises UsageError if that is over three quarters of them.
    """
    if not is_slanted(camera):
        return np.zeros(camera.shape, bool)
    angles, height = elevations(camera), float(np.asarray(camera.orbit))
    if camera.site is not None:
        if np.mean(angles > 0) < 0.25:
            raise UsageError(
                f"most pixels look into the ground, at elevations of {angles.min():.0f}° to"
                f" {angles.max():.0f}°, and cannot see the layer. Check `site.elevation` and"
                " `tilt`."
            )
        return angles <= 0
    limb = math.degrees(math.asin(EARTH_RADIUS / (EARTH_RADIUS + height)))
    if np.mean(blind := 90 + angles >= limb) > 0.75:
        raise UsageError(
            f"most pixels look past the limb, which is {limb:.0f}° from nadir, and cannot see the"
            " layer from above. Check `tilt` and `orbit`."
        )
    return blind


def place_in_view(camera: Camera) -> dict[str, float]:
    """A default x0 and y0 for simulations from the ground, where overhead is out of view.

    The source is put 200 km beyond where the axis meets the layer, so that the near side of its
    ring crosses the view. From orbit there is nothing to change, and the result is empty.
    """
    if camera.site is None:
        return {}
    azimuth, elevation = math.radians(camera.site.azimuth), math.radians(camera.site.elevation)
    arc = math.acos(math.cos(elevation) * EARTH_RADIUS / (EARTH_RADIUS + 88)) - elevation
    distance = min(EARTH_RADIUS * arc + 200, 700)
    return {"x0": round(distance * math.cos(azimuth)), "y0": round(distance * math.sin(azimuth))}


def check_view(camera: Camera) -> None:
    """Refuse a camera that looks at the layer edge-on or past it, where the model does not hold."""
    if camera.site is not None:
        blind_pixels(camera)
        return
    widest = _widest_angle(camera)
    limb = math.asin(EARTH_RADIUS / (EARTH_RADIUS + float(np.asarray(camera.orbit))))
    if widest > limb - math.radians(2):
        raise UsageError(
            f"pixels look up to {math.degrees(widest):.0f}° from nadir, and the limb is at"
            f" {math.degrees(limb):.0f}°. Check `tilt`, `orbit` and `focal_length` (mm)."
        )
