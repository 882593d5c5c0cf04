"""The paper's kinematic model: each pixel peaks when the ring passes through its centre.

A pixel may peak on the main ring, on a second ring a fixed time away, or at any time at all.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.ndimage import gaussian_filter1d

from elvesjax.detection.ring import Ring
from elvesjax.inference.peak_times import PeakTimes, peak_times
from elvesjax.instrument.camera import Camera, pixel_delays
from elvesjax.models.chart import Chart, Values, chart_around, log_prior, unfold
from elvesjax.models.passage import passage_slopes, passage_times
from elvesjax.models.scene import pointed
from elvesjax.parameters.declarations import names_of
from elvesjax.parameters.elve import Parameters
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.result import Result
from elvesjax.samplers.chains import Segment, begin_chains, extend_chain
from elvesjax.samplers.density import Point, Space
from elvesjax.samplers.mixing import measure_mixing
from elvesjax.samplers.mixture import boxed_gaussian
from elvesjax.samplers.transport import Transport, carry, carry_all, fit_transport
from elvesjax.utils.threads import in_threads

_GEOMETRY, _POINTING = ("x0", "y0", "h0", "he"), ("tilt_x", "tilt_y", "orbit")
_STAND_INS = names_of("stand_in")
_SEGMENT, _WARMUP, _SEGMENTS = 50, 50, 5
_NU = 4.0
_REGIONS = 6
_SCATTERED = 25.0  # µs; peaks that stray further do not draw a ring


class _Extras(NamedTuple):
    """The model's own parameters. Each has a flat prior within its bounds."""

    log_sigma: Array  # of a peak's time, in µs
    gap: Array  # µs from the main ring to the second
    second: Array  # share of the pixels on a ring that peak on the second
    stray: Array  # share of the pixels that peak on neither
    offset: Array  # σ of the peak's place from the pixel's centre, in pixels


class _Problem(NamedTuple):
    peaks: PeakTimes
    column: Camera  # of the peaks' pixels, and then of the first to be lit
    chart: Chart
    free: Int[np.ndarray, " coordinate"]  # the chart's coordinates that are not held
    window: float  # µs
    slopes: Float[np.ndarray, " peak"]  # µs from one pixel to the next; 0 without the offset
    temperature: float = 1.0
    transport: Transport | None = None


def _elve(problem: _Problem, free: Array) -> tuple[Values, Array, Array]:
    """The elve at these coordinates, its prior density, and when its ring passes each pixel."""
    chart, forms = problem.chart, problem.chart.forms
    elve, log_jacobian = unfold(chart, jnp.asarray(chart.space.low).at[problem.free].set(free))
    geometry = Parameters(**{name: elve[name] for name in _GEOMETRY})
    delays = pixel_delays(geometry, pointed(problem.column, elve)).ravel()
    first, mean = delays[-1], jnp.average(delays[:-1], weights=problem.peaks.used)
    elve["t0"] -= jnp.where(forms.passage, mean, forms.arrival * first)
    elve["arrival"] = elve["t0"] + first
    return elve, log_jacobian + log_prior(chart, elve), delays[:-1] + elve["t0"]


_elves = jax.jit(jax.vmap(_elve, (None, 0)))


def _parts(problem: _Problem, residuals: Any, extras: _Extras) -> tuple[Array, Array, Array]:
    """The density of each peak time on the main ring, on the second and on neither."""
    variance = np.e ** (2 * extras.log_sigma) + (extras.offset * problem.slopes) ** 2

    def on_ring(off: Array) -> Array:  # a Student-t of four degrees of freedom
        spread = 1 + off**2 / (_NU * variance)
        return (1 - extras.stray) * 0.375 / (spread**2 * (spread * variance) ** 0.5)

    main, second = on_ring(residuals), on_ring(residuals - extras.gap)
    return (1 - extras.second) * main, extras.second * second, extras.stray / problem.window


def _log_density(problem: _Problem, position: Array) -> Array:
    assert problem.transport is not None
    point, stretch = carry(problem.transport, position)
    _, prior, times = _elve(problem, point[: -len(_Extras._fields)])
    parts = _parts(problem, problem.peaks.times - times, _Extras(*point[-len(_Extras._fields) :]))
    return prior + stretch + problem.peaks.used @ jnp.log(sum(parts)) / problem.temperature


def _free_space(problem: _Problem) -> Space:
    return Space(*(np.asarray(each)[problem.free] for each in problem.chart.space))


def _ring_lags(residuals: np.ndarray) -> tuple[float, float]:
    """The two commonest lags, at least 20 µs apart."""
    lags = np.arange(-300, 301, 2.0)
    counts = gaussian_filter1d(np.histogram(residuals, np.arange(-301, 302, 2.0))[0] * 1.0, 2.5)
    main = lags[np.argmax(counts)]
    return main, lags[np.argmax(np.where(abs(lags - main) >= 20, counts, -1))]


def _fitted(problem: _Problem, point: Point) -> tuple[Point, _Extras, np.ndarray, np.ndarray]:
    """Expectation and maximisation. Also returns the Fisher matrix, and each peak's pull."""
    space, (_, times, used) = _free_space(problem), problem.peaks
    steps, centre, precision = 0.02 * space.scale, space.centre, space.precision

    def linear() -> tuple[np.ndarray, np.ndarray]:
        moves = np.concatenate([np.zeros((1, len(point))), np.diag(steps), -np.diag(steps)])
        passages = np.asarray(_elves(problem, (point + moves).astype(np.float32))[2], float)
        ahead, behind = np.split(passages[1:], 2)
        return times - passages[0], (ahead - behind) / (2 * steps[:, None])

    main, second = _ring_lags(linear()[0][used > 0])
    point = point + main * (problem.free == problem.chart.index("t0"))
    log_sigma, gap, share, stray = np.log(8.0), second - main, 0.2, 0.05
    for _ in range(25):
        residuals, slopes = linear()
        extras = _Extras(*np.array([log_sigma, gap, share, stray, 0.0]))
        parts = np.array(np.broadcast_arrays(*_parts(problem, residuals, extras)))
        member, variance = used * parts / parts.sum(axis=0), np.exp(2 * log_sigma)
        offs = np.stack([residuals, residuals - gap])
        weights = member[:2] * (_NU + 1) / (_NU * variance + offs**2)
        fisher, pulls = slopes * weights.sum(axis=0) @ slopes.T, (weights * offs).sum(axis=0)
        gradient = slopes @ pulls - precision * (point - centre)
        held = np.where(gradient > 0, point >= space.high, point <= space.low)
        step = np.linalg.solve(fisher + np.diag(precision + 1e12 * held), gradient)
        point = np.clip(point + step, space.low, space.high)
        gap += weights[1] @ offs[1] / (weights[1].sum() + 0.01)
        gap = np.copysign(max(abs(gap), 15), gap)
        log_sigma = max(np.log(variance * np.sum(weights * offs**2) / member[:2].sum()) / 2, -1.5)
        share = np.clip(member[1].sum() / member[:2].sum(), 0.01, 0.99)
        stray = np.clip(member[2].sum() / used.sum(), 0.005, 0.9)
    return point, extras, fisher, np.stack([pulls, weights.sum(axis=0)])


def _regional_scatter(
    problem: _Problem, shape: tuple[int, ...], pulls: np.ndarray, freedom: int
) -> float:
    """χ² per region of the residuals. Blur moves neighbouring peaks alike, which raises it."""
    x, y = np.unravel_index(problem.peaks.pixels, shape)
    region = x * _REGIONS // shape[0] * _REGIONS + y * _REGIONS // shape[1]
    sums, squares = np.bincount(region, pulls[0]), np.bincount(region, pulls[1])
    filled = squares > 0.02 * squares.max()
    return float(np.sum(sums[filled] ** 2 / squares[filled]) / max(filled.sum() - freedom, 1))


def _problem(event: Event, ring: Ring, prior: Prior, peak_offset: bool) -> tuple[_Problem, Point]:
    camera, peaks = event.camera, peak_times(event)
    names = (*_GEOMETRY, "t0", *(name for name in _POINTING if name in prior))
    start = {name: getattr(ring, name) for name in (*_GEOMETRY, "t0")}
    start |= dict(zip(_POINTING, (*camera.tilt, camera.orbit), strict=True))
    passage = passage_times(start, camera)
    mean = np.average(passage[peaks.pixels], weights=peaks.used)
    start |= {"arrival": passage.min(), "passage": mean, "alpha0": 0.0, "phi0": 0.0}
    chart = chart_around(prior, names, start)
    slopes, free = passage_slopes(passage, camera)[peaks.pixels], np.flatnonzero(chart.space.free)
    centres = np.reshape(camera.centres, (-1, 1, 2))[np.append(peaks.pixels, passage.argmin())]
    column, window = replace(camera, centres=centres), len(event.values) * camera.frame_length
    problem = _Problem(peaks, column, chart, free, window, peak_offset * slopes)
    return problem, chart.locate(start)[free]


def _first_cloud(
    problem: _Problem,
    point: Point,
    extras: _Extras,
    fisher: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points like the posterior's, and the bounds of their coordinates."""
    space, count = _free_space(problem), problem.peaks.used.sum() / problem.temperature
    own_low, own_high = np.array([[-2, extras.gap - 8, 0, 0, 0], [5, extras.gap + 8, 1, 1, 3]])
    shares = np.sqrt(np.array([extras.second, extras.stray]) / count) + 1 / count
    own_sd = [
        count**-0.5,
        min(np.exp(extras.log_sigma) / (extras.second * count) ** 0.5, 5),
        *shares,
    ]
    own_sd.append(0.1 if problem.slopes.any() else 3)
    covariance = np.diag(np.concatenate([np.zeros(len(point)), np.square(own_sd)]))
    precision = fisher / problem.temperature + np.diag(space.precision)
    covariance[: len(point), : len(point)] = np.linalg.inv(precision)
    low, high = np.append(space.low, own_low), np.append(space.high, own_high)
    means = np.tile([*point, *extras], (600, 1))
    return boxed_gaussian(means, covariance, (low, high), random.random(means.shape))[0], low, high


def _sampled(
    problem: _Problem, starts: np.ndarray, seed: int, segments: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points chain after chain, and whether each diverged."""

    def chain(state: jax.Array) -> Segment:
        parts = []
        for _ in range(1 + segments):
            state, segment = extend_chain(_log_density, problem, state, _WARMUP, _SEGMENT)
            parts.append(
                segment._replace(positions=carry_all(problem.transport, segment.positions)[0])
            )
        return Segment(*map(np.concatenate, zip(*jax.device_get(parts[1:]), strict=True)))

    chains = in_threads(chain, begin_chains(starts, seed, _WARMUP))
    points, _, diverging = map(np.concatenate, zip(*chains, strict=True))
    return points.astype(float), diverging


def run_kinematic(
    event: Event,
    ring: Ring,
    prior: Prior,
    seed: int,
    peak_offset: bool,
    changed: Sequence[str] = (),
) -> Result:
    """`peak_offset` lets each peak lie at a random place near its pixel, with one common σ.

    `changed` are the names whose prior the user gave.
    """
    problem, point = _problem(event, ring, prior, peak_offset)
    point, extras, fisher, pulls = _fitted(problem, point)
    scatter = _regional_scatter(problem, event.camera.shape, pulls, len(point))
    problem = jax.device_put(problem._replace(temperature=max(scatter, 1.0)))
    host = jax.device_get(problem)
    points, low, high = _first_cloud(host, point, extras, fisher, np.random.default_rng(seed))
    for segments in (1, _SEGMENTS):  # the first run only shapes the second
        transport, starts = fit_transport(points, low, high, np.zeros(len(low), bool))
        points, diverging = _sampled(problem._replace(transport=transport), starts, seed, segments)

    elves = _elves(problem, points[:, : len(point)].astype(np.float32))[0]
    draws = {name: np.asarray(elves[name], float) for name in problem.chart.names}
    own, mixing = (
        _Extras(*np.median(points[:, len(point) :], axis=0)),
        measure_mixing(draws, diverging),
    )
    sigma, message = float(np.exp(own.log_sigma)), mixing.failure()
    if sigma > _SCATTERED or own.stray > 0.5:
        message = "Poor fit: the pixels' peak times do not draw a ring. Use --method auto."
    diagnostics = {
        **mixing.diagnostics(),
        "pixels": int(host.peaks.used.sum()),
        "sigma": sigma,
        "second_ring_share": own.second,
        "second_ring_gap": own.gap,
        "stray_share": own.stray,
        "widening": np.sqrt(host.temperature),
        **({"peak_offset": own.offset} if peak_offset else {}),
    }
    warnings = [
        *filter(None, [message]),
        *mixing.warnings(),
        "Here t0 is when the main ring's light left the source, and not the current's peak. The "
        "blur shifts peak times, which biases he − h0 most.",
    ]
    if ignored := [name for name in changed if name not in (*problem.chart.names, *_STAND_INS)]:
        warnings.append(f"The kinematic model has no {', '.join(ignored)}, whose prior is unused.")
    status = "poor_fit" if message else "ok"
    return Result(status, "kinematic", draws, diagnostics, tuple(warnings), message)  # type: ignore[arg-type]
