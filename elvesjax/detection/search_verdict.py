"""Whether the light in one window is an elve, and if not, what it is."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from elvesjax.detection.curves import binned_curves
from elvesjax.detection.ring import Ring, find_ring, fit_ring, paths
from elvesjax.detection.search_diffuse import without_diffuse_flash
from elvesjax.detection.search_fit import (
    CHANCE,
    Coarse,
    Fit,
    coarsen,
    fit_dipole,
    fit_free,
    fit_in_place,
    total_light,
)
from elvesjax.detection.search_rejection import Rejection
from elvesjax.detection.search_seen import describe
from elvesjax.detection.search_stray import dominant_glow, find_glow, particle_hits
from elvesjax.instrument.view import is_slanted
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import pool
from elvesjax.recording.timing import utc
from elvesjax.recording.trigger import spikes

NIGHT_SKY = (
    "nothing rises above the night sky. Steady lights, such as a town or a meteor, which hardly "
    "moves in a millisecond, count as background"
)

_LEAST_GAIN = 70.0
_LEAD = 0.25  # by which a spreading light must explain more than one that stays in place
_ALL = 0.95  # of the light; a dipole that explains this much leaves no room for a glow
# Of the evidence, in 3 × 3 and in 7 × 7 cells. An elve that just reaches a corner has 0.7 and 1.
_IN_ONE_SPOT, _COMPACT = 0.78, 0.7
_MOST_GLOWS = 3
# The fields of an `Event` that depend on what was masked.
_MEASURED = (
    *("values", "excess", "valid", "background", "background_error", "noise"),
    *("variance_per_signal", "gain_error", "noise_gain", "correlation_time", "decisions"),
)

# Cleans an event again, with these values masked and these decisions added.
Recleaner = Callable[[Bool[np.ndarray, "frame x y"], tuple[str, ...]], Event]


class Sighting(NamedTuple):
    """An elve in a recording: its cleaned frames, its ring and how far it stands out, in σ."""

    event: Event
    ring: Ring
    significance: float
    arrival: float  # µs from the first frame, when the ring's brightest phase is first in view
    number: int | None = None  # from 1 in order of arrival, where its frames hold several elves
    unmasked: Event | None = (
        None  # as `event` was before a glow was masked or taken off, if one was
    )

    @property
    def frames(self) -> tuple[int, int]:
        return self.event.frames

    def with_other_light(self) -> Event:
        """The event with flashes and halos left in, for a model that fits them.

        Bad pixels, saturated values, particle hits and other elves stay masked.
        """
        if (whole := self.unmasked) is None:
            return self.event
        measured = {name: getattr(whole, name) for name in _MEASURED}
        camera = replace(self.event.camera, sensitivity=whole.camera.sensitivity)
        return replace(self.event, **measured, camera=camera)

    @property
    def utc(self) -> str | None:
        """When the elve was first seen, by the recording's clock."""
        start = self.event.start_time
        return None if start is None else utc(start + max(self.arrival, 0) * 1e-6)


class _Look(NamedTuple):
    event: Event
    ring: Ring
    arrival: float
    coarse: Coarse
    spreading: Fit
    staying: Fit
    significance: float  # 0 unless the light is an elve's


def judge(event: Event, without: Recleaner) -> Sighting | Rejection:
    """Judge an event. `without(stray, notes)` cleans it again with stray light masked."""
    looks = [_look(event)]
    stray, notes = np.zeros(event.valid.shape, bool), []
    sharp = spikes(event)
    if sharp.any():
        ring = looks[0].spreading if looks[0].significance else None
        stray = particle_hits(event, sharp, looks[0].coarse, ring)
    if hits := stray.any():
        notes.append(f"masked {np.count_nonzero(stray)} values around particle hits")
        looks.append(_look(without(stray, tuple(notes))))
    for _ in range(_MOST_GLOWS):
        look = looks[-1]
        glow = find_glow(look.event, look.coarse, look.spreading)
        if glow is None and _outshone(looks[int(hits) :]):
            glow = dominant_glow(look.event, look.coarse, look.staying)
        if glow is None or (stray | glow.pixels).mean() > 0.7:
            break
        stray = stray | glow.pixels
        notes.append(
            f"masked {np.count_nonzero(glow.pixels)} pixels around ({glow.x}, {glow.y}), where a "
            "glow such as the lightning's own stays in place"
        )
        looks.append(_look(without(stray, tuple(notes))))
    if event.gain_error is not None:
        found = [look for look in looks if look.significance] or [looks[int(hits)]]
        if (freed := without_diffuse_flash(found[-1].event)) is not None:
            looks.append(_look(freed))
    for look in reversed(looks):
        if look.significance:
            plain = any(look is each for each in looks[: int(hits) + 1])
            unmasked = None if plain else looks[int(hits)].event
            return Sighting(look.event, look.ring, look.significance, look.arrival, None, unmasked)
    first = looks[0]
    return describe(event, first.coarse, first.spreading, first.staying, sharp)


def _outshone(looks: list[_Look]) -> bool:
    """Whether the first look, the only one so far, found a strong light that is no elve."""
    return len(looks) == 1 and not looks[0].significance and looks[0].staying.gain > 8 * CHANCE


def _look(event: Event) -> _Look:
    curves = binned_curves(event)
    ring = find_ring(event) if is_slanted(event.camera) else fit_ring(curves)[0]
    way = paths(ring, curves)
    coarse = coarsen(event)
    dipole = fit_dipole(coarse, way)
    free, staying = fit_free(coarse, way), fit_free(coarse, None)
    chance = CHANCE * np.sqrt(len(coarse.excess) / 64)
    gain = dipole.gain - chance
    # Across a small view the ring's delays are small too, and so is what they can add.
    lead = _LEAD * min(1.0, np.ptp(way.time) / 400)
    light = total_light(coarse)
    # A long train of pulses hides most of its own spreading.
    margin = (lead / 5 if dipole.gain > _ALL * light else lead) * staying.gain + 2.5 * chance
    spreads = free.gain > staying.gain + margin
    # A moving spot can follow a ring's timing, but cannot fill a dipole's map.
    wide = dipole.gain > max(0.6 * (free.gain - 3 * chance), 0.3 * light)
    is_elve = gain > _LEAST_GAIN and spreads and wide and _share(coarse, dipole, 1) < _IN_ONE_SPOT
    if is_elve:
        # A smooth map is too wide for a small flash. If that flash is still rising at the end, a
        # ring's delays can trim the map, and so the ring must also lead when both maps are sharp.
        sharp = fit_free(coarse, None, smooth=False).gain
        if event.gain_error is not None:
            sharp = max(sharp, fit_in_place(coarse).gain)
        compact = _share(coarse, dipole, 3) > _COMPACT
        needed = sharp + (lead * sharp + 2.5 * chance if compact else margin / 2)
        is_elve = free.gain > needed or fit_free(coarse, way, smooth=False).gain > needed
    arrival = float(way.time.min())
    return _Look(
        event, ring, arrival, coarse, dipole, staying, float(np.sqrt(gain)) if is_elve else 0
    )


def _share(coarse: Coarse, ring: Fit, reach: int) -> float:
    """The largest share of the evidence for a ring that lies within `reach` cells of one cell."""
    gains = np.sum(coarse.weight * ring.model * (2 * coarse.excess - ring.model), axis=0)
    return float(pool(gains, 1, reach).max() / ring.gain)
