"""What `match --out` saves of each event: its row, its page, and its updated result."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from elvesjax.errors import ElvesError
from elvesjax.report.page import event_files
from elvesjax.report.sources import matched_entry
from elvesjax.report.template import OLD_SIGNATURE
from elvesjax.results.folder import Folder, NewFiles
from elvesjax.results.netcdf import load_result
from elvesjax.results.records import Outcome
from elvesjax.results.result import Result
from elvesjax.strokes.elve import ground_places
from elvesjax.strokes.matches import Match
from elvesjax.utils.progress import progress


def store_matches(
    matches: Sequence[Match], folder: Folder, command: Sequence[str], seed: int = 0
) -> None:
    """Each match replaces all that an earlier one of the same result left in the folder."""
    for place, match in enumerate(progress(matches, label="drawing", unit="event")):
        assert not isinstance(match.source, Result)
        source, new, updated = folder.source("match", match.source), None, None
        name = f"{Path(match.source).stem}-matched"
        if match.elve is not None:
            if (result := _result_as_matched(match)) is None:
                folder.tell(f"{match.source} changed while it was matched. Match it again.")
                continue
            result = replace(result, commands=(*_commands(result), tuple(command)))
            match = replace(match, source=result)
            updated = match.updated(seed) if match.sure else None
            new = NewFiles(name, event_files(match, updated, folder.tell, seed))
            folder.set_aside(_of_earlier_release(folder.path, name))
        outcome = Outcome(json.loads(json.dumps(matched_entry(match, updated))))
        folder.store(source, [outcome], new, place=place, complete=True)


def _commands(result: Result) -> tuple[tuple[str, ...], ...]:
    """An empty command stands for the unknown one behind a result from Python."""
    return result.commands or ((),)


def _result_as_matched(match: Match) -> Result | None:
    """The match's result, unless another command has replaced or removed its file since."""
    assert match.elve is not None
    with suppress(ElvesError):
        if np.array_equal(ground_places(result := match.result), match.elve.places):
            return result
    return None


def _of_earlier_release(folder: Path, name: str) -> list[str]:
    """Releases before 0.3 kept no record of their matches, which would else stay for ever."""
    page, saved = folder / f"{name}.html", folder / f"{name}.nc"
    names = [page.name] if page.is_file() and OLD_SIGNATURE in page.read_bytes() else []
    with suppress(ElvesError):
        names += [saved.name] if names and "stroke" in load_result(saved).diagnostics else []
    return names
