"""Files that change together."""

import multiprocessing
import os
import signal
from itertools import count
from pathlib import Path

from elvesjax.utils.transaction import commit, recover

BEFORE = {"kept": b"k", "replaced": b"old", "removed": b"r", "edited": b"e"}
AFTER = {"kept": b"k", "replaced": b"new", "edited": b"ours", "edited.old": b"e", "added": b"a"}


def _commit_until(folder, fatal):
    """Die just before the given rename."""
    steps, rename = count(), Path.replace

    def dying(*paths):
        if next(steps) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        return rename(*paths)

    Path.replace = dying
    writes = {name: AFTER[name] for name in ("replaced", "edited", "added")}
    commit(folder, folder / "staged", writes, ["replaced", "removed"], {"edited": "edited.old"})


def test_a_kill_at_any_step_leaves_all_of_the_change_or_none(tmp_path):
    states = []
    for step in range(8):
        (folder := tmp_path / str(step)).mkdir()
        for name, content in BEFORE.items():
            (folder / name).write_bytes(content)
        process = multiprocessing.get_context("spawn").Process(
            target=_commit_until, args=(folder, step)
        )
        process.start()
        process.join()
        assert process.exitcode == (0 if step == 7 else -signal.SIGKILL)
        recover(folder, folder / "staged")
        states.append({path.name: path.read_bytes() for path in folder.iterdir()})
    assert states == [BEFORE] + 7 * [AFTER]


def test_a_damaged_journal_is_discarded(tmp_path):
    (tmp_path / "staged").mkdir()
    (tmp_path / "staged/journal").write_text("[{")
    recover(tmp_path, tmp_path / "staged")
    assert list(tmp_path.iterdir()) == []
