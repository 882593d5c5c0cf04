"""What the likelihood needs besides the signal: backgrounds, gains and the noise's σ and ν."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.ndimage import uniform_filter1d
from scipy.special import digamma, gammaln, xlogy

from elvesjax.instrument.counting import loss_per_photon
from elvesjax.models.gains import Map, gain_scatter
from elvesjax.models.likelihood import Observation, Poisson, StudentT, profile
from elvesjax.models.pools import Bins
from elvesjax.models.scene import in_float32, on_device
from elvesjax.recording.event import Event
from elvesjax.utils.compiling import on_host

_FIRST_NU = 200.0  # a rough signal's residuals must not pass for outliers
# Bounds on the factors of the quiet variance and of the signal's, and on ν. Values that come in
# steps would let a Student-t of few degrees of freedom collapse onto the commonest one.
_NOISE_BOUNDS = np.log([[0.3, 0.05, 3.0], [30.0, 100.0, 200.0]])
_MOST_NOISE_BINS = 30_000
_FRAMES = 128  # every window is filled up to a multiple of it, so that compiled code is reused
_SHARED_NOISE = 1.4  # variance of a sum of TUS's channels, over that of independent ones


def padded_frames(event: Event) -> int:
    return -(-len(event.values) // _FRAMES) * _FRAMES


def as_curves(cube: Float[ArrayLike, "frame x y"], frames: int | None = None) -> Bins:
    """Each pixel's light curve, filled up with zeros to a number of `frames`."""
    cube = np.asarray(cube, np.float32)
    curves = np.zeros((cube[0].size, frames or len(cube)), np.float32)
    curves[:, : len(cube)] = cube.reshape(len(cube), -1).T
    return curves


def as_cube(
    curves: Float[ArrayLike, "pixel frame"], event: Event
) -> Float[np.ndarray, "frame x y"]:
    own = np.asarray(curves)[:, : len(event.values)]
    return np.ascontiguousarray(own.T).reshape(event.values.shape)


def _updated(observation: Observation, **changes: Any) -> Observation:
    """With these changes, and with the gains and backgrounds brought up to date."""
    seen = on_host(own := replace(observation, **changes))
    gain = np.exp(np.clip(seen.gain_sd * seen.pulls[1], -5, 5))
    background = seen.background_mean + seen.background_sd * seen.pulls[0]
    return in_float32(replace(own, gain=gain[:, None], background=background[:, None]))


def _background_sd(event: Event) -> Float[np.ndarray, " pixel"]:
    """What is known of each background apart from the pixel's own frames, which count anyway."""
    variance, frames = event.quiet_variance.ravel(), len(event.values)
    precision = 1 / np.maximum(event.background_error.ravel(), 1e-6) ** 2
    precision = precision - event.valid.sum(axis=0).ravel() / variance
    # An even background is known better than the ceiling, but its error is common to all pixels.
    return np.clip(precision, 1 / variance, 4 * frames / variance) ** -0.5


def _variance(event: Event, signal: ArrayLike, quiet: float = 1.0, lit: float = 1.0) -> Bins:
    shot = lit * np.reshape(event.shot_noise, (-1, 1)).astype(np.float32)
    floor = quiet * event.quiet_variance.reshape(-1, 1).astype(np.float32)
    return floor + shot * np.maximum(np.asarray(signal), 0)


def known_gain_sd(event: Event) -> Float[np.ndarray, " pixel"]:
    known = event.gain_error
    return np.zeros(event.background.size) if known is None else known.ravel()


def observe(event: Event, signal: Bins) -> Observation:
    """An event's likelihood, with a rough `signal` as its reference. `refit` sharpens it."""
    noise: Poisson | StudentT = Poisson(
        loss_per_photon(event.camera), 0.3 * event.background.reshape(-1, 1)
    )
    if event.kind != "counts":
        noise = StudentT(_variance(event, signal), _FIRST_NU)
    dependence = event.correlation_time * (1 if event.gain_error is None else _SHARED_NOISE)
    parts: dict[str, Any] = {
        "values": as_curves(event.values, signal.shape[1]),
        "valid": as_curves(event.valid, signal.shape[1]) / np.float32(dependence),
        "reference": signal,
        "background_mean": event.background.ravel(),
        "background_sd": _background_sd(event),
        "gain_sd": known_gain_sd(event),
        "pulls": np.zeros((2, len(signal))),
    }
    cubes = on_device({name: parts.pop(name) for name in ("values", "valid", "reference")})
    return _updated(Observation(noise=noise, gain=None, background=None, **cubes, **parts))  # type: ignore[arg-type]


def least_squares_terms(event: Event, signal: Bins) -> tuple[Bins, Bins]:
    """A Gaussian score and weight, whose noise comes from the data and not from a rough signal."""
    excess, valid = (as_curves(each, signal.shape[1]) for each in (event.excess, event.valid))
    light = uniform_filter1d(excess, max(round(20 / event.camera.frame_length), 3), axis=1)
    weight = valid / (_variance(event, light) * np.float32(event.correlation_time))
    return weight * (excess - signal), weight


class NoiseFit(NamedTuple):
    """An event's Student-t: σ² = `quiet` × a quiet frame's variance + `lit` × the shot noise."""

    quiet: float
    lit: float
    nu: float
    relative_errors: Float[np.ndarray, "3"]


def fit_noise(event: Event, observation: Observation) -> NoiseFit:
    """Maximise the Student-t likelihood of the residuals, by Fisher scoring."""
    seen = on_host(observation)
    chosen = np.flatnonzero(seen.valid)
    pixel, frame = np.divmod(chosen[:: len(chosen) // _MOST_NOISE_BINS | 1], seen.valid.shape[1])
    signal = (seen.gain[pixel, 0] * seen.reference[pixel, frame]).astype(float)
    squares = (seen.values[pixel, frame] - signal - seen.background[pixel, 0]) ** 2
    quiet = event.quiet_variance.ravel()[pixel]
    lit = np.broadcast_to(event.shot_noise, event.noise.shape).ravel()[pixel] * np.maximum(
        signal, 0
    )
    logs = np.log([0.85, 0.9, 15.0])
    for _ in range(10):
        a, b, nu = np.exp(logs)
        variance = a * quiet + b * lit
        ratio = squares / variance / nu
        by_scale = ((nu + 1) * ratio / (1 + ratio) - 1) / 2
        by_nu = nu / 2 * (digamma((nu + 1) / 2) - digamma(nu / 2) - np.log1p(ratio)) + by_scale
        scores = np.stack([by_scale * a * quiet / variance, by_scale * b * lit / variance, by_nu])
        information, slope = scores @ scores.T + np.eye(3), scores.sum(axis=1)
        held = np.where(slope > 0, logs >= _NOISE_BOUNDS[1], logs <= _NOISE_BOUNDS[0])
        step = np.linalg.solve(information + np.diag(1e12 * held), slope)
        logs = np.clip(logs + step / max(1, np.abs(step).max()), *_NOISE_BOUNDS)
        if slope @ step < 0.5:
            break
    a, b, nu = np.exp(logs)
    return NoiseFit(a, b, nu, np.sqrt(np.diag(np.linalg.inv(information))))


def settled(observation: Observation, steps: int) -> Observation:
    """With the backgrounds and gains at their best, after at most so many Newton steps."""
    for _ in range(steps):
        seen = on_host(observation)
        mean, sd = seen.background_mean, seen.background_sd
        _, step, *_, following = on_host(profile(observation, observation.reference))
        # A gain may change by half at most, and a mean count must stay positive.
        pulls = seen.pulls + step / np.maximum(1, 2 * np.abs(step[1]) * seen.gain_sd)
        if isinstance(seen.noise, Poisson):
            pulls[0] = np.maximum(pulls[0], -0.9 * mean / sd)
        # The elve's own tails may have biased all backgrounds alike.
        common = np.sum(pulls[0] / sd) / (np.sum(following / sd**2) + 1e-30)
        common = max(common, -0.5 * float(np.median(mean))) if mean.min() >= 0 else common
        pulls[0] -= common * following / sd
        observation = _updated(observation, pulls=pulls, background_mean=mean + common)
        if np.abs(step).max() < 0.1 and abs(common) < 0.02 * np.median(sd):
            break
    return observation


def gain_estimates(event: Event, observation: Observation) -> tuple[Map, Map]:
    """Each pixel's log gain as its own data give it, and the variance of that."""
    own = on_host(profile(observation, observation.reference))
    variances = 1 / np.maximum(own.information.astype(float), 1e-6).reshape(event.camera.shape)
    return own.gain_pull.reshape(variances.shape) * variances, variances


def refit(event: Event, signal: Bins, least_gain_sd: float = 0.0) -> Observation:
    """The event's likelihood with `signal` as its reference, and all else at its best for it."""
    known, scatter = known_gain_sd(event), least_gain_sd
    observation = _updated(observe(event, signal), gain_sd=np.hypot(known, scatter))
    observation = settled(observation, 5 if known.any() else 2)
    for _ in range(2):
        if isinstance(observation.noise, StudentT):
            noise = fit_noise(event, observation)
            variance = _variance(event, np.asarray(observation.gain) * signal, *noise[:2])
            observation = _updated(observation, noise=StudentT(variance, noise.nu))
        log_gains, variances = gain_estimates(event, observation)
        before = scatter
        scatter = max(
            gain_scatter(log_gains, variances + known.reshape(variances.shape) ** 2), before
        )
        pulls = np.array(observation.pulls)
        pulls[1] *= np.hypot(known, before) / (np.hypot(known, scatter) + 1e-30)
        observation = _updated(observation, gain_sd=np.hypot(known, scatter), pulls=pulls)
        observation = settled(observation, 4)
        # A Student-t takes a gain's error for outliers at first, and sees only part of it.
        if scatter < before + (0.02 if isinstance(observation.noise, StudentT) else 0.1):
            break
    return observation


def log_likelihood(observation: Observation, signal: Bins, trust: ArrayLike = 1.0) -> float:
    """The full likelihood of a signal near the reference, less a constant.

    Each pixel counts in proportion to its `trust`. An open gain takes several Newton steps.
    """
    first, sd = on_host((observation.pulls, observation.gain_sd))
    pulls, own = first, on_host(profile(observation, signal))
    for _ in range(5):
        if (change := np.abs(own.step[1]) * sd).max() < 0.01:
            break
        pulls = pulls + own.step / np.maximum(1, 2 * change)
        own = on_host(profile(_updated(observation, pulls=pulls), signal))
    values = own.log_likelihood - np.sum(pulls**2 - first**2, axis=0) / 2
    return float(np.sum(trust * values.astype(float)))


def reference_log_likelihood(observation: Observation) -> float:
    """The reference's, with its constant, and with Laplace's volume of backgrounds and gains."""
    seen, own = on_host((observation, profile(observation, observation.reference)))
    if isinstance(seen.noise, Poisson):
        counts = np.arange(int(seen.values.max()) + 1)
        times = np.bincount(seen.values.ravel().astype(int), seen.valid.ravel())
        perfect = times @ (xlogy(counts, counts) - counts - gammaln(counts + 1))
    else:
        nu = float(seen.noise.nu)
        norm = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.pi * nu) / 2
        perfect = np.sum(seen.valid * (norm - np.log(seen.noise.scale_squared) / 2), dtype=float)
    volume = np.sum(seen.pulls**2 + own.log_determinant, dtype=float) / 2
    return float(perfect + np.sum(own.log_likelihood, dtype=float) - volume)
