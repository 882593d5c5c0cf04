"""From a recipe to a checkpoint."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

from elvesjax.errors import UsageError
from elvesjax.neural.backend import Density, backend_named
from elvesjax.neural.bank import build_bank, recipe_of_bank
from elvesjax.neural.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from elvesjax.neural.epochs import run_epochs
from elvesjax.neural.examples import FAMILIAR
from elvesjax.neural.flight_targets import targets_of
from elvesjax.neural.lessons import Lessons, take
from elvesjax.neural.preparing import prepared
from elvesjax.neural.recipe import Recipe, Refinement, load_recipe
from elvesjax.utils.files import PathLike

_EVALUATION_BATCH = 512


def _held_out_log_prob(density: Density, held_out: Lessons) -> float:
    familiar = np.flatnonzero(held_out.novelty == FAMILIAR)
    size = min(_EVALUATION_BATCH, len(familiar))
    batches = familiar[: len(familiar) // size * size].reshape(-1, size)
    return float(
        np.mean([logsumexp(density.log_prob(take(held_out, rows)), 1) for rows in batches])
    )


def _mark(plan: Recipe) -> str:
    """A changed recipe must not carry on from the old one's state."""
    return hashlib.sha256(json.dumps(plan.to_entries(), sort_keys=True).encode()).hexdigest()[:12]


def _first_stage(
    plan: Recipe, backend: str, folder: Path, scheduler: str | None, workers: int | None
) -> Checkpoint:
    engine = backend_named(backend)
    bank = build_bank(plan, folder / "bank", scheduler=scheduler, workers=workers)
    targets, share = targets_of(plan), plan.training.held_out_share
    with prepared(bank, targets, share, folder / f".lessons-{backend}") as (learn, held_out):
        saved = folder / f"state-{backend}-{_mark(plan)}.safetensors"
        best = run_epochs(engine.learner(plan), plan, learn, held_out, saved)
        # Half precision halves the file, and moves no answer by a noticeable part of its error.
        weights = {n: a.astype(np.float16) if a.dtype.kind == "f" else a for n, a in best.items()}
        usable = (len(learn.edges) + len(held_out.edges)) // 2
        report = {
            "events": usable,
            "dropped_events": bank.dropped + sum(bank.sizes) - usable,
            "held_out_log_prob": round(
                _held_out_log_prob(engine.density(plan, weights), held_out), 3
            ),
        }
    return Checkpoint(plan, backend, weights, report)


def train(
    recipe: PathLike,
    out: PathLike | None = None,
    *,
    backend: str = "flax",
    work: PathLike | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Path:
    """Simulate a recipe's bank, train a network on it, and return the checkpoint's path.

    The bank and the state of the training stay in `work` (by default runs/NAME), where a run that
    was killed carries on and the other back end finds the same bank. `out` defaults to
    NAME.safetensors in that folder. The bank is made on `workers` local processes, or on the Dask
    cluster at `scheduler`.
    """
    plan = load_recipe(recipe)
    backend_named(backend)
    folder = Path("runs", plan.name) if work is None else Path(work)
    plan = recipe_of_bank(plan, folder / "bank")
    name = plan.name if backend == "flax" else f"{plan.name}-{backend}"
    target = folder / f"{name}.safetensors" if out is None else Path(out)
    if target.suffix != ".safetensors" or target.is_dir():
        raise UsageError(f"name the checkpoint with the ending .safetensors, not {target}.")

    if plan.flight and backend != "flax":
        raise UsageError("a network for flight needs the back end flax.")

    plain = replace(plan, refinement=Refinement())
    if not plan.refinement.events or backend != "flax":
        save_checkpoint(target, _first_stage(plain, backend, folder, scheduler, workers))
        return target
    from elvesjax.neural.refinement_training import refine  # it needs optax

    first = folder / f"first-{_mark(plain)}.safetensors"
    if not first.exists():
        save_checkpoint(first, _first_stage(plain, backend, folder, scheduler, workers))
    *_, weights, report = load_checkpoint(first)
    saved = folder / f"state-refinement-{_mark(plan)}.safetensors"
    second, more = refine(plan, first, folder / "refinement-bank", saved, scheduler, workers)
    save_checkpoint(target, Checkpoint(plan, backend, weights | second, report | more))
    return target
