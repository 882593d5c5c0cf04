"""`elvesjax efficiency`: measure which elves would be detected on the user's own skies."""

import argparse
import sys

from elvesjax.cli.inputs import add_reading_arguments, reading_options, recordings_in


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("skies", nargs="+", metavar="SKIES", help="recordings with quiet sky, or folders of them")
    add("--out", required=True, metavar="FILE", help="a JSON file, for `population --efficiency`")
    add("--count", type=int, default=1000, metavar="N", help="of injected elves (default: 1000)")
    add(
        "--area",
        type=float,
        metavar="M2",
        help="the aperture in m² times the counts for each photon (assumed for Mini-EUSO: 4e-4)",
    )
    add(
        "--method",
        choices=("npe", "auto"),
        help="count an elve only if this method gives it the status ok (default: if it is found)",
    )
    add("--flat-field", metavar="FILE", help="the gains to inject with (default: from the skies)")
    add("--workers", type=int, default=1, metavar="N", help="processes (default: 1)")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli.flatfield import usable_recordings
    from elvesjax.cli.printing import say
    from elvesjax.hierarchy.efficiency import load_efficiency
    from elvesjax.utils.files import atomic_path, check_replaceable
    from elvesjax.validation.efficiency import efficiency_table, measure_efficiency
    from elvesjax.validation.injection_skies import choose_skies

    paths = recordings_in(arguments.skies, [arguments.flat_field])
    options = {name: getattr(arguments, name) for name in ("area", "method", "seed", "workers")}
    # Entered first, so that a bad destination is refused before the work.
    with atomic_path(arguments.out, inputs=filter(None, [*paths, arguments.flat_field])) as scratch:
        check_replaceable(arguments.out, lambda old: bool(load_efficiency(old)), "an efficiency")
        scratch.touch()
        recordings = usable_recordings(paths, reading_options(arguments))
        skies = choose_skies(recordings, arguments.flat_field)
        efficiency = measure_efficiency(skies, arguments.count, **options)
        efficiency.save(scratch)
    say(efficiency_table(efficiency))
    say(f"Wrote {arguments.out}, from {len(skies.quiet)} quiet skies.", sys.stderr)
    efficiency.check_enough()
    return 0
