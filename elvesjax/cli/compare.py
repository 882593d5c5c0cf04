"""`elvesjax compare`: weigh the explanations of an elve's rings."""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace

from elvesjax.cli import flight, inputs
from elvesjax.cli.assignments import parse_assignments
from elvesjax.errors import ElvesError, NoElveError, UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="recordings, saved results, or folders of either"
    )
    parser.add_argument("--json", action="store_true", help="print one line of JSON per event")
    inputs.add_prior_arguments(parser.add_argument_group("inference"))
    inputs.add_reading_arguments(parser)
    inputs.add_cleaning_arguments(parser)
    flight.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli import saved
    from elvesjax.cli.printing import say
    from elvesjax.compare import Comparison, compare_event, comparison_of
    from elvesjax.detection.search import elve_events
    from elvesjax.options import Options
    from elvesjax.priors.flight import with_tilt
    from elvesjax.reconstruct import as_recording
    from elvesjax.recording.orbit_files import OrbitFiles
    from elvesjax.recording.read import read
    from elvesjax.results.strict_json import strict_json
    from elvesjax.utils.progress import progress

    fix = parse_assignments(arguments.fix, "--fix")
    trust = flight.assumptions(arguments)
    options = Options(
        fix=fix, prior=arguments.prior, current="free", seed=arguments.seed, assumptions=trust
    )
    reading, cleaning = inputs.reading_options(arguments), inputs.cleaning_options(arguments)
    orbit_files = OrbitFiles.read(arguments.tle, arguments.attitude, arguments.tilt)
    others = [arguments.flat_field, arguments.mask, arguments.tle, arguments.attitude]
    files = inputs.recordings_or_results_in(arguments.files, others)

    def comparisons(path: str) -> Iterator[Comparison]:
        if (result := saved.result_in(path, inputs.flags_of(arguments))) is not None:
            changes = {"--fix", "--prior", "--assume", "--tilt", "--tilt-sd", "--orbit-sd"}
            if changes.isdisjoint(inputs.flags_of(arguments)) and (known := comparison_of(result)):
                yield known
                return
            sightings, own = [saved.sighting_of(result)], saved.with_assumptions_of(result, options)
        else:
            recording = as_recording(read(path, **reading), trust.tilt)
            sightings = elve_events(orbit_files.placed(recording, trust.clock_sd), **cleaning)
            own = options
        for sighting in sightings:
            event = orbit_files.pointed(sighting.event)
            event = replace(event, camera=with_tilt(event.camera, trust.tilt))
            yield compare_event(sighting._replace(event=event), own)

    failed = False
    for path in progress(files, label="comparing", unit="file"):
        try:
            for comparison in comparisons(path):
                say(comparison.to_json() if arguments.json else f"{comparison}\n")
        except UsageError:
            raise
        except ElvesError as error:
            status = "no_elve" if isinstance(error, NoElveError) else "error"
            message = " ".join(str(error).split())
            if status == "error":
                failed = True
                say(f"elvesjax: {message}", sys.stderr)
            if arguments.json:
                entry = {"file": path, "frames": arguments.frames, "status": status}
                say(strict_json(entry | {"message": message}))
            elif status == "no_elve":
                say(f"{path}: {message}")
    return int(failed)
