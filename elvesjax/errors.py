"""The errors that users are meant to read: one line, with the cause and the cure."""

import difflib
from collections.abc import Iterable


class ElvesError(ValueError):
    """A file or a value cannot be used."""


class UsageError(ElvesError):
    """The call itself is wrong, whatever the files hold. The command line exits with 2."""


class WriteError(ElvesError):
    """The system refused a write, as on a full disk. Further work would be lost too."""


class NoElveError(ElvesError):
    """The recording is sound, but holds no elve. `seen` is what it holds instead."""

    def __init__(self, message: str, seen: str = "sky") -> None:
        super().__init__(message)
        self.seen = seen


def unknown_name(what: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, with the nearest one and the full list."""
    choices = list(known)
    nearest = difflib.get_close_matches(name, choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {what} {name!r}.{hint} Choose from: {', '.join(choices)}."
