"""Every elve in one window, each with the others' light left out."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from jaxtyping import Bool

from elvesjax.detection.ring import Ring, find_ring
from elvesjax.detection.ring_band import ring_band
from elvesjax.detection.search_rejection import Rejection
from elvesjax.detection.search_verdict import Recleaner, Sighting, judge
from elvesjax.errors import NoElveError
from elvesjax.recording.event import Event
from elvesjax.recording.trigger import TRIGGER, brightness

_MOST_RINGS = 4  # that are sought in one window
# Of a waveform's peak: with the other elves still in the data, and without them.
_FAINTEST_AT_FIRST, _FAINTEST = 0.1, 0.015
# Rings have the same source unless their centres differ by this much, across the line from nadir
# or along it, where a far ring's centre is much less certain.
_APART, _APART_ALONG = 40.0, 0.35  # km, and the share of the distance that is added along the line
_STRONG_RING = 30.0  # σ; a pair of elves may together look like none

Mask = Bool[np.ndarray, "frame x y"]


def judge_each(event: Event, without: Recleaner) -> Sequence[Sighting | Rejection]:
    """A sighting for each elve in the event, in order of arrival, or else one rejection.

    A lone elve gets just what `judge` gives it. `without(stray, notes)` cleans the event again with
    `stray` masked.
    """
    verdict = judge(event, without)
    first = verdict.ring if isinstance(verdict, Sighting) else find_ring(event)
    if first.significance < _STRONG_RING and isinstance(verdict, Rejection):
        return [verdict]
    rings, bands = _rings(event, without, first)
    if len(rings) < 2:
        return [verdict]
    # Each elve's band is better known once the others are out of the way.
    for index, ring in enumerate(rings):
        alone = without(_others(bands, index), ())
        bands[index] = bands[index] | ring_band(alone, ring, _FAINTEST)
    sightings: list[Sighting] = []
    for index in range(len(rings)):
        stray = _others(bands, index)
        note = f"masked {np.count_nonzero(stray)} values that another elve lights"
        found = _sighting_without(without, stray, (note,))
        if found and not any(_same_source(found.ring, each.ring) for each in sightings):
            sightings.append(found)
    if len(sightings) < 2:
        return [verdict]
    sightings.sort(key=lambda each: each.arrival)
    return [each._replace(number=number) for number, each in enumerate(sightings, 1)]


def _rings(event: Event, without: Recleaner, first: Ring) -> tuple[list[Ring], list[Mask]]:
    """Mask one ring after another, for as long as what is left holds an elve."""
    rings, bands = [first], [ring_band(event, first, _FAINTEST_AT_FIRST)]
    for _ in range(_MOST_RINGS - 1):
        if (found := _sighting_without(without, _others(bands, None), ())) is None:
            break
        band = ring_band(found.event, found.ring, _FAINTEST_AT_FIRST)
        known = [index for index, ring in enumerate(rings) if _same_source(found.ring, ring)]
        if known:  # a later pulse, or the ground's reflection
            bands[known[0]] = bands[known[0]] | band
        else:
            rings.append(found.ring)
            bands.append(band)
    return rings, bands


def _others(bands: list[Mask], own: int | None) -> Mask:
    return reduce(np.logical_or, (band for index, band in enumerate(bands) if index != own))


def _sighting_without(without: Recleaner, stray: Mask, notes: tuple[str, ...]) -> Sighting | None:
    try:
        rest = without(stray, notes)
        if not brightness(rest).max() > TRIGGER:
            return None
        verdict = judge(rest, lambda more, others: without(stray | more, notes + others))
    except NoElveError:
        return None
    return verdict if isinstance(verdict, Sighting) else None


def _same_source(one: Ring, other: Ring) -> bool:
    a, b = complex(one.x0, one.y0), complex(other.x0, other.y0)
    middle = (a + b) / 2
    apart = (a - b) * np.exp(-1j * np.angle(middle))
    along = _APART + _APART_ALONG * abs(middle)
    return bool(np.hypot(apart.real / along, apart.imag / _APART) < 1)
