"""From a window of a recording to an event: mask it, and take off its background."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from elvesjax.errors import ElvesError, NoElveError, UsageError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.counting import largest_mean_count, undo_pile_up
from elvesjax.instrument.readout import Adc, PhotonCounter
from elvesjax.recording.background import Background, Binned, estimate_background, quiet_bins
from elvesjax.recording.event import Event
from elvesjax.recording.kinds import KINDS, check_kind, kind_of
from elvesjax.recording.masks import hot_pixels, saturated, switch_frames
from elvesjax.recording.pooling import bin_frames, frames_per_bin, unpool
from elvesjax.recording.recording import Recording

FEWEST_FRAMES = 8
_MOST_VALUES = 2**27  # in one window
_LARGEST_VALUE = 1e12  # its square must fit in float32

Cube = Float[np.ndarray, "frame x y"]


class _Masked(NamedTuple):
    values: Cube  # 0 where not valid
    valid: Bool[np.ndarray, "frame x y"]
    decisions: list[str]


def clean(
    recording: Recording,
    frames: tuple[int, int] | None = None,
    *,
    flat_field: Float[np.ndarray, "x y"] | None = None,
    mask: Bool[np.ndarray, "*frame x y"] | None = None,
    heading: float | None = None,
) -> Event:
    """Clean `frames` (first, and one past the last), or the whole recording.

    `flat_field` is each pixel's relative sensitivity, and `mask` is true for what to leave out.
    """
    start, stop = check_frames(recording, frames)
    recorded = np.asarray(recording.values[start:stop])
    camera = recording.camera
    kind = check_kind(recording.kind or kind_of(recorded, camera))
    decisions = [*recording.decisions, f"took the values as {KINDS[kind]}"]
    if flat_field is not None:
        camera = replace(camera, sensitivity=np.asarray(camera.sensitivity) * flat_field)
        decisions.append("took the given flat field as the pixels' sensitivity")
    values, valid, masking = _masked(recorded, kind, camera, mask)
    if not valid.any():
        raise NoElveError(f"frames {start}:{stop} are blank: every pixel is dead or masked.")

    size = frames_per_bin(camera)
    piled_up = kind == "counts" and largest_mean_count(camera) < np.inf
    light = _without_pile_up(values, camera) if piled_up else values.copy()
    total, exposure = bin_frames(light, size), bin_frames(valid, size)
    variance = total if kind == "counts" else bin_frames(_local_variance(values, valid), size)
    binned = Binned(total, variance, exposure)
    quiet = quiet_bins(binned)
    background = estimate_background(binned, quiet)
    excess = np.subtract(light, background.level, out=light)
    np.copyto(excess, 0, where=~valid)

    decisions += masking
    if piled_up:
        decisions.append("undid pile-up")
    live = exposure.any(axis=0)
    decisions.append(
        f"measured a background of {background.level[live].mean():.3g} and a noise of "
        f"{background.noise[live].mean():.3g} in the {quiet.mean():.0%} of the window that is unlit"
    )
    latitude, longitude, orbit = _position(recording, start, stop)
    time = np.nan if recording.times is None else float(recording.times[start])
    return Event(
        values=values,
        excess=excess,
        valid=valid,
        background=background.level,
        background_error=background.error,
        noise=background.noise,
        variance_per_signal=_variance_per_signal(binned, background, kind, camera),
        kind=kind,
        camera=camera if np.isnan(orbit) else replace(camera, orbit=orbit),
        frames=(start, stop),
        decisions=tuple(decisions),
        path=recording.path,
        start_time=None if np.isnan(time) else time,
        sub_satellite=None if np.isnan(latitude + longitude) else (latitude, longitude),
        heading=heading,
    )


def check_frames(recording: Recording, frames: tuple[int, int] | None) -> tuple[int, int]:
    """The window as two plain integers, if the recording has it and it can be cleaned."""
    shape = recording.values.shape
    if shape[1:] != recording.camera.shape:
        raise ElvesError(
            f"the values have the shape {shape}, but the {recording.camera.name} camera records "
            f"[frame, x, y] with {recording.camera.shape} pixels."
        )
    start, stop = (0, shape[0]) if frames is None else map(int, frames)
    if frames is not None and not 0 <= start < stop:
        raise UsageError(f"frames {start}:{stop} are no range. Give A:B with 0 ≤ A < B.")
    if stop > shape[0]:
        raise ElvesError(f"frames {start}:{stop} pass the end: the recording has {shape[0]}.")
    most = _MOST_VALUES // (shape[1] * shape[2])
    if not FEWEST_FRAMES <= stop - start <= most:
        raise ElvesError(f"an event needs {FEWEST_FRAMES} to {most} frames, not {stop - start}.")
    return start, stop


def _masked(
    recorded: Shaped[np.ndarray, "frame x y"],
    kind: str,
    camera: Camera,
    mask: Bool[np.ndarray, "*frame x y"] | None,
) -> _Masked:
    valid = np.ones(recorded.shape, bool)
    decisions = []

    def leave_out(bad: np.ndarray | None, what: str) -> None:
        if bad is not None and bad.any():
            np.logical_and(valid, ~bad, out=valid)
            decisions.append(f"masked {np.count_nonzero(bad)} {what}")

    counted = kind in ("counts", "corrected")
    if recorded.dtype.kind != "u":
        sound = (recorded >= (0 if counted else -_LARGEST_VALUE)) & (recorded < _LARGEST_VALUE)
        leave_out(~sound, "non-finite or impossible values")
        recorded = np.where(sound, recorded, 0)
    leave_out(saturated(recorded, kind, camera.readout), "saturated values")
    if mask is not None:
        leave_out(mask, "pixels as asked" if mask.ndim == 2 else "values of stray light")
    leave_out(~(np.asarray(camera.sensitivity) > 0), "pixels of no sensitivity")
    values = recorded.astype(np.float32)
    usable = valid.any(axis=0)
    changing = recorded.max(axis=0) > recorded.min(axis=0)
    # The variance of a count is its mean, so it stands in where the mean was taken off.
    activity = values if counted else _local_variance(values, valid)
    if counted and mask is not None:
        activity = values * usable

    readout = camera.readout
    if isinstance(readout, PhotonCounter) and readout.block and kind != "adc":
        first = switch_frames(activity, usable & changing, readout.block)
        for x, y in np.argwhere(first < len(values)):
            xs, ys = (slice(i * readout.block, (i + 1) * readout.block) for i in (x, y))
            valid[first[x, y] :, xs, ys] = False
            decisions.append(f"masked block ({x}, {y}), switched off from frame {first[x, y]} on")
        usable &= unpool(first > 0, readout.block, usable.shape)

    rates = bin_frames(activity, 16) / np.bincount(np.arange(len(values)) // 16)[:, None, None]
    rate, floor = rates.mean(axis=0), rates[: max(1, len(values) // 16)].min(axis=0)
    working = usable & changing
    sky = float(np.sort(floor[working])[working.sum() // 4]) if working.any() else np.inf
    # Under a sky too dark to give a pixel a dozen counts, silence does not prove it dead.
    if sky * len(values) > 12 or not counted:
        leave_out(usable & (~changing | (rate < min(0.1 * sky, 0.1))), "dead pixels")
    else:
        leave_out(usable & ~changing & (rate > 0), "stuck pixels")
    if counted:
        leave_out(hot_pixels(rate, floor, working), "hot pixels")
    if decisions:
        np.copyto(values, 0, where=~valid)
    return _Masked(values, valid, decisions)


def _without_pile_up(counts: Cube, camera: Camera) -> Cube:
    # A count is thinned by the others only. Leaving itself out keeps the mean unbiased.
    table = np.arange(min(int(counts.max()), 65535) + 1, dtype=np.float32)
    table[2:] *= undo_pile_up(table[1:-1], camera) / table[1:-1]
    light = np.empty_like(counts)
    for start in range(0, len(counts), 8):  # the indices of a few frames stay in the cache
        part = slice(start, start + 8)
        table.take(counts[part].astype(np.intp), mode="clip", out=light[part])
    return light


def _local_variance(values: Cube, valid: Bool[np.ndarray, "frame x y"]) -> Cube:
    """A one-sample estimate of each value's variance, which smooth light does not raise."""
    variance = np.empty_like(values)
    variance[1:-1] = (values[2:] - 2 * values[1:-1] + values[:-2]) ** 2 / 6
    variance[1:-1] *= valid[2:] & valid[:-2]
    variance[0], variance[-1] = variance[1], variance[-2]
    variance *= valid
    return variance


def _variance_per_signal(
    binned: Binned, background: Background, kind: str, camera: Camera
) -> float:
    """How fast the variance grows with the signal: 1 for counts, and measured for the rest."""
    if kind == "counts":
        return 1.0
    live = binned.exposure.any(axis=0)
    if kind == "corrected" and background.level[live].mean() > 0.1:
        return float(np.mean(background.noise[live] ** 2) / background.level[live].mean())
    usual = camera.readout.gain if isinstance(camera.readout, Adc) else 1.0
    signal = binned.total - binned.exposure * background.level
    floor = binned.exposure * background.noise**2
    # Choose bins by their neighbours in time, so that their own noise does not choose them.
    bright = np.minimum(signal[2:], signal[:-2]) > 3 * np.sqrt(floor[1:-1])
    bright &= binned.exposure[1:-1] == binned.exposure.max()
    light, variance = signal[1:-1][bright].sum(), binned.variance[1:-1][bright]
    if variance.size < 20 or light <= 0:
        return usual
    measured = (variance.sum() - floor[1:-1][bright].sum()) / light
    error = np.sqrt(np.sum(variance**2) * 3 / binned.exposure.max()) / light
    return float(measured) if measured > 0 and abs(measured - usual) > 3 * error else usual


def _position(recording: Recording, start: int, stop: int) -> tuple[float, float, float]:
    if recording.positions is None:
        return np.nan, np.nan, np.nan
    window = recording.positions[start:stop]
    latitude, longitude, orbit = map(float, window[np.isfinite(window).sum(axis=1).argmax()])
    return latitude, longitude, orbit
