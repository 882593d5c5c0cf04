"""NAME=NUMBER words and lists of numbers on the command line."""

import argparse
from collections.abc import Iterable

from elvesjax.errors import UsageError


def parse_assignments(words: Iterable[str], flag: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        try:
            value = float(text.replace("−", "-"))
        except ValueError:
            raise UsageError(f"{flag} takes NAME=NUMBER, such as he=90, not {word!r}.") from None
        if name in values and values[name] != value:
            raise UsageError(f"{flag} gives {name} two values. Keep one.")
        values[name] = value
    return values


def number_list(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(word) for word in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 0,55,140") from None
