"""Read a result's netCDF file, of any format version so far."""

import json
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5netcdf

from elvesjax.errors import ElvesError
from elvesjax.instrument.camera_data import camera_from_data
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.netcdf_writer import DIMENSIONS, FORMAT_VERSION
from elvesjax.results.result import Pulse, RecoveredWaveform, Result
from elvesjax.utils.files import PathLike
from elvesjax.utils.seals import check_seal


def _arrays(group: h5netcdf.Group) -> dict[str, Any]:
    """A group's variables, less those that only number a dimension."""
    wanted = (
        name for name in group.variables if name in DIMENSIONS or name not in group.dimensions
    )
    return {name: group[name][...] for name in wanted}


def _tuples(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {key: tuple(each) if isinstance(each, list) else each for key, each in entries.items()}


def _read_event(file: h5netcdf.File) -> Event:
    constants = file["constant_data"]
    arrays = _arrays(file["observed_data"]) | _arrays(constants)
    parts = {part.name: arrays[part.name] for part in fields(Event) if part.name in arrays}
    parts["valid"] = parts["valid"].astype(bool)
    camera = camera_from_data(json.loads(constants.attrs["camera"]), arrays)
    return Event(camera=camera, **parts, **_tuples(json.loads(constants.attrs["event"])))


def _read(file: h5netcdf.File) -> Result:
    names = (part.name for part in fields(Result) if part.name in file.attrs)
    parts = _tuples({name: json.loads(file.attrs[name]) for name in names})
    parts["prior"] = parts["prior"] and Prior(()).updated(parts["prior"])
    parts["version"] = str(file.attrs["elvesjax_version"])
    parts["commands"] = tuple(map(tuple, parts.get("commands", ())))
    if "posterior" in file.groups:
        parts["draws"] = {name: each.ravel() for name, each in _arrays(file["posterior"]).items()}
    if "observed_data" in file.groups:
        parts["event"] = _read_event(file)
    if "best_fit" in file.groups:
        parts["model"] = _arrays(file["best_fit"])["model"]
    if "waveform" in file.groups:
        arrays = _arrays(file["waveform"])
        pulses = tuple(Pulse(*pulse) for pulse in json.loads(file["waveform"].attrs["pulses"]))
        parts["waveform"] = RecoveredWaveform(arrays["time"], arrays["power"], pulses)
    return Result(**parts)


def _by_elvesjax(posterior: h5netcdf.Group) -> bool:
    return posterior.attrs.get("inference_library") == "elvesjax"


def load_result(path: PathLike) -> Result:
    """Read the result that `Result.save` or `elvesjax reconstruct --out` wrote to `path`.

    Raises `ElvesError` for a file that is missing, damaged, too new, or no result.
    """
    if not Path(path).is_file():
        raise ElvesError(f"there is no file {path}.")
    try:
        seal = check_seal(path)
    except OSError as error:
        raise ElvesError(f"cannot read {path}: {error.strerror}.") from error
    cure = "Run the command that made it again: that replaces it."
    if seal == "broken":
        raise ElvesError(f"{path} is damaged: its content does not match its checksum. {cure}")
    try:
        with h5netcdf.File(Path(path), "r") as file:
            version = int(file.attrs.get("elvesjax_result", 0))
            if 0 < version <= FORMAT_VERSION:
                return _read(file)
            if version == 0 and "posterior" in file.groups and _by_elvesjax(file["posterior"]):
                raise ValueError("a result has lost its attributes")
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ElvesError(f"{path} is damaged, or is not a result. {cure}") from error
    if version == 0:
        raise ElvesError(f"{path} is not a result. `elvesjax reconstruct --out DIR` writes those.")
    raise ElvesError(
        f"{path} has result format {version}, and this elvesjax reads up to {FORMAT_VERSION}. "
        "Upgrade elvesjax."
    )
