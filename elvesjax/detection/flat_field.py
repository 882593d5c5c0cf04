"""Each pixel's relative sensitivity, from recordings of the night sky and of distant flashes.

A photon counter's sky level is its sensitivity. An analogue channel's level is mostly its offset,
so its gain comes from the flashes that light the whole view, or else from its noise.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from elvesjax.detection.search import search
from elvesjax.detection.search_rejection import Rejection
from elvesjax.errors import ElvesError, NoElveError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.readout import Adc
from elvesjax.recording.channels import EFFICIENCY_ERROR
from elvesjax.recording.clean import FEWEST_FRAMES, clean
from elvesjax.recording.event import Event
from elvesjax.recording.packets import split_packets
from elvesjax.recording.pooling import bin_frames, pool
from elvesjax.recording.recording import Recording
from elvesjax.recording.timing import check_pace

_MOST_PACKETS = 200  # of one recording, spread evenly over it
_BIN = 16  # frames, in which a flash is taken as steady
_FLASH_ERROR = 0.1  # of a gain, since no flash lights the view quite evenly
_MOST_UNEVEN = 1.6  # between the brightest and the dimmest quarter of the view
_WORST_ERROR = 0.4  # relative; a flash that tells less of a channel is not used for it

Image = Float[np.ndarray, "x y"]


class Gains(NamedTuple):
    """One packet's measure of the gains, in any scale. The error is infinite where it has none."""

    value: Image
    error: Image
    source: str  # sky, flash or noise


class FlatField(NamedTuple):
    sensitivity: Image  # with a median of 1, and 0 where a pixel is dead or was never measured
    error: Image  # relative
    packets: Counter[str]  # by source
    without_fall_off: bool = False  # whether the optics' cos⁴γ was divided out


def measure_gains(recording: Recording) -> list[Gains]:
    """What each packet of a recording says of the gains."""
    check_pace(recording)
    packets = [each for each in split_packets(recording) if each.stop - each.start >= FEWEST_FRAMES]
    found: list[Gains] = []
    for start, stop, _ in packets[:: max(1, -(-len(packets) // _MOST_PACKETS))]:
        try:
            event = clean(recording, (start, stop))
        except NoElveError:
            continue
        found += _of_packet(recording, event)
    return found


def _of_packet(recording: Recording, event: Event) -> Iterator[Gains]:
    live = event.valid.any(axis=0)
    if event.noise_gain is not None:
        assert event.gain_error is not None
        sampling = np.sqrt(np.maximum(event.gain_error**2 - EFFICIENCY_ERROR**2, 0.1**2))
        yield Gains(event.noise_gain, np.where(live, sampling * event.noise_gain, np.inf), "noise")
        seen = [
            v.seen if isinstance(v, Rejection) else "elve" for v in search(recording, event.frames)
        ]
        if seen == ["flash"] and (gains := _from_flash(recording, event)):
            yield gains
        return
    if event.kind == "subtracted":  # the variance of a count is its mean
        level, error = event.noise**2, event.noise**2 * 2 / np.sqrt(len(event.values))
    else:
        # The background that cleaning gives is drawn towards the neighbours', so take each
        # pixel's own mean, in the frames in which its surroundings are unlit.
        size = _BIN // 2
        around = pool(bin_frames(event.excess, size), 1, 3)
        unlit = around < 3 * np.sqrt(size * pool(event.noise**2 * live, 1, 3))
        frames = np.maximum((bin_frames(event.valid, size) * unlit).sum(axis=0), 1)
        level = event.background + (bin_frames(event.excess, size) * unlit).sum(axis=0) / frames
        error, live = event.noise / np.sqrt(frames), live & (frames >= FEWEST_FRAMES)
        if isinstance(event.camera.readout, Adc):
            level = level - event.camera.readout.baseline
    if live.any() and np.median(level[live]) > 0:
        yield Gains(level, np.where(live, error, np.inf), "sky")


def _from_flash(recording: Recording, event: Event) -> Gains | None:
    """Regress each channel on the light L of a flash that fills the view.

    A channel that is cut off at zero follows d⟨code⟩ = gain × P(code > 0) × dL.
    """
    values = np.asarray(recording.values[slice(*event.frames)], float)
    values = np.nan_to_num(values[: len(values) // _BIN * _BIN])
    linear = event.valid.all(axis=0)
    if len(values) < 4 * _BIN or linear.sum() < 16:
        return None
    codes, above = (bin_frames(cube, _BIN) / _BIN for cube in (values, values > values.min(axis=0)))
    order = np.argsort(codes[:, linear].mean(axis=1))
    codes, above = codes[order], above[order]
    passed = cumulative_trapezoid(above, codes[:, linear].mean(axis=1), axis=0, initial=0)
    passed -= passed.mean(axis=0)
    spread = np.sum(passed**2, axis=0) + 1e-12
    gain = np.sum(passed * codes, axis=0) / spread
    variance = np.mean((values[4:] - values[:-4]) ** 2, axis=0) / 2 * event.correlation_time
    error = np.sqrt(variance / (_BIN * spread))
    # Saturation bends the response, and rare lone spikes are no response at all.
    used = (above.mean(axis=0) > 0.3) & (linear | ~event.valid.any(axis=0))
    used &= values.max(axis=0) < 0.9 * getattr(event.camera.readout, "full_scale", np.inf)
    half = -(-max(gain.shape) // 2)
    light, expected = (pool(each * linear, half) for each in (gain, np.asarray(event.noise_gain)))
    quarters = light[expected > 0] / expected[expected > 0]
    if quarters.max() > _MOST_UNEVEN * quarters.min():
        return None
    error = np.hypot(error, _FLASH_ERROR * np.maximum(gain, np.median(gain[linear]) / 2))
    return Gains(gain, np.where(used, error, np.inf), "flash")


def average(measures: Iterable[Gains]) -> tuple[Image, Image]:
    """The weighted mean and its error, with each measure scaled to the others and outliers cut.

    An outlier is, for instance, a town under a pixel. The error is infinite where none tells.
    """
    values, errors = (np.stack(each) for each in list(zip(*measures, strict=True))[:2])
    known = np.isfinite(errors)
    values, reference = np.where(known, values, 0), np.ones(values.shape[1:])
    for _ in range(3):
        sums = (np.sum(each * known, axis=(1, 2), keepdims=True) for each in (values, reference))
        scale = np.maximum(next(sums), 1e-12) / np.maximum(next(sums), 1e-12)
        scaled, error = values / scale, errors / scale
        middle = np.ma.median(np.ma.array(scaled, mask=~known), axis=0).filled(0)
        kept = known & ((np.abs(scaled - middle) < 4 * error) | (known.sum(axis=0) < 3))
        kept |= known & ~kept.any(axis=0)
        # A measure's own error grows with its value, and as a weight would favour the low ones.
        typical = np.ma.median(np.ma.array(error, mask=~known), axis=(1, 2)).filled(1)
        weight = kept / typical[:, None, None] ** 2
        total = np.maximum(weight.sum(axis=0), 1e-30)
        reference = np.sum(weight * scaled, axis=0) / total
    variance = np.sum((weight * np.where(kept, error, 0)) ** 2, axis=0) / total**2
    return reference, np.where(kept.any(axis=0), np.sqrt(variance), np.inf)


def flat_field(measures: Iterable[Gains], camera: Camera, *, real_sky: bool = True) -> FlatField:
    """Join the measures of many packets. A `real_sky` may show the fall-off of the optics."""
    by_source: dict[str, list[Gains]] = {}
    for measure in measures:
        by_source.setdefault(measure.source, []).append(measure)
    if not by_source:
        raise ElvesError("no packet shows a night sky from which to measure the pixels.")
    packets = Counter({source: len(found) for source, found in by_source.items()})
    if "noise" in by_source:
        gain, error = average(by_source["noise"])
        error = np.hypot(error, EFFICIENCY_ERROR * gain + 1e-6)  # which all packets share
        if "flash" in by_source:
            gain, error = _joined(gain, error, *average(by_source["flash"]))
        del packets["sky"]
    else:
        gain, error = average(by_source["sky"])
    alive = np.isfinite(error) & (gain > 0)
    fall_off = (1 + np.sum(np.square(camera.centres), axis=-1) / camera.focal_length**2) ** -2
    # The model already dims the corners by cos⁴γ, and a sensitivity must not do so again.
    shown = real_sky and "sky" in packets and np.ptp(fall_off[alive]) > 0.1
    shown = shown and np.polyfit(np.log(fall_off[alive]), np.log(gain[alive]), 1)[0] > 0.5
    relative_error = np.where(alive, error / np.maximum(gain, 1e-12), np.inf)
    gain = gain / fall_off if shown else gain
    return FlatField(gain * alive / np.median(gain[alive]), relative_error, packets, bool(shown))


def _joined(noise: Image, noise_error: Image, flash: Image, error: Image) -> tuple[Image, Image]:
    """The flashes' gains where they are good, and the noise's elsewhere, in the same scale."""
    good = error < _WORST_ERROR * flash
    both = good & np.isfinite(noise_error)
    if not both.any():
        return noise, noise_error
    scale = np.median(flash[both] / noise[both])
    return np.where(good, flash, scale * noise), np.where(good, error, scale * noise_error)


def flash_gains(measures: Iterable[Gains]) -> Image | None:
    """The gains from flashes alone, with a median of 1 and NaN where they say little."""
    flashes = [measure for measure in measures if measure.source == "flash"]
    if not flashes:
        return None
    gain, error = average(flashes)
    gain = np.where(error < _WORST_ERROR * gain, gain, np.nan)
    return gain / np.nanmedian(gain) if np.isfinite(gain).any() else None
