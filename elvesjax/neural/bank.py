"""The bank: simulated events as the network sees them, in shards on disk."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from elvesjax.detection.summary import Cells, Frame, Summary, summarise
from elvesjax.errors import ElvesError
from elvesjax.instrument.camera_data import camera_to_data
from elvesjax.neural.examples import Example, ideal_example
from elvesjax.neural.flight_examples import flight_example
from elvesjax.neural.pointing import Stated
from elvesjax.neural.recipe import BankSize, Recipe
from elvesjax.parameters.elve import Parameters
from elvesjax.priors.flight import FLIGHT_NAMES
from elvesjax.recording.clean import clean
from elvesjax.recording.event import Event
from elvesjax.utils.cluster import local_workers, ordered_map
from elvesjax.utils.files import atomic_path

# An ideal bank is written as 1. Version 2 adds what `flight` states and infers, and 3 has the same
# arrays from the `Model`.
FORMAT_VERSION = 3

Shard = dict[str, np.ndarray]

_SECONDS_PER_EVENT = 0.04
# Parameters that came after the first 13. A shard without one was made at its default.
_LATER = dict(list(Parameters._field_defaults.items())[13:])


class Batch(NamedTuple):
    """Events along the first axis of every array."""

    summary: Summary
    parameters: Parameters
    edges: Int[np.ndarray, " event"]
    novelty: Int[np.ndarray, " event"]
    stated: Stated | None = None
    flight: dict[str, Float[np.ndarray, " event"]] | None = None


class Bank(NamedTuple):
    shards: tuple[Path, ...]
    sizes: tuple[int, ...]
    dropped: int  # events that could not be cleaned, or came out non-finite


_RING_NAMES = Frame._make(f"ring_{name}" for name in Frame._fields)
_NAMES = Batch._make(
    [
        Summary._make(["profile", "exposure", Cells._make(Cells._fields), _RING_NAMES]),
        Parameters._make(Parameters._fields),
        "edges",
        "novelty",
        None,
        None,
    ]
)
_FLIGHT_NAMES = _NAMES._replace(
    stated=Stated._make(f"stated_{name}" for name in Stated._fields),
    flight={name: name for name in FLIGHT_NAMES},  # type: ignore[misc]
)

sample_prior = jax.jit(lambda prior, key, count: prior.sample(key, count), static_argnums=(0, 2))


def make_example(
    recipe: Recipe, quantities: dict[str, float], random: np.random.Generator
) -> Example:
    """Record the elve of one draw from the recipe's prior."""
    return (flight_example if recipe.flight else ideal_example)(recipe, quantities, random)


def _examples(recipe: Recipe, number: int) -> Iterator[Callable[[], Example]]:
    key = jax.random.fold_in(jax.random.key(recipe.seed), number)
    drawn = jax.device_get(sample_prior(recipe.prior, key, recipe.bank.shard))
    for index in range(recipe.bank.shard):
        random = np.random.default_rng([recipe.seed, number, index])
        yield partial(make_example, recipe, {n: float(v[index]) for n, v in drawn.items()}, random)


def shard_of(
    recipe: Recipe, number: int, reduced: Callable[[Example, Event], Any], names: Any
) -> Shard:
    """What `reduced` makes of each usable event of a shard, under the `names` of its leaves."""
    kept, size = [], recipe.bank.shard
    for make in _examples(recipe, number):
        try:
            example = make()
            leaves = jax.tree.leaves(reduced(example, clean(example.recording)))
        except (ElvesError, np.linalg.LinAlgError):
            continue
        if all(np.isfinite(leaf).all() for leaf in leaves):
            kept.append(leaves)
    if len(kept) < size / 2:
        raise ElvesError(
            f"only {len(kept)} of {size} simulated events were usable. Check that the recipe's "
            "prior and conditions suit its camera."
        )
    columns = (np.stack(column) for column in zip(*kept, strict=True))
    return {
        name: np.ascontiguousarray(column, jax.dtypes.canonicalize_dtype(column.dtype))
        for name, column in zip(jax.tree.leaves(names), columns, strict=True)
    }


def _summarised(example: Example, event: Event) -> tuple[Any, ...]:
    stated = example.stated and example.stated.with_gains_of(event)
    parameters = np.float32(example.parameters).tolist()  # type: ignore[arg-type]
    return summarise(event), parameters, example.edges, example.novelty, stated, example.flight


def simulate_shard(recipe: Recipe, number: int) -> Shard:
    """One shard's arrays. They depend on the recipe and `number` alone."""
    return shard_of(recipe, number, _summarised, _FLIGHT_NAMES if recipe.flight else _NAMES)


def fingerprint(recipe: Recipe) -> str:
    """Equal for recipes that make the same shards, however many they ask for."""
    entries = recipe.to_entries() | {"bank": recipe.bank.shard, "training": None}
    entries.pop("refinement", None)
    marginals = recipe.prior.to_entries().items()
    entries["prior"] = {name: own for name, own in marginals if own != _LATER.get(name)}
    settings, arrays = camera_to_data(recipe.camera)
    digest = hashlib.sha256(json.dumps([entries, settings], sort_keys=True).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()[:16]


def _paths(folder: Path, size: BankSize) -> tuple[Path, ...]:
    count = math.ceil(size.events / size.shard)
    return tuple(folder / f"shard-{number:06d}.safetensors" for number in range(count))


def _header(path: Path) -> tuple[dict[str, str], int]:
    """A shard's metadata, and the number of its events."""
    try:
        with safe_open(path, "numpy") as stored:
            return stored.metadata() or {}, stored.get_slice("edges").get_shape()[0]
    except (SafetensorError, OSError) as error:
        raise ElvesError(
            f"the shard {path} is damaged. Delete it, and it is made again."
        ) from error


def _shard_size(path: Path, expected: str) -> int:
    metadata, size = _header(path)
    if int(metadata.get("format_version", 0)) > FORMAT_VERSION:
        raise ElvesError(f"the shard {path} is from a newer elvesjax. Upgrade to read it.")
    if metadata.get("recipe") != expected:
        raise ElvesError(f"the bank in {path.parent} is of another recipe. Choose another folder.")
    return size


def recipe_of_bank(recipe: Recipe, folder: Path) -> Recipe:
    """The `recipe`, in its earlier meaning if `folder` holds its flight bank of format 2."""
    first = min(folder.glob("shard-*.safetensors"), default=None)
    if recipe.flight and first and _header(first)[0].get("format_version") == "2":
        return recipe.as_legacy()
    return recipe


def build_bank(
    recipe: Recipe, folder: Path, *, scheduler: str | None = None, workers: int | None = None
) -> Bank:
    """Simulate whichever of the recipe's shards `folder` lacks."""
    recipe, version = recipe_of_bank(recipe, folder), FORMAT_VERSION if recipe.flight else 1
    if recipe.legacy and not all(path.exists() for path in _paths(folder, recipe.bank)):
        raise ElvesError(
            f"the bank in {folder} is from an earlier simulator, so it cannot be added to. Choose "
            "another folder, or lower bank.events to the events that it holds."
        )
    make = partial(simulate_shard, recipe)
    metadata = {"format_version": str(version), "recipe": fingerprint(recipe)}
    return fill(folder, recipe.bank, make, metadata, scheduler, workers)


def fill(
    folder: Path,
    size: BankSize,
    make: Callable[[int], Shard],
    metadata: dict[str, str],
    scheduler: str | None,
    workers: int | None,
) -> Bank:
    """Make the shards that `folder` lacks. Those that it has must be of the same `recipe`."""
    paths, mark = _paths(folder, size), metadata["recipe"]
    sizes = {path: _shard_size(path, mark) for path in paths if path.exists()}
    missing = [number for number, path in enumerate(paths) if path not in sizes]
    if workers is None:
        workers = local_workers(len(missing) * size.shard * _SECONDS_PER_EVENT)
    shards = ordered_map(
        make,
        missing,
        scheduler=scheduler,
        workers=workers,
        label="simulating",
        unit="shard",
    )
    for number, arrays in zip(missing, shards, strict=True):
        with atomic_path(paths[number]) as scratch:
            save_file(arrays, scratch, metadata)
        sizes[paths[number]] = len(arrays["edges"])
    return Bank(
        paths, tuple(map(sizes.__getitem__, paths)), len(paths) * size.shard - sum(sizes.values())
    )


def read_shard(path: Path) -> Batch:
    with safe_open(path, "numpy") as stored:
        count = stored.get_slice("edges").get_shape()[0]
        arrays = {name: np.full(count, default, np.float32) for name, default in _LATER.items()}
        arrays |= {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
    return jax.tree.map(arrays.__getitem__, _FLIGHT_NAMES if "orbit" in arrays else _NAMES)
