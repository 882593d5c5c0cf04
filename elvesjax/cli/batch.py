"""Reconstruct many files, one bad file never stopping the others."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from elvesjax.cli import saved
from elvesjax.cli.printing import tell
from elvesjax.detection.search import no_elve_error, search
from elvesjax.detection.search_verdict import Sighting
from elvesjax.errors import ElvesError, NoElveError, UsageError, WriteError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.camera_data import camera_to_data
from elvesjax.options import Options
from elvesjax.reconstruct import as_recording, reconstruct_event
from elvesjax.recording.orbit_files import OrbitFiles
from elvesjax.recording.read import read
from elvesjax.report.folder import CATALOGUE, INDEX, filling
from elvesjax.results.commands import as_argument
from elvesjax.results.folder import Folder, NewFiles
from elvesjax.results.netcdf import load_result
from elvesjax.results.records import Entry, Frames, Outcome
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
    flags: tuple[str, ...] = ()  # the same as typed, for the results to keep
    orbit_files: OrbitFiles = field(default_factory=OrbitFiles)

    def fingerprint(self) -> str:
        """Changes with anything that could change an answer."""

        def plain(value: Any) -> Any:
            if isinstance(value, Camera):
                return camera_to_data(value)
            return value.tolist() if isinstance(value, np.ndarray | np.generic) else vars(value)

        options = asdict(self.options)
        options |= {n: checksum(f) for n in ("prior", "checkpoint") if (f := options[n])}
        everything = [__version__, self.reading, self.cleaning, options, self.orbit_files]
        text = json.dumps(everything, default=plain, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


class _Job(NamedTuple):
    path: str
    place: int  # among the command's files


class _Elve(NamedTuple):
    """An elve that has been found, and not yet fitted."""

    frames: tuple[int, int]
    name: str  # for its files
    fit: Callable[[], Result]


def reconstruct_files(
    files: Sequence[str],
    settings: Settings,
    *,
    out: str | None = None,
    other_inputs: Sequence[str] = (),
    workers: int = 1,
    scheduler: str | None = None,
) -> Generator[Entry, None, None]:
    """A line of JSON for each elve, and for each file without any, in the order of the files."""
    each = partial(ordered_map, scheduler=scheduler, workers=workers, label="reconstructing")
    jobs, frames = [_Job(path, n) for n, path in enumerate(files)], settings.cleaning["frames"]
    if out is None:
        for outcomes in each(partial(_only_fit, settings), jobs, lost=partial(_lost, settings)):
            yield from (outcome.entry for outcome in outcomes)
        return

    fingerprint = settings.fingerprint()
    with filling(out, [*files, *other_inputs], tell) as folder:

        def lost(job: _Job) -> list[Outcome]:
            source = folder.source("reconstruct", job.path, frames)
            with folder.working_on(source, fingerprint) as survivors:
                outcomes = [*survivors, *_lost(settings, job)]
                folder.store(source, outcomes, place=job.place, complete=True)
            return outcomes

        earlier = folder.finished(files, frames, fingerprint)
        left = [job for job, done in zip(jobs, earlier, strict=True) if not done]
        if len(left) < len(jobs):
            tell(f"Skipping {len(jobs) - len(left)} of {len(jobs)} files, done before.")
        fresh = each(partial(_fit_and_store, settings, folder, fingerprint), left, lost=lost)
        with closing(fresh):  # stops the workers before the tables are written
            for path, done in zip(files, earlier, strict=True):
                yield from (_as_typed(outcome.entry, path) for outcome in done or next(fresh))
            next(fresh, None)  # lets the progress bar end
    where = Path(out)
    tell(f"The catalogue is {where / CATALOGUE}. Open {where / INDEX} for the reports.")


def _as_typed(entry: Entry, path: str) -> Entry:
    """An earlier command may have named the recording in another way."""
    return entry if Path(path).suffix == ".nc" else entry | {"file": path}


def _only_fit(settings: Settings, job: _Job) -> list[Outcome]:
    return [outcome for outcome, _ in _outcomes(settings, job.path, "", (), with_files=False)]


def _fit_and_store(
    settings: Settings, folder: Folder, fingerprint: str, job: _Job
) -> list[Outcome]:
    """Each elve is stored as soon as it is fitted, so that it survives a fault in the next."""
    source = folder.source("reconstruct", job.path, settings.cleaning["frames"])
    outcomes: list[Outcome] = []
    with folder.working_on(source, fingerprint) as earlier:
        for outcome, new in _outcomes(settings, job.path, fingerprint, earlier, with_files=True):
            outcomes.append(outcome)
            if new is not None:
                folder.set_aside(_earlier_copy(folder.path / f"{new.name}.nc", source.checksum))
                outcomes[-1] = folder.store(source, outcomes, new, place=job.place)
        folder.store(source, outcomes, place=job.place, complete=True)
    return outcomes


def _earlier_copy(path: Path, recording_checksum: str | None) -> list[str]:
    """A command's result of this very recording, and its page. Their record may have been lost."""
    with suppress(ElvesError, OSError):
        if (result := load_result(path)).commands and result.checksum == recording_checksum:
            return [path.name, path.with_suffix(".html").name]
    return []


def _outcomes(
    settings: Settings, path: str, fingerprint: str, earlier: Sequence[Outcome], with_files: bool
) -> Iterator[tuple[Outcome, NewFiles | None]]:
    """Each with its new files, if any. An elve that is among the `earlier` is not fitted again."""
    done, numbers = {outcome.elve: outcome for outcome in earlier}, Counter[tuple[int, int]]()
    try:
        for elve in _elves(settings, path):
            numbers[elve.frames] += 1
            number, new = numbers[elve.frames], None
            if (elve.frames, number) in done:
                yield done[elve.frames, number], None
                continue
            try:
                result = elve.fit()
                if with_files:
                    from elvesjax.report.page import event_files  # Matplotlib is slow to import

                    new = NewFiles(elve.name, event_files(result, result, tell))
            except Exception as error:
                result = _failure(error, settings, path, elve.frames)
            yield Outcome(json.loads(result.to_json()), fingerprint, number), new
    except Exception as error:
        result = _failure(error, settings, path, settings.cleaning["frames"])
        yield Outcome(json.loads(result.to_json()), fingerprint), None


def _elves(settings: Settings, path: str) -> Iterator[_Elve]:
    """The elves of a recording, or the one of a saved result. Raises an error if there is none."""
    command = ("elvesjax", "reconstruct", as_argument(path), *settings.flags)
    if (first := saved.result_in(path, settings.flags)) is not None:
        assert first.frames is not None
        refit = partial(saved.refitted, first, settings.options, command)
        yield _Elve(first.frames, f"{Path(path).stem}-refit", refit)
        return
    trust, orbit_files = settings.options.assumptions, settings.orbit_files

    def fit(sighting: Sighting) -> Result:
        sighting = sighting._replace(event=orbit_files.pointed(sighting.event))
        result = reconstruct_event(sighting, settings.options)
        number = {"elve": sighting.number} if sighting.number else {}
        return replace(result, diagnostics={**result.diagnostics, **number}, commands=(command,))

    rejections, found = [], False
    recording = as_recording(read(path, **settings.reading), trust.tilt)
    for verdict in search(orbit_files.placed(recording, trust.clock_sd), **settings.cleaning):
        if isinstance(verdict, Sighting):
            found, name = True, "{}_{}-{}".format(Path(path).stem[:80], *verdict.frames)
            yield _Elve(verdict.frames, name, partial(fit, verdict))
        else:
            rejections.append(verdict)
    if not found:
        raise no_elve_error(rejections)


def _failure(error: Exception, settings: Settings, path: str, frames: Frames) -> Result:
    if isinstance(error, UsageError | WriteError):
        raise error
    message = " ".join(str(error).split())
    if not isinstance(error, ElvesError):
        message = f"{path} met a fault in elvesjax ({type(error).__name__}: {message[:300]})."
    status: Status = "no_elve" if isinstance(error, NoElveError) else "error"
    seen = error.seen if isinstance(error, NoElveError) else None
    method = settings.options.method
    return Result(status, method, message=message, file=path, frames=frames, seen=seen)


def _lost(settings: Settings, job: _Job) -> list[Outcome]:
    error = ElvesError(
        f"every worker that took {job.path} died. The usual cause is too little memory: use "
        "fewer --workers, or give each more."
    )
    result = _failure(error, settings, job.path, settings.cleaning["frames"])
    return [Outcome(json.loads(result.to_json()))]
