"""A text file of any length, in blocks, whatever its encoding and compression."""

import codecs
import io
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from elvesjax.errors import ElvesError
from elvesjax.utils.compression import pieces

_LONGEST_LINE = 2**20  # characters


def decoded(content: Iterable[bytes]) -> Iterator[str]:
    """Text with plain line ends, minus signs and spaces. A piece may end within a line."""
    parts = iter(content)
    first = next(parts, b"")
    head, encoding = first[:1024], "utf-8"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-32" if head.startswith(codecs.BOM_UTF32_LE) else "utf-16"
    elif head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    characters = codecs.getincrementaldecoder(encoding)("elvesjax-latin-1")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    for part in chain([first], parts, [b""]):
        text = decoder.decode(part, final=not part)
        if "\0" in text:
            raise ElvesError("it is not text, or it is damaged.")
        if not text.isascii():
            text = text.replace("−", "-").replace("\u2013", "-")
            text = text.replace("\xa0", " ").replace("\u202f", " ")
        if text := text.replace("\ufeff", "").rstrip("\x1a"):
            yield text


def whole_lines(texts: Iterable[str]) -> Iterator[str]:
    """The same text in blocks that end with whole lines. Only the last may lack its line end."""
    held = ""
    for text in texts:
        lines, end, rest = held.rpartition("\n")
        if len(rest) > _LONGEST_LINE:
            raise ElvesError("it has a line of over a million characters, so it is no table.")
        if end:
            yield lines + end
        held = rest + text
    if held:
        yield held


def first_text(path: Path, size: int = 2**16) -> str:
    """The text in the first `size` bytes of a file, unpacked if it is packed."""
    return next(decoded(pieces(path, size)), "")


def _as_latin_1(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("latin-1"), error.end


# The legacy code pages agree on the degree sign and the no-break space, which are all that matter.
codecs.register_error("elvesjax-latin-1", _as_latin_1)
