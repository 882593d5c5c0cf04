"""Train the second stage, on fresh events that the first has answered."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from safetensors.numpy import load_file
from scipy.special import ndtri

from elvesjax.errors import ElvesError, UsageError
from elvesjax.neural import refinement
from elvesjax.neural.bank import FORMAT_VERSION, Shard, fill, fingerprint, shard_of
from elvesjax.neural.epochs import run_epochs
from elvesjax.neural.estimator import Network, load_network
from elvesjax.neural.examples import EXTRA_RINGS, OUTSIDE, Example
from elvesjax.neural.flax_learner import GradientLearner
from elvesjax.neural.lessons import Lessons, take
from elvesjax.neural.mixture import Gaussians
from elvesjax.neural.recipe import Recipe, Schedule
from elvesjax.neural.scoring import Scored, bounded, score, to_shares
from elvesjax.neural.targets import Targets
from elvesjax.neural.widening import DRAWS, best_widening
from elvesjax.recording.event import Event
from elvesjax.utils.files import checksum

_FIRST_SHARD = 1_000_000  # so that no event of the first stage's bank comes again
_MISNAMED_SHARE = 0.4  # of the events with other edges, which are taken as Gaussian all the same
_HELD_OUT_SHARE, _WEIGHT_DECAY = 0.08, 2.0
_NAMES = Lessons(refinement.Inputs("inputs", "first"), "offsets", "edges", "novelty")

_encode = jax.jit(Targets.encode, static_argnums=0)


class _Trial(NamedTuple):
    """What the second stage needs to answer one event, and its true points."""

    inputs: Any
    scored: Scored
    first: Gaussians
    points: Any
    edges: Any


_TRIAL_NAMES = _Trial(
    "inputs",
    Scored._make(f"scored_{name}" for name in Scored._fields),
    Gaussians._make(Gaussians._fields),
    "points",
    "edges",
)


def _trial(network: Network, example: Example, event: Event, edges: int) -> _Trial:
    targets = Targets.of(network.prior, network.recipe.camera)
    frame, mixture = network.first_answer(event, edges)
    scored = score(event, frame, targets, mixture, edges)
    points = np.asarray(_encode(targets, example.parameters, frame), float)
    return _Trial(
        refinement.inputs_of(scored, frame, edges, mixture), scored, mixture, points, edges
    )


def _shard(recipe: Recipe, first: Path, number: int) -> Shard:
    network = load_network(first)
    random = np.random.default_rng([recipe.seed, _FIRST_SHARD + number])

    def lesson(example: Example, event: Event) -> Lessons:
        if example.novelty == OUTSIDE:
            raise ElvesError("the first stage flags such an event.")
        edges, novelty = example.edges, example.novelty
        if edges and random.random() < _MISNAMED_SHARE:
            edges, novelty = 0, EXTRA_RINGS
        values, scored, mixture, points, _ = _trial(network, example, event, edges)
        inputs = refinement.Inputs(values, refinement.first_log_probs(mixture, points, scored))
        return Lessons(inputs, refinement.offset_of(points, scored), edges, novelty)

    return shard_of(recipe, _FIRST_SHARD + number, lesson, _NAMES)


def _trial_shard(recipe: Recipe, first: Path, number: int) -> Shard:
    network = load_network(first)
    familiar = replace(recipe, conditions=replace(recipe.conditions, unfamiliar_share=0.0))

    def trial(example: Example, event: Event) -> _Trial:
        return _trial(network, example, event, example.edges)

    return shard_of(familiar, 2 * _FIRST_SHARD + number, trial, _TRIAL_NAMES)


def _widening(weights: refinement.Weights, trials: _Trial, targets: Targets) -> np.ndarray:
    """For the bounded parameters, whose curved valleys the mixture can cover only too widely."""
    shrunk, rows = {**weights, "widening": np.full(targets.size, -np.inf)}, []
    for index in range(len(trials.edges)):
        inputs, scored, first, points, _ = jax.tree.map(lambda each, n=index: each[n], trials)
        drawn, centres = (
            to_shares(refinement.Refined(own, inputs, scored, first).sample(index, 4 * DRAWS))
            for own in (weights, shrunk)
        )
        centres = np.where(np.isnan(centres), scored.point, centres)
        allowed = np.flatnonzero(np.isfinite(drawn).all(axis=1))[:DRAWS]
        if len(allowed) == DRAWS:
            rows.append((centres[allowed], (drawn - centres)[allowed], to_shares(points[0])))
    if not rows:
        return np.zeros(targets.size)
    centres, offsets, truths = map(np.array, zip(*rows, strict=True))

    def best(at: int) -> float:
        def printed(shares: np.ndarray) -> np.ndarray:
            return targets.as_printed(at, ndtri(np.clip(shares, 0, 1)))

        return best_widening(centres[..., at], offsets[..., at], truths[:, at], printed)

    return np.array([best(at) if own else 0.0 for at, own in enumerate(bounded(targets.size))])


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def refine(
    recipe: Recipe,
    first: Path,
    folder: Path,
    saved: Path,
    scheduler: str | None,
    workers: int | None,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The second stage's weights and its report. `first` is the first stage's checkpoint."""
    mark = f"{fingerprint(recipe)}-{checksum(first)[-12:]}"
    metadata = {"format_version": str(FORMAT_VERSION), "recipe": mark}

    def made(place: Path, events: int, shard: Callable[..., Shard], names: Any) -> Any:
        size, make = replace(recipe.bank, events=events), partial(shard, recipe, first.resolve())
        paths = fill(place, size, make, metadata, scheduler, workers).shards
        return _joined([jax.tree.map(load_file(path).__getitem__, names) for path in paths])

    events = recipe.refinement.events
    lessons = made(folder / mark, events, _shard, _NAMES)
    held = math.ceil(_HELD_OUT_SHARE * len(lessons.edges))
    if held == len(lessons.edges):
        raise UsageError("the refinement needs more events. Raise refinement.events.")
    held_out, learn = (
        _joined([part := take(lessons, rows), refinement.mirrored(part)])
        for rows in (slice(held), slice(held, None))
    )
    learner = GradientLearner(
        refinement.loss, refinement.first_weights(recipe), _WEIGHT_DECAY, muon=False
    )
    plan = replace(recipe, training=Schedule(epochs=recipe.refinement.epochs, learning_rate=3e-3))
    best = run_epochs(learner, plan, learn, held_out, saved)
    trials = made(folder / mark / "trials", math.ceil(events / 8), _trial_shard, _TRIAL_NAMES)
    best |= {"widening": _widening(best, trials, Targets.of(recipe.prior, recipe.camera))}
    weights = {refinement.PREFIX + name: value.astype(np.float16) for name, value in best.items()}
    return weights, {"refinement_events": len(lessons.edges)}
