"""A bank as features and targets, in scratch files that need not fit in memory."""

import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from elvesjax.detection.summary import mirrored
from elvesjax.errors import UsageError
from elvesjax.neural.bank import Bank, Batch, read_shard
from elvesjax.neural.features import features, flight_features
from elvesjax.neural.flight_targets import AnyTargets, FlightTargets, Origin
from elvesjax.neural.lessons import Lessons
from elvesjax.utils.progress import progress


@partial(jax.jit, static_argnames="targets")
def _to_lessons(batch: Batch, targets: AnyTargets, mirror: Bool[Array, ""]) -> Lessons:
    def one(event: Batch) -> Lessons:
        truth = event.parameters
        flipped = mirrored(event.summary), truth._replace(y0=-truth.y0, phi0=-truth.phi0)
        summary, truth = jax.tree.map(partial(jnp.where, mirror), flipped, (event.summary, truth))
        if not isinstance(targets, FlightTargets):
            return Lessons(features(summary), targets.encode(truth, summary.frame), *event[2:4])
        assert event.stated is not None and event.flight is not None
        sign = jnp.where(mirror, -1, 1)
        stated = event.stated._replace(tilt_y=sign * event.stated.tilt_y)
        values = {**truth._asdict(), **event.flight, "tilt_y": sign * event.flight["tilt_y"]}
        inputs, pointing = flight_features(summary, stated)
        return Lessons(
            inputs, targets.encode(values, Origin(summary.frame, stated, pointing)), *event[2:4]
        )

    return jax.vmap(one)(batch)


def _write(
    shards: Sequence[Path], rows: int, size: int, targets: AnyTargets, stem: Path
) -> Lessons:
    """Both mirror images of every event that has finite features."""
    columns: list[np.ndarray] = []
    filled = 0
    for path in progress(shards, label="preparing", unit="shard"):
        batch = read_shard(path)
        count = len(batch.edges)
        # Shards that lost events are padded, so that one compiled shape serves all.
        padded = jax.tree.map(lambda column: np.resize(column, (size, *column.shape[1:])), batch)
        for mirror in (False, True):
            leaves, layout = jax.tree.flatten(jax.device_get(_to_lessons(padded, targets, mirror)))
            columns = columns or [
                np.memmap(f"{stem}-{n}", leaf.dtype, "w+", shape=(2 * rows, *leaf.shape[1:]))
                for n, leaf in enumerate(leaves)
            ]
            finite = np.all([np.isfinite(leaf).reshape(size, -1).all(1) for leaf in leaves], 0)
            kept = np.flatnonzero(finite[:count])
            for column, leaf in zip(columns, leaves, strict=True):
                column[filled : filled + len(kept)] = leaf[kept]
            filled += len(kept)
    return jax.tree.unflatten(layout, [column[:filled] for column in columns])


@contextmanager
def prepared(
    bank: Bank, targets: AnyTargets, held_out_share: float, folder: Path
) -> Iterator[tuple[Lessons, Lessons]]:
    """The lessons to learn from, and those of the first few shards, which are held out."""
    held = math.ceil(held_out_share * len(bank.shards))
    if held >= len(bank.shards):
        raise UsageError(
            "the bank needs two shards or more. Raise bank.events or lower bank.shard."
        )
    folder.mkdir(parents=True, exist_ok=True)
    try:
        learn, held_out = (
            _write(
                bank.shards[part], sum(bank.sizes[part]), max(bank.sizes), targets, folder / name
            )
            for name, part in (("learn", slice(held, None)), ("held-out", slice(held)))
        )
        yield learn, held_out
    finally:
        shutil.rmtree(folder, ignore_errors=True)
