"""Progress of long work, on standard error."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_DELAY = 1.0  # s of work before anything is shown
_LINE_GAP = 5.0  # s; the least between two lines of a log


class _Lines(tqdm):
    """Whole lines for a log: one for each tenth of the work, or when the time has doubled.

    Work that is a step of other work is not shown.
    """

    _shown: tuple[float, float] | None = None  # the count and the seconds of the last line

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        closing, seconds = msg is not None, self.format_dict["elapsed"]
        if self._shown is None:
            due = not closing
        else:
            count, then = self._shown
            further = self.total and self.n - count >= self.total / 10
            waited = seconds - then >= _LINE_GAP and (further or seconds >= 2 * then)
            due = self.n > count if closing else waited
        if due and not self.pos:
            self._shown = self.n, seconds
            done = f"{self.n:,} of {self.total:,}" if self.total else f"{self.n:,}"
            parts = [f"{self.desc}: {done} after {self.format_interval(seconds)}", self.postfix]
            print(", ".join(filter(None, parts)), file=self.fp, flush=True)
        return False  # nothing was drawn that tqdm should wipe


def progress(
    steps: Iterable[Any] | None = None, *, label: str, total: int | None = None, unit: str = "it"
) -> tqdm:
    """Count `steps`, or calls of `update`, towards `total`, once the work has taken a moment.

    A terminal gets a bar, and anything else a few plain lines.
    """
    common = {"unit": unit, "file": sys.stderr, "delay": _DELAY, "mininterval": 0.2}
    if sys.stderr.isatty():
        return tqdm(steps, label, total, **common)
    return _Lines(steps, label, total, leave=False, **common)
