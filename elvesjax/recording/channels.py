"""The channels of a real analogue read-out, such as TUS's, learnt from their own noise.

A channel writes clip(offset + gain × photoelectrons, 0, full scale). The offsets are unknown and
often negative, so a channel's mean says nothing of its gain. But all channels see much the same
sky, and so the σ of their noise before the cut at zero is proportional to their gains.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped
from scipy.special import gammaincinv

from elvesjax.instrument.camera import Camera
from elvesjax.instrument.readout import Adc
from elvesjax.recording.background import Background, Binned, quiet_bins
from elvesjax.recording.pooling import bin_frames, local_variance

# A channel that reads zero more often than this has lost over half a σ of each signal to the cut.
MOST_ZEROS = 0.6
# σ of the log of a gain, beyond the sampling error of its noise. The flashes of TUS show 0.2 to
# 0.3. Half of that is shared by a module and does not average out, hence the margin.
EFFICIENCY_ERROR = 0.35

_NOISE_SHAPE = 2.0  # of the gamma distribution of the noise; a dark sky has a skewness of about 1.4
_MOST_EVEN = 0.5  # σ of the log of the channels' noise, up to which a read-out passes as stated
_LAGS = 6  # the noise is taken as uncorrelated from half this many frames on
_FEWEST_QUIET_FRAMES = 24
_SHARES = np.linspace(0, 0.98, 50)

Cube = Float[np.ndarray, "frame x y"]
Image = Float[np.ndarray, "x y"]


class Channels(NamedTuple):
    """What the unlit frames say of each channel."""

    background: Background
    quiet: Bool[np.ndarray, "frame x y"]
    zero_share: Image
    uncut_noise: Image  # σ before the cut at zero
    gain: Image  # relative to the median linear channel; 1 where it is not known
    sampling_error: Image  # σ of the log of `gain`, from the number of frames alone
    linear: Bool[np.ndarray, "x y"]
    correlation: Float[np.ndarray, " lag"]  # of the noise, at lags of 1, 2 and 3 frames
    variance_per_signal: float  # of a channel of gain 1

    @property
    def correlation_time(self) -> float:
        return max(1.0, 1 + 2 * float(self.correlation.sum()))


def is_as_stated(recorded: Shaped[np.ndarray, "frame x y"], kind: str, camera: Camera) -> bool:
    """Whether the codes fit the camera's `Adc`: even channels on a baseline well above zero."""
    readout = camera.readout
    if kind not in ("adc", "subtracted") or not isinstance(readout, Adc):
        return True
    live = (recorded != recorded[0]).any(axis=0) & np.isfinite(recorded).all(axis=0)
    if live.sum() < 8:
        return True
    codes = recorded[:, live].astype(np.float32)
    low = np.mean(codes == 0) > 0.02 or np.mean(codes.mean(axis=0) < readout.baseline / 2) > 0.05
    if kind == "adc" and low:
        return False
    # The quieter stretches of each channel, so that an elve's own noise does not count.
    steps = np.abs(np.diff(codes, axis=0))
    stretches = np.array_split(steps, max(1, len(steps) // 32))
    noise = np.quantile([each.mean(axis=0) for each in stretches], 0.1, axis=0)
    return bool(np.std(np.log(noise + 0.1)) < _MOST_EVEN)


def noise_quantile(share: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The quantile of the sky's skewed noise, in σ from its mean."""
    return (gammaincinv(_NOISE_SHAPE, share) - _NOISE_SHAPE) / np.sqrt(_NOISE_SHAPE)


@cache
def _cut() -> tuple[Float[np.ndarray, " share"], Float[np.ndarray, " share"]]:
    """For each of `_SHARES` of zeros: the σ that the cut leaves, and the mean that it adds."""
    noise = noise_quantile((np.arange(2000) + 0.5) / 2000) - noise_quantile(_SHARES)[:, None]
    return np.maximum(noise, 0).std(axis=1), np.maximum(-noise, 0).mean(axis=1)


def undo_cut(values: Cube, channels: Channels) -> tuple[Cube, Background]:
    """Put each zero at its expected depth, ⟨u | u < 0⟩, and give the background that goes with it.

    The cut raises the mean of the sky but not that of a bright light, which would so seem dimmer
    by up to 0.7 of the noise.
    """
    level, error, noise = channels.background
    share = channels.zero_share * (channels.linear & (channels.zero_share > _SHARES[1]))
    added = channels.uncut_noise * np.interp(share, _SHARES, _cut()[1])
    depth = added / np.maximum(share, _SHARES[1])
    floor = np.where(share > 0, np.where(channels.quiet, values, np.inf).min(axis=0), level)
    wider = np.sqrt(1 + added * (2 * (level - floor) + depth - added) / noise**2)
    parts = level - added, error * wider, noise * wider
    restored = values - (depth * (values == floor)).astype(np.float32)
    return restored, Background(*(part.astype(np.float32) for part in parts))


def _mean(cube: Shaped[np.ndarray, "frame x y"], chosen: Bool[np.ndarray, "frame x y"]) -> Image:
    return (cube * chosen).sum(axis=0) / np.maximum(chosen.sum(axis=0), 1)


def _zero_share(values: Cube, quiet: Bool[np.ndarray, "frame x y"]) -> Image:
    """The share of values at a channel's lowest, which is zero until a background is taken off."""
    return _mean(values == np.where(quiet, values, np.inf).min(axis=0), quiet)


def _quiet_frames(
    values: Cube, valid: Bool[np.ndarray, "frame x y"], variance: Cube, size: int
) -> Bool[np.ndarray, "frame x y"]:
    """The unlit frames. A channel with too few takes those in which the view is darkest."""
    binned = Binned(*(bin_frames(cube, size) for cube in (values, variance, valid)))
    quiet = quiet_bins(binned).repeat(size, axis=0)[: len(values)] & valid
    total, exposure = (cube.sum(axis=(1, 2)) for cube in (binned.total, binned.exposure))
    light = np.where(exposure > 0, total / np.maximum(exposure, 1), np.inf)
    light = light.repeat(size)[: len(values), None, None]
    rank = np.where(valid, np.where(quiet, -np.inf, light), np.inf).argsort(axis=0, kind="stable")
    return quiet | (valid & (rank.argsort(axis=0) < _FEWEST_QUIET_FRAMES))


def variogram_noise(
    values: Cube, quiet: Bool[np.ndarray, "frame x y"]
) -> tuple[Image, Float[np.ndarray, " lag"]]:
    """Each channel's variance, and the correlation that they share, from the variogram.

    γ(k) = ½⟨(x[t + k] − x[t])²⟩ = σ²(1 − ρ(k)), which a slow drift of the light hardly raises.
    """
    lags = range(1, _LAGS + 1)
    variogram = np.stack(
        [_mean((values[k:] - values[:-k]) ** 2 / 2, quiet[k:] & quiet[:-k]) for k in lags]
    )
    used = (variogram > 0).all(axis=0) & (_zero_share(values, quiet) <= MOST_ZEROS)
    if not used.any():
        return variogram.mean(axis=0), np.zeros(_LAGS // 2)
    shape = (variogram[:, used] / variogram[:, used].mean(axis=0)).mean(axis=1)
    shape /= shape[_LAGS // 2 :].mean()
    return variogram.mean(axis=0) / shape.mean(), 1 - shape[: _LAGS // 2]


def measure_channels(values: Cube, valid: Bool[np.ndarray, "frame x y"], size: int) -> Channels:
    """Learn every channel from its unlit frames. Light is sought in bins of `size` frames."""
    local = local_variance(values, valid)
    # Second differences see 1 − 4ρ(1)/3 + ρ(2)/3 of the variance, and a bin has 1 + 2Σρ times it.
    seen, summed = 1.0, 1.0
    for _ in range(2):
        quiet = _quiet_frames(values, valid, local * np.float32(summed / seen), size)
        variance, correlation = variogram_noise(values, quiet)
        correlation = correlation.clip(-0.1, 0.6)
        seen = 1 - 4 / 3 * correlation[0] + correlation[1] / 3
        summed = max(1.0, 1 + 2 * correlation.sum())
    frames = np.maximum(quiet.sum(axis=0), 1)
    zero_share, noise = _zero_share(values, quiet), np.sqrt(variance)
    linear = (zero_share <= MOST_ZEROS) & (noise > 0)
    uncut = noise / np.interp(zero_share, _SHARES, _cut()[0])
    # The σ of a sample's σ is √((2 + excess kurtosis)/4n), and only the uncut samples count.
    sampling = np.sqrt((2 + 6 / _NOISE_SHAPE) / (4 * np.maximum(frames * (1 - zero_share), 1)))
    gain = _gains(uncut, sampling, linear)
    noise = np.where(
        linear, noise, np.maximum(noise, np.median(noise[linear]) if linear.any() else 1)
    )
    parts = _mean(values, quiet), noise * np.sqrt(summed / frames), noise
    background = Background(*(part.astype(np.float32) for part in parts))
    channels = Channels(
        background, quiet, zero_share, uncut, gain, sampling, linear, correlation, 1
    )
    per_signal = _variance_per_signal(values, valid, local / seen, channels, size)
    return channels._replace(variance_per_signal=per_signal)


def _gains(noise: Image, error: Image, linear: Bool[np.ndarray, "x y"]) -> Image:
    """Each noise over the median, drawn towards 1 as far as sampling explains their scatter."""
    if not linear.any():
        return np.ones_like(noise)
    logs = np.log(np.where(linear, noise / np.median(noise[linear]), 1))
    scatter = max(float(np.var(logs[linear]) - np.mean(error[linear] ** 2)), 0.0)
    return np.exp(logs * scatter / (scatter + error**2))


def _variance_per_signal(
    values: Cube,
    valid: Bool[np.ndarray, "frame x y"],
    variance: Cube,
    channels: Channels,
    size: int,
) -> float:
    """From the noise of the light where there is enough of it, or else from the sky's skewness."""
    if not channels.linear.any():
        return 1.0
    level, _, noise = channels.background
    signal = bin_frames((values - level) * valid, size) / size
    whole = (bin_frames(valid, size) == size) & channels.linear
    # Choose bins by their neighbours in time, so that their own noise does not choose them.
    bright = (np.minimum(signal[2:], signal[:-2]) > 3 * channels.uncut_noise) & whole[1:-1]
    bright &= signal[1:-1] > channels.uncut_noise
    if bright.sum() >= 40:
        surplus = (bin_frames(variance, size) / size - channels.uncut_noise**2)[1:-1][bright]
        ratios = surplus / (signal * channels.gain)[1:-1][bright]
        # A sharp pulse adds its own curvature to the second differences of a few bins.
        measured = float(np.minimum(ratios, 4 * np.median(ratios)).mean())
        if measured > 0:
            return measured
    # With exponential pulse heights of mean a, the cumulants are κ₂ = 2a·mean and κ₃ = 3a·κ₂.
    third = _mean((values - level) ** 3, channels.quiet) / noise**2
    return max(1.0, float(np.median((third / channels.gain)[channels.linear])) / 1.5)
