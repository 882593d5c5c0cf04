"""The commands that made a result, as they could be typed again."""

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def as_flags(options: Mapping[str, Any]) -> tuple[str, ...]:
    """The flags for these values of a command's options. Those that are unset are left out."""
    words: list[str] = []
    for name, value in options.items():
        if value is None or value is False or value in ([], ()):
            continue
        value = "{}:{}".format(*value) if name == "frames" else value
        values = [] if value is True else value if isinstance(value, list | tuple) else [value]
        words += [f"--{name.replace('_', '-')}", *map(as_argument, values)]
    return tuple(words)


def as_argument(value: Any) -> str:
    """A value that cannot be mistaken for a flag, as -1e-05 or the file -a.h5 would be."""
    if isinstance(value, float):
        return f"{value:.20f}".rstrip("0") if value < 0 and "e" in repr(value) else repr(value)
    return f"./{value}" if not isinstance(value, int) and str(value)[:1] == "-" else str(value)


def value_of(flag: str, commands: Sequence[Sequence[str]]) -> str | None:
    """The word after `flag` in the last call of `reconstruct` that has it."""
    calls = [words for words in commands if "reconstruct" in words[1:2] and flag in words[:-1]]
    return calls[-1][calls[-1].index(flag) + 1] if calls else None


def shell_line(words: Iterable[str]) -> str:
    """The words as a shell takes them. A name that is not UTF-8 is spelt out byte by byte."""

    def quoted(word: str) -> str:
        if not any("\udc80" <= letter <= "\udcff" for letter in word):
            return shlex.quote(word)
        plain = (chr(b) if bytes([b]).isalnum() else f"\\x{b:02x}" for b in os.fsencode(word))
        return f"$'{''.join(plain)}'"

    return " ".join(map(quoted, words))
