"""The times that lists reach. Outside them, an elve without a stroke is no missed stroke."""

from collections.abc import Sequence

import numpy as np

from elvesjax.recording.timing import utc
from elvesjax.strokes.strokes import Column

Period = tuple[float, float]  # Unix seconds

_LONGEST_LULL = 12 * 3600.0  # s; after a longer one, a list is of another day
_SHORTEST_MARGIN, _LONGEST_MARGIN = 60.0, 3600.0  # s


def thinned(times: Column) -> Column:
    """The first and the last time of each minute, which are all that `periods_of` needs."""
    ordered = np.sort(times)
    changes = np.flatnonzero(np.diff(ordered // 60, prepend=-np.inf, append=np.inf))
    return ordered[np.union1d(changes[:-1], changes[1:] - 1)]


def periods_of(times: Column) -> list[Period]:
    """The periods of one list that does not state its own.

    Each reaches three mean gaps beyond its first and last stroke: 95% of a Poisson process's gaps
    are shorter than that.
    """
    ordered = np.sort(times)
    periods = []
    for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > _LONGEST_LULL) + 1):
        if len(run):
            gap = np.ptp(run) / max(len(run) - 1, 1)
            margin = np.clip(3 * gap, _SHORTEST_MARGIN, _LONGEST_MARGIN)
            periods.append((float(run[0] - margin), float(run[-1] + margin)))
    return periods


def out_of_reach(periods: Sequence[Period], time: float, doubt: float) -> str | None:
    """Says so if no period comes within `doubt` seconds of `time`."""
    if not periods:
        return "No list reaches this elve's time: the lists hold no strokes."
    distances = [max(start - time, time - end) for start, end in periods]
    if min(distances) <= doubt:
        return None
    start, end = (str(utc(each))[:19] for each in periods[int(np.argmin(distances))])
    return (
        f"No list reaches this elve's time, {str(utc(time))[:19]} UTC, so this is no missed "
        f"stroke. The nearest covers about {start} to {end}."
    )
