"""Write a result as a netCDF file in ArviZ's layout, without importing ArviZ."""

import io
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import h5netcdf
import numpy as np

from elvesjax.instrument.camera_data import camera_to_data
from elvesjax.recording.event import Event
from elvesjax.results.strict_json import strict_json
from elvesjax.utils.files import PathLike, atomic_path
from elvesjax.utils.seals import sealed

# 2 added `assume`, the error budget, and what an event knows of its flight.
FORMAT_VERSION = 2

_CUBE, _IMAGE = ("frame", "x", "y"), ("x", "y")
DIMENSIONS = {
    **dict.fromkeys(("values", "excess", "valid", "model"), _CUBE),
    **dict.fromkeys(("background", "background_error", "noise", "sensitivity"), _IMAGE),
    **dict.fromkeys(("gain_error", "noise_gain"), _IMAGE),
    **dict.fromkeys(("centres", "widths"), (*_IMAGE, "uv")),
    "time": ("time",),
    "power": ("draw", "time"),
}
_OBSERVED = ("values", "excess", "valid")
_APART = ("draws", "prior", "event", "model", "waveform", "version")


def _write_group(
    file: h5netcdf.File, name: str, arrays: Mapping[str, Any], **about: Any
) -> h5netcdf.Group:
    group = file.create_group(name)
    for key, values in arrays.items():
        array = np.asarray(values)
        dimensions = DIMENSIONS.get(key, ("chain", "draw"))
        for dimension, size in zip(dimensions, array.shape, strict=True):
            if dimension not in group.dimensions:
                group.dimensions[dimension] = size
                if dimension not in arrays:
                    group.create_variable(dimension, (dimension,), data=np.arange(size))
        stored = array.astype(np.int8) if array.dtype == bool else array
        group.create_variable(key, dimensions, data=stored, compression="gzip", shuffle=True)
    group.attrs.update({key: strict_json(value) for key, value in about.items()})
    return group


def _write_event(file: h5netcdf.File, event: Event) -> None:
    parts = {part.name: getattr(event, part.name) for part in fields(event)}
    camera, maps = camera_to_data(parts.pop("camera"))
    _write_group(file, "observed_data", {name: parts.pop(name) for name in _OBSERVED})
    maps |= {name: parts.pop(name) for name in DIMENSIONS if parts.get(name) is not None}
    _write_group(file, "constant_data", maps, camera=camera, event=parts)


def result_bytes(parts: Mapping[str, Any]) -> bytes:
    """The file for the fields of a `Result`. It is made in memory: a full disk can crash HDF5."""
    about = {name: value for name, value in parts.items() if name not in _APART}
    about["prior"] = parts["prior"] and parts["prior"].to_entries()
    stream, version = io.BytesIO(), parts["version"]
    with h5netcdf.File(stream, "w") as file:
        file.attrs.update(elvesjax_result=FORMAT_VERSION, elvesjax_version=version)
        file.attrs.update({name: strict_json(value) for name, value in about.items()})
        if parts["draws"]:
            chains = parts["diagnostics"].get("chains", 1)
            draws = {name: np.reshape(each, (chains, -1)) for name, each in parts["draws"].items()}
            _write_group(file, "posterior", draws).attrs.update(
                inference_library="elvesjax", inference_library_version=version
            )
        if parts["event"] is not None:
            _write_event(file, parts["event"])
        if parts["model"] is not None:
            _write_group(file, "best_fit", {"model": parts["model"]})
        if parts["waveform"] is not None:
            times, power, pulses = parts["waveform"]
            _write_group(file, "waveform", {"time": times, "power": power}, pulses=pulses)
    return sealed(stream.getvalue())


def write_result(parts: Mapping[str, Any], path: PathLike) -> None:
    """Write the fields of a `Result`. Its recording is never overwritten."""
    with atomic_path(path, inputs=[parts["file"]] if parts["file"] else []) as scratch:
        scratch.write_bytes(result_bytes(parts))
