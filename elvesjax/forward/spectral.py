"""Light curves from the cumulants of each pixel's delays: the quick form of the integral.

A light curve is the source power convolved with the pixel's spread of delays. With the spread's
total g, mean μ, variance v and third cumulant κ₃, its transfer function is taken as

    H(ω) = g·exp(−iωμ − (vω²/2)/(1 + iωκ₃/3v) + κ₄ω⁴/24).

The fraction is that of a non-central χ², which is the spread of a delay that curves across a
Gaussian blur. κ₄ is from the box shape of the pixel.

A spectrum is a pair of real arrays, as XLA does not vectorise complex arithmetic.
"""

import math
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.forward.footprint import Patch
from elvesjax.forward.integral import UNIT
from elvesjax.forward.rays import Scene, rays
from elvesjax.utils.compiling import once

# A rule of degree 5 for a round Gaussian: its centre and a hexagon (Stroud 1971, E2r²:5-1), and
# two more nodes above and below the centre for the layer.
_ANGLES = np.pi / 3 * np.arange(6) + np.pi / 12
_U, _V = (np.r_[0, 2 * along(_ANGLES), 0, 0][:, None, None] for along in (np.cos, np.sin))
_Z = np.r_[np.zeros(7), -(3**0.5), 3**0.5][:, None, None]
_WEIGHTS = np.r_[1 / 6, np.full(6, 1 / 12), 1 / 6, 1 / 6][:, None, None]
_BOX_KURTOSIS = -0.9  # κ₄/v² of a square, averaged over the directions in which a ring crosses it

# cos 2πt and (sin 2πt)/t as polynomials in t², highest power first, fitted for |t| ≤ 1/2.
_COS: tuple[Any, ...] = (6.5426892, -25.979011, 60.171201, -85.450676, 64.939157, -19.739206, 1.0)
_SIN: tuple[Any, ...] = (-12.268664, 41.203621, -76.57966, 81.596136, -41.341419, 6.2831828)


class Cumulants(NamedTuple):
    """Of the delays in each patch of each pixel, for the direct ray and the echo."""

    gain: Float[Array, "patch path pixel"]
    mean: Float[Array, "patch path pixel"]
    variance: Float[Array, "patch path pixel"]
    third: Float[Array, "patch path pixel"]
    fourth: Float[Array, "patch path pixel"]


class Spectrum(NamedTuple):
    real: Float[Array, "... frequency"]
    imag: Float[Array, "... frequency"]

    def times(self, other: "Spectrum") -> "Spectrum":
        (a, b), (c, d) = self, other
        return Spectrum(a * c - b * d, a * d + b * c)


def delay_cumulants(scene: Scene, patch: Patch) -> Cumulants:
    """Integrate over each patch as one Gaussian. Its box shape gives the fourth cumulant."""
    box = patch.width**2 / 12
    sigma = jnp.sqrt(patch.sigma[:, None] ** 2 + box)
    u, v = (
        patch.centre[:, None, None, axis] + nodes * sigma[:, None, None, axis]
        for axis, nodes in enumerate((_U, _V))
    )
    light, delay = once(rays(scene, *once((u, v)), scene.parameters.layer_sigma * _Z))
    light, lag = light * _WEIGHTS, delay - delay[:, :1]
    terms = (jnp.unstack(light * lag**n, axis=1) for n in range(4))
    gain, first, second, third = once([sum(each[1:], each[0]) for each in terms])
    mean, second, third = (moment / (gain + 1e-18) for moment in (first, second, third))
    variance = jnp.maximum(second - mean**2, 0.0)
    of_layer = (lag[:, -1] - lag[:, -2]) ** 2 / 12
    of_box = jnp.maximum(variance - of_layer, 0) * (box[:, 0] / sigma[:, 0] ** 2)[:, None]
    afterglow = 0.0 if scene.afterglow is None else scene.afterglow
    return Cumulants(
        gain * (UNIT * patch.weight[:, None]),
        delay[:, 0] + mean,
        variance + afterglow**2,
        third - 3 * mean * variance - mean**3 + 2 * afterglow**3,
        _BOX_KURTOSIS * of_box**2,
    )


def frequencies(lags: int, step: Any) -> Float[Array, " frequency"]:
    """In radians per µs, of a periodic grid of `lags` that are `step` µs apart."""
    return 2 * np.pi / lags * jnp.arange(lags // 2) / step


def rotation(angle: Array) -> Spectrum:
    """exp(i·`angle`), to 1e-6. XLA's own cosine and sine are not vectorised on a CPU."""
    turns = angle * (0.5 / np.pi)
    turns -= jnp.round(turns)
    square = turns * turns
    cos, sin = (reduce(lambda sum_, term: sum_ * square + term, each) for each in (_COS, _SIN))
    return Spectrum(cos, turns * sin)


def transfer_function(cumulants: Cumulants, omega: Float[Array, " frequency"]) -> Spectrum:
    """H(ω) [pixel, frequency], summed over the patches and the paths."""
    real = imag = jnp.zeros(())
    spread = cumulants.variance + 1e-6
    skew = jnp.clip(cumulants.third / (3 * spread), -jnp.sqrt(spread), jnp.sqrt(spread))
    parts = (each.reshape(-1, each.shape[-1], 1) for each in once(cumulants._replace(third=skew)))
    omega, squared, quartic = once([omega**n / math.factorial(n) for n in (1, 2, 4)])
    for gain, mean, variance, skew, fourth in zip(*parts, strict=True):
        loss = variance * squared / (1 + (skew * omega) ** 2)
        size = gain * jnp.exp(jnp.maximum(fourth * quartic - loss, -30.0))
        cos, sin = rotation((loss * skew - mean) * omega)
        real, imag = real + size * cos, imag + size * sin
    return once(Spectrum(real, imag))


@cache
def _synthesis(lags: int) -> Float[np.ndarray, "2 frequency lag"]:
    phase = 2 * np.pi / lags * np.outer(np.arange(lags // 2), np.arange(lags))
    twice = np.where(np.arange(lags // 2) > 0, 2, 1)[:, None] / lags
    return np.array([twice * np.cos(phase), -twice * np.sin(phase)], np.float32)


def to_curves(spectrum: Spectrum) -> Float[Array, "... lag"]:
    """The inverse discrete Fourier transform. At this size a product is quicker than an FFT."""
    cosines, sines = _synthesis(2 * spectrum.real.shape[-1])
    dot = partial(jnp.matmul, precision="highest")
    return dot(spectrum.real, cosines) + dot(spectrum.imag, sines)
