"""`elvesjax validate`: accuracy and calibration on model events."""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from elvesjax.cli.printing import say
from elvesjax.errors import UsageError, unknown_name
from elvesjax.utils.files import atomic_path

_EVENTS = {"network": 1000, "wrong-model": 30, "rings": 30, "injection": 100, "calibration": 200}
_EVENTS_WITH_LIMIT = 200
_SECONDS_A_FIT = 8.0
_OF_ONE_STUDY = {
    **dict.fromkeys(("checkpoint", "population", "beams"), "network"),
    "flaws": "wrong-model",
    "camera": "calibration",
    **dict.fromkeys(("sky", "flat_field", "assume", "method", "find_only"), "injection"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--study",
        choices=_EVENTS,
        default="network",
        help="a network's accuracy and calibration (default), the effects of a wrong model, "
        "how often `compare` is right, model elves injected into real skies, or the ranks of "
        "true values among the draws of `auto` under flight",
    )
    parser.add_argument(
        "--events",
        type=int,
        metavar="N",
        help="default: 1000, 30 for each flaw or cause, 100 injections, or 200 for calibration",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    parser.add_argument("--out", type=Path, metavar="DIR", help="save the figures and plots")
    parser.add_argument("--workers", type=int, metavar="N", help="local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    network = parser.add_argument_group("network")
    network.add_argument(
        "--checkpoint", help="a file, or mini-euso (default), tus, mini-euso-flight or tus-flight"
    )
    network.add_argument(
        "--population",
        choices=("recipe", "benchmark"),
        help="the checkpoint's own prior and conditions (default), or Mini-EUSO's benchmark",
    )
    network.add_argument("--beams", type=float, metavar="N", help="simulate the benchmark by beams")
    parser.add_argument_group("wrong-model").add_argument(
        "--flaws", nargs="+", metavar="NAME", help="only these, such as edges pulses layer"
    )
    parser.add_argument_group("calibration").add_argument(
        "--camera", metavar="NAME", help="a preset or a camera file (default: mini-euso)"
    )
    add = parser.add_argument_group(
        "injection", "With --out, a stopped study goes on."
    ).add_argument
    add("--sky", nargs="+", metavar="FOLDER", help="recordings; their quiet packets get the elves")
    add("--flat-field", metavar="FILE", help="the gains to inject with (default: from the folder)")
    add("--assume", choices=("ideal", "flight"), help="in the fits (default: flight)")
    add("--method", choices=("auto", "npe"), help="of the fits (default: auto)")
    add("--find-only", action="store_true", default=None, help="measure detection, and fit nothing")


def run(arguments: argparse.Namespace) -> int:
    from elvesjax.generate.study import check_whole_number

    for name, study in _OF_ONE_STUDY.items():
        if getattr(arguments, name) is not None and arguments.study != study:
            raise UsageError(f"--{name.replace('_', '-')} goes with --study {study}.")
    events = _EVENTS[arguments.study] if arguments.events is None else arguments.events
    check_whole_number("--events", events, 1, 10**7)
    check_whole_number("--seed", arguments.seed, 0, 2**31 - 1)
    studies = {"network": _network, "wrong-model": _wrong_model, "rings": _rings}
    run_study = (studies | {"injection": _injection, "calibration": _calibration})[arguments.study]
    if arguments.out:
        # Entered first, so that a bad destination is refused before the work.
        with atomic_path(arguments.out / f"{arguments.study}.json") as scratch:
            scratch.touch()
            figures, text = run_study(arguments, events)
            scratch.write_text(json.dumps(figures, indent=1))
        (arguments.out / f"{arguments.study}.unfinished.json").unlink(missing_ok=True)
    else:
        figures, text = run_study(arguments, events)
    say(json.dumps(figures, allow_nan=False) if arguments.json else text)
    return 0


def _injection(arguments: argparse.Namespace, events: int) -> tuple[Any, str]:
    from elvesjax.cli.validate_injection import run_study

    return run_study(arguments, events)


def _network(arguments: argparse.Namespace, events: int) -> tuple[Any, str]:
    from elvesjax.instrument.presets import MINI_EUSO
    from elvesjax.neural.estimator import load_network
    from elvesjax.neural.familiarity import camera_difference
    from elvesjax.report.calibration import accuracy_figure, calibration_figure
    from elvesjax.validation.network import score_network
    from elvesjax.validation.tables import accuracy_table, calibration_table, figures_of

    checkpoint, population = arguments.checkpoint or "mini-euso", arguments.population or "recipe"
    camera = load_network(checkpoint).recipe.camera
    if population == "benchmark" and camera_difference(camera, MINI_EUSO):
        raise UsageError("the benchmark is of Mini-EUSO events. Use --population recipe.")
    if arguments.beams is not None and population != "benchmark":
        raise UsageError("--beams goes with --population benchmark.")

    scores = score_network(
        checkpoint,
        population,
        events,
        seed=arguments.seed,
        beams=None if arguments.beams is None else int(arguments.beams),
        limits=_EVENTS_WITH_LIMIT,
        scheduler=arguments.scheduler,
        workers=arguments.workers,
    )
    if arguments.out:
        for name, draw in (("accuracy", accuracy_figure), ("calibration", calibration_figure)):
            with atomic_path(arguments.out / f"{name}.png") as scratch:
                draw(scores).savefig(scratch, dpi=100)
    figures = figures_of(scores) | {"unanswered": events - len(scores)}
    closing = (
        f"Of {events} model events, {figures['flagged']:.1%} were flagged as unfamiliar and "
        f"{figures['unanswered']} had no answer.\nChance alone keeps a rank gap under "
        f"{136 / len(scores) ** 0.5:.1f}, 19 times in 20."
    )
    return figures, "\n\n".join([accuracy_table(figures), calibration_table(figures), closing])


def _trials(
    attempt: Callable[..., list], kinds: Sequence[str], arguments: argparse.Namespace, events: int
) -> list:
    from elvesjax.utils.cluster import local_workers, ordered_map

    jobs = [(kind, number) for kind in kinds for number in range(events)]
    workers = arguments.workers
    parts = ordered_map(
        partial(attempt, arguments.seed),
        jobs,
        scheduler=arguments.scheduler,
        workers=local_workers(len(jobs) * _SECONDS_A_FIT) if workers is None else workers,
        label=arguments.study,
        unit="event",
    )
    return [trial for part in parts for trial in part]


def _wrong_model(arguments: argparse.Namespace, events: int) -> tuple[Any, str]:
    from elvesjax.validation.flaws import FLAWS
    from elvesjax.validation.wrong_model import try_flaw, wrong_model_figures, wrong_model_table

    flaws = list(dict.fromkeys(arguments.flaws or FLAWS))
    for flaw in (flaw for flaw in flaws if flaw not in FLAWS):
        raise UsageError(unknown_name("flaw", flaw, FLAWS))
    figures = wrong_model_figures(_trials(try_flaw, flaws, arguments, events))
    return figures, wrong_model_table(figures)


def _calibration(arguments: argparse.Namespace, events: int) -> tuple[Any, str]:
    from elvesjax.instrument.camera_file import load_camera
    from elvesjax.validation import calibration

    load_camera(camera := arguments.camera or "mini-euso")
    trials = _trials(calibration.try_prior_event, [camera], arguments, events)
    figures = calibration.calibration_figures(trials)
    return figures, calibration.calibration_text(figures)


def _rings(arguments: argparse.Namespace, events: int) -> tuple[Any, str]:
    from elvesjax.validation.rings import CAUSES, rings_figures, rings_table, try_cause

    figures = rings_figures(_trials(try_cause, CAUSES, arguments, events))
    return figures, rings_table(figures)
