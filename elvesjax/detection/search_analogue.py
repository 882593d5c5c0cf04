"""The lights of an analogue read-out that are no elve, and that the usual trigger misjudges."""

import numpy as np
from jaxtyping import Shaped
from numpy.lib.stride_tricks import sliding_window_view

from elvesjax.detection.search_rejection import Rejection, track_at
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import frames_per_bin

_ONSET, _BEFORE = 3, 10  # frames in which a hit reaches its peak, and frames that it must outshine
_HIT, _TRACK = 8.0, 35.0  # of one channel and of all, in units of the noise; a dark sky reaches 20
# σ of a change in the whole view's light. The sky of TUS drifts, and a flash that fired the
# trigger rises, so a fade needs more.
_RISE, _FADE = 6.0, 15.0
_STRETCHES = 5
_MASKED_SPOT = 4.0  # times the noise of one frame, for 20 µs; the sky stays under 1


def particle_track(event: Event, recorded: Shaped[np.ndarray, "frame x y"]) -> Rejection | None:
    """Channels that leap up at once and fade, in an analogue read-out.

    It takes the values as recorded, since a particle also hits the channels that cleaning masks,
    and saturates them.
    """
    if len(recorded) <= _BEFORE + _ONSET:
        return None
    values = np.nan_to_num(recorded.astype(np.float32), posinf=0, neginf=0)
    values -= np.median(values, axis=0)
    noise = np.maximum(event.noise, np.median(event.noise[event.valid.any(axis=0)]))
    before = sliding_window_view(values[:-_ONSET], _BEFORE, axis=0)
    earlier = before.max(axis=-1)
    # Under a flash the noise is far above the sky's. Ten values span about three σ.
    noise = np.maximum(noise, (earlier - before.min(axis=-1)) / 3)
    leap = (values[_BEFORE + _ONSET - 1 :][: len(earlier)] - 3 * np.maximum(earlier, 0)) / noise
    leap *= leap > _HIT
    step = int(leap.sum(axis=(1, 2)).argmax())
    hit, frame = leap[step] > 0, step + _BEFORE + _ONSET - 1
    if leap[step].sum() < _TRACK or hit.mean() > 0.25:
        return None
    curve = values[frame:, hit].sum(axis=1)
    later = curve[round(20 / event.camera.frame_length) :][:_BEFORE]
    if later.size and later.mean() > 0.5 * curve[:_BEFORE].max():
        return None
    return track_at(event, event.frames[0] + frame, hit)


def masked_spot(event: Event, recorded: Shaped[np.ndarray, "frame x y"]) -> Rejection | None:
    """Light that shows only in channels too deeply cut off at zero for cleaning to keep."""
    size, kept = 2 * frames_per_bin(event.camera), event.valid.any(axis=0)
    bins = len(recorded) // size
    if bins < 3:
        return None
    values = np.nan_to_num(recorded[: bins * size].astype(np.float32), posinf=0, neginf=0)
    # A median is blind to the lone spikes that such channels show.
    levels = np.median(values.reshape(bins, size, *kept.shape), axis=1)
    noise = np.maximum(event.noise, np.median(event.noise[kept]))
    rise = np.ptp(levels, axis=0) / noise * ~kept
    if rise.max() < _MASKED_SPOT:
        return None
    x, y = (int(i) for i in np.unravel_index(rise.argmax(), rise.shape))
    reason = f"a point of light near the masked pixel ({x}, {y}) does not spread as a ring"
    return Rejection(event.frames, reason, "spot")


def wide_flash(event: Event) -> Rejection | None:
    """A change in the light of the whole view, judged by the scatter of that light itself."""
    weight = event.valid * (np.asarray(event.camera.sensitivity) / event.quiet_variance)
    exposure = np.sum(weight * np.asarray(event.camera.sensitivity), axis=(1, 2))
    light = np.sum(weight * event.excess, axis=(1, 2))[exposure > 0] / exposure[exposure > 0]
    if len(light) < 4 * _STRETCHES:
        return None
    levels = np.array([part.mean() for part in np.array_split(light, _STRETCHES)])
    variance = np.mean((light[4:] - light[:-4]) ** 2) / 2 * event.correlation_time
    error = np.sqrt(2 * variance * _STRETCHES / len(light))
    rise = np.max(levels - np.minimum.accumulate(levels))
    fade = np.max(np.maximum.accumulate(levels) - levels)
    if rise <= _RISE * error and fade <= _FADE * error:
        return None
    change = "brightens" if rise > _RISE * error else "fades"
    reason = f"the whole view {change} slowly, like a lightning flash, with no spreading ring"
    return Rejection(event.frames, reason, "flash")
