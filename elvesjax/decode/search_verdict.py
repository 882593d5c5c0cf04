"""Whether the light in one window is an elve, and if not, what it is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from elvesjax.decode.curves import binned_curves
from elvesjax.decode.ring import Ring, fit_ring, paths
from elvesjax.decode.search_fit import Coarse, Fit, coarsen, fit_dipole, fit_free, total_light
from elvesjax.decode.search_stray import find_glow, particle_hits
from elvesjax.recording.event import Event
from elvesjax.recording.timing import duration, utc
from elvesjax.recording.trigger import spikes

NIGHT_SKY = (
    "nothing rises above the night sky. Steady lights, such as a town or a meteor, which hardly "
    "moves in a millisecond, count as background"
)

# The fall in χ² that the dipole's fit reaches on the noise of 128 frames, give or take 13.
_CHANCE = 60.0
_LEAST_GAIN = 70.0
_LEAD = 0.25  # by which a spreading light must explain more than one that stays in place
_ALL = 0.95  # of the light; a dipole that explains this much leaves no room for a glow
_MOST_GLOWS = 3


class Sighting(NamedTuple):
    """An elve in a recording: its cleaned frames, its ring and how far it stands out, in σ."""

    event: Event
    ring: Ring
    significance: float
    arrival: float  # µs from the first frame, when the ring's brightest phase is first in view

    @property
    def frames(self) -> tuple[int, int]:
        return self.event.frames

    @property
    def utc(self) -> str | None:
        """When the elve was first seen, by the recording's clock."""
        start = self.event.start_time
        return None if start is None else utc(start + max(self.arrival, 0) * 1e-6)


class Rejection(NamedTuple):
    """Frames that hold light but no elve."""

    frames: tuple[int, int]
    reason: str


class _Look(NamedTuple):
    event: Event
    ring: Ring
    arrival: float
    coarse: Coarse
    spreading: Fit
    staying: Fit
    significance: float  # 0 unless the light is an elve's


def judge(
    event: Event, without: Callable[[Bool[np.ndarray, "frame x y"], tuple[str, ...]], Event]
) -> Sighting | Rejection:
    """Judge an event. `without(stray, notes)` cleans it again with stray light masked."""
    looks = [_look(event)]
    stray, notes = np.zeros(event.valid.shape, bool), []
    sharp = spikes(event)
    if sharp.any():
        ring = looks[0].spreading if looks[0].significance else None
        stray = particle_hits(event, sharp, looks[0].coarse, ring)
    if stray.any():
        notes.append(f"masked {np.count_nonzero(stray)} values around particle hits")
        looks.append(_look(without(stray, tuple(notes))))
    for _ in range(_MOST_GLOWS):
        look = looks[-1]
        glow = find_glow(look.event, look.coarse, look.spreading)
        if glow is None or (stray | glow.pixels).mean() > 0.7:
            break
        stray = stray | glow.pixels
        notes.append(
            f"masked {np.count_nonzero(glow.pixels)} pixels around ({glow.x}, {glow.y}), where a "
            "glow such as the lightning's own stays in place"
        )
        looks.append(_look(without(stray, tuple(notes))))
    for look in reversed(looks):
        if look.significance:
            return Sighting(look.event, look.ring, look.significance, look.arrival)
    return Rejection(event.frames, _reason(looks[0], sharp))


def _look(event: Event) -> _Look:
    curves = binned_curves(event)
    ring, _ = fit_ring(curves)
    way = paths(ring, curves)
    coarse = coarsen(event)
    dipole = fit_dipole(coarse, way)
    free, staying = fit_free(coarse, way), fit_free(coarse, None)
    chance = _CHANCE * np.sqrt(len(coarse.excess) / 64)
    gain = dipole.gain - chance
    # Across a small view the ring's delays are small too, and so is what they can add.
    lead = _LEAD * min(1.0, np.ptp(way.time) / 400)
    light = total_light(coarse)
    if dipole.gain > _ALL * light:  # a long train of pulses hides most of its own spreading
        lead /= 5
    spreads = free.gain > (1 + lead) * staying.gain + 2.5 * chance
    # A moving spot can follow a ring's timing, but cannot fill a dipole's map.
    wide = dipole.gain > max(0.6 * (free.gain - 3 * chance), 0.3 * light)
    is_elve = gain > _LEAST_GAIN and spreads and wide
    arrival = float(way.time.min())
    return _Look(
        event, ring, arrival, coarse, dipole, staying, float(np.sqrt(gain)) if is_elve else 0
    )


def _effective_count(weights: Float[np.ndarray, "..."]) -> float:
    return float(weights.sum() ** 2 / max(np.sum(weights**2), 1e-30))


def _reason(look: _Look, sharp: Bool[np.ndarray, "frame x y"]) -> str:
    event, coarse, staying = look.event, look.coarse, look.staying
    light = total_light(coarse)
    if sharp.any():
        per_frame = np.where(sharp, event.excess, 0).sum(axis=(1, 2))
        frame, pixels = event.frames[0] + per_frame.argmax(), sharp.any(axis=0)
        if pixels.mean() > 0.25:
            return f"much of the view flashes at once in frame {frame}, with no spreading ring"
        if light < np.sum((event.excess / event.noise)[sharp] ** 2) / 4 and (
            light < 0 or _effective_count(staying.curve**2) < 4
        ):
            return (
                f"{np.count_nonzero(pixels)} pixels light up for an instant at frame {frame}, like "
                "a particle track, with no spreading ring"
            )
    if max(staying.gain, look.spreading.gain, light) < 8 * _CHANCE:
        return "a faint light is too weak to show a spreading ring"
    x, y = (
        coarse.cell * int(i)
        for i in np.unravel_index(staying.brightness.argmax(), staying.brightness.shape)
    )
    area = _effective_count(staying.brightness**2) / staying.brightness.size
    scores = coarse.excess * np.sqrt(coarse.weight)
    image = np.maximum((scores[1:] * scores[:-1]).sum(axis=0), 0)
    spot = _effective_count(image**2) < 5
    if spot:
        return (
            f"a point of light near pixel ({x}, {y}) does not spread as a ring: a meteor, a lamp "
            "or distant lightning"
        )
    if staying.gain < 0.5 * light:
        return "the light moves, but not as a ring at the speed of light: a meteor or a track"
    where = "over the whole view" if area > 0.4 else f"around pixel ({x}, {y})"
    lasting = duration(round(_effective_count(staying.curve) * coarse.bin_length, -1))
    return (
        f"a glow {where} stays in place for about {lasting}, like a lightning flash, with no "
        "spreading ring"
    )
