"""The one call that finds each elve's stroke in lightning networks' lists."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path

import numpy as np

from elvesjax.errors import ElvesError, UsageError
from elvesjax.results.folder import saved_results
from elvesjax.results.netcdf import load_result
from elvesjax.results.result import Result
from elvesjax.strokes.candidates import near
from elvesjax.strokes.clock import FAR_OFF
from elvesjax.strokes.coverage import out_of_reach, periods_of, thinned
from elvesjax.strokes.elve import Elve, elve_of
from elvesjax.strokes.matches import Match
from elvesjax.strokes.night import Finding, Night, nights, solve
from elvesjax.strokes.read import Files, Reading, read_lists
from elvesjax.strokes.strokes import Strokes, merged
from elvesjax.utils.files import PathLike
from elvesjax.utils.progress import progress

Results = Result | PathLike | Iterable[Result | PathLike]

LOOSEST_CLOCK = 3600.0  # s
_STALE_ORBIT = 60.0  # s, in which the height over the ellipsoid can change by 2 km
_SHOWN = 60.0  # s either side of an elve, whose strokes a map shows


def match(
    results: Results,
    strokes: Files | Strokes,
    *,
    clock_sd: float | None = None,
    detection: float = 0.7,
) -> list[Match]:
    """Give each result its likeliest stroke, and solve for the clock that a night's events share.

    `results` are results, their files or folders of those. `strokes` are the files of lightning
    networks' lists, or what `read_strokes` made of them. `clock_sd` is the doubt in the
    recordings' clock, in seconds; left out, it is each result's own, with a small chance that the
    clock is minutes off. `detection` is the chance that the network has an elve's stroke.

    There is one `Match` for each result, in order. One that cannot be matched has a `message`,
    as has one whose time no list reaches.
    """
    if clock_sd is not None and not (isinstance(clock_sd, Real) and 0 <= clock_sd <= LOOSEST_CLOCK):
        raise UsageError(f"--clock-sd {clock_sd} is impossible: give 0 to {LOOSEST_CLOCK:g} s.")
    if not (isinstance(detection, Real) and 0 < detection < 1):
        raise UsageError(f"--detection {detection} is impossible: give a chance between 0 and 1.")
    matches = list(unmatched(results))
    usable = [number for number, each in enumerate(matches) if each.elve is not None]
    elves = [each.elve for each in matches if each.elve is not None]
    groups = nights(elves, clock_sd)
    reading = _strokes_near(elves, groups, strokes)
    for night in progress(groups, label="matching", unit="night"):
        own = [elves[member] for member in night.members]
        findings = solve(own, night.prior, reading.strokes, detection)
        for member, elve, finding in zip(night.members, own, findings, strict=True):
            time = elve.time - (finding.clock_offset or elve.clock_offset)
            found = replace(
                matches[usable[member]],
                **finding._asdict(),
                nearby=reading.strokes.between(time - _SHOWN, time + _SHOWN),
                message=_unreached(elve, time, finding, reading, clock_sd),
                warnings=(*reading.notes, *_warnings(elve, finding)),
            )
            doubt = filter(None, [found.disagreement])
            matches[usable[member]] = replace(found, warnings=(*found.warnings, *doubt))
    return matches


def unmatched(results: Results) -> Iterator[Match]:
    """Each result with what matching needs of it, or with the reason why it has none."""
    single = isinstance(results, Result | str | os.PathLike)
    sources = list(_sources([results] if single else results))  # type: ignore[list-item, arg-type]
    for source, named in progress(sources, label="reading results", unit="result"):
        if isinstance(source, Path) and source.is_dir():
            message = f"{source} holds no results. `elvesjax reconstruct --out` writes those."
            yield Match(source, str(source), message=message, failed=True)
            continue
        try:
            result = source if isinstance(source, Result) else load_result(source)
        except ElvesError as error:
            if named or "is not a result. `" not in str(error):
                yield Match(source, str(source), message=str(error), failed=True)
            continue
        if "stroke" in result.diagnostics and not named:
            continue
        try:
            yield Match(source, result.file, result.frames, elve=elve_of(result))
        except ElvesError as error:
            message = f"{'This result' if source is result else source} cannot be matched: {error}"
            yield Match(
                source, result.file, result.frames, message=message, failed=bool(result.draws)
            )


def _sources(results: Iterable[Result | PathLike]) -> Iterator[tuple[Result | Path, bool]]:
    """Each with whether it was named, and not only found in a folder."""
    for each in results:
        if isinstance(each, Result):
            yield each, True
        elif not isinstance(each, str | os.PathLike):
            raise UsageError("give results from `reconstruct`, their files, or folders of those.")
        else:
            inside = saved_results(each)
            yield from [(path, False) for path in inside] or [(Path(each), True)]


def _strokes_near(
    elves: Sequence[Elve], groups: Sequence[Night], strokes: Files | Strokes
) -> Reading:
    def wanted(part: Strokes) -> np.ndarray:
        kept = np.zeros(len(part.time), bool)
        for night in groups:
            for member in night.members:
                kept |= near(elves[member], night.grid, part)
        return kept

    if not isinstance(strokes, Strokes):
        return read_lists(strokes, [elve.time for elve in elves], wanted)
    periods = tuple(periods_of(thinned(strokes.time)))
    return Reading(merged([strokes.take(wanted(strokes))]), periods)


def _unreached(
    elve: Elve, time: float, finding: Finding, reading: Reading, clock_sd: float | None
) -> str | None:
    """The message for an elve without a stroke, if no list comes within 3σ of its time."""
    if finding.stroke is not None:
        return None
    sds = (finding.clock_offset_sd, clock_sd, elve.clock_sd, FAR_OFF)
    return out_of_reach(reading.periods, time, 3 * next(sd for sd in sds if sd is not None))


def _warnings(elve: Elve, finding: Finding) -> Iterator[str]:
    if not elve.fits:
        yield "The result is a poor fit, so its place was given less weight."
    if finding.moved and abs(finding.clock_offset or 0) > _STALE_ORBIT:
        yield (
            "The camera's position was looked up at the wrong time, and has been moved along its "
            "track. Its height has not, and may be kilometres off: reconstruct with --orbit-sd 5."
        )
