"""Generator mode: a database of model events drawn from a prior."""

import csv
import itertools
import json
import math
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from elvesjax.errors import UsageError
from elvesjax.forward.batch import over_devices
from elvesjax.forward.integral import expected_signal
from elvesjax.generate.study import Study, check_background, check_whole_number
from elvesjax.parameters.declarations import names_of
from elvesjax.parameters.elve import Parameters
from elvesjax.priors.prior import Prior, to_parameters
from elvesjax.recording.contents import SIGNAL_NAMES, TIME_NAMES
from elvesjax.recording.hdf5 import is_model_event, write_hdf5
from elvesjax.recording.recording import Recording
from elvesjax.utils.files import PathLike, atomic_path, check_replaceable
from elvesjax.utils.hdf5_files import appending
from elvesjax.utils.progress import progress
from elvesjax.utils.threads import usable_cores

_NIGHT_SKY = (0.6, 4.0)  # counts per pixel and frame
_MOST_MISSES = 1000
_SECONDS_APART = 60.0
_OWN_TO_EACH = (*Parameters._fields, "background", "seed")
_OWN_IN_FLIGHT = (
    *names_of("optics", "ionosphere", "air"), "true_orbit", "base_current", "peak_photons",
)  # fmt: skip


def elves_in_view(study: Study, prior: Prior) -> Iterator[Parameters]:
    """Endless draws from the prior, without those whose light misses the window."""

    @jax.jit
    def draw(key: PRNGKeyArray, number: int) -> Parameters:
        drawn = prior.sample(jax.random.fold_in(key, number), 1)
        return to_parameters({name: value[0] for name, value in drawn.items()}, study.camera)

    key, misses = jax.random.key(study.seed), 0
    for number in itertools.count():
        values = draw(key, number)._asdict()
        # A value that the user fixed is reported as it was typed, not as float32 has it.
        parameters = Parameters(**{name: float(str(np.float32(v))) for name, v in values.items()})
        if study.sees(parameters):
            misses = 0
            yield parameters
        elif (misses := misses + 1) == _MOST_MISSES:
            raise UsageError(
                f"{misses} elves in a row from this prior miss the {study.frames} frames. Check"
                " its `t0` or `arrival`."
            )


def _extremes(prior: Prior) -> list[Parameters]:
    """The narrowest and the widest elve of the prior, which decide the integral's resolution."""
    bounds = {name: prior[name] for name in ("tau_r", "tau_d", "psf", "layer_sigma")}
    return [
        Parameters(**{name: getattr(marginal, end) for name, marginal in bounds.items()})
        for end in ("low", "high")
    ]


def draw_events(
    study: Study, prior: Prior, count: int, background: float | None = None
) -> Iterator[Recording]:
    """Model recordings from the prior. A larger `count` adds to the same events.

    Without a `background`, each event draws its own from the range of the night sky.
    """
    resolution = study.fine_resolution(*_extremes(prior))

    def signal_of(parameters: Parameters) -> Array:
        return expected_signal(parameters, study.camera, study.frames, study.current, resolution)

    integrate = over_devices(signal_of)
    devices = jax.local_device_count()
    size = max(devices, usable_cores()) if jax.default_backend() == "cpu" else 32 * devices
    study.require_memory(size)
    elves = elves_in_view(study, prior)
    random = np.random.default_rng(study.seed)
    for first in range(0, count, size):
        batch = list(itertools.islice(elves, size))
        if not study.beams:
            signals = np.asarray(integrate(Parameters(*np.array(batch, np.float32).T)))
        for place, parameters in enumerate(batch[: count - first]):
            seed, sky = int(random.integers(2**32)), math.exp(random.uniform(*np.log(_NIGHT_SKY)))
            signal = study.fire(parameters, seed) if study.beams else signals[place]
            level = sky if background is None else background
            yield study.recording(parameters, signal, level, seed, _SECONDS_APART * (first + place))


def _own_names(event: Recording) -> list[str]:
    """The true values that differ from event to event."""
    return [*_OWN_TO_EACH, *(name for name in _OWN_IN_FLIGHT if name in event.truth)]


def _is_truth_table(path: Path) -> bool:
    with path.open() as stream:
        return stream.readline().startswith(f"file,{_OWN_TO_EACH[0]},")


def _write_folder(
    folder: Path, events: Iterator[Recording], count: int, inputs: Sequence[PathLike]
) -> None:
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file. Give a folder, or a name that ends in .h5.")
    digits = max(5, len(str(count - 1)))
    for old in folder.glob("event_*.h5"):
        label = old.stem.removeprefix("event_")
        if not (len(label) == digits and label.isdecimal() and int(label) < count):
            raise UsageError(f"{folder} holds {old.name} from another database. Give a new folder.")
        check_replaceable(old, is_model_event, "a model event")
    check_replaceable(folder / "truth.csv", _is_truth_table, "a table of true values")
    with (
        atomic_path(folder / "truth.csv", inputs=inputs) as scratch,
        scratch.open("w", newline="") as stream,
    ):
        first = next(events)
        table = csv.DictWriter(stream, ["file", *_own_names(first)], extrasaction="ignore")
        table.writeheader()
        for number, event in enumerate(itertools.chain([first], events)):
            name = f"event_{number:0{digits}d}.h5"
            write_hdf5(folder / name, event, inputs=inputs)
            # An interrupted run must not leave an older table beside the new events.
            (folder / "truth.csv").unlink(missing_ok=True)
            table.writerow({"file": name, **event.truth})


def _write_file(
    path: Path, events: Iterator[Recording], count: int, inputs: Sequence[PathLike]
) -> None:
    """One packet of frames for each event, and one row of each array in the group `truth`."""
    with atomic_path(path, inputs=inputs) as scratch:
        check_replaceable(path, is_model_event, "a model event")
        first = next(events)
        frames, *shape = first.values.shape
        names = [name for name in _own_names(first) if name in first.truth]
        shared = {name: value for name, value in first.truth.items() if name not in names}
        write_hdf5(scratch, replace(first, times=None, truth=shared | {"event_frames": frames}))
        with appending(scratch) as (file, check_writes):
            signal = file.create_dataset_like(
                None, file[SIGNAL_NAMES[0]], shape=(count * frames, *shape)
            )
            del file[SIGNAL_NAMES[0]]
            file[SIGNAL_NAMES[0]] = signal
            times = file.create_dataset(TIME_NAMES[0], (count * frames,), float)
            truth = []
            for number, event in enumerate(itertools.chain([first], events)):
                packet = slice(number * frames, (number + 1) * frames)
                signal[packet], times[packet] = event.values, event.times
                check_writes()
                truth.append([event.truth[name] for name in names])
            for name, column in zip(names, zip(*truth, strict=True), strict=True):
                file[f"truth/{name}"] = column


def write_database(
    path: PathLike,
    study: Study,
    prior: Prior,
    count: int,
    *,
    background: float | None = None,
    inputs: Sequence[PathLike] = (),
    made: Iterable[Recording] | None = None,
) -> None:
    """Write `count` events to one file if `path` ends in .h5, and otherwise into a folder.

    They are ideal events from the prior, unless others are `made`.
    """
    check_whole_number("the number of events", count, 1, 10**9)
    check_background(background or 0.0, study.camera)
    target = Path(path)
    # Sparse counts compress to about a third of a byte each.
    needed = count * study.frames * math.prod(study.camera.shape) / 3
    free = shutil.disk_usage(next(p for p in target.absolute().parents if p.is_dir())).free
    if needed > free:
        raise UsageError(
            f"{count:,} events would need some {needed / 1e9:,.0f} GB of disk, and"
            f" {free / 1e9:,.0f} GB are free. Ask for fewer."
        )
    origin = {"prior": json.dumps(prior.to_entries()), "database_seed": study.seed}
    made = draw_events(study, prior, count, background) if made is None else made
    drawn = progress(made, label="events", total=count)
    events = (replace(event, truth=event.truth | origin) for event in drawn)
    is_file = target.suffix.lower() in (".h5", ".hdf5")
    (_write_file if is_file else _write_folder)(target, events, count, inputs)
