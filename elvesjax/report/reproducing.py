"""How to get a result again: its commands and its prior."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from elvesjax.instrument.presets import PRESETS
from elvesjax.results.commands import as_argument, as_flags, shell_line
from elvesjax.results.result import Result


class Recipe(NamedTuple):
    lines: list[str]  # commands for a shell
    exact: bool  # whether the first has every flag that was given
    lacks_match: bool  # whether the result was matched by a call that is not among them


def recipe(result: Result, flags: Sequence[str] | None = None, matched: bool = False) -> Recipe:
    """The commands that the result keeps. `flags` are those of the first, if it keeps none."""
    first, *later = result.commands or ((),)
    exact = bool(first) or flags is not None
    if result.file is not None and (flags is not None or not first):
        flags = _known_flags(result) if flags is None else flags
        first = ("elvesjax", "reconstruct", as_argument(result.file), *flags)
    has_match = any(words[1:2] == ("match",) for words in later)
    lines = [shell_line(words) for words in (first, *later) if words]
    return Recipe(lines, exact, (matched or "stroke" in result.diagnostics) and not has_match)


def _known_flags(result: Result) -> tuple[str, ...]:
    """Those that a result from Python, or from an earlier release, still shows."""
    options = {"frames": result.frames, "method": result.method, "seed": result.seed}
    if result.event and result.event.camera.site and result.event.camera.name in PRESETS:
        options |= {"camera": result.event.camera.name}  # which a telescope's file does not name
    if result.draws:
        options |= {"assume": result.assume}
        options |= {"current": result.current} if result.current != "none" else {}
    return as_flags(options)


def prior_file(result: Result) -> str:
    """The prior as the TOML that --prior reads."""
    entries = result.prior.to_entries() if result.prior else {}
    tables = {name: json.dumps(each, separators=(", ", " = ")) for name, each in entries.items()}
    return "\n".join(f"{name} = {table}".replace('"', "") for name, table in tables.items())
