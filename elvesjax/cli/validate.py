"""`elvesjax validate`: accuracy and calibration on model events."""

import argparse
import json
from pathlib import Path

from elvesjax.errors import UsageError
from elvesjax.files import atomic_path

_EVENTS = 1000
_EVENTS_WITH_LIMIT = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--checkpoint", default="mini-euso", help="a file, or the shipped mini-euso or tus"
    )
    parser.add_argument(
        "--population",
        choices=("recipe", "benchmark"),
        default="recipe",
        help="the checkpoint's own prior and conditions (default), or Mini-EUSO's benchmark",
    )
    parser.add_argument("--events", type=int, metavar="N", help=f"default: {_EVENTS}")
    parser.add_argument("--beams", type=float, metavar="N", help="simulate the benchmark by beams")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    parser.add_argument("--out", type=Path, metavar="DIR", help="save the figures and plots")
    parser.add_argument("--workers", type=int, metavar="N", help="local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.generate.study import check_whole_number
    from elvesjax.instrument.presets import MINI_EUSO
    from elvesjax.neural.estimator import load_network
    from elvesjax.neural.familiarity import camera_difference
    from elvesjax.report.calibration import accuracy_figure, calibration_figure
    from elvesjax.validation.network import score_network
    from elvesjax.validation.tables import accuracy_table, calibration_table, figures_of

    events = _EVENTS if arguments.events is None else arguments.events
    check_whole_number("--events", events, 1, 10**7)
    check_whole_number("--seed", arguments.seed, 0, 2**31 - 1)
    camera = load_network(arguments.checkpoint).recipe.camera
    if arguments.population == "benchmark" and camera_difference(camera, MINI_EUSO):
        raise UsageError("the benchmark is of Mini-EUSO events. Use --population recipe.")
    if arguments.beams is not None and arguments.population != "benchmark":
        raise UsageError("--beams goes with --population benchmark.")

    scores = score_network(
        arguments.checkpoint,
        arguments.population,
        events,
        seed=arguments.seed,
        beams=None if arguments.beams is None else int(arguments.beams),
        limits=_EVENTS_WITH_LIMIT,
        scheduler=arguments.scheduler,
        workers=arguments.workers,
    )
    figures = figures_of(scores) | {"unanswered": events - len(scores)}
    if arguments.json:
        print(json.dumps(figures, allow_nan=False))
    else:
        print(accuracy_table(figures), calibration_table(figures), sep="\n\n")
        print(
            f"\nOf {events} model events, {figures['flagged']:.1%} were flagged as unfamiliar and "
            f"{figures['unanswered']} had no answer.\nChance alone keeps a rank gap under "
            f"{136 / len(scores) ** 0.5:.1f}, 19 times in 20."
        )
    if arguments.out:
        with atomic_path(arguments.out / "figures.json") as scratch:
            scratch.write_text(json.dumps(figures, indent=1))
        for name, draw in (("accuracy", accuracy_figure), ("calibration", calibration_figure)):
            with atomic_path(arguments.out / f"{name}.png") as scratch:
                draw(scores).savefig(scratch, dpi=100)
    return 0
