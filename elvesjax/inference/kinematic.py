"""The paper's kinematic model: each pixel peaks when the ring passes through its centre.

A pixel i may peak on the main ring, on a second ring a fixed gap later or sooner, or at any time:

    p(t_i) = (1 − stray)·[(1 − second)·S(r_i) + second·S(r_i − gap)] + stray/window,
    r_i = t_i − passage_i − regional_sd·z_region(i).

S is a Student-t of four degrees of freedom and of scale² = σ² + (offset × the ring's time from one
pixel to the next)². Blur moves neighbouring peaks alike, so each of 6 × 6 regions of the camera has
a standard normal z. Every symbol but t_i and the window is a parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from elvesjax.detection.ring import Ring
from elvesjax.inference.peak_times import PeakTimes, peak_times
from elvesjax.model.coordinates import Coordinates, coordinates_for
from elvesjax.model.model import Model
from elvesjax.parameters.declarations import names_of
from elvesjax.recording.event import Event
from elvesjax.results.draws import Draws
from elvesjax.results.result import Result
from elvesjax.samplers.density import Evaluation, Labels, Point, Points, Space, in_batches
from elvesjax.samplers.levenberg_marquardt import (
    FitSettings,
    Linearised,
    distinct,
    levenberg_marquardt,
    linearise,
)
from elvesjax.samplers.nuts import Chains, NutsSettings, segments, until_mixed
from elvesjax.samplers.transport import MOST_VALLEYS, fit_transports, laplace_transports
from elvesjax.utils.compiling import in_float32, lean_jit, on_device

_GEOMETRY, _POSE = ("x0", "y0", "h0", "he", "t0"), ("tilt_x", "tilt_y", "orbit")
_UNUSED = {"alpha0": 0.0, "phi0": 0.0, "peak": 1.0}  # which `Coordinates` needs
_FREEDOM, _REGIONS = 4.0, 6
_SCATTERED = 25.0  # µs; peaks that stray further do not draw a ring
_LEAST_GAP, _GAP_SD = 15.0, 100.0  # µs within which two rings are one; σ of the gap beyond that
_FIT, _NUTS = FitSettings(iterations=60, tolerance=0.05), NutsSettings(warmup=50)
_ROUNDS = 4  # climbs from each start
_BEHIND = 14.0  # nats by which a valley's mass may trail
_PILOT = 150  # draws of each chain, which shape the maps
_BUDGET = 64_000  # gradients after those
_FINER = 0.2  # the timing of a peak changes over this share of the scales of the whole signal


class Scatter(NamedTuple):
    """How the peaks' times scatter about the ring, or the standard normal coordinates of that."""

    sigma: Any  # µs
    gap: Any  # µs from the main ring to the second
    second: Any  # share of the pixels on a ring that peak on the second, which is the lesser
    stray: Any  # share of the pixels that peak on neither
    offset: Any  # σ of the peak's place from the pixel's centre, in pixels
    regional_sd: Any  # µs

    def values(self) -> "Scatter":
        """At these coordinates. The priors are log-normal, Gaussian or uniform."""
        phi = jax.scipy.special.ndtr
        return Scatter(
            sigma=4 * jnp.exp(1.5 * self.sigma),
            gap=_GAP_SD * self.gap + jnp.copysign(_LEAST_GAP, self.gap),
            second=phi(self.second) / 2,
            stray=phi(self.stray),
            offset=0.3 * jnp.exp(self.offset),
            regional_sd=2 * jnp.exp(self.regional_sd),
        )


_SCALES = Scatter(sigma=0.3, gap=0.03, second=0.5, stray=0.5, offset=0.5, regional_sd=0.3)


class PeakModel(NamedTuple):
    """The posterior as a pure function of `coordinates`, `Scatter` and the regions' z in a row."""

    model: Model  # whose camera has the peaks' pixels, and then the first to be lit
    coordinates: Coordinates
    peaks: PeakTimes
    regions: Int[Any, " peak"]
    slopes: Float[Any, " peak"]  # µs from one pixel to the next; 0 without the offset
    window: Any  # µs

    def evaluate(self, point: Float[Array, " coordinate"]) -> Evaluation:
        """Its residuals are 1/p(t_i). It derives the parameters, the `Scatter` and the lags."""
        count, forms = len(self.coordinates.names), self.coordinates.forms
        _, times, used = self.peaks
        own, rest, shifts = jnp.split(point, [count, count + len(_SCALES)])
        values, scatter = self.coordinates.values(own), Scatter(*rest).values()
        delays = self.model.passage(values | {"t0": 0.0})
        mean = jnp.sum(used * (delays[:-1] - times)) / used.sum()
        values["t0"] -= jnp.where(forms.passage, mean, forms.arrival * delays[-1])
        values["arrival"] = values["t0"] + delays[-1]
        lags = times - values["t0"] - delays[:-1]
        misses = lags - scatter.regional_sd * shifts[self.regions.astype(int)]
        variance = scatter.sigma**2 + (scatter.offset * self.slopes) ** 2

        def student(miss: Array) -> Array:
            spread = 1 + miss**2 / (_FREEDOM * variance)
            return 0.375 * jax.lax.rsqrt(spread * variance) / spread**2

        rings = (1 - scatter.second) * student(misses)
        rings += scatter.second * student(misses - scatter.gap)
        logs = used * jnp.log((1 - scatter.stray) * rings + scatter.stray / self.window)
        total = logs.sum() + self.coordinates.log_prior(own, values)
        total -= jnp.sum(point[count:] ** 2) / 2
        total = jnp.where(jnp.isnan(total), -jnp.inf, total)
        return Evaluation(jnp.exp(-logs), total, (values, scatter, lags))


def _log_density(model: PeakModel, point: Float[Array, " coordinate"], _: Array) -> Array:
    return model.evaluate(point).log_density


@lean_jit
def _evaluate_batch(model: PeakModel, points: Array) -> Evaluation:
    return jax.vmap(model.evaluate)(points)


@dataclass(frozen=True)
class _Density:
    """What `levenberg_marquardt` reads of a `Density`.

    With the residuals r = 1/p and the weights 1/r, its curvature is Σ ∂ln p·∂ln pᵀ over the peaks
    (Berndt, Hall, Hall and Hausman 1974).
    """

    model: PeakModel
    coordinates: Coordinates
    free: Scatter

    def evaluate(self, points: Points, labels: Labels | None = None) -> Evaluation:
        return in_batches(
            lambda batch, _: _evaluate_batch(self.model, batch), points, np.ones(len(points))
        )

    def space(self, point: Point, label: int) -> Space:
        count, regions = len(self.coordinates.names), np.ones(_REGIONS**2)
        free = np.concatenate([self.coordinates.free, self.free, regions]) > 0
        scales = np.concatenate([_FINER * self.coordinates.scales(point[:count]), _SCALES, regions])
        wide = np.isin(self.coordinates.names, ("h0", "he", "orbit"))
        return Space(free, free & (np.concatenate([wide, self.free, 0 * regions]) > 0), scales)

    def weighted(self, vectors: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, Any]:
        return vectors / residuals, lambda rows: rows / residuals


_passage = lean_jit(Model.passage, seldom=True)


def _conditioned(model: Model, event: Event, ring: Ring, offset: bool) -> tuple[_Density, Point]:
    """The posterior given the event's peak times, and the point of the `ring`."""
    camera, peaks = model.camera, peak_times(event)
    names = (*_GEOMETRY, *(name for name in _POSE if name in model.names), *_UNUSED)
    prior, place = model.prior.updated(_UNUSED), complex(ring.x0, ring.y0)
    coordinates = coordinates_for(prior, names, place, 1.0)
    start = {name: getattr(ring, name) for name in _GEOMETRY}
    start |= dict(zip(_POSE, (*camera.tilt, camera.orbit), strict=True))
    # Only what `passage` reads goes into the function, so that it is compiled once.
    unread: dict[str, Any] = dict.fromkeys(
        ("waveform", "glow", "sky", "readout", "discrepancy", "prior", "frames", "quadrature")
    )
    bare = replace(model, pixels=None, **unread)  # type: ignore[arg-type]
    passage = np.asarray(_passage(*in_float32((bare, start))))
    padded = np.pad(passage.reshape(camera.shape), 1, "edge")
    slopes = np.hypot(*np.gradient(padded))[1:-1, 1:-1].ravel()[peaks.pixels]
    centres = np.reshape(camera.centres, (-1, 1, 2))[np.append(peaks.pixels, passage.argmin())]
    x, y = np.unravel_index(peaks.pixels, camera.shape)
    regions = x * _REGIONS // camera.shape[0] * _REGIONS + y * _REGIONS // camera.shape[1]
    window = len(event.values) * camera.frame_length
    bare = replace(bare, camera=replace(camera, centres=centres))
    own = PeakModel(bare, coordinates, peaks, regions, offset * slopes, window)
    if coordinates.forms.passage:
        start["t0"] = 0.0
    elif coordinates.forms.arrival:
        start["t0"] = float(passage.min())
    free = Scatter(*[True] * len(_SCALES))._replace(offset=offset)
    point = np.zeros(len(names) + len(_SCALES) + _REGIONS**2)
    return _Density(on_device(own), coordinates, free), coordinates.moved(point, **start)


def _commonest(lags: Float[np.ndarray, " peak"], count: int) -> list[float]:
    """The commonest lags, at least 20 µs apart."""
    grid, found = np.arange(-300, 301, 2.0), []
    counts = gaussian_filter1d(np.histogram(lags, np.arange(-301, 302, 2.0))[0] * 1.0, 2.5)
    for _ in range(count):
        found.append(grid[counts.argmax()])
        counts[abs(grid - found[-1]) < 20] = -1
    return found


def _with_likeliest_regional_sd(end: Linearised, index: int) -> Point:
    """The same offsets, with the `regional_sd` at `index` moved to where it has the most mass.

    There Σz² = Σ(1 − var z) over the regions, plus the pull of its prior (MacKay 1992).
    """
    point, variances = end.point.copy(), np.diag(np.linalg.inv(end.precision))[index + 1 :]
    squares = np.sum(point[index + 1 :] ** 2) + max(-point[index], 0)
    factor = np.sqrt((squares + 1) / (np.sum(1 - variances) + max(point[index], 0) + 1))
    point[index] += np.log(factor)
    point[index + 1 :] /= factor
    return point


def _valleys(density: _Density, point: Point) -> list[Linearised]:
    """Climb from each likely pair of rings.

    The density's peak overstates `regional_sd`, for which small z cost nothing. So that is held
    during the climb, and set anew between climbs.
    """
    model, count = density.model, len(density.coordinates.names)
    used, last = np.asarray(model.peaks.used) > 0, count + len(_SCALES) - 1
    first, second, third = _commonest(density.evaluate(point[None]).derived[2][0, used], 3)
    starts = []
    for main, other in ((first, second), (second, first), (first, third)):
        start = density.coordinates.shifted(point, t0=main)
        gap = (other - main - np.copysign(_LEAST_GAP, other - main)) / _GAP_SD
        start[count : last + 1] = Scatter(0.3, gap, 0, ndtri(0.05), -1, 0)
        starts.append(start)
    held: Any = replace(density, free=density.free._replace(regional_sd=False))
    points, labels = np.array(starts), np.ones(len(starts), int)
    for _ in range(_ROUNDS):
        ends = levenberg_marquardt(held, points, labels, _FIT)
        points = np.array([_with_likeliest_regional_sd(end, last) for end in ends])
    ends = linearise(density, points, labels)  # type: ignore[arg-type]
    return distinct(ends, _BEHIND)[:MOST_VALLEYS]


def _geometry(density: _Density, points: Points) -> Draws:
    values = density.evaluate(points).derived[0]
    return {n: values[n].astype(float) for n in density.coordinates.names if n not in _UNUSED}


def _sampled(density: _Density, valleys: list[Linearised], random: np.random.Generator) -> Chains:
    """NUTS twice. The first run, on Laplace's approximation, only shapes the maps of the second."""
    starts = np.array([valley.point for valley in valleys]), np.ones(len(valleys), int)
    first = segments(
        _log_density, density.model, laplace_transports(valleys), starts, _NUTS, random
    )
    pilot = list(islice(first, (_NUTS.warmup + _PILOT) // _NUTS.segment))
    kept = np.concatenate([each.points for each in pilot], axis=1)[:, _NUTS.warmup :]
    starts = np.vstack(list(kept)).astype(float), np.ones(_NUTS.chains * _PILOT, int)
    transports = fit_transports(valleys, *starts, len(starts[0]) / 2, random)
    drawn = segments(_log_density, density.model, transports, starts, _NUTS, random)
    found = until_mixed(drawn, lambda points, _: _geometry(density, points), _BUDGET, _NUTS)
    spent = sum(int(each.gradients.sum()) for each in pilot)
    return found._replace(gradients=found.gradients + spent)


def run_kinematic(
    model: Model,
    event: Event,
    ring: Ring,
    seed: int,
    peak_offset: bool,
    changed: Sequence[str] = (),
) -> Result:
    """Of the `model`, only the passage of the ring and the prior of the geometry count.

    `peak_offset` lets each peak lie at a random place near its pixel, with one common σ. `changed`
    are the names whose prior the user gave.
    """
    density, point = _conditioned(model, event, ring, peak_offset)
    valleys, random = _valleys(density, point), np.random.default_rng(seed)
    points, _, mixing, gradients, warmed = _sampled(density, valleys, random)
    draws = dict(_geometry(density, points))
    for name, marginal in model.prior.marginals:
        if marginal.fixed and name in draws:  # as given, and not rounded to float32
            draws[name] = np.full(len(points), marginal.low)
    own = Scatter(*(float(np.median(each)) for each in density.evaluate(points).derived[1]))
    message = None
    if own.sigma > _SCATTERED or own.stray > 0.5:
        message = "Poor fit: the pixels' peak times do not draw a ring. Use --method auto."
    elif mixing.failed or not warmed:
        message = (
            f"The chains of NUTS disagree (R̂ = {mixing.r_hat:.2f}, "
            f"{mixing.effective_sample_size:.0f} effective draws). Fix a parameter that is open."
        )
    diagnostics = {
        **mixing.diagnostics(),
        "gradient_calls": gradients,
        "pixels": int(density.model.peaks.used.sum()),
        "sigma": own.sigma,
        "second_ring_share": own.second,
        "second_ring_gap": own.gap,
        "stray_share": own.stray,
        "regional_sd": own.regional_sd,
        "widening": 1.0,
        **({"peak_offset": own.offset} if peak_offset else {}),
    }
    warnings = [
        *([message] if message else mixing.warnings()),
        "Here t0 is when the main ring's light left the source, and not the current's peak. The "
        "blur shifts peak times, which biases he − h0 most.",
    ]
    if ignored := [name for name in changed if name not in (*draws, *names_of("stand_in"))]:
        warnings.append(f"The kinematic model has no {', '.join(ignored)}, whose prior is unused.")
    status = "poor_fit" if message else "ok"
    return Result(status, "kinematic", draws, diagnostics, tuple(warnings), message)  # type: ignore[arg-type]
