"""Cameras by name or from a TOML file."""

from elvesjax.errors import UsageError, unknown_name
from elvesjax.files import PathLike
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.presets import PRESETS


def load_camera(camera: Camera | PathLike) -> Camera:
    """A preset by its name."""
    if isinstance(camera, Camera):
        return camera
    if camera not in PRESETS:
        raise UsageError(unknown_name("camera", str(camera), PRESETS))
    return PRESETS[str(camera)]
