"""A camera as plain data, to be stored beside an event or a checkpoint."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from elvesjax.errors import ElvesError
from elvesjax.instrument.camera import BlurSpot, Calibration, Camera, Site
from elvesjax.instrument.readout import READOUTS

CAMERA_ARRAYS = ("centres", "widths", "sensitivity")


def camera_to_data(camera: Camera) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The camera's settings, fit for JSON, and its per-pixel arrays (C-contiguous float64)."""
    (readout,) = (name for name, kind in READOUTS.items() if isinstance(camera.readout, kind))
    settings = {
        "name": camera.name,
        "frame_length": float(camera.frame_length),
        "focal_length": float(camera.focal_length),
        "orbit": float(np.asarray(camera.orbit)),
        "psf": float(camera.psf),
        "tilt": [float(angle) for angle in camera.tilt],
        "blur": [[float(value) for value in spot] for spot in camera.blur],
        readout: asdict(camera.readout),
    }
    if camera.site is not None:
        settings["site"] = camera.site._asdict()
    if camera.calibration != Calibration():
        settings["calibration"] = camera.calibration._asdict()
    arrays = {name: np.ascontiguousarray(getattr(camera, name), float) for name in CAMERA_ARRAYS}
    return settings, arrays


def camera_from_data(settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> Camera:
    """Undo `camera_to_data`. `arrays` may be an HDF5 group."""
    try:
        centres, widths, sensitivity = (np.asarray(arrays[name], float) for name in CAMERA_ARRAYS)
        if sensitivity.ndim != 2 or not centres.shape == widths.shape == (*sensitivity.shape, 2):
            raise ValueError("its pixel arrays differ in shape")
        towards_x, towards_y = map(float, settings["tilt"])
        readout = next((name for name in READOUTS if name in settings), "counter")
        return Camera(
            name=str(settings["name"]),
            frame_length=float(settings["frame_length"]),
            focal_length=float(settings["focal_length"]),
            orbit=float(settings["orbit"]),
            psf=float(settings["psf"]),
            centres=centres,
            widths=widths,
            sensitivity=sensitivity,
            tilt=(towards_x, towards_y),
            blur=tuple(BlurSpot(*map(float, spot)) for spot in settings["blur"]),
            readout=READOUTS[readout](**settings[readout]),
            calibration=Calibration(**settings.get("calibration", {})),
            site=Site(**settings["site"]) if "site" in settings else None,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ElvesError(f"the stored camera is damaged ({error}). Name one yourself.") from error
