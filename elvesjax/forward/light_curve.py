"""From a pixel's spread of delays to its light curve.

A light curve is the source power convolved with the pixel's delays. The convolution is done only
for a few reference spreads, by FFT. Each pixel takes the nearest of them, at the nearest table
step, and adds that curve's time derivatives in the amounts that make its own moments come out.

The references are non-central χ² distributions. That is the exact spread where the ring is born
and the delay is a paraboloid, and it turns into a Gaussian further out.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from elvesjax.forward.footprint import Footprints
from elvesjax.forward.loops import unfused_slope, weighted_runs
from elvesjax.forward.resolution import Resolution
from elvesjax.parameters.elve import Parameters, Scalar
from elvesjax.physics.current import Source, duration, emitted_energy

_OVERSAMPLING = 4  # of the source, so that a sharp edge does not alias into the table


class _References(NamedTuple):
    variance: Float[Array, "..."]
    scale: Float[Array, "..."]  # of the χ² variable; 0 for a Gaussian


class SourceSpectrum(NamedTuple):
    """The source power summed over one frame, on a periodic grid of `steps` per frame."""

    values: Complex[Array, " frequency"]
    start: Float[Array, ""]  # of the grid, from t0
    frame_length: float
    steps: int
    frames: int

    @property
    def step(self) -> float:
        return self.frame_length / self.steps

    @property
    def frequencies(self) -> Float[np.ndarray, " frequency"]:
        return 2 * np.pi * np.fft.rfftfreq(self.steps * self.frames, self.step)


def source_spectrum(
    current: Source, parameters: Parameters, frame_length: float, resolution: Resolution
) -> SourceSpectrum:
    steps = math.ceil(frame_length / resolution.time_step - 1e-6)
    frames = 2 * math.ceil(resolution.span / frame_length / 2)
    fine_step = frame_length / steps / _OVERSAMPLING
    size = frames * steps * _OVERSAMPLING
    first, last = jax.lax.stop_gradient(duration(current, parameters))
    start = frame_length * (jnp.round((first + last) / 2 / frame_length) - frames // 2)
    # Counting in whole steps keeps t = 0 exact, where an instant source jumps.
    ticks = jnp.round(start / fine_step) + jnp.arange(size + steps * _OVERSAMPLING)
    energy = emitted_energy(current, parameters, ticks * fine_step)
    per_frame = energy[steps * _OVERSAMPLING :] - energy[:size]
    values = jnp.fft.rfft(per_frame)[: frames * steps // 2 + 1] / _OVERSAMPLING
    return SourceSpectrum(values, start, frame_length, steps, frames)


def _choose_references(
    moments: Float[Array, "term path pixel"], levels: int, floor: float
) -> tuple[Float[Array, "path pixel"], Int[Array, "path pixel"], _References]:
    """Each footprint's mean lag and level, and levels that span this event's variances."""
    gain = moments[0]
    mean, second, third = (moments[n] / jnp.maximum(gain, 1e-30) for n in (1, 2, 3))
    variance = jnp.maximum(2 * second - mean**2, 0.0)
    skew = (6 * third - 3 * mean * variance - mean**3) / (variance * jnp.sqrt(variance) + 1e-6)

    size = jnp.log(variance + floor)
    low = jnp.where(gain > 0, size, size.max()).min()
    spacing = (size.max() - low) / levels + 1e-4
    level = jnp.clip(((size - low) / spacing).astype(int), 0, levels - 1)
    variances = jnp.maximum(jnp.exp(low + spacing * (jnp.arange(levels) + 0.5)) - floor, 0.0)

    weight = (gain / (gain.max() + 1e-30)) ** 2
    member = level.ravel() == jnp.arange(levels)[:, None]
    total, skews = (member * jnp.stack([weight, weight * skew]).reshape(2, 1, -1)).sum(-1)
    # The family's skew is 6u − 8u³ with u = scale/σ, which the triple-angle formula inverts.
    ratio = jnp.sin(jnp.arcsin(jnp.clip(skews / (total + 1e-30) / 2, -1, 1)) / 3)
    return mean, level, _References(variances, ratio * jnp.sqrt(variances))


def _reference_curves(
    source: SourceSpectrum, references: _References, terms: int
) -> Float[Array, "term level step frame"]:
    """The source seen through each reference spread, and its derivatives with respect to delay."""
    omega = source.frequencies
    variance, scale = (each[:, None] for each in references)
    # With x = −iω, the pole is 1 / (1 − 2·scale·x). Complex division and exp do not vectorise.
    turn = 2 * scale * omega
    damping = 1 / (1 + turn**2)
    pole = jax.lax.complex(damping, -turn * damping)
    exponent = (2 * scale**2 - variance / 2) * omega**2 * damping
    phase = turn * (1 - exponent)
    spread = jnp.exp(exponent) * pole * jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
    powers = [jnp.ones_like(pole)]
    for _ in range(1, terms):
        powers.append(powers[-1] * pole * (-1j * omega))
    curves = jnp.fft.irfft(jnp.stack(powers) * (spread * source.values))
    return curves.reshape(terms, -1, source.frames, source.steps).swapaxes(-1, -2)


def _amounts(
    moments: Float[Array, "term path pixel"], mean: Float[Array, "path pixel"], own: _References
) -> Float[Array, "term path pixel"]:
    """Divide the moments' power series by that of the reference, centred on `mean`."""
    # The reference's n-th cumulant over (n − 1)!.
    cumulants = [mean] + [
        (2 * own.scale) ** (n - 2) * (n * own.variance / 2 - (2 * n - 4) * own.scale**2)
        for n in range(2, len(moments))
    ]
    inverse: list[Any] = [jnp.ones_like(mean)]
    for n in range(1, len(moments)):
        inverse.append(-sum(cumulants[k] * inverse[n - 1 - k] for k in range(n)) / n)
    plain = [sum(moments[k] * inverse[n - k] for k in range(n + 1)) for n in range(len(moments))]
    # Powers of x diverge at high frequency. Those of x / (1 − 2·scale·x), Laguerre's, do not.
    laguerre = [
        sum(math.comb(n - 1, k) * (-2 * own.scale) ** k * plain[n - k] for k in range(n))
        for n in range(1, len(plain))
    ]
    return jnp.stack(plain[:1] + laguerre)


def light_curves(
    footprints: Footprints, source: SourceSpectrum, t0: Scalar, frames: int, levels: int
) -> Float[Array, "pixel frame"]:
    """Each pixel's light in each frame, summed over the paths."""
    moments = jax.lax.stop_gradient(footprints.moments)
    mean, level, references = _choose_references(moments, levels, source.frame_length**2 / 4)
    curves = _reference_curves(source, references, len(moments))
    # Zeros on both sides let every pixel read one unbroken run, wherever its light falls.
    table = jnp.pad(curves, ((0, 0), (0, 0), (0, 0), (frames, frames)))

    origin = -(t0 + footprints.delay) - source.start
    tick = jnp.round((origin - mean) / source.step)
    own = _References(references.variance[level], references.scale[level])
    amounts = _amounts(unfused_slope(footprints.moments), origin - tick * source.step, own)

    frame, step = jnp.divmod(tick.astype(int), source.steps)
    row = level * source.steps + step
    first = row * table.shape[-1] + jnp.clip(frame, -frames, source.frames) + frames
    return weighted_runs(table.reshape(len(table), -1), amounts, first, frames)
