"""A saved result in the place of a recording, for `reconstruct` and `compare`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from elvesjax.detection.ring import find_ring
from elvesjax.detection.search_verdict import Sighting
from elvesjax.errors import ElvesError
from elvesjax.options import Options
from elvesjax.reconstruct import reconstruct_event
from elvesjax.recording.formats import holds
from elvesjax.results.commands import value_of
from elvesjax.results.netcdf import load_result
from elvesjax.results.result import Result
from elvesjax.utils.seals import check_seal

_OF_READING = ("--camera", "--orbit", "--kind", "--axes", "--frames", "--flat-field", "--mask")
_OF_PLACE = ("--tle", "--attitude", "--sub-satellite", "--heading")
_SIGMAS = ("tilt_sd", "orbit_sd", "heading_sd", "clock_sd")


def result_in(path: str, flags: Sequence[str]) -> Result | None:
    """The result that a file holds, or None for a recording. `flags` are the command's."""
    file = Path(path)
    damaged = file.suffix == ".nc" and file.is_file() and check_seal(file) == "broken"
    if not damaged and holds(file) != "result":
        return None
    result = load_result(path)
    if result.event is None:
        raise ElvesError(f"{path} is a result without its frames. Give the recording.")
    if unusable := [flag for flag in (*_OF_READING, *_OF_PLACE) if flag in flags]:
        raise ElvesError(
            f"{path} is a result, whose frames are already read, cleaned and placed. Leave out "
            f"{' and '.join(unusable)}, or give the recording."
        )
    return result


def sighting_of(result: Result) -> Sighting:
    assert result.event is not None
    significance = result.diagnostics.get("significance") or float("nan")
    return Sighting(result.event, find_ring(result.event), significance, arrival=0.0)


def with_assumptions_of(result: Result, options: Options) -> Options:
    """What was said of the camera for the first fit still holds, unless it is said anew."""
    given = options.assumptions
    if given.assume == "ideal" or result.assume == "ideal":
        unsaid = given.assume is None and not any(getattr(given, name) for name in _SIGMAS)
        return replace(options, assumptions=replace(given, assume="ideal")) if unsaid else options
    sigmas = {name: value_of(f"--{name.replace('_', '-')}", result.commands) for name in _SIGMAS}
    kept = {n: float(sd) for n, sd in sigmas.items() if sd and getattr(given, n) is None}
    return replace(options, assumptions=replace(given, assume="flight", **kept))  # type: ignore[arg-type]


def refitted(first: Result, options: Options, command: tuple[str, ...]) -> Result:
    """A new fit of the frames that `first` holds."""
    result = reconstruct_event(sighting_of(first), with_assumptions_of(first, options))
    before = [words for words in first.commands or ((),) if words[1:2] != ("match",)]
    dropped = [f for f in ("--fix", "--prior") if f in before[-1] and f not in command]
    notes = [f"The first fit had {flag}, and this one has not." for flag in dropped]
    number = {"elve": first.diagnostics["elve"]} if "elve" in first.diagnostics else {}
    return replace(
        result,
        diagnostics={**result.diagnostics, **number},
        file=first.file,
        checksum=first.checksum,
        warnings=(*result.warnings, *notes),
        commands=(*before, command),
    )
