"""Text that can be printed whatever the encoding of the terminal or the log file."""

import codecs
import io
import sys
import unicodedata
from typing import TextIO

_HANDLER = "elvesjax_spell"
_SPELLINGS = {
    "µ": "u",
    "°": " deg",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "−": "-",
    "–": "-",
    "…": "...",
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "→": "->",
    "′": "'",
    "²": "^2",
    "\u0302": "-hat",
}


def _spelt(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    words = unicodedata.name(character, "").split()
    if len(words) == 4 and words[0] == "GREEK" and words[2] == "LETTER":
        return words[3].capitalize() if words[1] == "CAPITAL" else words[3].lower()
    return character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell_out)


def printable(text: str, stream: TextIO | None = None) -> str:
    """Spell out what `stream`, or else standard output, cannot encode: χ² becomes chi^2."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def print_anywhere() -> None:
    """Make standard output and standard error do the same to all that is printed on them."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
