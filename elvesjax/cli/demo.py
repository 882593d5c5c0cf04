"""`elvesjax demo`: the whole path, from a model elve to its stroke and its report."""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from elvesjax.results.result import Result

_SHOWN = ("latitude", "longitude", "x0", "y0", "h0", "he", "peak_current")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", metavar="DIR", default="elvesjax-demo", help="default: ./elvesjax-demo"
    )


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli.printing import say, tell
    from elvesjax.errors import ElvesError
    from elvesjax.generate.demo import demo_night
    from elvesjax.match import match
    from elvesjax.reconstruct import reconstruct
    from elvesjax.recording.hdf5 import is_model_event, write_hdf5
    from elvesjax.report import gallery
    from elvesjax.report.files import check_own, write_files
    from elvesjax.report.page import page_html
    from elvesjax.results.commands import as_argument, shell_line
    from elvesjax.results.netcdf_writer import result_bytes
    from elvesjax.utils.files import check_replaceable
    from elvesjax.utils.seals import sealed

    out = Path(arguments.out)
    file, saved, picture, page = (out / f"elve.{end}" for end in ("h5", "nc", "png", "html"))
    strokes = out / "strokes.txt"
    check_replaceable(file, is_model_event, "a model event")
    for path in (strokes, saved, picture, page):
        check_own(path)
    commands = (
        ("elvesjax", "reconstruct", as_argument(file)),
        ("elvesjax", "match", as_argument(saved), "--strokes", as_argument(strokes)),
    )
    tell("1/4 Simulating a stroke's elve, as a tilted Mini-EUSO would film it")
    night = demo_night()
    write_hdf5(file, night.recording)
    write_files(out, {strokes.name: sealed(night.strokes.encode())})
    tell(f"2/4 Reconstructing the discharge from {file}")
    result = replace(reconstruct(file), commands=commands[:1])
    if not result.draws:
        raise ElvesError(f"the demo found {result.message}")
    write_files(out, {saved.name: result_bytes(vars(result))})
    say(f"\n{_beside_truth(result, night.recording.truth)}\n")

    tell(f"3/4 Looking for its stroke in the model storm of {strokes}")
    (found,) = match(replace(result, commands=commands), strokes)
    say("\n".join(["", *found.sentences()]))
    say(f"The model clock is {night.recording.truth['clock_offset']:g} s fast.\n")

    tell("4/4 Drawing")
    drawn = sealed(gallery.as_png(gallery.overview(found), dpi=120))
    write_files(out, {picture.name: drawn, page.name: page_html(found)})
    say("\n  ".join(["\nThe same from the files:", *map(shell_line, commands)]))
    say(f"A picture: {picture}\nOpen the report in a browser: {page.resolve().as_uri()}")
    return 0


def _beside_truth(result: "Result", truth: Mapping[str, float]) -> str:
    from elvesjax.results.summary import UNCONSTRAINED, aligned, check_against, table_row

    summary, checks = result.summary(nuisance=True), check_against(result.draws, truth)
    rows = [("", "truth", "estimate", "", "95% HDI", "", "")]
    for name in (name for name in _SHOWN if name in checks):
        _, median, sd, interval, unit, meaning = table_row(name, summary[name])
        true = f"{checks[name].truth:.{len(median.partition('.')[2])}f}"
        label = name + " *" * (name in summary.unconstrained)
        rows.append((label, true, median, f"± {sd}", interval, unit, meaning))
    footnote = UNCONSTRAINED if any(row[0].endswith("*") for row in rows) else ""
    lines = [summary.title, *aligned(rows, "<>><><<"), footnote, *summary.notes]
    return "\n".join(filter(None, lines))
