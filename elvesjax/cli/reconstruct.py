"""`elvesjax reconstruct`: recover the discharge behind each elve in recordings."""

import argparse
import json
import sys
from contextlib import closing
from dataclasses import fields

from elvesjax.cli import flight, inputs
from elvesjax.cli.assignments import parse_assignments
from elvesjax.errors import UsageError

_METHODS = ("auto", "npe", "nuts", "abc", "kinematic")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="recordings, saved results to fit anew, or folders of either",
    )
    parser.add_argument("--json", action="store_true", help="print one line of JSON per event")
    parser.add_argument(
        "--nuisance", action="store_true", help="also print the camera's nuisance parameters"
    )
    parser.add_argument(
        "--out",
        metavar="DIR",
        help="save each result and a catalogue here; a rerun skips what is done",
    )
    fit = parser.add_argument_group("inference")
    fit.add_argument("--method", choices=_METHODS, default="auto", help="default: auto")
    fit.add_argument(
        "--current",
        default="auto",
        metavar="SHAPE",
        help="auto (the default), free, or RISE,DECAY from gaus, exp and lin",
    )
    inputs.add_prior_arguments(fit)
    fit.add_argument("--checkpoint", metavar="FILE", help="a network of your own")
    fit.add_argument(
        "--effective-draws", metavar="N", type=int, default=1000, help="auto: default 1000"
    )
    fit.add_argument(
        "--max-gradients",
        metavar="N",
        type=int,
        help="the budget of NUTS, also as the fallback of auto; default 16000",
    )
    fit.add_argument("--beams", metavar="N", type=int, help="abc: add the noise of N random beams")
    fit.add_argument(
        "--peak-offset", action="store_true", help="kinematic: allow a random offset of the peak"
    )
    inputs.add_reading_arguments(parser)
    inputs.add_cleaning_arguments(parser)
    flight.add_arguments(parser)
    place = parser.add_argument_group(
        "latitude and longitude", "They need the point under the camera, and its heading."
    )
    place.add_argument(
        "--sub-satellite",
        metavar=("LAT", "LON"),
        nargs=2,
        type=float,
        help="the point under the camera, in degrees north and east, if the file lacks it",
    )
    many = parser.add_argument_group("many files")
    many.add_argument("--workers", metavar="N", type=int, default=1, help="processes; default: 1")
    many.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on instead")


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli.batch import Settings, reconstruct_files
    from elvesjax.cli.printing import say
    from elvesjax.options import Options
    from elvesjax.recording.orbit_files import OrbitFiles
    from elvesjax.recording.read import check_position
    from elvesjax.results.overview import summary_of

    place = arguments.sub_satellite
    if place and arguments.tle:
        raise UsageError("--sub-satellite and --tle both say where the camera was. Keep one.")
    latitude, longitude = place or (None, None)
    check_position(latitude=latitude, longitude=longitude)
    if arguments.workers < 1:
        raise UsageError(f"--workers must be at least 1, not {arguments.workers}.")
    names = [part.name for part in fields(Options) if part.name != "assumptions"]
    given = {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }
    given["fix"] = parse_assignments(arguments.fix, "--fix")
    settings = Settings(
        reading=inputs.reading_options(arguments) | {"sub_satellite": place and tuple(place)},
        cleaning=inputs.cleaning_options(arguments) | {"heading": arguments.heading},
        options=Options(**given, assumptions=flight.assumptions(arguments)),
        flags=inputs.flags_of(arguments),
        orbit_files=OrbitFiles.read(arguments.tle, arguments.attitude, arguments.tilt),
    )
    others = [arguments.flat_field, arguments.mask, arguments.tle, arguments.attitude]
    files = inputs.recordings_or_results_in(arguments.files, others)
    entries = reconstruct_files(
        files,
        settings,
        out=arguments.out,
        other_inputs=[name for name in (*others, arguments.prior, arguments.checkpoint) if name],
        workers=arguments.workers,
        scheduler=arguments.scheduler,
    )
    failed = False
    with closing(entries):
        for entry in entries:
            if entry["status"] == "error":
                failed = True
                say(f"elvesjax: {entry['message']}", sys.stderr)
            if arguments.json:
                say(json.dumps(entry, allow_nan=False))
            elif entry["status"] == "no_elve":
                say(f"{entry['file']}: {entry['message']}")
            elif entry["status"] != "error":
                say(f"{summary_of(entry, arguments.nuisance)}\n")
    return int(failed)
