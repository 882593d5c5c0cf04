"""Progress of long work, on standard error."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(
    steps: Iterable[Any] | None = None, *, label: str, total: int | None = None, unit: str = "it"
) -> tqdm:
    """A bar that appears once the work has taken a moment, and is sparing in a log file."""
    interval = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(steps, label, total, unit=unit, file=sys.stderr, delay=1.0, mininterval=interval)
