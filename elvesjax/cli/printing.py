"""Lines of output that neither break a progress bar nor fail on an odd file name."""

import sys
from typing import TextIO

from tqdm import tqdm


def say(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    write = tqdm.write if stream.isatty() else print
    write(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
    stream.flush()
