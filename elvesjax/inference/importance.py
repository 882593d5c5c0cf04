"""Importance sampling around a fit: explore the ridges, propose from the surrogate, weigh exactly.

The surrogate only decides where the likelihood is called. Its errors cost draws, and not accuracy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from elvesjax.inference.fit import Fit
from elvesjax.inference.proposal import Mixture, around, fit_mixture
from elvesjax.inference.surrogate import Linearised, Prediction, Soft, Surrogate, linearise
from elvesjax.inference.target import Elve, Evaluated
from elvesjax.inference.weights import (
    Pooled,
    Weights,
    effective_size,
    pareto_k,
    pool,
    tempered,
    thin,
)

_EXPLORING_ROUNDS, _ROUND = 12, 20  # and calls in each
_PLAUSIBLE = 4.0  # σ below the top
_TOLERATED = 0.4  # σ of doubt in the surrogate
_MOST_KNOWN = 450
_BETTER = 12.0  # log likelihood by which a find must beat the fit to replace it
_CALLS_PER_DRAW = 6  # at most, for each effective draw that is wanted
_HEAVIEST = 0.01  # share of all weight that one draw may have, whatever k̂ says


class Weighted(NamedTuple):
    """Weighted draws. The evidence counts from the log likelihood of the fit's reference."""

    fit: Fit
    surrogate: Surrogate
    mixture: Mixture  # like the posterior of the soft coordinates
    draws: Evaluated
    pooled: Pooled
    pareto_k: float
    calls: int

    @property
    def sound(self) -> bool:
        """Whether no few draws dominate. Nearly equal weights can have any k̂, and do no harm."""
        heaviest = np.exp(self.pooled.log_weights.max() - self.pooled.log_evidence)
        return self.pareto_k <= 0.7 or heaviest < _HEAVIEST


def _joined(*parts: Evaluated) -> Evaluated:
    return Evaluated(*map(np.concatenate, zip(*parts, strict=True)))


def _taken(calls: Evaluated, chosen: np.ndarray) -> Evaluated:
    return Evaluated(*(each[chosen] for each in calls))


def mirrored_axes(elve: Elve) -> list[Elve]:
    """The dipoles that a distant camera can hardly tell from this one."""
    bearing, phi0 = np.rad2deg(np.arctan2(elve["y0"], elve["x0"])), elve["phi0"]
    return [
        {**elve, "phi0": phi} for phi in (phi0 + 180, 2 * bearing - phi0, 2 * bearing - phi0 + 180)
    ]


@dataclass
class _Search:
    """The calls made around one fit, and what has been learnt from them."""

    fit: Fit
    linear: Linearised
    known: Evaluated
    surrogate: Surrogate
    random: np.random.Generator
    calls: int
    mixture: Mixture | None = None

    @classmethod
    def begin(cls, fit: Fit, random: np.random.Generator) -> "_Search":
        linear, target = linearise(fit, random), fit.target
        soft, chart = linear.soft, linear.chart
        spread = linear.covariance[np.ix_(soft, soft)]
        steps = np.linalg.cholesky(spread).T
        steps /= np.maximum(1, np.abs(steps / chart.scales(linear.point)[soft]).max(axis=1) / 0.1)[
            :, None
        ]
        steps = np.concatenate([0 * steps[:1], steps, -steps, 3 * steps, -3 * steps])
        mirrors = np.array([target.locate(elve)[soft] for elve in mirrored_axes(fit.elve)])
        moved = np.clip(linear.point[soft] + steps, chart.low[soft], chart.high[soft])
        points = np.tile(linear.point, (len(moved) + len(mirrors), 1))
        points[:, soft] = np.concatenate([moved, mirrors])
        points[: len(moved), linear.stiff] += (moved - linear.point[soft]) @ linear.trend
        points = np.clip([*points, *map(target.locate, fit.rivals)], chart.low, chart.high)
        known = target.evaluate(points, linear.probes)
        return cls(fit, linear, known, Surrogate(linear, known), random, len(points))

    def call(self, points: np.ndarray) -> Evaluated:
        self.calls += len(points)
        return self.fit.target.evaluate(points, self.linear.probes)

    def learn(self, calls: Evaluated) -> None:
        self.known = _joined(self.known, calls)
        self.surrogate = Surrogate(self.linear, self.known)

    def anchors(self, depth: float, width: float) -> Mixture:
        """The fit's own spread, around the calls that lie within `depth` σ of the top."""
        soft = self.known.points[:, self.linear.soft]
        heights = self.surrogate.central(soft).log_weights
        near = np.flatnonzero(heights >= heights.max() - depth**2 / 2)
        chosen = [np.argmax(heights), *self.random.permutation(near)[:15]]
        spread = self.linear.covariance[np.ix_(self.linear.soft, self.linear.soft)]
        return around(soft[chosen], width**2 * spread)

    def candidates(self) -> Soft:
        """Soft points near the top, near each lesser summit, and all over the prior."""
        linear, random = self.linear, self.random
        chart, soft = linear.chart, linear.soft
        scales, sd = chart.scales(linear.point)[soft], np.sqrt(np.diag(linear.covariance))[soft]
        reach = 6 * (sd + scales)
        low = np.maximum(chart.low[soft], linear.point[soft] - reach)
        high = np.minimum(chart.high[soft], linear.point[soft] + reach)
        known = self.known.points[random.integers(len(self.known.points), size=500)][:, soft]
        jumps = random.standard_normal(known.shape) * scales * random.choice([0.05, 0.3], (500, 1))
        parts = [self.anchors(6, 1).sample(400, random), self.anchors(15, 2.5).sample(300, random)]
        parts += [known + jumps, random.uniform(low, high, (400, len(soft)))]
        return np.clip(np.concatenate(parts), chart.low[soft], chart.high[soft])

    def explore(self, rounds: int) -> None:
        """Call the likelihood wherever the posterior may lie and the surrogate is in doubt."""
        for _ in range(rounds):
            soft = self.candidates()
            points, heights, _ = self.surrogate.central(soft)
            top = max(
                heights.max(),
                self.surrogate.central(self.linear.point[None, self.linear.soft]).log_weights[0],
            )
            depth = np.sqrt(2 * (top - heights))
            left, ridge = self.surrogate.doubts(soft)
            open_ = np.flatnonzero(
                (depth - 2 * left < _PLAUSIBLE) & (np.hypot(left, ridge) > _TOLERATED)
            )
            if len(open_) < 8 or self.better() is not None:
                return
            groups = open_[np.argsort(depth[open_])[:150]], self.random.permutation(open_)[:150]
            chosen = [each[self.surrogate.most_telling(soft[each], _ROUND // 2)] for each in groups]
            self.learn(self.call(points[np.union1d(*chosen)]))

    def better(self) -> Elve | None:
        """An elve that the calls have shown to be far better than the fit."""
        centre, precision = self.linear.chart.guide()
        heights = self.known.log_likelihood - (self.known.points - centre) ** 2 @ precision / 2
        best = int(np.argmax(np.where(np.isfinite(self.known.log_prior), heights, -np.inf)))
        return self.known.elve(best) if heights[best] > heights[0] + _BETTER else None

    def propose(self, mixture: Mixture, count: int) -> Prediction:
        soft = mixture.sample(count, self.random)
        quantiles = self.random.uniform(1e-12, 1, (count, len(self.linear.stiff)))
        log_density = mixture.log_density(soft)
        points, log_weights, log_proposal = self.surrogate.complete(soft, quantiles)
        return Prediction(points, log_weights - log_density, log_proposal + log_density)

    def batch(self, count: int) -> tuple[Evaluated, Weights]:
        """About `count` calls, with log weights that sum to an estimate of the evidence."""
        anchors = self.anchors(_PLAUSIBLE + 1, 1.2)
        for _ in range(6):
            mixture = self.mixture.blended(anchors, 0.15) if self.mixture else anchors
            points, log_weights, _ = self.propose(mixture, 2000)
            fitted = tempered(log_weights, 200)
            self.mixture = fit_mixture(points[:, self.linear.soft], fitted, 12, self.random)
            if effective_size(log_weights) > 500:
                break
        assert self.mixture is not None
        size = int(np.clip(3 * count * 2000 / max(effective_size(log_weights), 1), 2000, 16_000))
        points, log_weights, log_proposal = self.propose(self.mixture.blended(anchors, 0.1), size)
        chosen, log_chances = thin(log_weights, count, self.random)
        calls = self.call(points[chosen])
        exact = calls.log_likelihood + calls.log_prior - log_proposal[chosen]
        return calls, exact - log_chances - np.log(size)


def _explored(fit: Fit, random: np.random.Generator) -> _Search:
    calls = 0
    for attempt in range(4):
        search = _Search.begin(fit, random)
        search.explore(_EXPLORING_ROUNDS)
        calls += search.calls
        better = search.better()
        if better is None or attempt == 3:
            break
        fit = fit.restart(better, [fit.elve, *fit.rivals])
    search.calls = calls
    return search


def importance_sample(fit: Fit, wanted: int, random: np.random.Generator) -> Weighted:
    """Draw until the effective sample size is `wanted`, or until that proves too costly."""
    search = _explored(fit, random)
    parts: list[Evaluated] = []
    batches: list[Weights] = []
    count = min(150, 2 * wanted)
    while True:
        calls, log_weights = search.batch(count)
        parts.append(calls._replace(sketches=calls.sketches[:, :0]))
        batches.append(log_weights)
        pooled, used = pool(batches), sum(map(len, batches))
        k = pareto_k(pooled.log_weights)
        assert search.mixture is not None
        learnt = search.fit, search.surrogate, search.mixture
        result = Weighted(*learnt, _joined(*parts), pooled, k, search.calls)
        efficiency = effective_size(log_weights) / max(len(log_weights), 1)
        done = pooled.effective_size >= wanted and result.sound
        hopeless = len(batches) >= 8 and pooled.effective_size < 0.04 * used
        if done or hopeless or used >= _CALLS_PER_DRAW * max(wanted, 300) or len(batches) > 40:
            return result
        if efficiency < 0.85 and len(search.known.points) < _MOST_KNOWN:
            surprise = np.abs(log_weights - np.median(log_weights))
            order = np.argsort(-np.where(np.isfinite(surprise), surprise, 0))
            heaviest = np.argsort(-log_weights)[:10]
            search.learn(
                _taken(
                    calls, np.unique([*heaviest, *order[:15], *order[15 :: len(order) // 15 + 1]])
                )
            )
            search.explore(2 if efficiency < 0.6 else 0)
        missing = max(wanted - pooled.effective_size, 0.05 * wanted)
        count = int(
            min(1.05 * missing / max(efficiency, 0.05) + 10, max(200, wanted * efficiency**2))
        )
