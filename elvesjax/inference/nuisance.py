"""What the likelihood needs besides the signal: backgrounds, gains and the noise's σ and ν."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.special import digamma, gammaln, xlogy

from elvesjax.inference.likelihood import (
    DARKEST,
    Curves,
    Observation,
    Poisson,
    StudentT,
    bin_terms,
    pixel_step,
)
from elvesjax.instrument.counting import loss_per_photon
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import pool

_FIRST_NU = 10.0
# Bounds on the factors of the quiet variance and of the signal's, and on ν. Values that come in
# steps would let a Student-t of few degrees of freedom collapse onto the commonest one.
_NOISE_BOUNDS = np.log([[0.3, 0.05, 3.0], [30.0, 100.0, 200.0]])
_MOST_NOISE_BINS = 60_000
_PATCHES = (1, 4, 8)  # sides of the blocks of pixels whose gains may err together
_LARGEST_GAIN_SD = 0.7
BLINDING_GAIN_SD = 0.25  # beyond it, the pattern of brightness hardly tells one dipole from another

terms_of = jax.jit(bin_terms)


def as_curves(cube: Float[ArrayLike, "frame x y"]) -> Float[np.ndarray, "pixel frame"]:
    cube = np.asarray(cube, np.float32)
    return np.ascontiguousarray(cube.reshape(len(cube), -1).T)


def as_cube(
    curves: Float[ArrayLike, "pixel frame"], event: Event
) -> Float[np.ndarray, "frame x y"]:
    return np.ascontiguousarray(np.asarray(curves).T).reshape(event.values.shape)


def _on_device(observation: Observation) -> Observation:
    """Bring the gains and backgrounds up to date, and hand the arrays to JAX."""
    level, log_gain = np.asarray(observation.pulls)[..., None]
    mean, sd = (
        np.asarray(each)[:, None]
        for each in (observation.background_mean, observation.background_sd)
    )
    gain = np.exp(np.asarray(observation.gain_sd) * log_gain)
    observation = replace(observation, gain=gain, background=mean + sd * level)

    def put(leaf: ArrayLike) -> jax.Array:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf, np.float32))

    return jax.tree.map(put, observation)


def _background_sd(event: Event) -> Float[np.ndarray, " pixel"]:
    """What is known of each background apart from the pixel's own frames, which count anyway."""
    variance, frames = event.quiet_variance.ravel(), len(event.values)
    precision = 1 / np.maximum(event.background_error.ravel(), 1e-6) ** 2
    precision = precision - event.valid.sum(axis=0).ravel() / variance
    # An even background is known better than the ceiling, but its error is common to all pixels.
    return np.clip(precision, 1 / variance, 4 * frames / variance) ** -0.5


def observe(event: Event, signal: Float[ArrayLike, "pixel frame"]) -> Observation:
    """An event's likelihood, with a rough `signal` as its reference. `refit` sharpens it."""
    noise: Poisson | StudentT
    if event.kind == "counts":
        noise = Poisson(loss_per_photon(event.camera))
    else:
        variance = event.quiet_variance.reshape(-1, 1) + event.variance_per_signal * np.asarray(
            signal
        )
        noise = StudentT(variance * (1 - 2 / _FIRST_NU), _FIRST_NU)
    pixels = event.background.size
    parts: dict[str, Any] = {
        "values": as_curves(event.values),
        "valid": as_curves(event.valid),
        "reference": signal,
        "background_mean": event.background.ravel(),
        "background_sd": _background_sd(event),
        "pulls": np.zeros((2, pixels)),
        **dict.fromkeys(("baseline", "gain", "background"), np.zeros(pixels)),
    }
    return _rebased(_on_device(Observation(noise=noise, gain_sd=0.0, temperature=1.0, **parts)))


def _rebased(observation: Observation) -> Observation:
    baseline = np.asarray(terms_of(observation, observation.reference).log_ratio).sum(-1)
    return _on_device(replace(observation, baseline=baseline))


def of_pixels(observation: Observation, pixels: Int[np.ndarray, " chosen"]) -> Observation:
    """The observation of some pixels alone."""
    seen = jax.device_get(observation)
    taken = jax.tree.map(
        lambda leaf: leaf[pixels] if leaf.ndim else leaf, replace(seen, pulls=None)
    )
    return _on_device(replace(taken, pulls=seen.pulls[:, pixels]))


def light_of(observation: Observation) -> Float[np.ndarray, "pixel frame"]:
    """The reference signal through each pixel's gain, on its background."""
    seen = jax.device_get(observation)
    return seen.gain * seen.reference + seen.background


def _gain_sd(observation: Observation, shape: tuple[int, ...]) -> float:
    """The scatter of the pixels' gains that the data demand; 0 unless it is significant.

    Gains that err a block at a time average out less, and count for that much more.
    """
    seen = jax.device_get(observation)
    _, score, weight = jax.device_get(terms_of(observation, observation.reference))
    log_gain = seen.gain_sd * seen.pulls[1]
    signal = seen.gain * seen.reference
    level = weight.sum(-1) + seen.background_sd**-2
    shared = (weight * signal).sum(-1)
    information = (weight * signal**2).sum(-1) - shared**2 / level
    level_slope = score.sum(-1) - seen.pulls[0] / seen.background_sd
    pull = (score * signal).sum(-1) - shared * level_slope / level + information * log_gain

    variance = 0.0
    for side in (side for side in _PATCHES if 2 * side <= min(shape)):
        sums, sizes = (pool(each.reshape(shape), side).ravel() for each in (pull, information))
        sizes, own = np.maximum(sizes.astype(float), 1e-9), 0.0
        for _ in range(8):
            trust = (1 + own * sizes) ** -2.0
            own = max(trust @ (sums**2 - sizes) / (trust @ sizes**2), 0.0)
        if np.sum(sums**2 - sizes) > 5 * np.sqrt(2 * np.sum(sizes**2)):
            variance = max(variance, own * side**2)
    return min(float(np.sqrt(variance)), _LARGEST_GAIN_SD)


class NoiseFit(NamedTuple):
    """An event's Student-t: σ² = `quiet` × a quiet frame's variance + `per_signal` × signal."""

    quiet: float
    per_signal: float
    nu: float
    relative_errors: Float[np.ndarray, "3"]


def fit_noise(event: Event, observation: Observation) -> NoiseFit:
    """Maximise the Student-t likelihood of the residuals, by scoring."""
    signal = np.asarray(observation.reference)
    parts = (
        (np.asarray(observation.values) - light_of(observation)) ** 2,
        np.broadcast_to(event.quiet_variance.reshape(-1, 1), signal.shape),
        event.variance_per_signal * signal,
    )
    chosen = np.flatnonzero(np.asarray(observation.valid))
    chosen = chosen[:: len(chosen) // _MOST_NOISE_BINS | 1]
    squares, quiet, lit = (part.ravel()[chosen].astype(float) for part in parts)
    logs = np.log([0.8, 0.8, _FIRST_NU])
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
    a, b, nu = np.exp(logs)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    return NoiseFit(a, b * event.variance_per_signal, nu, errors)


def _settled(observation: Observation, steps: int) -> Observation:
    for _ in range(steps):
        step = np.asarray(pixel_step(observation, observation.reference)[0])
        # A gain may change by half at most, and a mean count must stay positive.
        step = step / np.maximum(1, 2 * np.abs(step[1]) * float(np.asarray(observation.gain_sd)))
        pulls = np.asarray(observation.pulls) + step
        mean, sd = np.asarray(observation.background_mean), np.asarray(observation.background_sd)
        if isinstance(observation.noise, Poisson):
            pulls[0] = np.maximum(pulls[0], -0.9 * mean / sd)
        # The elve's own tails may have biased all backgrounds alike.
        common = np.sum(pulls[0] / sd) / np.sum(sd**-2.0)
        common = max(common, -0.5 * float(np.median(mean))) if mean.min() >= 0 else common
        pulls[0] -= common / sd
        observation = _on_device(replace(observation, pulls=pulls, background_mean=mean + common))
    return observation


def refit(event: Event, signal: Curves) -> Observation:
    """The event's likelihood with `signal` as its reference, and all else at its best for it."""
    observation = _settled(observe(event, signal), 2)
    for _ in range(2):
        if isinstance(observation.noise, StudentT):
            noise = fit_noise(event, observation)
            lit = noise.per_signal * np.asarray(observation.gain) * np.asarray(signal)
            student = StudentT(noise.quiet * event.quiet_variance.reshape(-1, 1) + lit, noise.nu)
            observation = _on_device(replace(observation, noise=student))
        before, gain_sd = (
            float(np.asarray(observation.gain_sd)),
            _gain_sd(observation, event.camera.shape),
        )
        pulls = np.asarray(observation.pulls) * [[1], [before / gain_sd if gain_sd else 0]]
        observation = _settled(_on_device(replace(observation, gain_sd=gain_sd, pulls=pulls)), 3)
        if not gain_sd:
            break
    return _rebased(observation)


def reference_log_likelihood(observation: Observation) -> float:
    """What `log_likelihood` leaves out, in float64. Add it to compare different references."""
    seen, light = jax.device_get(observation), light_of(observation).astype(float)
    values = seen.values.astype(float)
    if isinstance(seen.noise, Poisson):
        light = np.maximum(light, DARKEST)
        mean = light * np.exp(-seen.noise.loss * light)
        bins = xlogy(values, mean) - mean - gammaln(values + 1)
    else:
        nu = float(seen.noise.nu)
        width = nu * seen.noise.scale_squared.astype(float)
        bins = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.pi * width) / 2
        bins -= (nu + 1) / 2 * np.log1p((values - light) ** 2 / width)
    occam = float(pixel_step(observation, observation.reference)[1])
    return float(np.sum(bins * seen.valid) - (np.sum(seen.pulls.astype(float) ** 2) + occam) / 2)
