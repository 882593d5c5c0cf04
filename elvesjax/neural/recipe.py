"""A recipe: everything that decides what a network learns, read from a TOML file."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from elvesjax.errors import UsageError, unknown_name
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.camera_file import load_camera
from elvesjax.instrument.presets import PRESETS
from elvesjax.model import presets
from elvesjax.neural.legacy.prior import camera_entries
from elvesjax.parameters.declarations import names_of
from elvesjax.physics.current import GAUSSIAN_PULSE
from elvesjax.priors.flight import STATED_NAMES
from elvesjax.priors.prior import Prior
from elvesjax.utils.files import PathLike, is_number, read_toml

Table = TypeVar("Table")


def _between(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"limits": (low, high)})


@dataclass(frozen=True)
class Conditions:
    """The recordings that events are placed in. A pair is a range; a single number is the most."""

    frames: tuple[int, int] = _between((128, 384), 16, 4096)
    orbit: tuple[float, float] = _between((400.0, 440.0), 200, 2000)
    background: tuple[float, float] = _between((0.3, 5.0), 1e-3, 1e4)
    background_scatter: float = _between(0.35, 0, 1)
    gain_scatter: float = _between(0.12, 0, 1)
    dead_share: float = _between(0.1, 0, 0.9)
    block_off_share: float = _between(0.2, 0, 1)  # of events
    unfamiliar_share: float = _between(0.09, 0, 0.5)  # of events; they teach the network to flag


@dataclass(frozen=True)
class BankSize:
    events: int = _between(100_000, 16, 1e9)
    shard: int = _between(500, 1, 100_000)


@dataclass(frozen=True)
class Schedule:
    epochs: int = _between(24, 1, 100_000)
    batch: int = _between(256, 1, 65_536)
    learning_rate: float = _between(2e-3, 1e-7, 1)
    weight_decay: float = _between(0.5, 0, 10)
    width: int = _between(256, 8, 4096)
    components: int = _between(4, 1, 64)
    held_out_share: float = _between(0.04, 1e-4, 0.5)


@dataclass(frozen=True)
class Refinement:
    """The second stage of an ideal network. Without `events` there is none."""

    events: int = _between(0, 0, 1e9)
    epochs: int = _between(10, 1, 100_000)
    width: int = _between(96, 8, 4096)


@dataclass(frozen=True, eq=False)
class Recipe:
    name: str
    camera: Camera
    prior: Prior
    seed: int
    conditions: Conditions
    bank: BankSize
    training: Schedule
    refinement: Refinement = Refinement()
    flight: bool = False
    legacy: bool = False  # for flight, with the prior and the simulator of format 2
    prior_changes: Mapping[str, Any] = field(default_factory=dict)  # its table [prior]

    def as_legacy(self) -> "Recipe":
        """What the same text meant when the flight banks of format 2 were made."""
        prior = _prior(self.camera, self.conditions.frames[1], self.prior_changes, True, True)
        return dataclasses.replace(self, prior=prior, legacy=True)

    def to_entries(self) -> dict[str, Any]:
        """Plain data, without the camera, which `camera_to_data` stores."""
        tables = {name: asdict(getattr(self, name)) for name in ("conditions", "bank", "training")}
        entries = {"seed": self.seed, "prior": self.prior.to_entries(), **tables}
        if self.refinement.events:
            entries["refinement"] = asdict(self.refinement)
        return entries | {"assume": "flight"} if self.flight else entries


def _setting(name: str, value: Any, default: Any, low: float, high: float) -> Any:
    if isinstance(default, tuple):
        if not (isinstance(value, list | tuple) and len(value) == 2):
            raise UsageError(f"{name} takes a range, such as {list(default)}.")
        pair = tuple(_setting(name, each, default[0], low, high) for each in value)
        if pair[0] > pair[1]:
            raise UsageError(f"give the lower end of {name} first.")
        return pair
    whole = isinstance(default, int)
    if not (
        is_number(value) and low <= value <= high and (not whole or value == math.floor(value))
    ):
        kind = "a whole number" if whole else "a number"
        raise UsageError(f"{name} must be {kind} from {low:g} to {high:g}, not {value!r}.")
    return type(default)(value)


def _table(entries: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    table = entries.get(name, {})
    if not isinstance(table, Mapping):
        raise UsageError(f"{name} must be a table: put [{name}] on a line of its own.")
    return table


def _settings(entries: Mapping[str, Any], name: str, defaults: Table) -> Table:
    limits = {each.name: each.metadata["limits"] for each in dataclasses.fields(defaults)}  # type: ignore[arg-type]
    changes = {}
    for key, value in _table(entries, name).items():
        if key not in limits:
            raise UsageError(f"in [{name}]: {unknown_name('key', key, limits)}")
        changes[key] = _setting(f"{name}.{key}", value, getattr(defaults, key), *limits[key])
    return dataclasses.replace(defaults, **changes)  # type: ignore[type-var]


def _default_prior(camera: Camera, frames: int, flight: bool, legacy: bool) -> Prior:
    if legacy or not flight:
        return Prior.default(camera, frames).updated(camera_entries(camera) if legacy else {})
    marginals = presets.flight(camera, frames, GAUSSIAN_PULSE).prior.marginals
    return Prior(tuple(each for each in marginals if each[0] not in STATED_NAMES))


def _prior(
    camera: Camera, frames: int, entries: Mapping[str, Any], flight: bool, legacy: bool
) -> Prior:
    prior = _default_prior(camera, frames, flight, legacy).updated(entries)
    for name in (name for name in names_of("air", "train") if name in entries):
        raise UsageError(f"a network has no prior of {name} to set. Leave it out.")
    for name in (name for name in names_of("optics", "ionosphere", "glow") if name in entries):
        if not flight:
            raise UsageError(f'the ideal model has no {name}. Add assume = "flight".')
        if name in STATED_NAMES:
            raise UsageError(f"each event brings its own prior of {name}. Leave it out.")
    if flight and not prior["peak"].logarithmic:
        raise UsageError("a network for flight takes a log_uniform prior on peak.")
    if "x0" in prior or "t0" in prior:
        raise UsageError("a network's prior takes distance, bearing and arrival, not x0, y0 or t0.")
    for angle in ("bearing", "phi0"):
        if prior[angle].to_entry() != {"uniform": [0, 360]}:
            raise UsageError(f"a network sees every {angle} alike. Leave it out of the prior.")
    if prior["distance"].fixed or prior["alpha0"].fixed:
        raise UsageError("a network learns distance and alpha0. Give each a range, not a number.")
    if prior["alpha0"].high > 90:
        raise UsageError("the dipole is an axis, so keep the prior of alpha0 within 0 to 90.")
    return prior


def parse_recipe(
    name: str, camera: Camera, entries: Mapping[str, Any], format_version: int | None = None
) -> Recipe:
    """The recipe that `entries` describe. `format_version` is that of their checkpoint, if any."""
    known = ("camera", "assume", "seed", "prior", "conditions", "bank", "training", "refinement")
    for key in entries.keys() - set(known):
        raise UsageError(unknown_name("key", key, known))
    if (assume := entries.get("assume", "ideal")) not in ("ideal", "flight"):
        raise UsageError(unknown_name("assumption", str(assume), ("ideal", "flight")))
    flight, orbit = assume == "flight", float(camera.orbit)
    legacy, changes = flight and format_version == 2, _table(entries, "prior")
    if camera.site is not None:
        raise UsageError("networks are for cameras in orbit. Use the method auto.")
    conditions = _settings(entries, "conditions", Conditions(orbit=(orbit - 20, orbit + 20)))
    refinement = _settings(entries, "refinement", Refinement())
    if flight and refinement.events:
        raise UsageError("only an ideal network can be refined. Leave [refinement] out.")
    return Recipe(
        name,
        camera,
        _prior(camera, conditions.frames[1], changes, flight, legacy),
        _setting("seed", entries.get("seed", 0), 0, 0, 2**31 - 1),
        conditions,
        _settings(entries, "bank", BankSize()),
        _settings(entries, "training", Schedule()),
        refinement,
        flight,
        legacy,
        changes,
    )


def load_recipe(path: PathLike) -> Recipe:
    """Read a recipe. A camera file in it is looked for beside the recipe."""
    entries = read_toml(path, "recipe")
    camera = entries.get("camera")
    try:
        if not isinstance(camera, str):
            raise UsageError('name a preset or a camera file first, as in camera = "mini-euso".')
        beside = Path(path).parent / camera
        source = beside if camera not in PRESETS and beside.is_file() else camera
        return parse_recipe(Path(path).stem, load_camera(source), entries)
    except UsageError as error:
        raise UsageError(f"in the recipe {path}: {error}") from error
