"""`elvesjax flatfield`: each pixel's sensitivity, from a folder of recordings."""

import argparse
import io
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from elvesjax.cli.inputs import add_reading_arguments, reading_options, recordings_in
from elvesjax.cli.printing import say
from elvesjax.errors import ElvesError, UsageError
from elvesjax.utils.files import atomic_path, check_replaceable
from elvesjax.utils.progress import progress
from elvesjax.utils.seals import is_sealed, sealed

if TYPE_CHECKING:
    from elvesjax.detection.flat_field import FlatField
    from elvesjax.recording.recording import Recording

_SOURCES = {"sky": "the sky's level", "flash": "flashes", "noise": "the sky's noise"}
_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".csv", ".txt", ".tsv", ".dat", "")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FOLDER", help="recordings of one camera, or folders of them"
    )
    parser.add_argument(
        "--out",
        required=True,
        type=Path,
        metavar="FILE",
        help="a .npy, .npz, .h5, .csv or .txt file, which --flat-field takes",
    )
    add_reading_arguments(parser)


def usable_recordings(paths: Sequence[str], reading: dict[str, Any]) -> Iterator["Recording"]:
    """The recordings that are fast enough for elves, all of one camera. The others are named."""
    from elvesjax.recording.read import read
    from elvesjax.recording.timing import check_pace

    first = None
    for path in progress(paths, label="measuring", unit="file"):
        try:
            recording = read(path, **reading)
            check_pace(recording)
        except UsageError:
            raise
        except ElvesError as error:
            named = str(error) if path in str(error) else f"{path}: {error}"
            say(f"Left out: {named}", sys.stderr)
            continue
        first = first or recording
        if recording.camera.shape != first.camera.shape:
            raise UsageError(
                f"{first.path} is from the {first.camera.name} camera and {path} from the "
                f"{recording.camera.name} camera. Give the recordings of one camera."
            )
        yield recording
    if first is None:
        raise ElvesError(
            "none of the files is a recording of the sky that is fast enough for elves."
        )


def _file(suffix: str, flat: "FlatField") -> bytes:
    import h5py
    import numpy as np

    stream = io.BytesIO()
    if suffix in (".h5", ".hdf5"):
        with h5py.File(stream, "w") as file:
            file["sensitivity"] = flat.sensitivity
    elif suffix == ".npy":
        np.save(stream, flat.sensitivity)
    elif suffix == ".npz":
        np.savez(stream, sensitivity=flat.sensitivity)
    else:
        np.savetxt(stream, flat.sensitivity, "%.4f", "," if suffix == ".csv" else "\t")
        return stream.getvalue()  # a seal would upset other readers of a plain table
    return sealed(stream.getvalue())


def _is_own(path: Path) -> bool:
    """Whether this command wrote the file: it is sealed, or is a table in exactly its format."""
    if not _is_flat_field(path):
        return False
    return is_sealed(path) or bool(re.fullmatch(rb"(\d+\.\d{4}[,\t\n])+", path.read_bytes()))


def run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from elvesjax.detection.flat_field import flat_field, measure_gains

    out = arguments.out
    if out.suffix.lower() not in _SUFFIXES:
        raise UsageError(f"cannot write a flat field as {out.suffix}. Use .npy, .h5, .csv or .txt.")
    paths, reading = recordings_in(arguments.files), reading_options(arguments)
    if out.is_file() and _is_flat_field(out):  # from an earlier run into the same folder
        paths = [path for path in paths if Path(path).resolve() != out.resolve()]
    with atomic_path(out, inputs=paths) as scratch:
        check_replaceable(out, _is_own, "a flat field")
        scratch.touch()
        measures, real_sky = [], False
        for recording in usable_recordings(paths, reading):
            measures += measure_gains(recording)
            camera = recording.camera
            real_sky |= not (recording.ideal or recording.flat_fielded)
        flat = flat_field(measures, camera, real_sky=real_sky)
        scratch.write_bytes(_file(out.suffix.lower(), flat))
    alive = flat.sensitivity > 0
    low, high = np.quantile(flat.sensitivity[alive], [0.05, 0.95])
    sources = " and ".join(f"{_SOURCES[name]} in {n}" for name, n in flat.packets.items())
    lines = [
        f"Wrote the flat field of {alive.sum()} pixels to {out}, from {sources} packets.",
        f"Nine in ten lie from {low:.2f} to {high:.2f}, and the median error is "
        f"{np.median(flat.error[alive]):.0%}. {np.count_nonzero(~alive)} dead or unmeasured "
        "pixels have 0.",
    ]
    if flat.without_fall_off:
        lines.append("The optics' fall-off was divided out, since the model has it already.")
    if "noise" in flat.packets and "flash" not in flat.packets:
        lines.append("No flash lit the whole view, so this adds little to each recording's noise.")
    say("\n".join(lines), sys.stderr)
    return 0


def _is_flat_field(path: Path) -> bool:
    from elvesjax.recording.pixel_maps import load_map

    try:
        shape = load_map(path, "flat field").shape
    except ElvesError:
        return False
    return len(shape) == 2 and max(shape) < 256
