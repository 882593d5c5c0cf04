"""What the writers of full-wave recordings share: stored solutions, and a folder's truth.json."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from elvesjax.reference.full_wave.population import Storm
from elvesjax.reference.full_wave.solve import solve
from elvesjax.reference.full_wave.volume import Volume
from elvesjax.utils.files import atomic_path
from elvesjax.utils.progress import progress


def stored_solution(path: Path, storm: Storm) -> Volume:
    """The storm's glow, from `path` if it was solved before. A solution takes about 25 MB."""
    if not path.exists():
        with atomic_path(path) as scratch:
            np.savez(scratch, **solve(*storm)._asdict())
    with np.load(path) as stored:
        volume = Volume(**stored)
    return volume._replace(step=float(volume.step), h0=float(volume.h0))


def write_events(folder: Path, count: int, write: Callable[[Path, int], Any]) -> None:
    """Call `write(path, index)` for NNN.h5, and keep the truth that it returns in truth.json.

    Events that are listed there already are kept, so an interrupted run carries on.
    """
    listing = folder / "truth.json"
    truths = json.loads(listing.read_text()) if listing.exists() else {}
    for index in progress(range(count), label="events"):
        if (name := f"{index:03d}.h5") not in truths:
            truths[name] = write(folder / name, index)
            with atomic_path(listing) as scratch:
                scratch.write_text(json.dumps(truths, indent=1))


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
