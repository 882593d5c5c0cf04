"""Change several files of a folder together: all of them, or none.

The new files are first written aside, so that a full disk changes nothing. A journal then lists
the renames that put them in place. If the process dies among those, `recover` does the rest.
The caller holds a lock on the folder throughout.
"""

import json
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from elvesjax.utils.files import flush_to_disk, write_error

_JOURNAL = "journal"


def commit(
    folder: Path,
    staging: Path,
    writes: Mapping[str, bytes],
    removals: Iterable[str] = (),
    renames: Mapping[str, str] | None = None,
) -> None:
    """Rename, remove and write files, in that order. Their names are relative to `folder`.

    `staging` is a folder inside it, for this function alone. `renames` must lead to unused names.
    """
    aside = staging.relative_to(folder).as_posix()
    leaving = {**(renames or {}), **{name: f"{aside}/old-{n}" for n, name in enumerate(removals)}}
    arriving = {f"{aside}/new-{number}": name for number, name in enumerate(writes)}
    name = ""
    try:
        staging.mkdir()
        for staged, name in arriving.items():
            (folder / staged).write_bytes(writes[name])
            flush_to_disk(folder / staged)
        leaving = {old: new for old, new in leaving.items() if (folder / old).exists()}
        (draft := staging / "draft").write_text(json.dumps([leaving, arriving]))
        flush_to_disk(draft)
        draft.replace(staging / _JOURNAL)
    except OSError as error:
        raise write_error(folder / name, error) from error
    finally:
        recover(folder, staging)


def is_unfinished(staging: Path) -> bool:
    return (staging / _JOURNAL).exists()


def recover(folder: Path, staging: Path) -> None:
    """Finish a commit that has its journal, and discard one that has none."""
    try:
        if is_unfinished(staging):
            leaving, arriving = _read_journal(folder, staging)
            for old, new in leaving.items():
                if (folder / old).exists() and not (folder / new).exists():
                    (folder / old).replace(folder / new)
            for old, new in arriving.items():
                if (folder / old).exists():
                    (folder / old).replace(folder / new)
            (staging / _JOURNAL).unlink()
        if staging.exists():
            shutil.rmtree(staging)
    except OSError as error:
        raise write_error(error.filename2 or error.filename or folder, error) from error


def _read_journal(folder: Path, staging: Path) -> tuple[dict[str, str], dict[str, str]]:
    """A journal that is damaged, or that leads out of the folder, counts as empty."""
    try:
        leaving, arriving = json.loads((staging / _JOURNAL).read_text())
        names = [name for part in (leaving, arriving) for pair in part.items() for name in pair]
        if all((folder / name).parent.resolve().is_relative_to(folder.resolve()) for name in names):
            return leaving, arriving
    except (ValueError, TypeError, AttributeError):
        pass
    return {}, {}
