"""The events of a population: of each result, a few hundred draws with their prior's density."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from elvesjax.errors import ElvesError, UsageError
from elvesjax.priors.marginal import Marginal
from elvesjax.priors.quantiles import quantiles
from elvesjax.results.folder import saved_results
from elvesjax.results.netcdf import load_result
from elvesjax.results.result import Result
from elvesjax.utils.files import PathLike
from elvesjax.utils.progress import progress

Results = Result | PathLike | Iterable[Result | PathLike]
Values = Float[np.ndarray, " draw"]

DRAWS = 400  # of each event
HEIGHT_EDGES = (0.0, 1.0, 5.0, 10.0, 15.0, 40.0)  # km
HIGH = 2  # the first bin of h0 that counts as a high source
_PRIOR_LEVELS = 100_000
_SAME_ELVE = 3.0  # σ between two results' places, in the same frames of the same recording
_COUNTS_PULSES = ("auto", "nuts", "abc")
_NAMED = 3


class Quantity(NamedTuple):
    """Draws of a parameter, and its prior."""

    draws: Values
    log_prior: Values
    bounds: tuple[float, float]


class Heights(NamedTuple):
    """The bin of each draw of h0, and the prior probability of each bin."""

    bins: Int[np.ndarray, " draw"]
    prior: Float[np.ndarray, " bin"]


class Member(NamedTuple):
    """One event. A quantity that was fixed, or that the result lacks, is None."""

    name: str
    assume: str
    he: Quantity
    log_current: Quantity | None
    heights: Heights | None
    pulses: tuple[float, float] | None  # the likelihoods of one pulse and of several
    distance: float | None  # km from nadir
    background: float | None
    camera: str | None


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


@lru_cache(maxsize=256)
def _height_prior(h0: Marginal) -> Float[np.ndarray, " bin"]:
    """The class of ground strokes ties h0 to the tilt, but leaves its marginal as it is stated."""
    heights = quantiles(h0, (np.arange(_PRIOR_LEVELS) + 0.5) / _PRIOR_LEVELS)
    return np.bincount(_height_bins(heights), minlength=len(HEIGHT_EDGES) - 1) / _PRIOR_LEVELS


def _height_bins(h0: Values) -> Int[np.ndarray, " draw"]:
    return np.searchsorted(HEIGHT_EDGES[1:-1], h0, side="right")


_log_density = jax.jit(lambda shape, values: shape.log_density(values))


def _quantity(marginal: Marginal, draws: Values, logarithmic: bool = False) -> Quantity:
    bounds = np.array([marginal.low, marginal.high])
    log_prior = np.asarray(_log_density(marginal.shape(), draws), float)
    if logarithmic:
        draws, bounds = np.log(np.maximum(draws, 1e-30)), np.log(bounds)
        log_prior = log_prior + draws
    return Quantity(draws, log_prior, (float(bounds[0]), float(bounds[1])))


def _pulse_likelihoods(result: Result) -> tuple[float, float] | None:
    """P(count | data)/P(count), for one pulse and for several. None where it says nothing."""
    about = result.diagnostics
    posterior, prior = about.get("pulse_probabilities"), about.get("pulse_prior")
    if posterior and prior:
        if min(prior[0], sum(prior[1:])) <= 0:
            return None
        return posterior[0] / prior[0], sum(posterior[1:]) / sum(prior[1:])
    count = about.get("pulses") or (result.waveform and len(result.waveform.pulses))
    # An ideal fit keeps one pulse where that fits. Under flight it does so only if told to.
    told = result.assume == "flight" and about.get("likelihood") == "pooled_gaussian"
    if not count and (told or result.method not in _COUNTS_PULSES):
        return None
    return (0.0, 1.0) if (count or 1) > 1 else (1.0, 0.0)


def _member(result: Result, name: str) -> Member | str:
    """The event, or the reason why it has no place in a population."""
    prior = result.prior
    if result.status != "ok" or not result.draws:
        return f"the status is {result.status}"
    if prior is None:
        return "it has no prior to divide out"
    count = len(next(iter(result.draws.values())))
    rows = np.resize(np.random.default_rng(0).permutation(count), DRAWS)
    draws = {key: np.asarray(values, float)[rows] for key, values in result.draws.items()}
    free = {key for key in draws if key in prior and not prior[key].fixed}
    if "he" not in free:
        return "the layer's height `he` was fixed or not inferred"
    if not all(np.isfinite(draws[key]).all() for key in free & {"he", "h0", "peak_current"}):
        return "some draws are not finite"

    current = heights = distance = None
    if "peak_current" in free:
        current = _quantity(prior["peak_current"], draws["peak_current"], logarithmic=True)
    if "h0" in free:
        heights = Heights(_height_bins(draws["h0"]), _height_prior(prior["h0"]))
    if {"x0", "y0"} <= draws.keys():
        distance = float(np.median(np.hypot(draws["x0"], draws["y0"])))
    he, pulses = _quantity(prior["he"], draws["he"]), _pulse_likelihoods(result)
    background = camera = None
    if (event := result.event) is not None:
        background = float(np.median(event.background[event.valid.any(axis=0)]))
        camera = event.camera.name
    return Member(name, result.assume, he, current, heights, pulses, distance, background, camera)


def _loaded(results: Results) -> Iterator[tuple[Result, str]]:
    """Each result with its name, one at a time, so that their films are never all in memory."""
    sources: list[tuple[Result | Path, bool]] = []
    for each in [results] if isinstance(results, Result | str | os.PathLike) else results:
        if not isinstance(each, Result | str | os.PathLike):
            raise UsageError("give results from `reconstruct`, their files, or folders of those.")
        if isinstance(each, Result) or not Path(each).is_dir():
            sources.append((each if isinstance(each, Result) else Path(each), True))
        elif inside := saved_results(each):
            sources += [(path, False) for path in inside]
        else:
            raise ElvesError(f"{each} holds no results. `elvesjax reconstruct --out` writes those.")
    for number, (source, named) in enumerate(progress(sources, label="reading", unit="result")):
        if isinstance(source, Result):
            yield source, source.file or f"result {number}"
            continue
        try:
            yield load_result(source), str(source)
        except ElvesError as error:
            # A folder may hold other netCDF files, such as a list of strokes.
            if named or "is not a result. `" not in str(error):
                raise


class _Seen:
    """The elves so far. One that counted twice would narrow every interval."""

    def __init__(self) -> None:
        self.places: dict[object, list[tuple[np.ndarray, np.ndarray, int]]] = defaultdict(list)

    def number(self, result: Result, unused: int) -> int:
        """That of an earlier result of the same elve, or else the `unused` one."""
        if result.file is None or not {"x0", "y0"} <= result.draws.keys():
            return unused
        draws = np.array([result.draws["x0"], result.draws["y0"]])
        centre, sd = np.median(draws, axis=1), draws.std(axis=1)
        file = Path(result.file).name if result.checksum else result.file
        others = self.places[file, result.checksum, result.frames]
        for other, other_sd, number in others:
            if (abs(centre - other) <= _SAME_ELVE * np.hypot(sd, other_sd)).all():
                return number
        others.append((centre, sd, unused))
        return unused


def read_members(results: Results) -> tuple[list[Member], list[str]]:
    """The events that can be pooled, and a warning for each kind of result that is left out.

    A result that `match` updated with its stroke takes the place of the one that it came from.
    """
    members: list[Member] = []
    left_out: dict[str, list[str]] = defaultdict(list)
    seen, matched = _Seen(), {}
    for result, name in _loaded(results):
        member, has_stroke = _member(result, name), "stroke" in result.diagnostics
        if isinstance(member, str):
            left_out[member].append(name)
        elif (number := seen.number(result, len(members))) == len(members):
            members.append(member)
            matched[number] = has_stroke
        elif has_stroke == matched[number]:
            left_out["the same elve is already counted"].append(name)
        elif has_stroke:
            members[number], matched[number] = member, True
    reasons = [f"{listed(names)}: {reason}" for reason, names in left_out.items()]
    if len(members) < 2:
        raise ElvesError(
            f"a population needs at least 2 usable results, and there are {len(members)}. "
            + "".join(f"Left out {reason}. " for reason in reasons)
            + "Give the folder that `elvesjax reconstruct --out` wrote."
        )
    kinds = {member.assume: member.name for member in members}
    if len(kinds) > 1:
        raise ElvesError(
            f"{kinds['ideal']} assumes an ideal camera and {kinds['flight']} assumes flight. Their "
            "layer heights mean different things, and cannot be pooled. Reconstruct all of them "
            "with the same --assume."
        )
    return members, [f"Left out {reason}." for reason in reasons]
