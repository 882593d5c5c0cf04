"""`elvesjax validate --study injection`: choose the skies and gains, and keep each result."""

import argparse
import hashlib
import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from elvesjax.cli.flatfield import usable_recordings
from elvesjax.cli.inputs import recordings_in
from elvesjax.cli.printing import say
from elvesjax.errors import UsageError
from elvesjax.generate.injection import Sky
from elvesjax.utils.cluster import local_workers, ordered_map
from elvesjax.utils.files import atomic_path
from elvesjax.validation.injection import (
    Injections,
    Trial,
    injection_figures,
    injection_table,
    try_injection,
)
from elvesjax.validation.injection_skies import choose_skies
from elvesjax.version import __version__

_SECONDS_A_FIT = 20.0


def _fingerprint(study: Injections, skies: list[Sky]) -> str:
    """Of all that an event's result depends on, so that only the same study is resumed."""
    digest = hashlib.sha256(repr((__version__, *study[1:])).encode())
    for array in (study.gains, *(sky.event.values for sky in skies)):
        digest.update(b"" if array is None else np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _kept(path: Path, fingerprint: str) -> list[Trial]:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        return list(stored["trials"]) if stored["study"] == fingerprint else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def run_study(arguments: argparse.Namespace, events: int) -> tuple[Any, str]:
    if not arguments.sky:
        raise UsageError("--study injection needs --sky FOLDER, with recordings of the night sky.")
    paths = recordings_in(arguments.sky, [arguments.flat_field])
    skies, gains, origin = choose_skies(usable_recordings(paths, {}), arguments.flat_field)
    fit, method = not arguments.find_only, arguments.method or "auto"
    study = Injections(gains, origin, arguments.seed, arguments.assume, fit, method)
    fingerprint = _fingerprint(study, skies)
    unfinished = arguments.out / "injection.unfinished.json" if arguments.out else None
    trials = _kept(unfinished, fingerprint)[:events] if unfinished else []
    if trials:
        say(f"Going on from the {len(trials)} events in {unfinished}.", sys.stderr)
    jobs = [(number, skies[number % len(skies)]) for number in range(len(trials), events)]
    workers = arguments.workers
    if workers is None:
        workers = local_workers(len(jobs) * _SECONDS_A_FIT) if fit and method == "auto" else 1
    for trial in ordered_map(
        partial(try_injection, study),
        jobs,
        scheduler=arguments.scheduler,
        workers=workers,
        label="injection",
        unit="event",
    ):
        trials.append(trial)
        if unfinished and study.fit:
            with atomic_path(unfinished) as scratch:
                scratch.write_text(json.dumps({"study": fingerprint, "trials": trials}))
    figures = injection_figures(trials)
    return figures, injection_table(figures)
