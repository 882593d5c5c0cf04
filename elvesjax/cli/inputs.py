"""The flags and arguments that name recordings and say how to read them."""

import argparse
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from elvesjax.errors import ElvesError
from elvesjax.utils.compression import SUFFIXES, first_bytes

_NO_EFFECT = ("files", "results", "json", "nuisance", "workers", "scheduler", "run")
_OWN_TABLES = ("catalogue.csv", "catalogue-short.csv", "matches.csv")
_DERIVED = re.compile(r"-(matched|refit)(-\d+)?$")  # the names of results made from others
_BINARY_SUFFIXES = {".root", ".h5", ".hdf5", ".hdf", ".mat", ".npy", ".npz"}
_TEXT_SUFFIXES = {".txt", ".csv", ".tsv", ".dat"}
_FEWEST_CHANNELS = 200  # in a line of a text file in a folder, for it to be taken as a recording
_NARROWEST_BLOCK, _FEWEST_BLOCK_ROWS = 16, 128  # or else so many short rows of nothing but numbers
_NOT_COUNTS = re.compile(
    r"[a-df-zA-DF-Z:/]|\b(19|20)\d\d[\s,;-]+\d\d?[\s,;-]+\d\d?\b"
)  # words, dates


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading", "Each overrides what the file says.")
    group.add_argument(
        "--camera", metavar="NAME", help="mini-euso, tus, auger-S-T, ideal or a TOML file"
    )
    group.add_argument("--orbit", metavar="KM", type=float, help="the camera's height")
    group.add_argument(
        "--kind",
        choices=("counts", "corrected", "subtracted", "adc"),
        help="raw counts, corrected for pile-up, background-subtracted or ADC codes",
    )
    group.add_argument(
        "--axes", metavar="ORDER", help="of the stored array, such as x,y,frame or channel,frame"
    )
    group.add_argument(
        "--second-telescope", action="store_true", help="of an Auger event that two telescopes saw"
    )


def add_cleaning_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cleaning", "Maps are [x, y] arrays or tables.")
    group.add_argument(
        "--frames", metavar="A:B", type=frame_range, help="only frames A to B - 1, counted from 0"
    )
    group.add_argument("--flat-field", metavar="FILE", help="each pixel's relative sensitivity")
    group.add_argument("--mask", metavar="FILE", help="1 for each pixel to leave out, else 0")


def add_prior_arguments(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--fix",
        metavar="NAME=VALUE",
        nargs="+",
        action="extend",
        default=[],
        help="hold parameters, such as he=90",
    )
    group.add_argument("--prior", metavar="FILE", help="a TOML file that changes the prior")
    group.add_argument("--seed", metavar="N", type=int, default=0, help="default: 0")


def frame_range(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{0,12})\s*:\s*(\d{1,12})\s*", text)
    if not match or int(match[1] or 0) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not A:B with A < B, such as 2865:3020")
    return int(match[1] or 0), int(match[2])


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read`, checked before any recording is opened."""
    from elvesjax.instrument.camera_file import load_camera
    from elvesjax.recording.axes import check_axes
    from elvesjax.recording.read import check_position

    check_position(orbit=arguments.orbit)
    camera = None if arguments.camera is None else load_camera(arguments.camera)
    options = {"camera": camera, "orbit": arguments.orbit, "kind": arguments.kind}
    if arguments.second_telescope:
        options["second_telescope"] = True
    return options if arguments.axes is None else options | {"axes": check_axes(arguments.axes)}


def cleaning_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `search`, with the maps loaded once for all recordings."""
    from elvesjax.recording.pixel_maps import load_map

    options = {"frames": arguments.frames}
    for name in ("flat_field", "mask"):
        path = getattr(arguments, name)
        options[name] = None if path is None else load_map(path, name.replace("_", " "))
    return options


def recordings_in(names: Sequence[str], leave_out: Sequence[str | None] = ()) -> list[str]:
    """The files as they were named, and the recordings in and below each folder, sorted."""
    skipped = {Path(name).resolve() for name in leave_out if name is not None}
    found = []
    for name in names:
        if not (name and Path(name).is_dir()):
            found.append(name)
            continue
        inside = [str(path) for path in _walk(Path(name)) if path.resolve() not in skipped]
        # Reading the folder itself gives the error in its place among the files.
        found += inside or [name]
    return found


def recordings_or_results_in(names: Sequence[str], leave_out: Sequence[str | None]) -> list[str]:
    """As `recordings_in`, but a folder without recordings gives its first results."""
    from elvesjax.results.folder import saved_results

    found = []
    for name in recordings_in(names, leave_out):
        results = saved_results(name) if name and Path(name).is_dir() else []
        found += [str(path) for path in results if not _DERIVED.search(path.stem)] or [name]
    return found


def flags_of(arguments: argparse.Namespace) -> tuple[str, ...]:
    """The flags that shaped a command's results, as they could be typed again."""
    from elvesjax.results.commands import as_flags

    return as_flags(
        {name: each for name, each in vars(arguments).items() if name not in _NO_EFFECT}
    )


def _walk(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        packed = path.suffix.lower() in SUFFIXES
        suffix = (Path(path.stem).suffix or ".txt" if packed else path.suffix).lower()
        own_table = path.name.startswith(_OWN_TABLES) and path.with_name(".done").is_dir()
        if hidden or own_table or path.is_dir():
            continue
        if suffix in _BINARY_SUFFIXES or (suffix in _TEXT_SUFFIXES and not _is_note(path)):
            yield path


def _is_note(path: Path) -> bool:
    """Whether this is text with no long rows and no blocks, such as a log, a mask or a list."""
    from elvesjax.recording.formats import file_format
    from elvesjax.utils.files import decode_text

    try:
        if file_format(path) != "text":
            return False
        lines = decode_text(first_bytes(path, 2**18)).splitlines()
    except ElvesError:
        return False
    lengths = [len(re.findall(r"\d[\d.]*", line)) for line in lines]
    numeric = [n for n, line in zip(lengths, lines, strict=True) if not _NOT_COUNTS.search(line)]
    long_rows = max(lengths, default=0) >= _FEWEST_CHANNELS
    return not long_rows and sum(n >= _NARROWEST_BLOCK for n in numeric) < _FEWEST_BLOCK_ROWS
