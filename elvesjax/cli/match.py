"""`elvesjax match`: find each elve's stroke in lightning networks' lists."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from elvesjax.strokes.matches import Match


def add_matching_arguments(parser: argparse.ArgumentParser, required: bool) -> None:
    parser.add_argument(
        "results", nargs="+", metavar="RESULTS", help="saved results (.nc), or folders of them"
    )
    parser.add_argument(
        "--strokes",
        nargs="+",
        action="extend",
        metavar="FILE",
        required=required,
        help="lists from WWLLN, GLD360, ENTLN, GLM or LIS, in UALF, or tables with a time, a "
        "latitude and a longitude; or folders of them",
    )
    parser.add_argument(
        "--clock-sd",
        metavar="S",
        type=float,
        help="σ of the recordings' clock; default: each result's own, with a small chance that "
        "the clock is minutes off",
    )
    parser.add_argument(
        "--detection",
        metavar="P",
        type=float,
        default=0.7,
        help="the chance that the lists have an elve's stroke; default: 0.7",
    )
    parser.add_argument("--seed", metavar="N", type=_seed, default=0, help="default: 0")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError("give a whole number from 0")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_matching_arguments(parser, required=True)
    parser.add_argument("--json", action="store_true", help="print one line of JSON per event")
    parser.add_argument(
        "--out", metavar="DIR", help="save the updated results, their pages and a table here"
    )


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli.printing import say
    from elvesjax.match import match

    options = {"clock_sd": arguments.clock_sd, "detection": arguments.detection}
    matches = match(arguments.results, arguments.strokes, **options)
    for each in matches:
        if each.failed:
            say(f"elvesjax: {each.message}", sys.stderr)
        if arguments.json:
            say(each.to_json())
        elif not each.failed:
            say("\n".join([repr(each), *(f"  warning: {text}" for text in each.warnings)]))
    if arguments.out is not None:
        _save(matches, arguments)
    return int(any(each.failed for each in matches))


def _save(matches: "Sequence[Match]", arguments: argparse.Namespace) -> None:
    from elvesjax.cli.inputs import flags_of
    from elvesjax.cli.printing import tell
    from elvesjax.report.folder import INDEX, filling
    from elvesjax.report.matched import store_matches
    from elvesjax.results.commands import as_argument
    from elvesjax.strokes.read import list_files

    command = ("elvesjax", "match", *map(as_argument, arguments.results), *flags_of(arguments))
    with filling(arguments.out, list_files(arguments.strokes), tell) as folder:
        store_matches(matches, folder, command, arguments.seed)
    tell(f"Open {Path(arguments.out) / INDEX} for the table and the reports.")
