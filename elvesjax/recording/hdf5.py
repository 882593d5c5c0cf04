"""HDF5 and MATLAB 7.3 files, and the HDF5 files that elvesjax writes."""

import io
import json
import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from elvesjax.errors import ElvesError
from elvesjax.instrument.camera_data import camera_from_data, camera_to_data
from elvesjax.recording.contents import (
    MOST_BYTES_AT_ONCE,
    SIGNAL_NAMES,
    TIME_NAMES,
    Contents,
    StoredFrames,
    axes_of,
    check_size,
    choose_arrays,
    loaded_if_small,
)
from elvesjax.recording.hdf5_checks import check_filters, check_whole, open_hdf5
from elvesjax.recording.kinds import KINDS
from elvesjax.recording.recording import Recording
from elvesjax.utils.files import PathLike, atomic_path

FORMAT_VERSION = 2
_FORMAT = "elvesjax recording"
_OWN_ATTRIBUTES = ("format", "format_version", "camera", "orbit", "kind", "flight_facts")
_FLIGHT_FACTS = ("ideal", "flat_fielded", "orbit_known", "clock_sd")
_TABLES = {"positions": "latitude_longitude_orbit", "ground_tracks": "course_speed"}
_MODEL_MARKS = {"x0", "seed"}  # attributes, of which each model event has one
_MOST_ENTRIES = 1000


def write_hdf5(path: PathLike, recording: Recording, *, inputs: Iterable[PathLike] = ()) -> None:
    """Write the collaboration's layout, with the camera and `recording.truth` as attributes."""
    values, camera = np.asarray(recording.values), recording.camera
    settings, arrays = camera_to_data(camera)
    sources = [*inputs, *filter(None, [recording.path])]
    # This version of HDF5 has checksums on its structure, so that damage is noticed.
    with h5py.File(stream := io.BytesIO(), "w", libver=("v110", "v110")) as file:
        store = partial(
            file.create_dataset, compression="gzip", compression_opts=1, fletcher32=True
        )
        store(SIGNAL_NAMES[0], data=values, chunks=(min(128, len(values)), *values.shape[1:]))
        if recording.times is not None:
            store(TIME_NAMES[0], data=np.asarray(recording.times, float))
        for field, name in _TABLES.items():
            if getattr(recording, field) is not None:
                store(name, data=getattr(recording, field))
        for name, array in arrays.items():
            store(f"camera/{name}", data=array)
        file.require_group("camera").attrs["settings"] = np.bytes_(json.dumps(settings))
        for name, value in recording.truth.items():
            if value is not None:
                file.attrs[name] = value if isinstance(value, str) else np.asarray(value)
        if facts := _flight_facts(recording):
            file.attrs["flight_facts"] = json.dumps(facts)
        file.attrs.update(format=_FORMAT, format_version=FORMAT_VERSION if facts else 1)
        file.attrs.update(camera=camera.name, orbit=float(camera.orbit))
        if recording.kind is not None:
            file.attrs["kind"] = recording.kind
    # The file was made in memory, since a full disk can crash HDF5.
    with atomic_path(path, inputs=sources) as scratch:
        scratch.write_bytes(stream.getbuffer())


def is_model_event(path: Path) -> bool:
    """Whether this is a file of model events that elvesjax wrote."""
    with open_hdf5(path) as file:
        marks = _MODEL_MARKS & {*file.attrs, *file.get("truth", ())}
        return file.attrs.get("format") == _FORMAT and bool(marks)


def _flight_facts(recording: Recording) -> dict[str, Any]:
    """What version 2 adds. An ideal event needs none of it, and stays open to older releases."""
    stated = recording.flat_fielded or recording.clock_sd or recording.ground_tracks is not None
    if recording.ideal and not stated:
        return {}
    return {name: _plain(getattr(recording, name)) for name in _FLIGHT_FACTS}


def read_hdf5(path: Path) -> Contents:
    with open_hdf5(path) as file:
        own = _own_fields(path, file) if "format_version" in file.attrs else {}
        datasets = _datasets(file)
        if not datasets and (links := _external_links(file)):
            raise ElvesError(
                f"{path} holds no arrays of its own, only links into {links[0]}. Name that file."
            )
        signal_name, time_name = choose_arrays(path, datasets)
        signal = datasets[signal_name]
        check_size(path, signal, at_once=False)
        check_whole(path, signal)
        load = partial(_load, path.absolute(), signal_name)
        frames = StoredFrames(path, load, signal.shape or (1,), signal.dtype, _edges(signal))
        times = None if time_name is None else _read(path, datasets[time_name])
        matlab = file.userblock_size == 512
    layout = "a MATLAB 7.3 file" if matlab else "an HDF5 file"
    axes = ("frame,x,y",) if "camera" in own else axes_of(signal_name, column_major=matlab)
    return Contents(f"{signal_name} of {layout}", loaded_if_small(frames), times, axes, **own)


def _load(path: Path, name: str, start: int, stop: int) -> np.ndarray:
    with open_hdf5(path) as file:
        return _read(path, file[name], slice(start, stop))


def _read(path: Path, dataset: h5py.Dataset, rows: slice | tuple[()] = ()) -> np.ndarray:
    # A source may have gone since the file was opened, and this may be another process.
    (check_whole if dataset.is_virtual else check_filters)(path, dataset)
    return dataset[rows]


def _external_links(file: h5py.File) -> list[str]:
    links = (file.get(name, getlink=True) for name in list(file)[:_MOST_ENTRIES])
    return [link.filename for link in links if isinstance(link, h5py.ExternalLink)]


def _edges(signal: h5py.Dataset) -> np.ndarray | None:
    if signal.chunks is None:
        return None
    piece = signal.chunks[0] * math.prod(signal.shape[1:]) * signal.dtype.itemsize
    return np.arange(0, len(signal), signal.chunks[0]) if piece < MOST_BYTES_AT_ONCE // 8 else None


def _datasets(group: h5py.Group, depth: int = 2) -> dict[str, h5py.Dataset]:
    """The arrays that the file itself holds or maps. Links into other files are not followed."""
    found: dict[str, Any] = {}
    for name in list(group)[:_MOST_ENTRIES]:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink) or name == "#refs#":
            continue
        entry = group[name]
        if isinstance(entry, h5py.Group) and depth:
            found |= {f"{name}/{key}": value for key, value in _datasets(entry, depth - 1).items()}
        elif isinstance(entry, h5py.Dataset) and not entry.external:
            found |= {} if entry.shape is None else {name: entry}
        if len(found) > _MOST_ENTRIES:
            break
    return found


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _own_fields(path: Path, file: h5py.File) -> dict[str, Any]:
    """What a file written by elvesjax adds to the collaboration's layout."""
    attributes = {name: _plain(value) for name, value in file.attrs.items()}
    if attributes.get("format") != _FORMAT:
        return {}
    if attributes["format_version"] > FORMAT_VERSION:
        raise ElvesError(
            f"{path} has format version {attributes['format_version']}, and this elvesjax reads up "
            f"to {FORMAT_VERSION}. Upgrade elvesjax."
        )
    kind = attributes.get("kind")
    if kind is not None and kind not in KINDS:
        raise ElvesError(f"{path} gives its kind as {kind!r}, not one of {', '.join(KINDS)}.")
    truth = {name: value for name, value in attributes.items() if name not in _OWN_ATTRIBUTES}
    modelled = bool(_MODEL_MARKS & {*truth, *file.get("truth", ())})
    facts = json.loads(attributes.get("flight_facts", "{}"))
    ideal = modelled and truth.get("assume") != "flight" and facts.get("ideal", True)
    fields = {name: facts[name] for name in _FLIGHT_FACTS if name in facts}
    fields = {"orbit_known": ideal, **fields, "ideal": ideal, "kind": kind, "truth": truth}
    datasets = _datasets(file)
    for name, dataset in datasets.items():
        if name.startswith(("camera/", *_TABLES.values())):
            check_size(path, dataset, at_once=True)
    # A script that copies the signal and the attributes may well leave the group behind.
    if "camera" in file:
        settings = json.loads(_plain(file["camera"].attrs["settings"]))
        settings["orbit"] = float(attributes.get("orbit", settings["orbit"]))
        fields["camera"] = camera_from_data(settings, file["camera"])
    return fields | {key: datasets[name][()] for key, name in _TABLES.items() if name in datasets}
