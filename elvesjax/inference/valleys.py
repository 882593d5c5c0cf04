"""Find every valley of the posterior that may hold some of its mass."""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from elvesjax.inference.starts import (
    Start,
    opposite,
    other_law,
    pattern_starts,
    ring_start,
    waveform_starts,
)
from elvesjax.model.posterior import Posterior
from elvesjax.samplers.levenberg_marquardt import (
    FitSettings,
    Linearised,
    distinct,
    levenberg_marquardt,
)

_ROUGH, _FINE = FitSettings(iterations=6, tolerance=1.5), FitSettings(iterations=25, tolerance=0.2)
_ROUNDS = 4
_LEVEL = 85.0  # degrees from the vertical
_WORTHWHILE = 8.0  # nats that a round must gain for another to follow
_BEHIND, _MOST = 14.0, 8  # nats by which a valley's mass may trail; valleys that are kept


def _arrays(starts: Sequence[Start]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([start.point for start in starts]), np.array([start.pulses for start in starts])


def _best_of_each(
    posterior: Posterior, families: list[list[Start]], near: Linearised | None
) -> list[tuple[float, Start]]:
    """With `near`, the linear coordinates first take a Gauss–Newton step by its Jacobian."""
    points, pulses = _arrays([start for family in families for start in family])
    found = posterior.evaluate(points, pulses)
    heights = found.log_density
    if near is not None:
        linear = near.space.free & ~near.space.nonlinear
        precision = (near.precision + np.diag(3 / near.space.scales**2))[np.ix_(linear, linear)]
        relaxed = points.copy()
        slopes = near.slopes(points, np.nan_to_num(found.residuals))[:, linear]
        relaxed[:, linear] += np.linalg.solve(precision, slopes.T).T
        after = posterior.evaluate(relaxed, pulses).log_density
        points, heights = (
            np.where((after > heights)[:, None], relaxed, points),
            np.maximum(after, heights),
        )
    ends = np.cumsum([len(family) for family in families])
    picks = [rows[heights[rows].argmax()] for rows in np.split(np.arange(ends[-1]), ends[:-1])]
    return [(float(heights[pick]), Start(points[pick], pulses[pick])) for pick in picks]


def _climbed(
    posterior: Posterior, starts: Sequence[Start], usual: Sequence[Start], known: list[Linearised]
) -> list[Linearised]:
    """The `known` valleys, and those that the starts lead to.

    A start that falls far behind is dropped early. Two kinds climb to their end however slowly: the
    best of the `usual` ones, and the best for each smaller number of pulses, which has to find a
    wider shape.
    """
    best = max((each.log_density for each in known), default=-np.inf)
    rough = levenberg_marquardt(posterior, *_arrays([*usual, *starts]), _ROUGH, best)
    hopeful = distinct([*known, *rough], 3 * _BEHIND)[:_MOST]
    fewer = [[each for each in rough if each.label == n] for n in range(1, hopeful[0].label)]
    spared = [max(own, key=lambda e: e.log_density) for own in (rough[: len(usual)], *fewer) if own]
    new = [each for each in hopeful if not any(each is other for other in (*known, *spared))]
    found = [polished(posterior, own) for own in (new, *([each] for each in spared)) if own]
    ends = list(chain(*found))
    # A climb stops at a level dipole, and goes on from its opposite.
    stopped = [start for each in ends for start in opposite(posterior, each, _LEVEL)]
    return distinct([*known, *ends, *_to_the_end(posterior, stopped[:2])], _BEHIND)[:_MOST]


def _to_the_end(posterior: Posterior, starts: Sequence[Start]) -> list[Linearised]:
    """Each start climbs alone, so that none is dropped for trailing another."""
    return [levenberg_marquardt(posterior, *_arrays([start]), _FINE)[0] for start in starts]


def polished(posterior: Posterior, valleys: Sequence[Linearised]) -> list[Linearised]:
    """The valleys again, after a small change in the posterior."""
    starts = _arrays([Start(*each[:2]) for each in valleys])
    return distinct(levenberg_marquardt(posterior, *starts, _FINE), _BEHIND)


def find_valleys(
    posterior: Posterior, guesses: Sequence[Mapping[str, float]] = ()
) -> list[Linearised]:
    """The valleys, the greatest mass first. `guesses` are elves to try too, such as a network's.

    Each round tries other waveforms, echoes, dipoles and glows around the best valley so far.
    """
    start = waveform_starts(posterior, ring_start(posterior), own_shape=False)[0]
    tried = _best_of_each(posterior, pattern_starts(posterior, start), None)
    upright, start = tried[0][1], max(tried, key=lambda each: each[0])[1]
    usual = waveform_starts(posterior, upright, own_shape=False)
    starts = [] if start is upright else waveform_starts(posterior, start, own_shape=False)[:3]
    for guess in guesses:
        own = {name: value for name, value in guess.items() if name not in ("t0", "peak", "pulses")}
        guessed = Start(posterior.coordinates.moved(start.point, **own), 1)
        starts += waveform_starts(posterior, guessed, own_shape=True)[:1]
    valleys = _climbed(posterior, starts, usual, [])
    for _ in range(_ROUNDS):
        best = valleys[0]
        start = Start(best.point, best.label)
        tried = _best_of_each(posterior, pattern_starts(posterior, start), best)
        upright, *starts = (each for _, each in tried)
        starts += waveform_starts(posterior, start, own_shape=True) + opposite(posterior, best)
        valleys += _to_the_end(posterior, other_law(posterior, best))
        valleys = _climbed(posterior, starts, [upright], valleys)
        if valleys[0].log_mass < best.log_mass + _WORTHWHILE:
            break
    return valleys
