"""From the light in each pixel and frame to the numbers in a file, with their noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from elvesjax.instrument.coupling import undrooped
from elvesjax.parameters.elve import Scalar
from elvesjax.parts.part import Part, Shapes, Values, pytree

Curves = Float[Any, "pixel frame"]
PerPixel = Float[Any, "pixel 1"]

_DARKEST = 1e-3  # photons a frame; one count where the model has none must not be impossible


@pytree
class Corrected(Part):
    """Values that are linear in the light, such as counts corrected for pile-up and a flat field.

    Their variance is `quiet_variance` + `shot_noise` × signal. Undoing a pile-up of μ = `loss` ×
    photons raises it by exp(μ)/(1 − μ)².
    """

    background: PerPixel
    background_sd: PerPixel
    quiet_variance: PerPixel
    shot_noise: PerPixel
    gain_sd: PerPixel  # σ of the log of each pixel's stated sensitivity
    loss: Scalar = 0.0  # the share of a frame that each photon hides
    correlation_time: Scalar = 1.0  # a long sum's variance over that of independent frames

    def variance(self, signal: Any, library: Any = np) -> Any:
        """Of the linear light [pixel, ...], where the elve adds `signal`."""
        signal = library.maximum(signal, 0)
        lost = library.clip(self.loss * (signal + self.background) / self.shot_noise, 0, 0.7)
        at_rest = library.clip(self.loss * self.background / self.shot_noise, 0, 0.7)
        piled = library.exp(lost - at_rest) * ((1 - at_rest) / (1 - lost)) ** 2
        return (self.quiet_variance + self.shot_noise * signal) * piled

    def linear(self, excess: Curves) -> Curves:
        """The light in an event's values, once their background is off."""
        return excess

    def response(self, signal: Curves) -> Curves:
        """The inverse of `linear`."""
        return signal

    def offsets(self, frames: int) -> Float[np.ndarray, "offset frame"]:
        """How each error of a pixel's background shows in its linear light."""
        return np.ones((1, frames))

    def shared_gains(self, shape: tuple[int, ...]) -> Float[np.ndarray, "pixel mode"]:
        """Patterns of the log gain that groups of pixels share, each at one σ."""
        return np.zeros((int(np.prod(shape)), 0))

    def latents(self, frames: int) -> Shapes:
        return {"backgrounds": (len(self.background), len(self.offsets(frames)))}

    def mean(self, signal: Curves, latents: Values) -> Curves:
        """The expected values. Without latent `backgrounds`, the measured ones count."""
        if "backgrounds" in latents:
            errors = self.background_sd * latents["backgrounds"]
            signal = signal + errors @ self.offsets(signal.shape[1])
        return self.response(signal) + self.background

    def sample(self, key: PRNGKeyArray, signal: Curves, latents: Values) -> Curves:
        """Values with photon noise, and with Gaussian noise for the rest of a quiet frame's."""
        shot, steady = jax.random.split(key)
        sky = jnp.clip(self.background, 0, self.quiet_variance / self.shot_noise)
        rest = jnp.maximum(self.quiet_variance - self.shot_noise * sky, 0)
        light = jnp.maximum(signal, 0) + sky
        size = (self.variance(signal, jnp) - rest) / (light + _DARKEST) + 1e-9
        noise = size * jax.random.poisson(shot, light / size) - light
        noise += jnp.sqrt(rest) * jax.random.normal(steady, signal.shape)
        return self.mean(signal, latents) + noise

    def log_prob(
        self, values: Curves, signal: Curves, latents: Values
    ) -> Float[Array, "pixel frame"]:
        """Of each value: Gaussian, or the paper's Student-t if `latents` has `sigma` and `nu`."""
        scale, mean = jnp.sqrt(self.variance(signal, jnp)), self.mean(signal, latents)
        if "nu" in latents:
            own = jax.scipy.stats.t.logpdf(values, latents["nu"], mean, latents["sigma"] * scale)
        else:
            own = jax.scipy.stats.norm.logpdf(values, mean, scale)
        return own / self.correlation_time


@pytree
class PhotonCounts(Corrected):
    """Raw counts: Poisson about μ·exp(−loss·μ), as a paralysable counter has it."""

    def mean(self, signal: Curves, latents: Values) -> Curves:
        light = jnp.maximum(super().mean(signal, latents), _DARKEST)
        return light * jnp.exp(-self.loss * light)

    def sample(self, key: PRNGKeyArray, signal: Curves, latents: Values) -> Curves:
        return jax.random.poisson(key, self.mean(signal, latents)).astype(signal.dtype)

    def log_prob(
        self, values: Curves, signal: Curves, latents: Values
    ) -> Float[Array, "pixel frame"]:
        mean = self.mean(signal, latents)
        return values * jnp.log(mean) - mean - jax.scipy.special.gammaln(values + 1.0)


@pytree
class AnalogueChannels(Corrected):
    """The read-out of TUS, whose gains are known only from the channels' own noise."""

    module_sd: Scalar = 0.0  # of the log of the gain that a module, a row of channels, shares

    def shared_gains(self, shape: tuple[int, ...]) -> Float[np.ndarray, "pixel mode"]:
        module_sd: Any = self.module_sd  # JAX may trace it
        return module_sd * np.repeat(np.eye(shape[0]), shape[1], axis=0)


@pytree
class AcCoupledChannels(Corrected):
    """Channels that droop by the light so far, with a baseline of their own in each page."""

    droop: Float[Any, "frame frame"] = None  # the filter's matrix, from light to values
    rate: Scalar = 0.0  # the frame's length over the droop time
    pages: Float[Any, "offset frame"] = None  # each page's unit baseline, with the droop undone

    def linear(self, excess: Curves) -> Curves:
        return undrooped(excess.T, float(self.rate)).T

    def response(self, signal: Curves) -> Curves:
        return signal @ self.droop.T

    def offsets(self, frames: int) -> Float[np.ndarray, "offset frame"]:
        return self.pages
