"""`elvesjax plot`: every figure of a recording, a result or a folder of results, as files."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from elvesjax.cli import inputs
from elvesjax.errors import ElvesError, NoElveError, UsageError

if TYPE_CHECKING:
    from elvesjax.detection.film import Film


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a recording, a result (.nc), or a folder of results"
    )
    parser.add_argument("--out", metavar="DIR", help="default: NAME-figures, in this folder")
    parser.add_argument(
        "--format", choices=("png", "pdf", "svg"), default="png", help="default: png"
    )
    parser.add_argument("--animation", action="store_true", help="also write the film as a GIF")
    inputs.add_reading_arguments(parser)
    inputs.add_cleaning_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli.printing import say
    from elvesjax.report.files import write_files

    file = Path(arguments.file)
    out = Path(arguments.out or f"{file.resolve().stem}-figures")
    given = [name for name in (file, arguments.flat_field, arguments.mask) if name]
    files = _of_folder(file, arguments) if file.is_dir() else _of_file(file, arguments)
    for path in write_files(out, files, given):
        say(str(path))
    return 0


def _refuse_reading_flags(file: Path, arguments: argparse.Namespace) -> None:
    flags = ("camera", "orbit", "kind", "axes", "frames", "flat_field", "mask")
    if any(getattr(arguments, name) is not None for name in flags):
        raise UsageError(f"{file} is already read and cleaned. Leave those flags out.")


def _of_folder(folder: Path, arguments: argparse.Namespace) -> dict[str, bytes]:
    """The figures of the index page."""
    from elvesjax.report.files import plate_files
    from elvesjax.report.night import night_plates
    from elvesjax.report.sources import entries_of

    _refuse_reading_flags(folder, arguments)
    if arguments.animation:
        raise UsageError("--animation is for one recording or result. Give its file.")
    if not (entries := entries_of(folder)):
        raise ElvesError(f"{folder} holds no results. `elvesjax reconstruct --out` writes those.")
    if not (files := plate_files(night_plates(entries), arguments.format)):
        raise ElvesError(
            f"no event in {folder} that fits has a latitude or a time of day, so there is nothing "
            "to draw of them together. Give one result for its own figures."
        )
    return files


def _of_file(file: Path, arguments: argparse.Namespace) -> dict[str, bytes]:
    from elvesjax import decoders
    from elvesjax.recording.formats import holds
    from elvesjax.report import gallery
    from elvesjax.report.files import animation_file, plate_files
    from elvesjax.report.page import page_html
    from elvesjax.results.netcdf import load_result

    content, page = holds(file), {}
    if content == "checkpoint":
        raise UsageError(f"{file} is a checkpoint. Give a recording or a result.")
    if content == "result":
        _refuse_reading_flags(file, arguments)
        result = load_result(file)
        film, page = decoders.film(result), {"report.html": page_html(result)}
        plates = [*gallery.comparison_plates(film), *gallery.map_plates(result)]
        plates += gallery.answer_plates(result)
    else:
        film, plates = _film_of_recording(arguments), []
    files = plate_files([*plates, *gallery.light_plates(film)], arguments.format)
    return files | ({"film.gif": animation_file(film)} if arguments.animation else {}) | page


def _film_of_recording(arguments: argparse.Namespace) -> "Film":
    """The first elve. Frames that were asked for are shown even if they hold none."""
    from elvesjax.cli.printing import say
    from elvesjax.detection.film import around_ring
    from elvesjax.detection.ring import find_ring
    from elvesjax.detection.search import elve_events
    from elvesjax.recording.clean import clean
    from elvesjax.recording.pixel_maps import flat_field_for, mask_for
    from elvesjax.recording.read import read

    options = inputs.cleaning_options(arguments)
    recording = read(arguments.file, **inputs.reading_options(arguments))
    try:
        first, *others = elve_events(recording, **options)
    except NoElveError as error:
        if arguments.frames is None:
            raise NoElveError(f"{error} Give --frames A:B to draw frames anyway.") from error
        say(f"The figures assume a ring, though there is {error}", sys.stderr)
        for name, fit in (("flat_field", flat_field_for), ("mask", mask_for)):
            options[name] = None if options[name] is None else fit(options[name], recording.camera)
        event = clean(recording, **options)
        return around_ring(event, find_ring(event))
    if others:
        ranges = ", ".join("{}:{}".format(*each.frames) for each in others)
        say(f"Drawing the first elve. For another, give --frames {ranges}.", sys.stderr)
    return around_ring(first.event, first.ring)
