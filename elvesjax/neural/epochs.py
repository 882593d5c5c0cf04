"""The training loop. It saves its state after each epoch, and a killed run carries on from it."""

from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from elvesjax.errors import ElvesError
from elvesjax.neural.backend import Learner, Weights
from elvesjax.neural.lessons import Lessons, take
from elvesjax.neural.recipe import Recipe
from elvesjax.utils.files import atomic_path
from elvesjax.utils.progress import progress

_WARM_UP_SHARE = 0.03
_GROUPS = ("weights", "memory", "best")


def _save(path: Path, losses: list[float], *groups: Weights) -> None:
    arrays = {
        f"{group}:{name}": np.asarray(array, order="C")
        for group, members in zip(_GROUPS, groups, strict=True)
        for name, array in members.items()
    }
    with atomic_path(path) as scratch:
        save_file(arrays | {"losses": np.array(losses)}, scratch)


def _load(path: Path) -> tuple[list[float], Weights, Weights, Weights]:
    try:
        arrays = load_file(path)
    except SafetensorError as error:
        raise ElvesError(f"{path} is damaged. Delete it to train from the start.") from error
    weights, memory, best = (
        {n.removeprefix(f"{group}:"): a for n, a in arrays.items() if n.startswith(f"{group}:")}
        for group in _GROUPS
    )
    return arrays["losses"].tolist(), weights, memory, best


def run_epochs(
    learner: Learner, recipe: Recipe, learn: Lessons, held_out: Lessons, saved: Path
) -> Weights:
    """The weights of the epoch that does best on the held-out events."""
    schedule = recipe.training
    size = min(schedule.batch, len(learn.edges), len(held_out.edges))
    steps = len(learn.edges) // size
    held_losses: list[float] = []
    best = learner.weights()
    if saved.exists():
        held_losses, weights, memory, best = _load(saved)
        learner.restore(weights, memory)

    with progress(label="training", total=schedule.epochs * steps, unit="step") as bar:
        bar.update(len(held_losses) * steps)
        for epoch in range(len(held_losses), schedule.epochs):
            order = np.random.default_rng([recipe.seed, epoch]).permutation(len(learn.edges))
            losses = []
            for step, rows in enumerate(order[: steps * size].reshape(steps, size)):
                done = (epoch * steps + step + 0.5) / (schedule.epochs * steps)
                rate = schedule.learning_rate * min(done / _WARM_UP_SHARE, 1 - done)
                losses.append(learner.step(take(learn, rows), rate))
                bar.update()
            starts = range(0, len(held_out.edges) - size + 1, size)
            held = float(
                np.mean([learner.loss(take(held_out, slice(n, n + size))) for n in starts])
            )
            if not np.isfinite(held):
                raise ElvesError("the training diverged. Lower training.learning_rate.")
            if held < min(held_losses, default=np.inf):
                best = learner.weights()
            held_losses.append(held)
            bar.set_postfix(loss=f"{np.mean(losses):.2f}", held_out=f"{held:.2f}", refresh=False)
            _save(saved, held_losses, learner.weights(), learner.memory(), best)
    return learner.finished(best, held_out)
