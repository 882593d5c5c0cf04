"""`elvesjax population`: infer the population behind many results."""

import argparse
import sys
from pathlib import Path

from elvesjax.errors import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", nargs="+", metavar="RESULTS", help="saved results (.nc), or folders of them")
    add(
        "--efficiency",
        metavar="FILE",
        help="correct for the elves that were missed, as `elvesjax efficiency` measured",
    )
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--out", metavar="DIR", help="write the table, the draws and a figure here")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.cli.printing import say
    from elvesjax.population import population

    out = None if arguments.out is None else Path(arguments.out)
    if out is not None and out.exists() and not out.is_dir():
        raise UsageError(f"{out} is a file. Give --out a folder.")
    found = population(arguments.results, efficiency=arguments.efficiency, seed=arguments.seed)
    say(found.to_json() if arguments.json else repr(found))
    if out is not None:
        from elvesjax.report.population import write_population

        inputs = [arguments.efficiency] if arguments.efficiency else []
        say(f"Wrote {', '.join(write_population(found, out, inputs))} to {out}.", sys.stderr)
    return 0
