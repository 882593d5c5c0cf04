"""Expand the full likelihood about one solution, and pool it into the posterior around that."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.forward.spectral import Window
from elvesjax.models.chart import chart_around
from elvesjax.models.gains import BLINDING_GAIN_SD
from elvesjax.models.likelihood import Observation, bin_terms
from elvesjax.models.misfit import Misfit, measure_misfit
from elvesjax.models.modes import discrepancy_modes, with_free_waveform
from elvesjax.models.nuisance import least_squares_terms, observe, refit
from elvesjax.models.passage import ring_light
from elvesjax.models.pooled import pooled_likelihood
from elvesjax.models.pools import Bins, PerPixel, Pooled, Pooling
from elvesjax.models.posterior import Posterior
from elvesjax.models.problem import Problem, Solution
from elvesjax.models.reference import Reference
from elvesjax.models.scene import Elve, Grid, Response, on_device, response_of
from elvesjax.models.waveform import at_knots, pulse_powers, through
from elvesjax.physics.geometry import LIGHT_SPEED
from elvesjax.utils.compiling import on_host
from elvesjax.utils.threads import together

_BEFORE, _AFTER = 35.0, 45.0  # µs of the window beyond the significant light
_FINEST_STEP = 2.5  # µs
_FLIGHT_GAIN_SD = 0.035  # no flat field is better
_GLOW_ERROR = 0.018  # of a pool's signal, which no mode describes
_DIMMEST = 0.02  # of the brightest pixel; a dimmer one counts as that bright in its pool


class _Expansion(NamedTuple):
    """The full likelihood at a signal. `score` and `weight` include the `trust`."""

    observation: Observation
    misfit: Misfit
    score: Bins
    weight: Bins
    trust: PerPixel

    @property
    def gain_trust(self) -> PerPixel:
        """A misfit does not loosen gains that are open already, or the size would drift away."""
        blind = np.asarray(self.observation.gain_sd) > BLINDING_GAIN_SD
        return self.trust * np.where(blind, self.misfit.temperature, 1)


def _expansion(
    problem: Problem, solution: Solution, signal: Bins, passage: PerPixel, realism: float | None
) -> _Expansion:
    """`realism` is None for a rough solution, whose residuals say nothing of the noise."""
    event, flight = problem.event, problem.scene.flight
    if realism is None:
        terms, perfect = least_squares_terms(event, signal), Misfit(1, 1, 1, 0, 0, 1, None)
        return _Expansion(observe(event, signal), perfect, *terms, np.ones(len(signal)))
    observation = refit(event, signal, _FLIGHT_GAIN_SD if flight else 0.0)
    misfit = measure_misfit(event, observation, passage, solution.patterns, flight)
    _, score, weight = on_host(bin_terms(observation, observation.reference))
    trust = np.full(len(signal), 1 / misfit.temperature)
    if flight:  # however bright a pool is, it tells no more than the model is good for
        own = np.vecdot(weight, (np.asarray(observation.gain) * signal) ** 2)
        errors = realism * _GLOW_ERROR**2 * np.bincount(problem.groups, own)[problem.groups]
        trust = 1 / (misfit.temperature + errors)
    factor = trust.astype(np.float32)[:, None]
    return _Expansion(observation, misfit, factor * score, factor * weight, trust)


def _window(problem: Problem, elve: Elve, passage: PerPixel, offsets: np.ndarray) -> Window:
    """All the light that was seen, and room for an echo that was not."""
    times, _ = ring_light(problem.event, passage, problem.lit)
    first, last, lags = times[0], times[-1], problem.shape[1]
    if not problem.free:
        first, last = min(first, -1.8 * elve["tau_r"]), max(last, 1.8 * elve["tau_d"])
    rises = (elve["he"] - elve["h0"]) / np.linalg.norm(offsets, axis=0)
    per_km = 2 / LIGHT_SPEED * np.quantile(rises, 0.9, weights=problem.lit, method="inverted_cdf")
    unseen = problem.prior["h0"].high - (elve["h0"] if elve["reflection"] > 0.25 else 0)
    echo = per_km * unseen if problem.prior["reflection"].high else 0.0
    # The window is periodic, so the room before the light also takes an echo.
    span = last - first + max(_BEFORE + _AFTER, echo + 10)
    step = max(span / lags, _FINEST_STEP, problem.event.camera.frame_length)
    return Window(first - _BEFORE, step)


def _grid(
    problem: Problem, elve: Elve, window: Window, plain: Bins, passage: PerPixel
) -> tuple[Grid, int]:
    """With lag 0 on the ring, and the lag of the last pool but one that is the brightest bin."""
    seen = plain[:, : len(problem.event.values)]
    top, frame = np.unravel_index(np.argmax(seen), seen.shape)
    probes = [int(top), int(np.argmin(passage))]
    first = problem.grid(probes, np.zeros(problem.shape[0]), window)
    origins = elve["t0"] + response_of(problem.scene, first, elve, problem.names).delays
    time = (frame + 0.5) * problem.event.camera.frame_length
    place = (time - origins[-2] - window.start) / window.step
    origins[-2] += (place - np.round(place)) * window.step
    return problem.grid(probes, origins, window), int(np.clip(np.round(place), 0, first.lags - 1))


def _nuisance_variances(
    problem: Problem, expansion: _Expansion, pooling: Pooling
) -> Float[np.ndarray, "2 pool"]:
    """The priors of a pool's background and gain that lose it as much as its pixels' own do."""
    seen, weight = on_host(expansion.observation), expansion.weight
    inside = weight * pooling.inside
    within = inside.sum(axis=1, dtype=float)
    informations = (within, np.vecdot(inside, (seen.gain * seen.reference) ** 2).astype(float))
    level = 1 / (expansion.trust / seen.background_sd**2 + weight.sum(axis=1) - within)
    priors = (level, seen.gain_sd**2 / expansion.gain_trust)
    variances = []
    for own, prior, share in zip(informations, priors, (pooling.amplitudes**2, 1), strict=True):
        whole, kept = (
            np.bincount(problem.groups, share * each, pooling.pools) + 1e-12
            for each in (own, own / (1 + prior * own))
        )
        variances.append(np.maximum(1 / kept - 1 / whole, 0))
    return np.array(variances)


def _gain_scores(problem: Problem, expansion: _Expansion) -> Float[np.ndarray, " pool"]:
    """The data's pull on each pool's gain, from the priors' pulls that balance it.

    The pooled score gives the same, but with an error that an open gain would magnify.
    """
    pulls, sd = on_host((expansion.observation.pulls, expansion.observation.gain_sd))
    scores = expansion.gain_trust * pulls[1] / np.where(sd > 0, sd, np.inf)
    return np.bincount(problem.groups, scores, problem.shape[0])


def _to_peak(curves: Pooled, weights: Pooled, peak: float, brightest: int) -> Pooled:
    """The brightest bin sets the peak, until another outshines it."""
    seen = weights > 1e-3 * weights.max(axis=1, keepdims=True)
    factors = seen * (0.95 * peak / (np.max(curves * seen) + 1e-30))
    factors[-2, brightest] = peak / max(curves[-2, brightest], 1e-3 * curves.max(), 1e-30)
    return factors


def reference_at(
    problem: Problem,
    solution: Solution,
    *,
    rough: bool = False,
    realism: float = 1.0,
    dimmest: float = _DIMMEST,
) -> Reference:
    """A `rough` one is plain least squares, which holds far from the solution.

    `realism` scales the errors that are allowed for in a real glow.
    """
    elve, length = solution.elve, problem.event.camera.frame_length
    (gains, delays, offsets), plain = together(
        lambda: problem.each_pixel(elve), lambda: problem.plain_signal(solution)
    )
    signal, passage = problem.signal(solution, plain), elve["t0"] + delays

    def quick_model() -> tuple[Window, Grid, int, Response]:
        window = _window(problem, elve, passage, offsets)
        grid, brightest = _grid(problem, elve, window, plain, passage)
        return window, grid, brightest, response_of(problem.scene, grid, elve, problem.names)

    expansion, (window, grid, brightest, response) = together(
        lambda: _expansion(problem, solution, signal, passage, None if rough else realism),
        quick_model,
    )
    norm = np.asarray(response.norm)
    if solution.source is not None:
        powers = norm * at_knots(solution.source, window, grid.lags)
    else:
        powers = norm * elve["strength"] * pulse_powers(problem.scene.current, elve, grid)
    curves = through(response.transfer, powers, window, length)

    floor = dimmest * np.max(gains * (problem.lit > 0.1 * problem.lit.max()))
    fitted = np.asarray(expansion.observation.gain)
    amplitudes = (gains + floor) / (response.gains[problem.groups] + floor) * fitted[:, 0]
    amplitudes *= np.asarray(problem.pixels.sensitivity) * np.exp(solution.log_gains)
    times = np.float32(length) * np.arange(0.5, plain.shape[1], dtype="f4") - np.c_[passage].astype(
        "f4"
    )
    pooling = Pooling.along(times, problem.groups, amplitudes, window, problem.shape)
    variances, scores, weights = together(
        lambda: _nuisance_variances(problem, expansion, pooling),
        lambda: pooling.scores(expansion.score),
        lambda: pooling.weights(expansion.weight),
    )

    modes = discrepancy_modes(problem, grid, elve, offsets, powers, curves, realism)
    held = np.zeros_like(curves)
    if rough:
        modes = modes._replace(patterns=0 * modes.patterns, curves=0 * modes.curves)
    if np.ndim(solution.log_gains):
        held += problem.pool_means(np.c_[solution.log_gains]) * curves
    if np.ndim(solution.reshaping):
        held += pooling.scores(expansion.weight * fitted * solution.reshaping) / (weights + 1e-30)
    smooth_sd = np.sqrt(problem.pool_means(np.sum(modes.patterns**2, 1, keepdims=True)))[:, 0]
    of_gains = None if rough else _gain_scores(problem, expansion)
    likelihood = pooled_likelihood(curves, scores, weights, variances, smooth_sd, held, of_gains)
    left = likelihood.data - likelihood.root_weight * held

    waveform, peak_modes = None, modes.curves[:, -2, brightest]
    if problem.free:
        parts = with_free_waveform(likelihood, modes, response, window, powers, length)
        likelihood, waveform = parts[:2]
        peak_modes = np.append(parts[2][brightest], peak_modes)
    elif len(modes.curves):
        likelihood = likelihood.with_modes(likelihood.design(modes.curves))

    peak = float(plain[:, : len(problem.event.values)].max())
    elve = {**elve, "peak": peak, "total": float(response.norm) * elve.get("strength", 1.0)}
    elve |= {"arrival": float(response.arrival), "passage": float(response.passage)}
    prior = problem.prior
    if rough and problem.scene.flight and problem.event.gain_error is not None:
        # The gains' errors would else drive a rough fit many σ along the pointing's valley.
        prior = prior.updated({name: elve[name] for name in ("tilt_x", "tilt_y", "orbit")})
    chart = chart_around(prior, problem.names, elve)
    to_peak = _to_peak(curves, weights, peak, brightest)
    peaks = (to_peak, peak_modes * to_peak[-2, brightest])
    posterior = Posterior(problem.scene, grid, chart, likelihood, waveform, elve["passage"], *peaks)
    return Reference(
        problem=problem,
        elve=elve,
        powers=powers,
        observation=expansion.observation,
        misfit=expansion.misfit,
        posterior=on_device(posterior),
        pooling=pooling,
        trust=expansion.trust,
        modes=modes,
        realism=realism,
        squares=float(np.sum(likelihood.deflated(left) ** 2)),
        offsets=left - scores / likelihood.root_weight,
    )
