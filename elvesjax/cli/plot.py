"""`elvesjax plot`: every figure of a recording or a result, as files."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from elvesjax.cli import inputs
from elvesjax.errors import NoElveError, UsageError

if TYPE_CHECKING:
    from elvesjax.detection.film import Film


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a recording, or a result (.nc)")
    parser.add_argument("--out", metavar="DIR", help="default: NAME-figures, in this folder")
    parser.add_argument(
        "--format", choices=("png", "pdf", "svg"), default="png", help="default: png"
    )
    parser.add_argument("--animation", action="store_true", help="also write the film as a GIF")
    inputs.add_reading_arguments(parser)
    inputs.add_cleaning_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from elvesjax import decoders
    from elvesjax.cli.printing import say
    from elvesjax.recording.formats import holds
    from elvesjax.report import frames, gallery
    from elvesjax.report.page import write_page
    from elvesjax.report.spreadsheet import write_csv
    from elvesjax.results.netcdf import load_result
    from elvesjax.utils.files import atomic_path

    file = Path(arguments.file)
    out, content = Path(arguments.out or f"{file.stem}-figures"), holds(file)
    given = [name for name in (file, arguments.flat_field, arguments.mask) if name]
    if content == "checkpoint":
        raise UsageError(f"{file} is a checkpoint. Give a recording or a result.")
    if content == "result":
        flags = ("camera", "orbit", "kind", "frames", "flat_field", "mask")
        if any(getattr(arguments, name) is not None for name in flags):
            raise UsageError(
                f"{file} is a result, already read and cleaned. Leave those flags out."
            )
        result = load_result(file)
        film = decoders.film(result)
        plates = [*gallery.comparison_plates(film), *gallery.map_plates(result)]
        plates += gallery.answer_plates(result)
    else:
        result, film, plates = None, _film_of_recording(arguments), []

    for name, _, figure, table in (*plates, *gallery.light_plates(film)):
        with atomic_path(path := out / f"{name}.{arguments.format}", inputs=given) as scratch:
            figure.savefig(scratch, dpi=150)
        say(str(path))
        if table:
            write_csv(path := out / f"{name}.csv", table, given)
            say(str(path))
    if arguments.animation:
        animation = frames.animation(film, ax=gallery.new_figure((5.4, 4.4)).subplots())
        with atomic_path(path := out / "film.gif", inputs=given) as scratch:
            animation.save(scratch, writer="pillow", dpi=80)
        say(str(path))
    if result is not None:
        say(str(write_page(result, out / "report.html")))
    return 0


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
