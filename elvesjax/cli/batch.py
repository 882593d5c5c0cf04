"""Reconstruct many files, one bad file never stopping the others."""

import hashlib
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from elvesjax.cli.catalogue import Folder, Outcome
from elvesjax.cli.printing import say
from elvesjax.detection.search import no_elve_error, search
from elvesjax.detection.search_verdict import Sighting
from elvesjax.errors import ElvesError, NoElveError, UsageError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.camera_data import camera_to_data
from elvesjax.options import Options
from elvesjax.reconstruct import as_recording, reconstruct_event
from elvesjax.recording.orbit_files import OrbitFiles
from elvesjax.recording.read import read
from elvesjax.report.index import write_index
from elvesjax.results.result import Result, Status
from elvesjax.utils.cluster import ordered_map
from elvesjax.utils.files import checksum
from elvesjax.version import __version__


@dataclass(frozen=True)
class Settings:
    """The keywords of `read` and `search`, and the options of the inference."""

    reading: dict[str, Any]
    cleaning: dict[str, Any]
    options: Options
    flags: tuple[str, ...] | None = None  # the same as typed, for the reports
    orbit_files: OrbitFiles = field(default_factory=OrbitFiles)

    def fingerprint(self) -> str:
        """Changes with anything that could change an answer."""

        def plain(value: Camera | np.ndarray) -> Any:
            return camera_to_data(value) if isinstance(value, Camera) else value.tolist()

        options = asdict(self.options)
        options |= {n: checksum(f) for n in ("prior", "checkpoint") if (f := options[n])}
        everything = [__version__, self.reading, self.cleaning, options, self.orbit_files]
        text = json.dumps(everything, default=plain, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


class _Job(NamedTuple):
    path: str
    stem: Path | None  # where its results go, less the frames and the suffix


def reconstruct_files(
    files: Sequence[str],
    settings: Settings,
    *,
    out: str | None = None,
    other_inputs: Sequence[str] = (),
    workers: int = 1,
    scheduler: str | None = None,
) -> Iterator[Outcome]:
    """One outcome for each elve, and for each file without any, in the order of the files."""
    inputs = [*files, *other_inputs]
    each = partial(ordered_map, scheduler=scheduler, workers=workers, label="reconstructing")
    work = partial(_reconstruct_file, settings)
    if out is None:
        for outcomes in each(work, [_Job(path, None) for path in files]):
            yield from outcomes
        return

    folder = Folder(Path(out), settings.fingerprint(), settings.cleaning["frames"], inputs)
    earlier = [folder.done(path) for path in files]
    jobs = [_Job(p, folder.stem(p)) for p, done in zip(files, earlier, strict=True) if not done]
    if len(jobs) < len(files):
        say(f"Skipping {len(files) - len(jobs)} of {len(files)} files, done before.", sys.stderr)
    fresh = iter(each(work, jobs))
    try:
        for path, done in zip(files, earlier, strict=True):
            outcomes = done or next(fresh)
            folder.record(path, outcomes)
            yield from outcomes
        next(fresh, None)  # lets the workers and the progress bar close
    finally:
        catalogue = folder.write_catalogue()
        events = [
            (each.entry, each.saved[-1] if each.saved else None) for each in folder.outcomes()
        ]
        index = write_index(events, catalogue.with_name("index.html"), catalogue.name, inputs)
    say(f"The catalogue is {catalogue}. Open {index} for the reports.", sys.stderr)


def _reconstruct_file(settings: Settings, job: _Job) -> list[Outcome]:
    def failure(error: Exception, frames: tuple[int, int] | None) -> Outcome:
        if isinstance(error, UsageError):
            raise error
        message = " ".join(str(error).split())
        if not isinstance(error, ElvesError):
            message = (
                f"{job.path} met a fault in elvesjax ({type(error).__name__}: {message[:300]})."
            )
        status: Status = "no_elve" if isinstance(error, NoElveError) else "error"
        method = settings.options.method
        seen = error.seen if isinstance(error, NoElveError) else None
        result = Result(status, method, message=message, file=job.path, frames=frames, seen=seen)
        return Outcome(_entry(result), f"{job.path}: {message}")

    outcomes, rejections = [], []
    try:
        trust, orbit_files = settings.options.assumptions, settings.orbit_files
        recording = as_recording(read(job.path, **settings.reading), trust.tilt)
        for verdict in search(orbit_files.placed(recording, trust.clock_sd), **settings.cleaning):
            if not isinstance(verdict, Sighting):
                rejections.append(verdict)
                continue
            try:
                sighting = verdict._replace(event=orbit_files.pointed(verdict.event))
                result = reconstruct_event(sighting, settings.options)
                saved = () if job.stem is None else _save(result, job.stem, settings.flags)
                outcomes.append(Outcome(_entry(result), f"{result.summary()}\n", saved))
            except Exception as error:
                outcomes.append(failure(error, verdict.frames))
        if not outcomes:
            raise no_elve_error(rejections)
    except Exception as error:
        outcomes.append(failure(error, settings.cleaning["frames"]))
    return outcomes


def _entry(result: Result) -> dict[str, Any]:
    return json.loads(result.to_json())


def _save(result: Result, stem: Path, flags: Sequence[str] | None) -> tuple[str, ...]:
    """Write every file that one event gets, and return their names."""
    from elvesjax.report.page import write_page  # Matplotlib is slow to import

    assert result.frames is not None
    name = "{}_{}-{}".format(stem.name, *result.frames)
    result.save(stem.with_name(f"{name}.nc"))
    write_page(result, stem.with_name(f"{name}.html"), flags=flags)
    return f"{name}.nc", f"{name}.html"
