"""Lines of output that neither break a progress bar nor fail on an odd character."""

import sys
from typing import TextIO

from tqdm import tqdm

from elvesjax.utils.terminal import printable


def say(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    write = tqdm.write if stream.isatty() else print
    write(printable(text, stream), file=stream)
    stream.flush()


def tell(text: str) -> None:
    """A remark on the work, which is no part of its output."""
    say(text, sys.stderr)
