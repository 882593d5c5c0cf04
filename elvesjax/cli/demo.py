"""`elvesjax demo`: the whole path, from a model elve to its stroke and its report."""

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from elvesjax.results.result import Result

_SHOWN = ("latitude", "longitude", "x0", "y0", "h0", "he", "peak_current", "tilt_x", "tilt_y")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", default="elvesjax-demo", help="default: ./elvesjax-demo"
    )


def run(arguments: argparse.Namespace) -> int:
    import shlex

    from elvesjax.cli.printing import say
    from elvesjax.errors import ElvesError
    from elvesjax.generate.demo import demo_night
    from elvesjax.match import match
    from elvesjax.reconstruct import reconstruct
    from elvesjax.recording.hdf5 import write_hdf5
    from elvesjax.report import gallery, words
    from elvesjax.report.page import write_page
    from elvesjax.utils.files import atomic_path

    out = Path(arguments.out)
    file, saved, picture, page = (out / f"elve.{end}" for end in ("h5", "nc", "png", "html"))
    strokes = out / "strokes.txt"
    say("1/4 Simulating a stroke's elve, as a tilted Mini-EUSO would film it", sys.stderr)
    night = demo_night()
    write_hdf5(file, night.recording)
    with atomic_path(strokes) as scratch:
        scratch.write_text(night.strokes)
    say(f"2/4 Reconstructing the discharge from {file}", sys.stderr)
    result = reconstruct(file)
    if not result.draws:
        raise ElvesError(f"the demo found {result.message}")
    result.save(saved)
    say(f"\n{_beside_truth(result, night.recording.truth)}\n")

    say(f"3/4 Looking for its stroke in the model storm of {strokes}", sys.stderr)
    (found,) = match(result, strokes)
    say("\n".join(["", *found.sentences()]))
    say(f"The model clock is {night.recording.truth['clock_offset']:g} s fast.\n")

    say("4/4 Drawing", sys.stderr)
    with atomic_path(picture) as scratch:
        scratch.write_bytes(gallery.as_png(gallery.overview(found), dpi=120))
    write_page(found, page, flags=[])
    again = shlex.join(["elvesjax", "match", str(saved), "--strokes", str(strokes)])
    say(f"\nThe same from the files:\n  {words.command(result, [])}\n  {again}")
    say(f"A picture: {picture}\nOpen the report in a browser: {page.resolve().as_uri()}")
    return 0


def _beside_truth(result: "Result", truth: Mapping[str, float]) -> str:
    from elvesjax.results.summary import aligned, check_against, table_row

    summary, checks = result.summary(), check_against(result.draws, truth)
    rows = [("", "truth", "estimate", "", "95% HDI", "", "")]
    for name in (name for name in _SHOWN if name in checks):
        _, median, sd, interval, unit, meaning = table_row(name, summary[name])
        true = f"{checks[name].truth:.{len(median.partition('.')[2])}f}"
        rows.append((name, true, median, f"± {sd}", interval, unit, meaning))
    return "\n".join([summary.title, *aligned(rows, "<>><><<"), *filter(None, summary.notes)])
