"""A file's own checksum in its last line, which shows later damage and later edits.

HDF5, PNG, PDF, GIF and NumPy's readers ignore what follows their data, and to TOML or a table it
is a comment.
"""

import hashlib
import os
from pathlib import Path
from typing import Literal

from elvesjax.utils.files import PathLike

MARKUP_COMMENT = (b"\n<!-- ", b" -->")  # for HTML and SVG

_LINE = b"# Written by elvesjax. SHA-256 of all before this line: "
SEAL_LENGTH = len(_LINE) + 65  # bytes, outside a comment


def sealed(content: bytes, comment: tuple[bytes, bytes] = (b"", b"")) -> bytes:
    """`content` and a line with its checksum, inside the two marks of a `comment` if need be."""
    content += comment[0]
    return content + _LINE + hashlib.sha256(content).hexdigest().encode() + comment[1] + b"\n"


def check_seal(path: PathLike) -> Literal["whole", "broken", "none"]:
    """Whether the file is as it was sealed. One that does not end in a seal has `none`."""
    with Path(path).open("rb") as stream:
        start = stream.seek(max(stream.seek(0, os.SEEK_END) - SEAL_LENGTH - 4, 0))
        before, line, after = stream.read().rpartition(_LINE)
        if not line:
            return "none"
        stream.seek(0)
        digest = hashlib.sha256(stream.read(start + len(before))).hexdigest().encode()
    return "whole" if after in (digest + b"\n", digest + b" -->\n") else "broken"


def is_sealed(path: PathLike) -> bool:
    """Whether elvesjax wrote this file, and nobody has changed it since."""
    return check_seal(path) == "whole"
