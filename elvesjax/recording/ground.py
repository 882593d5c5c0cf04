"""What is special about reading a ground camera's file: it gives the frame length."""

import math
from dataclasses import replace

import numpy as np

from elvesjax.errors import ElvesError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.readout import NO_DROOP, AcCoupled
from elvesjax.recording.contents import Contents, check_size
from elvesjax.recording.recording import WARNING, Frames
from elvesjax.recording.timing import SLOWEST_FRAME, duration, in_seconds, leeway

_SHORTEST_FRAME = 0.02  # µs
_SUMMED_FRAME = 1.0  # µs; shorter frames show no more of an elve, and only cost time
_RUN_CLOCK_SD = 60.0  # s


def with_frame_length(
    path: object, contents: Contents, values: Frames, camera: Camera
) -> tuple[Contents, Camera, list[str]]:
    """The contents as [frame, x, y], the camera with the file's frame length, and the decisions."""
    contents, decisions = replace(contents, values=values), []
    stamps = np.zeros(0) if contents.times is None else np.ravel(contents.times)
    length = contents.frame_length or (contents.camera and contents.camera.frame_length)
    if not length and stamps.size == len(values):
        length = _frame_length(stamps)
    if not length:
        length = camera.frame_length
        decisions.append(
            f"{WARNING}the file's times do not give the frame length, so it was taken as the "
            f"camera's, {duration(length)}. A camera file can give another `frame_length`"
        )
    if not length >= _SHORTEST_FRAME:
        raise ElvesError(f"{path} has frames of {duration(length)}. Check the unit of its times.")
    if (group := math.floor(_SUMMED_FRAME / length + 1e-6)) > 1 and len(values) >= group:
        check_size(path, values, at_once=True)
        kept = len(values) // group * group
        summed = values[:kept].reshape(-1, group, *camera.shape).sum(axis=1, dtype=np.float32)
        times = stamps[:kept:group] if stamps.size == len(values) else stamps[:1]
        contents = replace(contents, values=summed, times=times)
        decisions.append(f"summed each {group} frames of {duration(length)} into one")
        length = round(length * group, 9)
    if contents.clock_sd is None and contents.camera is None and _starts_on_the_minute(stamps):
        contents = replace(contents, clock_sd=_RUN_CLOCK_SD)
        decisions.append(
            f"{WARNING}the clock starts on a whole minute, so it may be that of the run's start "
            "and not the event's. Do not rely on the UTC time"
        )
    if not contents.droops and camera.readout == AcCoupled():  # a camera file's own droop stays
        camera = replace(camera, readout=AcCoupled(droop_time=NO_DROOP))
        decisions.append("took the photons as already corrected for the droop")
    return contents, replace(camera, frame_length=float(length)), decisions


def _numbers(stamps: np.ndarray) -> np.ndarray:
    if stamps.dtype.kind in "mM":
        return stamps.astype(f"{stamps.dtype.kind}8[ns]").astype(np.int64)
    return stamps if stamps.dtype.kind in "iuf" else np.zeros(0)


def _frame_length(stamps: np.ndarray) -> float | None:
    """The µs from frame to frame, or None if the times do not tell."""
    numbers = _numbers(stamps)
    numbers = numbers[: np.isfinite(numbers).cumprod().sum()]
    if numbers.size < 2:
        return None
    seconds, _ = in_seconds(numbers, None)
    steps = np.diff(numbers.astype(np.int64) if numbers.dtype.kind != "f" else numbers) * 1.0
    # The mean over a few frames, since a float64 date ticks more slowly than a fast camera.
    reach = max(1, min(16, len(steps) // 4))
    usual = float(np.median(np.convolve(steps, np.ones(reach) / reach, "valid")))
    if not usual > 0:
        return None
    if np.nanmedian(seconds) > 1e8:  # a date, which tells its unit
        unit = 1e6 * float(np.nanmax(seconds)) / float(numbers.max())
    elif usual == 1:  # frame numbers
        return None
    else:
        unit = next((each for each in (1e6, 1e3, 1.0) if usual * each <= SLOWEST_FRAME), 1e-3)
    steps, usual = steps * unit, usual * unit
    unbroken = steps[np.abs(steps - usual) <= leeway(steps, usual)]
    return float(f"{unbroken.mean():.2g}" if usual < 1 else f"{unbroken.mean():.3g}") or None


def _starts_on_the_minute(stamps: np.ndarray) -> bool:
    seconds, _ = in_seconds(_numbers(stamps[:1]), None)
    return bool(seconds.size and seconds[0] > 1e8 and seconds[0] % 60 == 0)
