"""What a result says first: the discharge, its pulses, and the ionosphere above it."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from elvesjax.parameters.declarations import names_of
from elvesjax.results.budget import budget_in_words
from elvesjax.results.constraints import constrained
from elvesjax.results.summary import Summary

Entry = Mapping[str, Any]  # a line of `reconstruct --json`

_PLACE = ("latitude", "longitude", "x0", "y0", "h0")
_SOURCE = ("peak_current", "alpha0", "phi0", "tau_r", "tau_d", "t0")
_FIRST = (*_PLACE, *_SOURCE, "he", "layer_sigma", "h_prime", "beta", "reflection", "peak")
# They are inferred only so that their uncertainty reaches the other parameters.
NUISANCE = frozenset({*names_of("optics"), "psf", "linearity"})

RING_VERDICTS = {
    "edges": "the rise and the decay of one pulse",
    "reflection": "one pulse and its echo from the ground",
    "pulses": "several pulses",
}


def in_order(names: Iterable[str]) -> list[str]:
    """The discharge's parameters, then the ionosphere's, and the nuisance parameters last."""
    rank = {name: place for place, name in enumerate(_FIRST)}
    return sorted(names, key=lambda name: (name in NUISANCE, rank.get(name, len(rank))))


def percent(probability: float) -> str:
    """Such as 93%. No inference is good enough to claim 0% or 100%."""
    if 0.01 <= probability <= 0.99:
        return f"{probability:.0%}"
    return "over 99%" if probability > 0.5 else "under 1%"


def pulses_in(entry: Entry) -> list[Mapping[str, Any]]:
    """The pulses of the recovered waveform, in order of time."""
    return sorted(entry.get("pulses", ()), key=lambda pulse: pulse["time"])


def pulse_count(entry: Entry) -> tuple[int | None, float | None]:
    """The likeliest number of pulses and its probability, as far as the result has them."""
    about = entry.get("diagnostics", {})
    count = about.get("pulses") or len(pulses_in(entry)) or None
    probabilities = about.get("pulse_probabilities") or ()
    known = count is not None and count <= len(probabilities)
    return count, probabilities[count - 1] if known else None  # type: ignore[operator]


def pulse_gaps(entry: Entry) -> list[float]:
    """The µs from each pulse to the next."""
    return [later["time"] - earlier["time"] for earlier, later in pairwise(pulses_in(entry))]


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def pulses_in_words(entry: Entry) -> list[str]:
    """Sentences on the number of pulses, their gaps and currents, and the cause of the rings."""
    (count, probability), pulses, sentences = pulse_count(entry), pulses_in(entry), []
    if count:
        text = "The source had one pulse" if count == 1 else f"The source had {count} pulses"
        text += "" if probability is None else f" (probability {percent(probability)})"
        if count == len(pulses) > 1:
            text += f", {listed(f'{gap:.0f}' for gap in pulse_gaps(entry))} µs apart"
            currents = [pulse.get("peak_current") for pulse in pulses]
            if all(currents) and constrained(entry).get("peak_current"):
                text += f", of about {listed(f'{each:.0f}' for each in currents)} kA"
        sentences.append(f"{text}.")
    about = entry.get("diagnostics", {})
    if (verdict := about.get("verdict")) in RING_VERDICTS:
        probability = (about.get("ring_probabilities") or {}).get(verdict)
        chance = "" if probability is None else f" (probability {percent(probability)})"
        sentences.append(f"The light is best explained by {RING_VERDICTS[verdict]}{chance}.")
    elif verdict:
        sentences.append("The data cannot tell whether edges, an echo or pulses made the rings.")
    return sentences


def summary_of(entry: Entry, nuisance: bool = False) -> Summary:
    """Every parameter's estimate. Printed, it shows the nuisance parameters only if asked to."""
    frames, parameters = entry.get("frames"), entry.get("parameters", {})
    number = entry.get("diagnostics", {}).get("elve")
    parts = (
        entry.get("file"),
        frames and "frames {}:{}".format(*frames),
        number and f"elve {number}",
    )
    where = filter(None, parts)
    flight = ", assuming flight" if entry.get("assume") == "flight" else ""
    how = f"{entry['status']} (method {entry['method']}{flight}, {entry['seconds']:.2g} s)"
    title = ": ".join(filter(None, [", ".join(where), how]))
    hidden = [] if nuisance else [name for name in parameters if name in NUISANCE]
    notes = pulses_in_words(entry)
    if budget := entry.get("error_budget"):
        notes.append(budget_in_words(budget))
    if hidden:
        notes.append("For the nuisance parameters: --nuisance, or summary(nuisance=True).")
    notes.append(entry.get("message", ""))
    notes += [f"warning: {each}" for each in entry["warnings"] if each != entry.get("message")]
    return Summary(
        {name: parameters[name] for name in in_order(parameters)},
        title,
        notes,
        hidden=hidden,
        unconstrained=[name for name, mark in constrained(entry).items() if not mark],
    )
