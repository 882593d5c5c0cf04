"""What a window holds when it is no elve: the sky alone, a flash, a track or a spot."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from elvesjax.detection.search_analogue import wide_flash
from elvesjax.detection.search_fit import CHANCE, Coarse, Fit, total_light
from elvesjax.detection.search_rejection import Rejection, track_at
from elvesjax.instrument.camera import Camera
from elvesjax.recording.event import Event
from elvesjax.recording.pooling import bin_frames, frames_per_bin
from elvesjax.recording.timing import duration

_POINT = 0.8  # pixels; the σ that sampling and motion may add to the image of a point


def describe(
    event: Event, coarse: Coarse, spreading: Fit, staying: Fit, sharp: Bool[np.ndarray, "frame x y"]
) -> Rejection:
    """Name the light from its two fits, and from its `sharp` values."""
    frames, light = event.frames, total_light(coarse)
    # The noise of an analogue read-out has lone spikes, so `particle_track` judges it instead.
    if sharp.any() and event.gain_error is None:
        per_frame = np.where(sharp, event.excess, 0).sum(axis=(1, 2))
        frame, pixels = frames[0] + int(per_frame.argmax()), np.asarray(sharp.any(axis=0))
        if pixels.mean() > 0.25:
            reason = f"much of the view flashes at once in frame {frame}, with no spreading ring"
            return Rejection(frames, reason, "flash")
        brief = light < 0 or _effective_count(staying.curve**2) < 4
        mostly_sharp = light < np.sum((event.excess / event.noise)[sharp] ** 2) / 4
        if brief and mostly_sharp and _sudden(event, int(per_frame.argmax()), pixels):
            return track_at(event, frame, pixels)
    strength = max(staying.gain, spreading.gain, light)
    point = _point_of_light(event) if strength > 3 * CHANCE else None
    if point is not None and (flash := _flash_around(event, point)):
        return flash
    if point is not None and not _lights_up_in_place(event, coarse, staying, point):
        reason = (
            f"a point of light near pixel {point} does not spread as a ring: a meteor, a lamp or "
            "distant lightning"
        )
        return Rejection(frames, reason, "spot")
    if strength < 8 * CHANCE and point is None:
        faint = Rejection(frames, "a faint light is too weak to show a spreading ring")
        if event.gain_error is None and staying.gain > 5 * CHANCE:
            return faint._replace(seen="flash")
        return wide_flash(event) or faint
    if staying.gain < 0.5 * light and _moves(coarse):
        reason = "the light moves, but not as a ring at the speed of light: a meteor or a shower"
        return Rejection(frames, reason, "spot")
    brightest = np.unravel_index(staying.brightness.argmax(), staying.brightness.shape)
    x, y = (coarse.cell * int(i) for i in brightest)
    watched = np.count_nonzero(coarse.exposure.any(axis=0))
    area = _effective_count(staying.brightness**2 * coarse.exposure.any(axis=0)) / watched
    if area > 0.2 and event.gain_error is not None and wide_flash(event) is None:
        return Rejection(frames, "the sky's light drifts, with no spreading ring")
    where = "over the whole view" if area > 0.4 else f"around pixel ({x}, {y})"
    lasting = duration(round(_effective_count(staying.curve) * coarse.bin_length, -1))
    reason = (
        f"a glow {where} stays in place for about {lasting}, like a lightning flash, with no "
        "spreading ring"
    )
    return Rejection(frames, reason, "flash")


def _effective_count(weights: Float[np.ndarray, "..."]) -> float:
    return float(weights.sum() ** 2 / max(np.sum(weights**2), 1e-30))


def _sudden(event: Event, frame: int, pixels: Bool[np.ndarray, "x y"]) -> bool:
    """Whether the light comes at once. A flash that the window cuts short looks brief too."""
    light = (event.excess[: frame + 1] * pixels).sum(axis=(1, 2))
    goes_on = event.valid[frame + 1 :][:2, pixels].sum() > np.count_nonzero(pixels)
    lead = 2 if goes_on else 1  # a hit may be split between two frames
    return frame < lead or bool(light[frame - lead] < 0.1 * light[frame])


def _flash_around(event: Event, point: tuple[int, int]) -> Rejection | None:
    """A faint wide flash, beside which one restless analogue channel can pass for a point."""
    if event.gain_error is None:
        return None
    xs, ys = np.indices(event.noise.shape)
    away = np.hypot(xs - point[0], ys - point[1]) > 4 * _point_width(event.camera)
    return wide_flash(replace(event, valid=event.valid & away))


def _lights_up_in_place(event: Event, coarse: Coarse, staying: Fit, point: tuple[int, int]) -> bool:
    """Whether a point of light is a small flash."""
    if event.kind == "counts" and not event.valid[-1, *point]:
        # It dazzled its block. No meteor gets that bright from nothing within one window.
        return bool(staying.curve[0] < 0.1 * staying.curve.max())
    return not _moves(coarse) and _switches_on(staying.curve)


def _switches_on(curve: Float[np.ndarray, " time"]) -> bool:
    """Whether a light comes on and lasts. A meteor's changes evenly, and a shower's soon ends."""
    time = np.arange(len(curve))
    bend = curve - np.polyval(np.polyfit(time, curve, 1), time)
    # The fit smooths the curve over three bins, so only those further apart have their own noise.
    uneven = np.sum(bend[3:] * bend[:-3]) > 0.03 * np.sum((curve - curve.mean()) ** 2)
    return bool(uneven and curve[-3:].mean() > 0.4 * curve.max())


def _moves(coarse: Coarse) -> bool:
    """Whether the first and the second half of the light lie in different places."""
    scores = coarse.excess * np.sqrt(coarse.weight)
    power = scores[1:] * scores[:-1]
    running = np.cumsum(power.sum(axis=(1, 2)))
    middle = int(np.argmax(running > running[-1] / 2))
    first, second = (np.maximum(half.sum(axis=0), 0) for half in np.split(power, [middle]))
    return bool(np.sum(first * second) < 0.5 * np.linalg.norm(first) * np.linalg.norm(second))


def _point_of_light(event: Event) -> tuple[int, int] | None:
    """The brightest pixel, if the light is no wider than the image of a point."""
    size = 2 * frames_per_bin(event.camera)
    scores = bin_frames(event.excess / np.sqrt(event.quiet_variance), size) / np.sqrt(size)
    if len(scores) < 2:
        return None
    # Neighbouring bins share their light but not their noise.
    power = np.sum(scores[1:] * scores[:-1], axis=0)
    power *= power > 4 * np.sqrt(len(scores)) * event.correlation_time
    # The square of a Gaussian image of width σ covers 2πσ² pixels.
    if not power.any() or _effective_count(power) > 2 * np.pi * _point_width(event.camera) ** 2:
        return None
    x, y = np.unravel_index(power.argmax(), power.shape)
    near = np.hypot(*(np.indices(power.shape) - np.reshape([x, y], (2, 1, 1))))
    near = near <= 2.5 * _point_width(event.camera)
    rest = scores[:, ~near].sum(axis=1) / np.sqrt(max(int(np.sum(~near)), 1))
    alone = power[near].sum() > max(0.8 * power.sum(), np.sum(np.square(rest - rest.mean())))
    return (int(x), int(y)) if alone else None


def _point_width(camera: Camera) -> float:
    blur = np.deg2rad(float(camera.psf)) * camera.focal_length / np.mean(camera.widths)
    return float(np.hypot(blur, _POINT))
