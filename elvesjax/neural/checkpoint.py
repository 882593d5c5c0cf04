"""A trained network on disk: safetensors, with JSON metadata and no pickle."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from elvesjax.errors import ElvesError
from elvesjax.instrument.camera_data import CAMERA_ARRAYS, camera_from_data, camera_to_data
from elvesjax.neural.recipe import Recipe, parse_recipe
from elvesjax.utils.files import PathLike, atomic_path
from elvesjax.version import __version__

# The weights suit one ring finder, summary, feature set and layout. Changing what any of these
# computes needs a new version, with the old code kept for old checkpoints.
# Version 2 adds `flight` and the refinement. A network without them is still written as 1.
# Version 3 is a network for flight that was trained on the `Model`, and needs nothing of `legacy`.
FORMAT_VERSION = 3

_KEY = "elvesjax"
_WEIGHT, _CAMERA = "weight/", "camera/"


class Checkpoint(NamedTuple):
    recipe: Recipe
    backend: str
    weights: dict[str, np.ndarray]
    training: dict[str, Any]  # what the run used and reached


def _digest(arrays: Mapping[str, np.ndarray], header: Mapping[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()


def _format_version(recipe: Recipe) -> int:
    """The oldest that can hold this recipe's network."""
    if recipe.flight:
        return 2 if recipe.legacy else 3
    return 2 if recipe.refinement.events else 1


def save_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    camera, maps = camera_to_data(checkpoint.recipe.camera)
    # safetensors scrambles arrays that are not C-contiguous.
    arrays = {_WEIGHT + name: np.asarray(a, order="C") for name, a in checkpoint.weights.items()}
    arrays |= {_CAMERA + name: array for name, array in maps.items()}
    header = {
        "format_version": _format_version(checkpoint.recipe),
        "written_by": __version__,
        "name": checkpoint.recipe.name,
        "backend": checkpoint.backend,
        "camera": camera,
        "recipe": checkpoint.recipe.to_entries(),
        "training": checkpoint.training,
    }
    with atomic_path(path) as scratch:
        save_file(arrays, scratch, {_KEY: json.dumps(header | {"sha256": _digest(arrays, header)})})
        scratch.chmod(0o644)


def damaged(path: PathLike, reason: object) -> ElvesError:
    return ElvesError(f"the checkpoint {path} is damaged ({reason}). Copy or train it again.")


def load_checkpoint(path: PathLike) -> Checkpoint:
    if not Path(path).is_file():
        raise ElvesError(f"there is no checkpoint at {path}. Check the path.")
    try:
        with safe_open(path, "numpy") as stored:
            metadata = stored.metadata() or {}
            if _KEY not in metadata:
                raise ElvesError(
                    f"{path} is not an elvesjax checkpoint. `elvesjax train` makes one."
                )
            header = json.loads(metadata[_KEY])
            if header["format_version"] > FORMAT_VERSION:
                raise ElvesError(
                    f"the checkpoint {path} has format {header['format_version']}, and this "
                    f"elvesjax reads up to {FORMAT_VERSION}. Upgrade elvesjax."
                )
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        if header.pop("sha256") != _digest(arrays, header):
            raise damaged(path, "its checksum does not match")
    except ElvesError:
        raise
    except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from error
    camera = camera_from_data(header["camera"], {n: arrays[_CAMERA + n] for n in CAMERA_ARRAYS})
    weights = {n.removeprefix(_WEIGHT): a for n, a in arrays.items() if n.startswith(_WEIGHT)}
    recipe = parse_recipe(header["name"], camera, header["recipe"], header["format_version"])
    return Checkpoint(recipe, header["backend"], weights, header["training"])


def describe(path: PathLike) -> dict[str, Any]:
    """What a checkpoint holds, as plain data."""
    checkpoint = load_checkpoint(path)
    recipe = checkpoint.recipe.to_entries()
    return {
        "name": checkpoint.recipe.name,
        "camera": checkpoint.recipe.camera.name,
        "backend": checkpoint.backend,
        "weights": sum(array.size for array in checkpoint.weights.values()),
        "prior": recipe.pop("prior"),
        "recipe": recipe,
        "training": checkpoint.training,
    }
