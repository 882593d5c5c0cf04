"""Light curves from the cumulants of each pixel's delays: the quick form of the integral.

A light curve is the source power convolved with the pixel's spread of delays. With the spread's
total g, mean μ, variance v and third cumulant κ, its transfer function is
H(ω) = g·exp(−iωμ − vω²/2 + iκω³/6) (Kendall and Stuart, vol. 1, ch. 3). That is good to a few
per cent, which serves for the small differences between the signals within one posterior.

A spectrum is a pair of real arrays, as XLA does not vectorise complex arithmetic.
"""

from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvesjax.forward.footprint import Flaws, patches
from elvesjax.forward.integral import UNIT
from elvesjax.forward.rays import rays
from elvesjax.instrument.camera import Camera
from elvesjax.parameters.elve import Parameters, Scalar
from elvesjax.physics.current import Source, emitted_energy

OVERSAMPLING = 4  # cells of the source in each step, so that a sharp edge does not alias

# A rule of degree 5 for a round Gaussian: its centre and a hexagon (Stroud 1971, E2r²:5-1), and
# two more nodes above and below the centre for the layer.
_ANGLES = np.pi / 3 * np.arange(6) + np.pi / 12
_U, _V = (np.r_[0, 2 * along(_ANGLES), 0, 0][:, None, None] for along in (np.cos, np.sin))
_Z = np.r_[np.zeros(7), -(3**0.5), 3**0.5][:, None, None]
_WEIGHTS = np.r_[1 / 6, np.full(6, 1 / 12), 1 / 6, 1 / 6][:, None, None]

# cos 2πt and (sin 2πt)/t as polynomials in t², highest power first, fitted for |t| ≤ 1/2.
_COS: tuple[Any, ...] = (6.5426892, -25.979011, 60.171201, -85.450676, 64.939157, -19.739206, 1.0)
_SIN: tuple[Any, ...] = (-12.268664, 41.203621, -76.57966, 81.596136, -41.341419, 6.2831828)


class Cumulants(NamedTuple):
    """Of the delays in each part of each pixel's light. Part 0 is the direct ray's core."""

    gain: Float[Array, "part pixel"]
    mean: Float[Array, "part pixel"]
    variance: Float[Array, "part pixel"]
    third: Float[Array, "part pixel"]


class Spectrum(NamedTuple):
    real: Float[Array, "... frequency"]
    imag: Float[Array, "... frequency"]

    def times(self, other: "Spectrum") -> "Spectrum":
        (a, b), (c, d) = self, other
        return Spectrum(a * c - b * d, a * d + b * c)

    def to_complex(self) -> np.ndarray:
        return np.asarray(self.real) + 1j * np.asarray(self.imag)


class Window(NamedTuple):
    """A periodic grid of lags, `step` µs apart from `start` on."""

    start: Scalar
    step: Scalar


def delay_cumulants(parameters: Parameters, camera: Camera, flaws: Flaws | None) -> Cumulants:
    """Each pixel's box and blur are taken together, as one Gaussian of the same variance."""
    patch = patches(parameters, camera, 1, flaws)
    sigma = jnp.sqrt(patch.sigma[:, None] ** 2 + patch.width**2 / 12)
    u, v = (
        patch.centre[:, None, None, axis] + nodes * sigma[:, None, None, axis]
        for axis, nodes in enumerate((_U, _V))
    )
    altitude = parameters.he + parameters.layer_sigma * _Z
    light, delay = rays(parameters, camera, u, v, altitude, flaws and flaws.glow)
    light, lag = light * _WEIGHTS, delay - delay[:, :1]
    terms = (jnp.unstack(light * lag**n, axis=1) for n in range(4))
    gain, first, second, third = (sum(each[1:], each[0]) for each in terms)
    mean, second, third = (moment / (gain + 1e-18) for moment in (first, second, third))
    variance = jnp.maximum(second - mean**2, 0.0)
    parts = (
        gain * (UNIT * patch.weight[:, None]),
        delay[:, 0] + mean,
        variance,
        third - 3 * mean * variance - mean**3,
    )
    return Cumulants(*(part.reshape(-1, part.shape[-1]) for part in parts))


def frequencies(window: Window, lags: int) -> Float[ArrayLike, " frequency"]:
    return 2 * np.pi / lags * np.arange(lags // 2, dtype=np.float32) / window.step


def _cos_sin(turns: Array) -> tuple[Array, Array]:
    """cos and sin of 2π·`turns`, to 1e-6. XLA's own are not vectorised on a CPU."""
    turns -= jnp.round(turns)
    square = turns * turns
    cos, sin = (reduce(lambda sum_, term: sum_ * square + term, each) for each in (_COS, _SIN))
    return cos, turns * sin


def transfer_function(cumulants: Cumulants, window: Window, lags: int) -> Spectrum:
    """H(ω) [pixel, frequency], summed over the parts."""
    omega = frequencies(window, lags)
    real = imag = jnp.zeros(())
    for gain, mean, variance, third in zip(*(each[..., None] for each in cumulants), strict=True):
        size = gain * jnp.exp(jnp.maximum(variance * (-(omega**2) / 2), -30.0))
        cos, sin = _cos_sin(third * (omega**3 / (12 * np.pi)) - mean * (omega / (2 * np.pi)))
        real, imag = real + size * cos, imag + size * sin
    return Spectrum(real, imag)


@cache
def _analysis(lags: int) -> Float[np.ndarray, "cell lag"]:
    """From the energies in the source's cells to its spectrum, with the cells' width undone."""
    cycles = np.arange(lags // 2) / (OVERSAMPLING * lags)
    phase = -2 * np.pi * np.outer(np.arange(OVERSAMPLING * lags), cycles)
    return (np.hstack([np.cos(phase), np.sin(phase)]) / np.tile(np.sinc(cycles), 2)).astype("f4")


@cache
def synthesis(lags: int) -> Float[np.ndarray, "lag lag"]:
    """The inverse discrete Fourier transform of a real curve, as a matrix."""
    phase = 2 * np.pi / lags * np.outer(np.arange(lags // 2), np.arange(lags))
    twice = np.where(np.arange(lags // 2) > 0, 2, 1)[:, None] / lags
    return np.vstack([twice * np.cos(phase), -twice * np.sin(phase)]).astype(np.float32)


def cell_edges(window: Window, lags: int) -> Float[ArrayLike, " edge"]:
    places = (np.arange(OVERSAMPLING * lags + 1, dtype=np.float32) - 0.5) / OVERSAMPLING
    return window.start + window.step * places


def total_energy(source: Source, parameters: Parameters) -> Float[Array, ""]:
    return jnp.diff(emitted_energy(source, parameters, jnp.array([-1e5, 1e5])))[0]


def power_spectrum(source: Source, parameters: Parameters, window: Window, lags: int) -> Spectrum:
    """The transform of the source power within the window, as a share of its whole energy."""
    energy = jnp.diff(emitted_energy(source, parameters, jnp.asarray(cell_edges(window, lags))))
    return Spectrum(*jnp.split(energy / total_energy(source, parameters) @ _analysis(lags), 2))


def frame_response(window: Window, lags: int, frame_length: float) -> Float[Array, " frequency"]:
    """What a frame gathers of the energy in a step."""
    box = jnp.sinc(frequencies(window, lags) * frame_length / (2 * np.pi))
    return box * frame_length / window.step


def to_curves(spectrum: Spectrum) -> Float[Array, "... lag"]:
    cosines, sines = np.split(synthesis(2 * spectrum.real.shape[-1]), 2)
    dot = partial(jnp.matmul, precision="highest")
    return dot(spectrum.real, cosines) + dot(spectrum.imag, sines)
