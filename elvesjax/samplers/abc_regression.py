"""Which simulations are nearest to the data, and where their parameters would be at the data.

Both come from a regression of the parameters on the summaries. Its prediction is itself the best
summary for the posterior's mean (Fearnhead and Prangle 2012, J. R. Stat. Soc. B 74, 419). Its
residuals, added to the prediction at the data, remove the first-order error of a tolerance above
zero (Beaumont, Zhang and Balding 2002, Genetics 162, 2025).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from elvesjax.samplers.abc_proposal import separate_modes

Table = Float[np.ndarray, "simulation column"]

_CLIP = 8.0  # median absolute deviations; an outlier must not steer a least-squares fit
_PENALTIES = np.logspace(-7, 2, 19)  # of the ridge regression, for each simulation
_ROWS_PER_FEATURE = 10  # with fewer, the summaries' squares are not tried
_WIDER_FITS = 3  # the adjustment is also fitted to the last sets before the kept one
_FARTHEST_REACH = 1.5  # beyond it, the observed summary is not among the simulated ones
_TINY = 1e-30


class Regression(NamedTuple):
    """A fit of targets to summaries."""

    at_data: Float[np.ndarray, " column"]  # the prediction for the observed summary
    residuals: Table  # each from a fit that left its own simulation out
    leverage: float  # the variance of `at_data` over that of the residuals
    reach: float  # the observed summary's Mahalanobis distance over the simulations' largest


class Neighbours(NamedTuple):
    """The simulations that are kept."""

    rows: Int[np.ndarray, " simulation"]
    adjusted: Table  # their points, moved to the observed summary
    tolerance: float  # the rms move, in units of the adjusted points' standard deviation
    discrete_tolerance: float  # the largest such move that a discrete parameter would need
    leverage: float  # the variance that the regression's own error gives their mean, likewise
    surrounded: bool  # whether the observed summary lies among theirs


def scaled(differences: Table) -> Table:
    """Each column over its median size (Prangle 2017, Bayesian Analysis 12, 289), clipped."""
    size = np.abs(differences[:: max(1, len(differences) // 2000)])
    scale = np.median(size, axis=0)
    # A count may equal the observed one in most simulations.
    scale = np.where(scale > 0, scale, np.abs(differences).max(axis=0, initial=_TINY))
    return np.clip(differences / scale, -_CLIP, _CLIP)


def _ridge(features: Table, targets: Table, stride: int) -> Regression:
    """Ridge regression, with each target's penalty chosen by generalised cross-validation.

    It is fitted to every `stride`-th row. The observed summary is where all features are 0.
    """
    x, y = features[::stride].astype(float), targets[::stride]
    count, centre, mean = len(x), x.mean(axis=0), y.mean(axis=0)
    x, y = x - centre, y - mean
    power, axes = np.linalg.eigh(x.T @ x)
    power = np.maximum(power, 0.0)
    rotated, data = x @ axes, -centre @ axes
    overlap = rotated.T @ y

    inverse = 1 / (power + count * _PENALTIES[:, None])
    explained = (inverse * (2 - power * inverse)) @ overlap**2
    freedom = np.maximum(count - 1 - inverse @ power, 1.0)
    score = ((y**2).sum(axis=0) - explained) / freedom[:, None] ** 2
    chosen = inverse[score.argmin(axis=0)].T

    slopes, squares = axes @ (chosen * overlap), rotated**2
    at_data = mean - centre @ slopes
    residuals = targets - at_data - features @ slopes
    residuals[::stride] /= np.maximum(1 - 1 / count - squares @ chosen, 1 / count)
    reach = np.sqrt(data**2 @ inverse[0] / (squares @ inverse[0]).max(initial=_TINY))
    return Regression(at_data, residuals, float((data**2 @ chosen).max(initial=0.0)), float(reach))


def regress(features: Table, targets: Table, stride: int = 1) -> Regression:
    """Fit to the summaries alone, or with their squares if that predicts better.

    The squares let raw data tell of a variance.
    """
    linear = _ridge(features, targets, stride)
    if len(features) // stride < 2 * _ROWS_PER_FEATURE * features.shape[1]:
        return linear
    curved = _ridge(np.hstack([features, features**2 / 2]), targets, stride)
    better = _log_spread(curved.residuals) < _log_spread(linear.residuals)
    return curved._replace(reach=linear.reach) if better else linear


def _log_spread(residuals: Table) -> float:
    return float(np.log(residuals.var(axis=0) + _TINY).sum())


def _squared_distances(features: Table, parameters: Table) -> Float[np.ndarray, " simulation"]:
    """The sum of two squared distances from the data, each over its median.

    One is between the regression's predictions, in units of its residuals, and ignores summaries
    that say nothing. The other is between the summaries themselves, so that the sum is 0 only
    where they all agree.
    """
    centred = scaled(parameters - np.median(parameters, axis=0))
    # The distance from the centre tells of a parameter whose sign the data leave open.
    targets = np.hstack([centred, np.abs(centred)])
    fit = regress(features, targets, max(1, len(features) // max(4000, 30 * features.shape[1])))
    moves = (targets - fit.residuals - fit.at_data) / (fit.residuals.std(axis=0) + _TINY)
    parts = (moves**2).sum(axis=1), (features**2).sum(axis=1)
    exact = parts[1] == 0
    return np.where(exact, 0.0, sum(part / (np.median(part) or 1.0) for part in parts))


def _adjustment(parameters: Table, differences: Table, sets: list[np.ndarray]) -> Regression:
    """The fit that best predicts the last of some nested sets of rows, with its residuals there.

    A wider set gives slopes with less noise, and a narrower one follows a curve better.
    """
    fits = []
    for rows in sets:
        fit = regress(scaled(differences[rows]), parameters[rows])
        fits.append(fit._replace(residuals=fit.residuals[np.searchsorted(rows, sets[-1])]))
    return min(fits, key=lambda fit: _log_spread(fit.residuals))


def nearest(points: Table, discrete: Table, differences: Table, keep: int) -> Neighbours:
    """Keep the `keep` simulations whose summaries, less the observed one, are nearest to 0.

    The farther half is dropped again and again, and the distance is fitted anew to what remains.
    Simulations that match the data exactly need no adjustment, and half as many will do.
    """
    parameters, dimension = np.hstack([points, discrete]), points.shape[1]
    rows = np.flatnonzero(~differences.any(axis=1))
    if 2 * len(rows) >= keep:
        rows = rows[-2 * keep :]
        return Neighbours(rows, points[rows], 0.0, 0.0, 0.0, True)
    sets = [rows := np.arange(len(points))]
    while len(rows) > keep:
        distances = _squared_distances(scaled(differences[rows]), parameters[rows])
        nearer = np.argsort(distances, kind="stable")[: max(keep, len(rows) // 2)]
        sets.append(rows := np.sort(rows[nearer]))

    # Separate modes have slopes of their own, and one fit across them would blur each.
    modes = separate_modes(points[rows], points)
    adjusted, leverage, reach = parameters.copy(), 0.0, np.inf
    for mode in np.unique(modes[rows]):
        own = [each[modes[each] == mode] for each in sets[-1 - _WIDER_FITS :]]
        fit = _adjustment(parameters, differences, own)
        move = fit.at_data + fit.residuals - parameters[own[-1]]
        # Far beyond the simulations the fit means nothing, so go only part of the way.
        adjusted[own[-1]] += move * _FARTHEST_REACH / max(fit.reach, _FARTHEST_REACH)
        leverage += fit.leverage * len(own[-1]) / len(rows)
        reach = min(reach, fit.reach)

    adjusted = adjusted[rows]
    moves = np.mean((adjusted - parameters[rows]) ** 2, axis=0) / (adjusted.var(axis=0) + _TINY)
    # A summary that never varies is not in the fit, but may still miss the observed one.
    missed = (np.ptp(differences, axis=0) == 0) & (differences[0] != 0)
    return Neighbours(
        rows,
        adjusted[:, :dimension],
        float(np.sqrt(moves.mean())),
        float(np.sqrt(moves[dimension:].max(initial=0.0))),
        leverage,
        reach <= _FARTHEST_REACH and not missed.any(),
    )
