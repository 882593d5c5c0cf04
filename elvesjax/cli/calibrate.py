"""`elvesjax calibrate`: pool elves into a camera's tilt, heading and clock."""

import argparse
import sys

from elvesjax.cli.match import add_matching_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_matching_arguments(parser, required=False)
    parser.add_argument(
        "--camera", metavar="FILE", help="the camera file of the results, if they do not name it"
    )
    parser.add_argument("--json", action="store_true", help="print one line of JSON")
    parser.add_argument(
        "--out", metavar="FILE", help="write a camera file (.toml) for `reconstruct --camera`"
    )


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.calibrate import calibrate
    from elvesjax.cli.printing import say
    from elvesjax.errors import UsageError
    from elvesjax.match import match, unmatched
    from elvesjax.strokes.read import list_files

    if arguments.strokes:
        options = {"clock_sd": arguments.clock_sd, "detection": arguments.detection}
        matches = match(arguments.results, arguments.strokes, **options)
    elif arguments.clock_sd is not None:
        raise UsageError("--clock-sd is for matching. Give --strokes too, or leave it out.")
    else:
        matches = list(unmatched(arguments.results))
    found = calibrate(matches, camera=arguments.camera, seed=arguments.seed)
    say(found.to_json() if arguments.json else repr(found))
    if arguments.out is not None:
        found.save(arguments.out, list_files([*arguments.results, *(arguments.strokes or ())]))
        say(f"Use it with `elvesjax reconstruct --camera {arguments.out}`.", sys.stderr)
    return int(any(each.failed for each in matches))
