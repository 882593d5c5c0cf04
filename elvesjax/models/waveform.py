"""The free current: the source power as one value at each lag, under a Gaussian-process prior.

The signal is linear in those values, so the likelihood integrates them out as modes. The modes are
those of the reference geometry. For another geometry, the waveform is first refitted by Wiener's
filter, Σ a·H*·H_ref / Σ a·|H|², which leaves the modes only a small correction to make.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.optimize import isotonic_regression

from elvesjax.forward.spectral import (
    OVERSAMPLING,
    Spectrum,
    Window,
    cell_edges,
    frequencies,
    power_spectrum,
    to_curves,
)
from elvesjax.models.scene import Elve, Grid, in_float32
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import Current, Waveform
from elvesjax.utils.compiling import lean_jit

Powers = Float[np.ndarray, "... knot"]  # the energy in each step
Square = Float[np.ndarray, "knot knot"]

_FLOOR = 0.03  # of the envelope, where no light was seen
_LENGTHS = (8.0, 20.0, 50.0, 125.0)  # µs over which the waveform may be correlated
# The prior that best predicts the data rounds hard edges off, which biases the blur and the
# layer's thickness. The geometry is inferred under one that is this many times looser.
LOOSENING = 3.0
_SHARPEST = 1.2  # µs; the quick model is not to be trusted with finer ripples
_MARGIN = 25.0  # µs
_DAMPING = 3e-3  # of Wiener's filter
_SIGN_WIDTH = 4.0  # µs over which the power is averaged before its sign counts
_SIGN_SLACK, _SIGN_FLOOR = 1.5, 0.01  # σ, and share of the peak, by which that may be negative


class Knots(NamedTuple):
    """Knot n lies `numbers[n]` steps after t0."""

    numbers: Float[np.ndarray, " knot"]
    step: float  # µs

    @classmethod
    def of(cls, window: Window, lags: int) -> "Knots":
        return cls(float(window.start / window.step) + np.arange(lags), float(window.step))

    @property
    def times(self) -> Float[np.ndarray, " knot"]:
        return self.numbers * self.step


class FreeWaveform(NamedTuple):
    spectrum: Spectrum  # the reference's
    transfer: Spectrum  # the reference's
    trust: Float[Any, "pool 1"]  # a, such that Σ a·|H_ref(0)|² = 1
    root: Float[Any, "knot knot"]  # from modes to powers
    whitening: Float[Any, "knot knot"]  # and back
    signs: Float[Any, "knot knot"]  # from modes to the smoothed powers over their errors

    def ratio(self, transfer: Spectrum) -> Spectrum:
        """The filter that makes a waveform give the reference's curves through `transfer`."""
        real, imag = transfer
        shared = self.transfer.times(Spectrum(real, -imag))
        size = (self.trust * (real**2 + imag**2)).sum(axis=0) + _DAMPING
        match = [(self.trust * part).sum(axis=0) for part in shared]
        return Spectrum((match[0] + _DAMPING) / size, match[1] / size)

    def refitted(self, transfer: Spectrum) -> tuple[Spectrum, Float[Array, " knot"]]:
        """The reference's spectrum through that filter, and its modes."""
        spectrum = self.spectrum.times(self.ratio(transfer))
        return spectrum, jnp.matmul(self.whitening, to_curves(spectrum), precision="highest")

    def powers(self, transfer: Spectrum, modes: Float[np.ndarray, " knot"]) -> Powers:
        """On the host, the best waveform. What the modes add to it needs the filter too."""
        ratio, own = self.ratio(transfer).to_complex(), self.spectrum.to_complex()
        added = spectrum_of(self.root @ modes).to_complex() - own * ratio
        return np.fft.irfft((own + added) * ratio, len(modes))

    def negative_light(self, modes: Float[Array, " knot"]) -> Float[Array, " knot"]:
        """Residuals that stop a negative pulse from cancelling an echo that is not there."""
        return jnp.minimum(jnp.matmul(self.signs, modes, precision="highest") + _SIGN_SLACK, 0)


def spectrum_of(powers: Powers) -> Spectrum:
    values = np.fft.rfft(powers)[..., :-1]
    return Spectrum(values.real, values.imag)  # type: ignore[arg-type]


def _cell_response(lags: int) -> np.ndarray:
    return np.sinc(np.arange(lags // 2) / (OVERSAMPLING * lags))


def as_source(powers: Powers, window: Window) -> Waveform:
    """The band-limited waveform through these knots, as the integral takes it."""
    lags = len(powers)
    fine = np.fft.irfft(
        spectrum_of(powers).to_complex() / _cell_response(lags), OVERSAMPLING * lags
    )
    power = fine * OVERSAMPLING / float(window.step)
    return Waveform(cell_edges(window, lags), power)


_power_spectrum = lean_jit(power_spectrum, seldom=True, static_argnames="lags")


def pulse_powers(current: Current | None, elve: Elve, grid: Grid) -> Powers:
    """A pulse of unit energy."""
    taus = in_float32(Parameters(tau_r=elve["tau_r"], tau_d=elve["tau_d"]))
    spectrum = _power_spectrum(current, taus, grid.window, grid.lags)
    return np.fft.irfft(spectrum.to_complex(), grid.lags).astype(float)


def _energies(source: Waveform, edges: np.ndarray) -> np.ndarray:
    times = np.asarray(source.times, float)
    energy = np.pad(np.cumsum(np.asarray(source.power) * np.diff(times)), (1, 0))
    return np.diff(np.interp(edges, times, energy))


def positive(source: Waveform) -> Waveform:
    """With the same energy, and with no negative power: it goes to cancel the nearest light."""
    power = np.asarray(source.power, float)
    energy = isotonic_regression(np.cumsum(power)).x
    energy = np.clip(energy, 0, max(power.sum(), 0.3 * energy[-1], 1e-12))
    if energy[-1] < 0.1 * np.maximum(power, 0).sum():  # a fit cannot leave a source that is dark
        return Waveform(source.times, np.maximum(power, 0))
    return Waveform(source.times, np.diff(energy, prepend=0))


def resampled(source: Waveform, cells: int) -> Waveform:
    first, last = np.asarray(source.times, float)[[0, -1]]
    edges = np.linspace(first, last, cells + 1)
    power = _energies(source, edges) / np.diff(edges)
    return Waveform(edges.astype(np.float32), power.astype(np.float32))


def at_knots(source: Waveform, window: Window, lags: int) -> Powers:
    """The nearest band-limited waveform."""
    fine = _energies(source, np.asarray(cell_edges(window, lags)))
    return np.fft.irfft(np.fft.rfft(fine)[: lags // 2] / _cell_response(lags), lags)


def through(
    transfer: Spectrum, powers: Powers, window: Window, frame_length: float
) -> Float[np.ndarray, "... pool lag"]:
    """The light curves that each of these waveforms makes."""
    lags = powers.shape[-1]
    box = np.sinc(np.asarray(frequencies(window, lags)) * frame_length / (2 * np.pi))
    spectra = spectrum_of(powers).to_complex() * (box * frame_length / float(window.step))
    return np.fft.irfft(spectra[..., None, :] * transfer.to_complex(), lags)


def envelope_of(light: Powers, knots: Knots) -> Powers:
    """Of a light curve or a waveform, with room for each pulse to move. Its peak is about 1."""
    widened = maximum_filter1d(
        gaussian_filter1d(light, 3 / knots.step), 2 * round(6 / knots.step) + 1
    )
    widened = gaussian_filter1d(widened, 4 / knots.step)
    return (np.maximum(widened / (np.abs(widened).max() + 1e-30), 0) + _FLOOR) * taper(knots)


def taper(knots: Knots) -> Powers:
    """Near 0 at the window's ends, where the quick model's light would wrap round."""
    margins = np.minimum(knots.times - knots.times[0], knots.times[-1] - knots.times)
    return 0.01 + 0.99 * np.sin(np.pi / 2 * np.minimum(margins / _MARGIN, 1)) ** 2


def smooth_root(knots: Knots, sizes: Powers, length: float) -> Square:
    """The Cholesky factor of a process that is continuous, but rough enough for a hard edge."""
    correlation = np.exp(-np.abs(knots.times - knots.times[:, None]) / length)
    return sizes[:, None] * np.linalg.cholesky(correlation)


def likeliest_root(
    knots: Knots, envelope: Powers, gram: Square, match: Powers, energy: float
) -> Square:
    """The root of the prior's covariance that best predicts the data (empirical Bayes).

    The log likelihood of powers w is match·w − w·gram·w / 2, and they sum to about `energy`.
    """
    amplitudes = energy / envelope.sum() * np.geomspace(0.4, 12, 16)[:, None]
    candidates = []
    for length in _LENGTHS:
        root = gaussian_filter1d(smooth_root(knots, envelope, length), _SHARPEST / knots.step, 0)
        values, vectors = np.linalg.eigh(root.T @ gram @ root)
        spreads = 1 + amplitudes**2 * np.maximum(values, 0)
        pulls = amplitudes * (match @ root @ vectors)
        evidence = np.sum(pulls**2 / spreads - np.log(spreads), axis=1)
        candidates.append((evidence.max(), amplitudes[evidence.argmax()] * root))
    return max(candidates, key=lambda each: each[0])[1]


def sign_test(knots: Knots, powers: Powers, root: Square, spread: np.ndarray) -> Square:
    """`FreeWaveform.signs`. `spread` is a root of the covariance of the waveform's modes."""
    smoothing = gaussian_filter1d(np.eye(len(powers)), _SIGN_WIDTH / knots.step, mode="constant")
    errors = np.linalg.norm(smoothing @ root @ spread, axis=1)
    return smoothing @ root / np.hypot(errors, _SIGN_FLOOR * np.max(smoothing @ powers))[:, None]
