"""A model elve laid on a real recording, through that recording's gains, noise and saturation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.analogue import analogue_values, digitised
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.counting import pile_up, switch_dazzled_blocks
from elvesjax.instrument.coupling import droop_rate, drooped
from elvesjax.instrument.readout import AcCoupled, Adc
from elvesjax.recording.channels import MOST_ZEROS, Channels, measure_channels, noise_quantile
from elvesjax.recording.clean import clean
from elvesjax.recording.event import Event
from elvesjax.recording.packets import packet_length, split_packets
from elvesjax.recording.pooling import frames_per_bin
from elvesjax.recording.recording import Recording
from elvesjax.recording.saturation import full_scale
from elvesjax.recording.timing import check_pace
from elvesjax.recording.tus import FULL_SCALE

_DEEPEST_CUT = 0.998  # the share of zeros taken for a channel that never left zero

Cube = Float[np.ndarray, "frame x y"]
Image = Float[np.ndarray, "x y"]


class Sky(NamedTuple):
    """One window of a recording, and what cleaning makes of it."""

    recording: Recording
    event: Event

    @property
    def camera(self) -> Camera:
        """The camera to simulate with: the recording's own, with even pixels."""
        return replace(self.event.camera, sensitivity=np.ones(self.event.camera.shape))

    @property
    def frames(self) -> int:
        return len(self.event.values)


def sky_of(recording: Recording, frames: tuple[int, int] | None = None) -> Sky:
    """The given frames, or else the whole of a short recording, or the first packet."""
    check_pace(recording)
    if frames is None:
        packets = split_packets(recording)
        unbroken = all(packet.follows is not False for packet in packets[1:])
        short = len(recording.values) <= 3 * packet_length(recording)
        frames = None if unbroken and short else (packets[0].start, packets[0].stop)
    return Sky(recording, clean(recording, frames))


def inject(
    sky: Sky, model: Recording, *, gains: Image | None = None, gains_from: str = "", seed: int = 0
) -> Recording:
    """Add the noise-free `model`, simulated for `sky.camera`, to the sky as it was recorded.

    `gains` should come from outside the sky's own frames, since cleaning will estimate its gains
    from those again. Where they are NaN or not given, that estimate is scattered by its error.
    The truth's `peak` is that of a pixel of gain 1, and its `gains` says which were used.
    """
    recording, event = sky
    window = slice(*event.frames)
    recorded, signal = np.asarray(recording.values[window]), np.asarray(model.values, float)
    if signal.shape != recorded.shape:
        raise UsageError(f"the elve has the shape {signal.shape}, and the sky {recorded.shape}.")
    if not signal.max() < 1e9:
        raise ElvesError("the expected counts are not finite, or too large to be counted.")
    random = np.random.default_rng([seed, 1])
    used, source = _gains(event, gains, gains_from, random)
    signal = np.maximum(signal, 0) * used
    if isinstance(readout := event.camera.readout, AcCoupled):
        codes = analogue_values(signal / readout.gain, random, gain=readout.gain)
        values = _stored(recorded + drooped(codes, droop_rate(event.camera)), recorded, event)
    elif event.gain_error is None:
        values = _through_even_pixels(recorded, signal * event.valid, event, random)
    else:
        values = _through_channels(recorded, signal, event, used, random)
    truth = {**model.truth, "assume": "flight", "gains": source, "seed": seed}
    if recording.path is not None:
        truth |= {"sky": recording.path, "sky_frames": event.frames}
    per_frame = {
        name: None if (rows := getattr(recording, name)) is None else rows[window]
        for name in ("times", "positions", "ground_tracks")
    }
    return replace(
        recording,
        values=values,
        camera=replace(recording.camera, orbit=event.camera.orbit),
        kind=event.kind,
        path=None,
        truth=truth,
        decisions=(f"laid a model elve on a recording, with {source}",),
        ideal=False,
        **per_frame,  # type: ignore[arg-type]
    )


def _gains(
    event: Event, given: Image | None, origin: str, random: np.random.Generator
) -> tuple[Image, str]:
    own, live = np.asarray(event.camera.sensitivity, float), event.valid.any(axis=0)
    fallback = "the camera's stated gains"
    if event.gain_error is not None:
        own = own * live * np.exp(event.gain_error * random.standard_normal(own.shape))
        fallback = "gains from the sky's own noise, scattered by their error"
    if given is None or not (known := np.isfinite(given) & live & (given > 0)).any():
        return own, fallback
    # In the scale of cleaning, where the median working channel has 1.
    given = given * np.median(np.asarray(event.camera.sensitivity)[known] / given[known])
    source = f"gains from {origin or 'a flat field'}"
    if missing := np.count_nonzero(np.isnan(given) & live):
        source += f", and in {missing} channels {fallback}"
    return np.where(np.isnan(given), own, given), source


def _through_even_pixels(
    recorded: Shaped[np.ndarray, "frame x y"],
    signal: Cube,
    event: Event,
    random: np.random.Generator,
) -> Shaped[np.ndarray, "frame x y"]:
    """Add the counts that the elve would have added, with pile-up and the switching of blocks."""
    camera, step = event.camera, event.variance_per_signal
    if event.kind != "counts":
        return _stored(recorded + step * random.poisson(signal / step), recorded, event)
    # Past its maximum, pile-up takes away counts that the sky alone would have had.
    photons = event.background + signal
    change = pile_up(photons, camera) - pile_up(event.background, camera)
    counts = np.where(event.valid, recorded + random.poisson(np.maximum(change, 0)), recorded)
    values = _stored(counts, recorded, event)
    switch_dazzled_blocks(values, photons * event.valid, camera, random)
    return values


def _through_channels(
    recorded: Shaped[np.ndarray, "frame x y"],
    signal: Cube,
    event: Event,
    gains: Image,
    random: np.random.Generator,
) -> Shaped[np.ndarray, "frame x y"]:
    """Add the signal with its shot noise before the converter cuts it at zero and at the top."""
    values = np.nan_to_num(recorded.astype(np.float32))
    channels = measure_channels(values, np.isfinite(recorded), frames_per_bin(event.camera))
    step = channels.variance_per_signal * np.where(gains > 0, gains, 1)
    # An exponential tail gives the shot noise the same correlation between frames as the sky's.
    tail = max(float(channels.correlation[0]), 0.0)
    step = step * (1 + tail) / (1 - tail)
    sky = recorded.astype(float)
    if event.kind == "adc":
        sky -= (recorded == 0) * _depth_below_zero(channels, gains, values.shape, random)
    values = analogue_values(signal / step, random, offset=sky, gain=step, tail=tail)
    return _stored(values, recorded, event)


def _depth_below_zero(
    channels: Channels, gains: Image, shape: tuple[int, ...], random: np.random.Generator
) -> Cube:
    """Draw how far below zero each value would have been, given that it was cut off."""
    share = np.clip(channels.zero_share, 1e-3, _DEEPEST_CUT)
    typical = np.median(channels.uncut_noise[channels.linear])
    noise = np.where(share <= MOST_ZEROS, channels.uncut_noise, typical * gains)
    return noise * (noise_quantile(share) - noise_quantile(share * random.random(shape)))


def _stored(
    values: Cube, recorded: Shaped[np.ndarray, "frame x y"], event: Event
) -> Shaped[np.ndarray, "frame x y"]:
    """The values as the read-out and the file's number type would hold them."""
    readout = event.camera.readout
    if event.kind == "adc" and isinstance(readout, Adc):
        top = full_scale(recorded, readout)
        # A bare array does not state its bits. Codes that are cut off at zero are those of TUS.
        if event.gain_error is not None and readout == Adc() and np.nanmax(recorded) <= FULL_SCALE:
            top = FULL_SCALE
        values = digitised(values, top)
    if recorded.dtype.kind in "iu":
        limits = np.iinfo(recorded.dtype)
        values = np.clip(np.rint(values), limits.min, limits.max)
    return values.astype(recorded.dtype)
