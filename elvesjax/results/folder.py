"""The one owner of a folder of results. Nothing else writes or removes a file in it.

Every change is a transaction under the folder's lock. It replaces an event's result, its page, its
record and the tables together, so that they agree whatever is interrupted or runs beside it.
A file is replaced only if a record shows it to be ours and unchanged.
"""

import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from elvesjax.errors import UsageError, WriteError
from elvesjax.results.listing import listed_events
from elvesjax.results.records import Entry, Frames, Outcome, Record, Source, read_records
from elvesjax.utils import transaction
from elvesjax.utils.files import PathLike, checksum, write_error

RECORDS = ".done"
_STAGING, _LOCK, _TABLE_CHECKSUMS = "staged", "lock", ".tables"
_SUFFIXES = (".nc", ".html")  # of an event's files
_LONGEST_NAME = 160  # bytes; file systems allow 255
# Rewriting the tables after each of n sources would take a time of order n². In a large folder,
# added rows therefore wait for this many seconds per source. Removed rows never wait.
_LARGE_FOLDER, _WAIT_PER_SOURCE = 200, 0.01


class Tables(NamedTuple):
    """The files that list a folder's events, such as its catalogue and its index."""

    marks: Mapping[str, bytes]  # for each name, text by which to know that elvesjax wrote it
    render: Callable[[Sequence[Entry], bool], Mapping[str, bytes]]  # with figures, or without


class NewFiles(NamedTuple):
    """The files of one event. They get the `name`, or a numbered one if that is taken."""

    name: str
    contents: Mapping[str, bytes]  # by suffix


@dataclass(frozen=True)
class Folder:
    """A folder that `reconstruct` and `match` fill. Any number of processes may share it."""

    path: Path
    tables: Tables
    tell: Callable[[str], None]  # says something to the user
    began: int = field(default_factory=time.time_ns)

    def prepare(self, inputs: Iterable[PathLike] = ()) -> None:
        """Find out now, and not after hours of work, if the folder cannot be used."""
        try:
            (self.path / RECORDS).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            reason = "it is a file" if self.path.is_file() else error.strerror
            raise UsageError(f"cannot write into {self.path}: {reason}. Change --out.") from error
        tables = {(self.path / name).resolve() for name in self.tables.marks}
        if clash := next((name for name in inputs if Path(name).resolve() in tables), None):
            raise UsageError(f"{clash} is an input and will not be overwritten. Change --out.")
        with _locked(self.path):
            read_records(self.path / RECORDS)
            self._changed_tables(self.tables.marks)

    def source(self, command: str, file: PathLike, frames: Frames = None) -> Source:
        path = Path(os.path.realpath(file))
        inside = command == "match" and path.parent == self.path.resolve()
        return Source(command, path.name if inside else str(path), frames, _checksum(path))

    def finished(self, files: Sequence[str], frames: Frames, settings: str) -> list[list[Outcome]]:
        """For each recording, its outcomes if it was done with these settings and is unchanged."""
        with _locked(self.path):
            records = {each.source[:3]: each for each in read_records(self.path / RECORDS).values()}

        def outcomes(file: str) -> list[Outcome]:
            record = records.get(("reconstruct", os.path.realpath(file), frames))
            if record is None or record.finished != settings:
                return []
            unchanged = record.source == self.source("reconstruct", file, frames)
            whole = unchanged and all(map(self._is_whole, record.outcomes))
            return list(record.outcomes) if whole else []

        return list(map(outcomes, files))

    @contextmanager
    def working_on(self, source: Source, settings: str) -> Iterator[list[Outcome]]:
        """Keep other commands from this recording, and yield its elves that need no new fit."""
        locks = self.path / RECORDS / "locks"
        name = _sha256(os.fsencode(source.checksum or source.path))[:3]
        waiting = f"Waiting for another command to finish {source.path}."
        with _holding(locks / name, lambda: self.tell(waiting)):
            with _locked(self.path):
                _, record = _find(read_records(self.path / RECORDS), source)
            same = record is not None and record.source.checksum == source.checksum
            yield [
                each
                for each in (record.outcomes if record and same else ())
                if each.settings == settings and each.files and self._is_whole(each)
            ]

    def store(
        self,
        source: Source,
        outcomes: Sequence[Outcome],
        new: NewFiles | None = None,
        *,
        place: int = 0,
        complete: bool = False,
    ) -> Outcome:
        """Record a source's outcomes so far, and remove the earlier ones that they supersede.

        `new` are the files of the last outcome, which is returned with their names. `place` is
        the source's among this command's. With `complete`, no more outcomes will follow.
        """
        with _locked(self.path):
            records = read_records(self.path / RECORDS)
            key, earlier = _find(records, source)
            kept = _still_valid(earlier, source, outcomes, complete) if earlier else []
            staying = {name for each in (*kept, *outcomes) for name in each.files}
            before = earlier.files if earlier else {}
            leaving = {name: sha for name, sha in before.items() if name not in staying}
            changes: dict[str, Record | None] = {
                name: None
                for name, each in records.items()
                if each.source.command == "match" and each.source.path in leaving
            }
            leaving |= {name: sha for k in changes for name, sha in records[k].files.items()}
            last, contents = outcomes[-1], {}
            if new is not None:
                contents = self._named(new, records, leaving)
                last = last._replace(files={n: _sha256(data) for n, data in contents.items()})
            sound = complete and not any(each.failed for each in outcomes)
            changes[key] = Record(
                source._replace(checksum=earlier.source.checksum) if earlier and kept else source,
                (*outcomes[:-1], last, *kept),
                last.settings if sound else None,
                earlier.order if earlier and earlier.source.checksum else (self.began, place),
            )
            if changes[key] != earlier or contents:
                self._commit(records, changes, contents, leaving)
        return last

    def publish(self) -> None:
        """Write the tables, with their figures. Matches of results since replaced are dropped."""
        with _locked(self.path):
            records = read_records(self.path / RECORDS)
            stale = [key for key, each in records.items() if self._is_outdated_match(each)]
            leaving = {name: sha for key in stale for name, sha in records[key].files.items()}
            self._commit(records, dict.fromkeys(stale), {}, leaving, figures=True)

    def set_aside(self, names: Iterable[str]) -> None:
        """Move files that are in no record out of the way, such as an earlier release's."""
        with _locked(self.path):
            known = _recorded_names(read_records(self.path / RECORDS))
            strays = [name for name in names if name not in known and (self.path / name).is_file()]
            if strays:
                self._apply({}, [], strays)

    def _names(self) -> set[str]:
        return {file.name for file in self.path.iterdir()}

    def _is_whole(self, outcome: Outcome) -> bool:
        complete = not outcome.files or outcome.file(".html") is not None
        files = outcome.files.items()
        return complete and all(sha and _checksum(self.path / name) == sha for name, sha in files)

    def _is_outdated_match(self, record: Record) -> bool:
        """Whether its result was replaced or withdrawn. One that the user removed was neither."""
        if (source := record.source).command != "match":
            return False
        if source.checksum is None:  # an earlier command's mistyped name
            return record.order[0] < self.began
        path = self.path / source.path
        if path.exists():
            return _checksum(path) not in (source.checksum, None)
        records = path.parent / RECORDS
        known = _recorded_names(read_records(records)) if records.is_dir() else {path.name}
        return path.name not in known

    def _named(
        self, new: NewFiles, records: Mapping[str, Record], leaving: Collection[str]
    ) -> dict[str, bytes]:
        used = (_recorded_names(records) | self._names()).difference(leaving)
        taken = {name.rpartition(".")[0].casefold() for name in used if name.endswith(_SUFFIXES)}
        plain = "".join(letter if letter.isprintable() else "_" for letter in new.name)
        plain = plain.encode()[-_LONGEST_NAME:].decode(errors="ignore").lstrip(".")
        names = (f"{plain}-{number}" if number > 1 else plain for number in count(1))
        name = next(name for name in names if name.casefold() not in taken)
        return {name + suffix: content for suffix, content in new.contents.items()}

    def _commit(
        self,
        records: Mapping[str, Record],
        changes: Mapping[str, Record | None],
        contents: Mapping[str, bytes],
        leaving: Mapping[str, str | None],
        figures: bool = False,
    ) -> None:
        """Write or remove the records in `changes`, with their files and the tables."""
        changed = [n for n, sha in leaving.items() if sha and _checksum(self.path / n) != sha]
        removals = [name for name in leaving if name not in changed]
        removals += [f"{RECORDS}/{key}" for key, record in changes.items() if record is None]
        writes = dict(contents)
        writes |= {f"{RECORDS}/{key}": each.to_bytes() for key, each in changes.items() if each}
        if figures or leaving or self._tables_are_due(len(records)):
            now = sorted(filter(None, {**records, **changes}.values()), key=lambda each: each.order)
            present = self._names().difference(leaving).union(contents)
            tables = self.tables.render(listed_events(now, present), figures)
            earlier = self._table_checksums()
            edited = self._changed_tables({*tables, *earlier})
            changed += edited
            removals += [name for name in earlier if name not in tables and name not in edited]
            checksums = {name: _sha256(content) for name, content in tables.items()}
            writes |= {**tables, f"{RECORDS}/{_TABLE_CHECKSUMS}": json.dumps(checksums).encode()}
        self._apply(writes, removals, [name for name in changed if (self.path / name).exists()])

    def _apply(self, writes: Mapping[str, bytes], removals: list[str], changed: list[str]) -> None:
        """The `changed` files may hold the user's work, so they are renamed and not removed."""
        renames = {}
        for name in changed:
            spare = (f"{name}.old{number if number > 1 else ''}" for number in count(1))
            renames[name] = next(each for each in spare if not (self.path / each).exists())
        transaction.commit(self.path, self.path / RECORDS / _STAGING, writes, removals, renames)
        for old, new in renames.items():
            self.tell(f"{self.path / old} was not as this release wrote it, and is kept as {new}.")

    def _tables_are_due(self, sources: int) -> bool:
        written = self.path / RECORDS / _TABLE_CHECKSUMS
        if sources <= _LARGE_FOLDER or not written.exists():
            return True
        return abs(time.time() - written.stat().st_mtime) > _WAIT_PER_SOURCE * sources

    def _table_checksums(self) -> dict[str, str]:
        with suppress(OSError, ValueError, AttributeError):
            stored = json.loads((self.path / RECORDS / _TABLE_CHECKSUMS).read_text())
            return {name: sha for name, sha in stored.items() if name in self.tables.marks}
        return {}

    def _changed_tables(self, names: Iterable[str]) -> list[str]:
        """Those of ours that are not as we left them. A stranger's file of that name is refused."""
        written, changed = self._table_checksums(), []
        for name in (name for name in names if (self.path / name).exists()):
            path, sha = self.path / name, _checksum(self.path / name)
            if sha is None or not (name in written or self.tables.marks[name] in path.read_bytes()):
                raise UsageError(
                    f"{path} exists and elvesjax did not write it, so it will not be overwritten. "
                    "Move it, or change --out."
                )
            if sha != written.get(name):
                changed.append(name)
        return changed


def saved_results(folder: PathLike) -> list[Path]:
    """The netCDF files in and below a folder, once any interrupted change has been finished."""
    for records in Path(folder).rglob(RECORDS):
        if transaction.is_unfinished(records / _STAGING):
            with _locked(records.parent):
                pass
    return sorted(Path(folder).rglob("[!.]*.nc"))


def recorded_events(folder: PathLike) -> list[Entry]:
    """The rows of a folder's catalogue, as `listed_events` gives them. Empty if it has none."""
    path = Path(folder)
    if not (path / RECORDS).is_dir():
        return []
    present = {file.name for file in saved_results(path)}
    return listed_events(read_records(path / RECORDS).values(), present)


@contextmanager
def _holding(path: Path, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """A lock that the system releases if its process dies."""
    lock = FileLock(path)
    try:
        path.parent.mkdir(exist_ok=True)
        try:
            lock.acquire(timeout=1)
        except Timeout:
            on_wait()
            lock.acquire()
    except OSError as error:
        raise write_error(path, error) from error
    except NotImplementedError as error:
        raise WriteError(f"the disk of {path.parent} has no file locks. Change --out.") from error
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with _holding(folder / RECORDS / _LOCK):
        transaction.recover(folder, folder / RECORDS / _STAGING)
        yield


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _checksum(path: Path) -> str | None:
    try:
        return checksum(path) if path.is_file() else None
    except OSError:
        return None


def _recorded_names(records: Mapping[str, Record]) -> set[str]:
    return {name for record in records.values() for name in record.files}


def _find(records: Mapping[str, Record], source: Source) -> tuple[str, Record | None]:
    """A source's record and its name. A file that was moved is known by its checksum."""
    moved = None
    for key, record in records.items():
        if record.source[:3] == source[:3]:
            return key, record
        same = source.checksum and record.source._replace(path=source.path) == source
        if same and (path := Path(record.source.path)).is_absolute() and not path.exists():
            moved = key, record
    return moved or (f"{uuid.uuid4().hex}.json", None)


def _still_valid(
    earlier: Record, source: Source, outcomes: Sequence[Outcome], complete: bool
) -> list[Outcome]:
    """The earlier results that stay: an error, or frames not yet reached, supersede nothing."""
    if source.command == "match" or source.checksum not in (earlier.source.checksum, None):
        return []

    def stays(old: Outcome) -> bool:
        rivals = [new for new in outcomes if new.overlaps(old)]
        answers = [new for new in rivals if not new.failed]
        if any(new.settings != old.settings or new.elve == old.elve for new in answers):
            return False
        return not complete or len(answers) < len(rivals)

    return [old for old in earlier.outcomes if old.files and stays(old)]
