"""Find every valley that fits an event, and make the best one the reference."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from elvesjax.detection.ring import Ring
from elvesjax.inference.starts import first_solution, pulse_starts, ring_elve
from elvesjax.models.linearisation import reference_at
from elvesjax.models.problem import Problem, Solution
from elvesjax.models.reference import Reference
from elvesjax.models.scene import Elve
from elvesjax.models.valleys import Fit, moved, points_of
from elvesjax.models.waveform import positive
from elvesjax.samplers.density import Point, Points, evaluate_all, host_space, squares_of
from elvesjax.samplers.levenberg_marquardt import (
    FitSettings,
    Optimum,
    levenberg_marquardt,
    measured,
)
from elvesjax.samplers.ridge import relaxed

# Tilts and azimuths that cover the dipole's directions, about 35° apart.
AXES = [
    (3, 0),
    *((45, phi) for phi in range(0, 360, 60)),
    *((85, phi) for phi in range(15, 180, 30)),
]
_HEIGHTS = (0.03, 0.12, 0.25, 0.4, 0.55, 0.7, 0.85, 0.97)  # shares of the range of h0
_ECHO = 0.7  # reflection coefficient of a trial
_HIGH_BANDS, _IN_BAND = 4, 3  # of high starts; the best of each band is kept
_HIGH_LIFT = 0.2  # far from a source, its height hardly moves the layer
_ROUGH = FitSettings(iterations=7, tolerance=2.0, hopeless=40.0)
_FINE = FitSettings(iterations=14, tolerance=0.1)
_MOST_PASSES, _MOST_SEARCHES = 10, 3
_SETTLED = 8.0  # nats by which the best fit may beat the reference
_SETTLED_PULSE = 0.5  # the same for one ideal pulse, whose errors are the smallest
_FAR = 200.0  # and beyond which the reference was too far off to tell the noise or the modes
_RIVAL, _MOST_RIVALS = 16.0, 6  # nats by which a valley may trail and still be sampled
_PAPERS, _LEAST_REALISM = 0.8, 0.1  # beyond this linearity, so much of a real glow's errors is left
_HOT = 1.5  # a temperature that is worth one more reference to bring down
_FIRST_DIMMEST = 0.3  # the first guess may be dark where the elve is bright


def _trials(reference: Reference, optimum: Optimum) -> Points:
    """Starts in other valleys: the best of each of several families of axes, echoes and glows."""
    (elve,), h0 = Fit(reference, [optimum]).elves(), reference.problem.prior["h0"]
    own = (elve["alpha0"], elve["phi0"])
    axes = [own, (own[0], own[1] + 180), *AXES]
    echoes = [(elve["h0"], elve["reflection"]), (elve["h0"], 0.05), (elve["h0"], 0.95)]
    echoes += [(h0.low + share * (h0.high - h0.low), _ECHO) for share in _HEIGHTS]
    glows = (0.0, 1.0) if reference.problem.scene.flight else (0.0,)
    choices = np.array(list(product(*(range(len(each)) for each in (axes, echoes, glows)))))[1:]
    # Any echo goes with the first three axes. The others get the elve's own, or none.
    choices = choices[(choices[:, 0] < 3) | (choices[:, 1] < 2)]
    names = ("alpha0", "phi0", "h0", "reflection", "linearity")
    changes = [
        dict(zip(names, (*axes[a], *echoes[e], glows[g]), strict=True)) for a, e, g in choices
    ]
    starts = [moved(reference, optimum.point, **each) for each in changes]
    starts += _high_starts(reference, optimum)
    points, heights = relaxed(reference.posterior, optimum, np.array(starts), 2)

    axis, echo, glow = choices.T
    families = [axis == 1, axis > 2, (axis == 0) & (echo == 1), (axis == 0) & (echo == 3)]
    families += [(axis == 0) & (echo > 3), (axis == 2) & (glow == 0), (axis > 0) & (echo > 3)]
    if len(glows) > 1:
        families += [
            (axis > 8) & (glow == 1),
            *((axis == 2) & (echo == e) & (glow == 0) for e in (2, 3)),
        ]
    chosen: list[int] = []
    for family in families:
        order = np.argsort(-np.where(family, heights[: len(choices)], -np.inf))
        chosen.append(next((index for index in order[: family.sum()] if index not in chosen), 0))
    bands = np.arange(len(choices), len(starts)).reshape(-1, _IN_BAND)
    chosen += [band[np.argmax(heights[band])] for band in bands]
    return np.unique(points[chosen], axis=0)


def _high_starts(reference: Reference, optimum: Optimum) -> list[Point]:
    """A free waveform can take an echo for a second pulse. These starts hand it back."""
    h0 = reference.problem.prior["h0"]
    if not reference.problem.free or h0.fixed:
        return []
    heights = h0.low + np.linspace(0.25, 0.97, _HIGH_BANDS * _IN_BAND) * (h0.high - h0.low)
    return [moved(reference, optimum.point, _HIGH_LIFT, h0=h, reflection=_ECHO) for h in heights]


def _distinct(reference: Reference, optima: Sequence[Optimum], behind: float) -> list[Optimum]:
    """One optimum for each valley that trails the best by less than `behind`."""
    space = host_space(reference.posterior)
    kept: list[Optimum] = []
    ranked = sorted((each for each in optima if np.isfinite(each.height)), key=lambda o: -o.height)
    for optimum in ranked:
        apart = [np.abs(optimum.point - other.point) / space.scale for other in kept]
        new = all(np.max(each * space.nonlinear) > 0.25 for each in apart)
        if new and optimum.height > ranked[0].height - behind:
            kept.append(optimum)
    return kept[:_MOST_RIVALS] or list(optima[:1])


def _realism(fit: Fit) -> float:
    """How much of a real glow's errors to allow for: all, unless every valley is the paper's."""
    if not fit.reference.problem.scene.flight:
        return 1.0
    close = [own.height > fit.optima[0].height - 8 for own in fit.optima]
    least = min(elve["linearity"] for elve, near in zip(fit.elves(), close, strict=True) if near)
    return _LEAST_REALISM if least > _PAPERS else 1.0


def _fitted(reference: Reference, starts: Points, settings: FitSettings) -> list[Optimum]:
    return levenberg_marquardt(reference.posterior, starts, settings)


def _squares(reference: Reference, points: Points) -> np.ndarray:
    return squares_of(evaluate_all(reference.posterior, points).residuals)


def _searched(reference: Reference, optima: list[Optimum]) -> list[Optimum]:
    """The optima that the other valleys lead to, of those with any hope."""
    trials = _fitted(reference, _trials(reference, optima[0]), _ROUGH)
    hopeful = _distinct(reference, [*optima, *trials], 3 * _RIVAL)
    new = [each for each in hopeful if any(each is trial for trial in trials)]
    return _fitted(reference, points_of(new), _FINE) if new else []


def _gain(fit: Fit) -> float:
    """The nats by which the best fit's signal beats the reference's."""
    reference = fit.reference
    gain = reference.squares - reference.derived(points_of(fit.optima[:1])).data_squares[0]
    return float(abs(gain) / 2 * reference.misfit.temperature)


def _worse(new: Reference, old: Reference) -> bool:
    """Whether the pools have led away from what all the bins want."""
    return new.realism == old.realism and new.misfit.temperature > 1.1 * old.misfit.temperature


def _is_hot(reference: Reference) -> bool:
    """Whether a misfit, which its patterns of brightness might mend, flattens its likelihood."""
    return reference.misfit.temperature > _HOT and reference.modes.patterns.size > 0


def _coolest(references: Sequence[Reference]) -> Reference:
    """The best of these, each also tried with its waveform and modes refitted where it stands.

    The first fine reference is hot, as a rough fit has no patterns. That helps the search to cross
    between valleys, but now and then the fit wanders off, or its modes overshoot.
    """
    refitted = [
        reference_at(own.problem, own.solutions(own.point[None])[0], realism=own.realism)
        for own in references
    ]
    return min([references[0], *refitted], key=lambda own: own.misfit.temperature)


def refined(fit: Fit) -> Fit:
    """Make the best fit the reference and fit again, until it settles. Search while that pays."""
    problem, realism, gain = fit.reference.problem, fit.reference.realism, _gain(fit)
    searches, fine, won = _MOST_SEARCHES, 0, False
    for index in range(_MOST_PASSES):
        rough, best = (
            (problem.free or problem.scene.flight) and gain > _FAR and index < 4 and not fine,
            fit.best(),
        )
        fine += not rough
        if gain > _FAR and (rough or not index):  # modes and ripples fitted so far off mean nothing
            best = Solution(best.elve, best.source and positive(best.source))
        reference = reference_at(problem, best, rough=rough, realism=realism)
        if fine > 1 and _is_hot(reference):
            fallback = [fit.reference] if fine == 2 and _worse(reference, fit.reference) else []
            reference = _coolest([reference, *fallback])
        if fine > 2 and not won and _worse(reference, fit.reference):
            break
        starts = np.array([reference.point, *map(reference.locate, fit.elves()[1:])])
        optima = _fitted(reference, starts, _ROUGH if rough else _FINE)
        won = False
        if searches and (index == 1 or not rough):
            found = _searched(reference, optima)
            won = any(each.height > optima[0].height + _SETTLED for each in found)
            optima, searches = optima + found, searches - 1 if won or rough else 0
        fit = Fit(reference, _distinct(reference, optima, 3 * _RIVAL if rough else _RIVAL))
        gain, wanted = _gain(fit), 1.0 if searches or rough else min(_realism(fit), realism)
        misfit, exact = reference.misfit, not (problem.free or problem.scene.flight)
        allowed = _SETTLED * (misfit.temperature if misfit.reason and fine > 2 else 1)
        allowed = _SETTLED_PULSE if exact and not misfit.reason and fine < 4 else allowed
        if gain < allowed and not (searches or rough) and wanted == realism:
            break
        realism = wanted
    return fit


def improved(fit: Fit, point: Point) -> Fit:
    """Fitted anew from a point that clearly beats it, and else the same fit.

    The pools can promise much more at a point than a reference there bears out.
    """
    reference = fit.reference
    _, (height,) = measured(reference.posterior, host_space(reference.posterior), point[None])
    if height < fit.optima[0].height + _SETTLED:
        return fit
    return refined(Fit(reference, _fitted(reference, point[None], _FINE) + fit.optima))


def best_fit(problem: Problem, ring: Ring, guesses: Sequence[Elve] = ()) -> Fit:
    """Start from the ring finder's geometry with every axis, and from any `guesses`."""
    starts = [ring_elve(problem, ring)] if problem.free else pulse_starts(problem, ring)[:3]
    first = first_solution(
        problem, {**starts[0], **(guesses[0] if guesses and not problem.free else {})}
    )
    reference = reference_at(problem, first, rough=True, dimmest=_FIRST_DIMMEST)
    strength = {"strength": first.elve["strength"]}
    points = [reference.locate({**elve, **strength}) for elve in (*starts, *guesses)]
    glows = (0.0, 1.0) if problem.scene.flight else (0.0,)
    turned = [
        moved(reference, points[0], alpha0=alpha0, phi0=phi0, linearity=linearity)
        for (alpha0, phi0), linearity in product(AXES, glows)
    ]
    best = turned[np.argmin(_squares(reference, np.array(turned)))]
    chart = reference.host.chart
    axis = np.isin(chart.names, ("alpha0", "phi0", "linearity"))
    own = [np.where(axis, best, point) for point in points[: len(starts)]] + points[len(starts) :]
    own += turned[:1] if problem.scene.flight else []
    if chart.forms.total:  # the same strength may be far from the same light
        for point in own:
            point[chart.index("peak")] = reference.point[chart.index("peak")]
    optima = _fitted(reference, np.array(own), _ROUGH)
    return refined(Fit(reference, _distinct(reference, optima, 30 * _RIVAL)[:3]))


def anchors(fit: Fit) -> list[Optimum]:
    """The optima to sample around. A dipole near the chart's rim appears in it twice."""
    twins = [fit.reference.host.chart.antipode(optimum.point) for optimum in fit.optima]
    found = np.array([point for point in twins if point is not None])
    return fit.optima + (
        _fitted(fit.reference, found, FitSettings(iterations=1)) if len(found) else []
    )
