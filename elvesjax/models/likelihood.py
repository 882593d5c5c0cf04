"""The noise model, and the full likelihood of a signal in every bin.

Signals are light curves [pixel, frame]. Each pixel has a background and a gain of its own, with
Gaussian priors. They are profiled: `nuisance` holds them near their best values, and one Newton
step from there gives the likelihood at its maximum over them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from elvesjax.parameters.elve import Scalar
from elvesjax.utils.compiling import lean_jit

Curves = Float[Array, "pixel frame"]
PerPixel = Float[Array, " pixel"]

DARKEST = 1e-3  # photons a frame; one count where the model has none must not be impossible


class Terms(NamedTuple):
    """Each bin's log likelihood less that of a perfect match, its slope and Fisher's weight."""

    log_ratio: Curves
    score: Curves
    weight: Curves


class Poisson(NamedTuple):
    """Raw counts, of which each photon hides the share `loss`.

    Below the `floor`, where only a free waveform's ripples reach, it goes on as a parabola.
    """

    loss: Scalar
    floor: Float[Any, "..."] | float = 0.0

    def mean(self, light: Curves) -> Curves:
        """μ·exp(−loss·μ): a paralysable counter."""
        light = jnp.maximum(light, DARKEST)
        return light * jnp.exp(-self.loss * light)

    def terms(self, values: Curves, light: Curves) -> Terms:
        kept = jnp.maximum(light, jnp.maximum(self.floor, DARKEST))
        mean, slope, below = self.mean(kept), 1 / kept - self.loss, light - kept
        log_ratio = values * jnp.log(mean / jnp.maximum(values, 1.0)) - (mean - values)
        score, weight = (values - mean) * slope, mean * slope**2
        return Terms(
            log_ratio + below * (score - weight * below / 2), score - weight * below, weight
        )


class StudentT(NamedTuple):
    """Any other values: the paper's eq. 5, with a squared scale σ² for each bin."""

    scale_squared: Float[Any, "pixel frame"]
    nu: Scalar

    def terms(self, values: Curves, light: Curves) -> Terms:
        nu, width = jnp.asarray(self.nu), self.nu * self.scale_squared
        spread = width + (values - light) ** 2
        return Terms(
            -(nu + 1) / 2 * jnp.log(spread / width),
            (nu + 1) * (values - light) / spread,
            (nu + 1) / (nu + 3) / self.scale_squared,
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observation:
    """An event as the likelihood needs it. Make one with `nuisance.observe`.

    `pulls` are the pixels' backgrounds and log gains, in prior σ from their prior means. `valid`
    is 0 in a masked bin, and under 1 where the noise of neighbouring bins is correlated.
    """

    values: Curves
    valid: Curves
    noise: Poisson | StudentT
    reference: Curves
    background_mean: PerPixel
    background_sd: PerPixel
    gain_sd: PerPixel
    pulls: Float[Array, "2 pixel"]
    # These follow from the pulls. Worked out on the fly, they keep the loops from vectorising.
    gain: Float[Array, "pixel 1"]
    background: Float[Array, "pixel 1"]


@lean_jit
def bin_terms(observation: Observation, signal: Curves) -> Terms:
    """Each bin's terms at the pixels' present backgrounds and gains; 0 where it is masked."""
    terms = observation.noise.terms(
        observation.values, observation.gain * signal + observation.background
    )
    return Terms(*(observation.valid * term for term in terms))


class Profile(NamedTuple):
    """Each pixel at its best background and gain."""

    log_likelihood: PerPixel  # less that of a perfect match, and of the present pulls' prior
    step: Float[Array, "2 pixel"]  # of the pulls
    log_determinant: PerPixel  # of their curvature
    gain_pull: PerPixel  # the data's own estimate of the log gain, times its `information`
    information: PerPixel
    following: PerPixel  # the share of a change in the background's prior mean that the data undo


@lean_jit
def profile(observation: Observation, signal: Curves) -> Profile:
    """One Newton step in each pixel's 2 × 2 problem."""
    terms, lit = bin_terms(observation, signal), observation.gain * signal
    level_sd, gain_sd, pulls = observation.background_sd, observation.gain_sd, observation.pulls
    ones = jnp.ones(signal.shape[1])
    parts = (
        terms.weight,
        terms.weight * lit,
        terms.weight * lit**2,
        terms.score,
        terms.score * lit,
    )
    flat, shared, information, level_score, gain_score = (each @ ones for each in parts)
    a, b, c = 1 + level_sd**2 * flat, level_sd * gain_sd * shared, 1 + gain_sd**2 * information
    first, second = level_sd * level_score - pulls[0], gain_sd * gain_score - pulls[1]
    determinant = a * c - b**2
    step = jnp.stack([c * first - b * second, a * second - b * first]) / determinant
    information -= (level_sd * shared) ** 2 / a
    return Profile(
        terms.log_ratio @ ones + (first * step[0] + second * step[1]) / 2,
        step,
        jnp.log(determinant),
        gain_score - level_sd * shared * first / a + information * gain_sd * pulls[1],
        information,
        1 - c / determinant,
    )
