"""Group elves by the clock that they share, and give each its likeliest stroke."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from elvesjax.strokes.association import Assignments, assignments
from elvesjax.strokes.candidates import candidates
from elvesjax.strokes.clock import Clock, clocks, course, offset_grid
from elvesjax.strokes.elve import Elve
from elvesjax.strokes.nadir import on_ground
from elvesjax.strokes.strokes import Stroke, Strokes

_LONGEST_NIGHT = 14 * 3600.0  # s
_SET_CLOCK = 5.0  # s; a clock with a smaller σ has been corrected, and is another clock
_SAME_ELVE = 5e-3  # s
_SAME_STROKE = 3.5  # σ in time and in place, within which two records are one stroke
_LOOKED_UP = 0.7  # the chance that a position with a ground track came by the recording's clock


class Night(NamedTuple):
    members: list[int]  # in order of time
    prior: list[Clock]

    @property
    def grid(self) -> Float[np.ndarray, " offset"]:
        return offset_grid(self.prior)


class Finding(NamedTuple):
    """`probability` is that of the likeliest stroke, which is None unless likelier than none."""

    stroke: Stroke | None
    probability: float
    probability_none: float
    clock_offset: float | None  # s; the recording's clock less the network's
    clock_offset_sd: float | None
    clock_drift: float | None  # s per s
    clock_drift_sd: float | None
    moved: bool  # whether the clock's offset also moves the sub-satellite point


def nights(elves: Sequence[Elve], clock_sd: float | None) -> list[Night]:
    groups: dict[tuple, list[list[int]]] = {}
    for number in np.argsort([elve.time for elve in elves]).tolist():
        elve = elves[number]
        loose = clock_sd is None and (elve.clock_sd or 0) > _SET_CLOCK
        camera = elve.camera
        site = camera.site and (camera.site.latitude, camera.site.longitude)
        own = groups.setdefault((camera.shape, camera.frame_length, site, loose), [])
        if not own or elve.time - elves[own[-1][0]].time > _LONGEST_NIGHT:
            own.append([])
        own[-1].append(number)
    found = []
    for members in (each for own in groups.values() for each in own):
        first, last = elves[members[0]], elves[members[-1]]
        stated = [sd for number in members if (sd := elves[number].clock_sd) is not None]
        sd = max(stated, default=None) if clock_sd is None else clock_sd
        prior = clocks(first.clock_offset, sd, clock_sd is not None, last.time - first.time)
        found.append(Night(members, prior))
    return found


def _simultaneous(elves: Sequence[Elve]) -> list[list[int]]:
    """Groups of elves within a few ms, in order of time, each with its best placed one first."""
    times = np.array([elve.time for elve in elves])
    order = np.argsort(times, kind="stable")

    def doubt(number: int) -> tuple[bool, float]:
        return not elves[number].fits, float(elves[number].places.var(axis=0).sum())

    groups = np.split(order, np.flatnonzero(np.diff(times[order]) > _SAME_ELVE) + 1)
    return [sorted(group.tolist(), key=doubt) for group in groups]


def distinct(elves: Sequence[Elve]) -> list[int]:
    """For each elve, the best placed of those at its time. Twice fitted, it must count once."""
    best = {number: group[0] for group in _simultaneous(elves) for number in group}
    return [best[number] for number in range(len(elves))]


def solve(
    elves: Sequence[Elve], prior: Sequence[Clock], strokes: Strokes, detection: float
) -> list[Finding]:
    """A finding for each of one night's elves.

    Results within a few ms may be of one elve, and would then confirm any stroke for each other.
    So they never meet: the night is solved once with the first of each such group, once with the
    second, and so on. Each is then judged by its own time and place, and the rest of the night.
    """
    groups, findings = _simultaneous(elves), dict[int, Finding]()
    for rank in range(max(map(len, groups))):
        chosen = [group[rank if rank < len(group) else 0] for group in groups]
        found = _solved([elves[number] for number in chosen], prior, strokes, detection)
        findings = dict(zip(chosen, found, strict=True)) | findings
    return [findings[number] for number in range(len(elves))]


def _solved(
    elves: Sequence[Elve], prior: Sequence[Clock], strokes: Strokes, detection: float
) -> list[Finding]:
    """For different elves, in order of time."""
    grid = offset_grid(prior)
    times = np.array([elve.time - elves[0].time for elve in elves])
    tracked = any(elve.ground_track for elve in elves)
    shares = {False: 1 - _LOOKED_UP, True: _LOOKED_UP} if tracked else {False: 1.0}
    found = {
        moves: [candidates(elve, strokes, grid, moves, detection) for elve in elves]
        for moves in shares
    }
    parts = []
    for moves, share in shares.items():
        own = assignments(times, found[moves], prior, grid)
        parts.append(own._replace(log_weight=own.log_weight + np.log(share)))
        for column, each in zip(own.choice.T, found[moves], strict=True):
            column[:] = np.append(each.row, -1)[column]  # from a candidate to its stroke
    moved = np.repeat(list(shares), [len(part.clock) for part in parts])
    whole = Assignments(*map(np.concatenate, zip(*parts, strict=True)))
    return [_finding(number, elves, prior, strokes, whole, moved) for number in range(len(elves))]


def _records_of(stroke: int, among: np.ndarray, strokes: Strokes) -> Bool[np.ndarray, " among"]:
    """Which of these records are that stroke: two networks, or one, may list it twice."""
    one, others = strokes.take(stroke), strokes.take(among)
    points = on_ground(others.latitude, others.longitude) - on_ground(one.latitude, one.longitude)
    near = np.linalg.norm(points, axis=-1) < _SAME_STROKE * np.hypot(one.major_sd, others.major_sd)
    # Times in whole seconds do not make all of a second's strokes one.
    apart = np.minimum(_SAME_STROKE * np.hypot(one.time_sd, others.time_sd), _SAME_ELVE)
    return near & (abs(others.time - one.time) < apart) | (among == stroke)


def _finding(
    number: int,
    elves: Sequence[Elve],
    prior: Sequence[Clock],
    strokes: Strokes,
    whole: Assignments,
    moved: Bool[np.ndarray, " assignment"],
) -> Finding:
    weights, choice = softmax(whole.log_weight), whole.choice[:, number]
    # An assignment that stands in for others speaks for its own strokes with its own weight only.
    own = weights * np.exp(-whole.log_boost)
    none, agreeing = min(float(weights[choice < 0].sum()), 1.0), choice < 0
    stroke, probability = None, 0.0
    if not agreeing.all():
        named, which = np.unique(choice[~agreeing], return_inverse=True)
        chances = np.bincount(which, own[~agreeing])
        same = _records_of(named[chances.argmax()], named, strokes)
        holding = np.isin(choice, named[same])
        for_it = own[holding].sum()
        probability = float(for_it / (for_it + weights[~holding].sum()))
        if probability > none:
            stroke, agreeing = _best_record(strokes, named[same], chances[same]), holding

    best = int(np.argmax(np.where(agreeing, own, -1)))
    chosen = whole.choice[best]
    moves = bool(weights[agreeing & moved].sum() > weights[agreeing & ~moved].sum())
    # Without a stroke of its own, an elve has a clock only if another's is likely right.
    sure = any(
        own[whole.choice[:, i] == each].sum() > 0.5 for i, each in enumerate(chosen) if each >= 0
    )
    if stroke is None and not sure:
        return Finding(None, probability, none, None, None, None, None, False)
    times, time_sd = np.array([(elve.time, elve.time_sd) for elve in elves]).T
    offsets = np.where(chosen >= 0, times - strokes.time[chosen], np.nan)
    variances = time_sd**2 + strokes.time_sd[chosen].astype(float) ** 2
    # The kinds of clock that have these same strokes, mixed by their weights.
    rows = np.flatnonzero((whole.choice == chosen).all(axis=1))
    courses = [course(prior[k], times - times[0], offsets, variances) for k in whole.clock[rows]]
    means = np.array([(each.offset[number], each.drift) for each in courses])
    sds = np.array([(each.offset_sd[number], each.drift_sd) for each in courses])
    shares = softmax(whole.log_weight[rows])
    mean = shares @ means
    sd = np.sqrt(shares @ (sds**2 + (means - mean) ** 2))
    (offset, drift), (offset_sd, drift_sd) = mean.tolist(), sd.tolist()
    return Finding(stroke, probability, none, offset, offset_sd, drift, drift_sd, moves)


def _best_record(strokes: Strokes, records: np.ndarray, chances: np.ndarray) -> Stroke:
    """The best placed of the likely ones, with a current and a type from any that has them."""
    order = np.lexsort([-chances, strokes.major_sd[records]])
    rows = [Stroke.of(strokes, record) for record in records[order]]
    currents = (row.peak_current for row in rows if row.peak_current is not None)
    types = (row.to_ground for row in rows if row.to_ground is not None)
    return rows[0]._replace(peak_current=next(currents, None), to_ground=next(types, None))
