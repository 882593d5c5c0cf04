"""Whether the light that a camera sees at a slant is an elve, and if not, what it is."""

import numpy as np
from jaxtyping import Float

from elvesjax.detection.pixel_pulses import PixelPulses, pixel_pulses
from elvesjax.detection.ring import slant_ring
from elvesjax.detection.search_analogue import wide_flash
from elvesjax.detection.search_rejection import Rejection
from elvesjax.detection.search_verdict import Sighting
from elvesjax.detection.slant_ring import cell_points, delays, fit_slant, simultaneous
from elvesjax.recording.event import Event

_FEWEST_ON_RING = 12  # pulses
_LEAST_SHARE = 0.5  # of the pulses, that must be on the ring
_MOST_SCATTER = 0.5  # of the peaks about the ring, over that about one moment
_THINNEST = 0.6  # cells, the σ across the lit patch; a shower or a laser shot is a line


def judge_slant(event: Event) -> Sighting | Rejection:
    """An elve is a patch of pixels that peak one after another, as a ring's passage would."""
    pulses = pixel_pulses(event)
    # A flash beside the elve may light more pixels than the elve does.
    for chosen in (pulses, pulses.only(~simultaneous(pulses))):
        if (sighting := _sighting(event, chosen)) is not None:
            return sighting
    if len(pulses.time) >= 3 and pulses.significance.max() > 8:
        strong = pulses.only(pulses.significance > 0.2 * pulses.significance.max())
        if len(strong.time) >= 5 and _is_track(strong):
            reason = "a line of pixels lights up, like an air shower or a laser shot, with no ring"
            return Rejection(event.frames, reason, "track")
        if len(strong.time) < 5 or simultaneous(strong).mean() < 0.5:
            reason = "a few pixels light up, but not as a ring that spreads at the speed of light"
            return Rejection(event.frames, reason, "spot")
        reason = "the pixels light up at once, like a lightning flash, with no spreading ring"
        return Rejection(event.frames, reason, "flash")
    faint = Rejection(event.frames, "a faint light is too weak to show a spreading ring")
    return wide_flash(event) or faint


def _sighting(event: Event, pulses: PixelPulses) -> Sighting | None:
    if len(pulses.time) < _FEWEST_ON_RING or (fit := fit_slant(pulses, event.camera)) is None:
        return None
    lit = pulses.only(fit.on_ring)
    # A later pulse of the same source may be the stronger one in some of the pixels.
    lag = pulses.time - delays(fit.x0, fit.y0, cell_points(pulses, event.camera))
    again = simultaneous(pulses._replace(time=lag).only(~fit.on_ring)).sum()
    explained = len(lit.time) + (again if again >= _FEWEST_ON_RING else 0)
    if len(lit.time) < _FEWEST_ON_RING or explained < _LEAST_SHARE * len(pulses.time):
        return None
    if _scatter(lag[fit.on_ring], lit) >= _MOST_SCATTER * _scatter(lit.time, lit) or _is_track(lit):
        return None
    ring = slant_ring(fit, pulses)
    arrival = fit.t0 + delays(fit.x0, fit.y0, cell_points(lit, event.camera)).min()
    return Sighting(event, ring, ring.significance, float(arrival))


def _scatter(times: Float[np.ndarray, " pulse"], pulses: PixelPulses) -> float:
    """The mean distance of `times` from their median, in units of the pulses' widths."""
    return float(np.mean(np.abs(times - np.median(times)) / pulses.width))


def _is_track(pulses: PixelPulses) -> bool:
    """Whether the light runs one way along a line.

    Near the limb a short window shows an elve as a line too, but one that grows at both ends.
    """
    variances, axes = np.linalg.eigh(np.cov(pulses.x, pulses.y))
    if variances[0] > _THINNEST**2:
        return False
    along = np.argsort(axes[:, 1] @ [pulses.x, pulses.y])
    first, *middle, last = (np.median(part) for part in np.array_split(pulses.time[along], 5))
    return bool(min(first, last) < min(middle) + 0.25 * np.median(pulses.width))
