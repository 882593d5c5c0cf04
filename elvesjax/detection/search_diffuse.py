"""A flash that lights the whole of a narrow view, and so cannot be masked to free an elve."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d

from elvesjax.recording.event import Event
from elvesjax.recording.pooling import bin_frames, pool, sum_in_time
from elvesjax.recording.recording import WARNING

_BIN = 4.0  # µs
_MARGIN = 3  # bins that are kept clear around the passing light
_UNEVEN = 0.5  # σ of a channel's share of the flash, before the data tell it
_LEAST_CLEAR = 0.1  # of the channels, in which the flash must be seen alone at all times
_FAINTEST = 0.01  # of the brightest light; the tails of an elve leave less
_MOST_SATURATED = 0.02  # of the channels, in the last frame; more is a bright spot's doing

Bins = Float[np.ndarray, "bin x y"]


def without_diffuse_flash(event: Event) -> Event | None:
    """Take off offset(x, y) + share(x, y) × curve(t), fitted where no passing light stands above.

    None if there is no such flash or no passing light, or if the passing light ever covers the
    view, so that the two cannot be told apart.
    """
    size = max(1, round(_BIN / event.camera.frame_length))
    frames = bin_frames(event.valid, size)
    seen, live = frames > 0, event.valid.any(axis=0)
    gain = np.where(live, event.camera.sensitivity, 1)
    light = bin_frames(event.excess, size) / np.maximum(frames, 1) / gain
    # An elve only adds, so the dimmer channels show the flash.
    ranked = np.sort(np.where(seen, light, np.inf)[:, live], axis=1)
    curve = np.nan_to_num(ranked[:, live.sum() // 5], posinf=0)
    share, offset, clear = np.ones(live.shape), np.zeros(live.shape), seen
    for doubt in (0.5, 0.3, 0.15, 0.05, 0.03, 0.03):  # of the flash, as its fit improves
        flash = np.maximum(share * curve[:, None, None], 0)
        variance = (event.quiet_variance + event.shot_noise * gain * flash) / gain**2
        variance *= event.correlation_time / np.maximum(frames, 1)
        weight = seen / (variance + (doubt * flash) ** 2)
        clear = seen & ~_passing(light - offset - share * curve[:, None, None], weight)
        weight = clear / variance
        top, bottom = (np.sum(weight * share * a, axis=(1, 2)) for a in (light - offset, share))
        known = bottom > 0
        if not known.any():
            return None
        curve = np.interp(np.arange(len(top)), np.flatnonzero(known), top[known] / bottom[known])
        share, offset = _regress(light, weight, curve, event.background_error / gain)
    if clear[:, live].mean(axis=1).min() < _LEAST_CLEAR or clear.sum() > 0.97 * seen.sum():
        return None
    if np.ptp(curve) < max(np.median((event.noise / gain)[live]), _FAINTEST * light.max()):
        return None
    if np.mean(~event.valid[-1, live]) > _MOST_SATURATED:
        return None
    centres = (np.arange(len(curve)) + 0.5) * size - 0.5
    curve = np.interp(np.arange(len(event.excess)), centres, gaussian_filter1d(curve, 0.5))
    flash = (gain * share * curve[:, None, None]).astype(np.float32)
    taken = (flash + (gain * offset).astype(np.float32)) * event.valid
    extra = event.shot_noise * np.maximum(flash, 0).max(axis=0)
    note = (
        f"{WARNING}took off a flash of up to {curve.max():.0f} codes that lights the whole view. "
        "The intervals allow for its noise, but not for what may be left of it"
    )
    return replace(
        event,
        values=event.values - taken,
        excess=event.excess - taken,
        noise=np.sqrt(event.noise**2 + extra).astype(np.float32),
        decisions=(*event.decisions, note),
    )


def _passing(residual: Bins, weight: Bins) -> Bool[np.ndarray, "bin x y"]:
    """Where the residual of 3 × 3 channels and three bins passes 3σ, with a margin."""
    top, bottom = (sum_in_time(pool(a, 1, 1), 1, 1) for a in (residual * weight, weight))
    return sum_in_time(top > 3 * np.sqrt(bottom), _MARGIN, _MARGIN)


def _regress(
    light: Bins,
    weight: Bins,
    curve: Float[np.ndarray, " bin"],
    offset_error: Float[np.ndarray, "x y"],
) -> tuple[Float[np.ndarray, "x y"], Float[np.ndarray, "x y"]]:
    """Each channel's share and offset by weighted least squares, drawn towards 1 and 0."""
    time = curve[:, None, None]
    w, wt, wtt, wy, wty = (
        np.sum(weight * a, axis=0) for a in (1, time, time**2, light, time * light)
    )
    # The background was measured with some of the flash in it, hence the wide prior.
    w, wtt, wty = w + 1 / (10 * offset_error) ** 2, wtt + 1 / _UNEVEN**2, wty + 1 / _UNEVEN**2
    determinant = w * wtt - wt**2
    return (w * wty - wt * wy) / determinant, (wtt * wy - wt * wty) / determinant
