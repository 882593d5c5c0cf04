"""The one call that opens a recording of any format."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.camera_file import load_camera
from elvesjax.instrument.presets import AUGER_SHAPE, IDEAL, MINI_EUSO, TUS
from elvesjax.instrument.readout import Adc
from elvesjax.recording import doubled_tubes
from elvesjax.recording.axes import (
    REVERSED_WARNING,
    arranged,
    arrangements,
    check_axes,
    choose_arrangement,
)
from elvesjax.recording.contents import Contents, check_size
from elvesjax.recording.formats import read_contents
from elvesjax.recording.ground import with_frame_length
from elvesjax.recording.kinds import check_kind, kind_of
from elvesjax.recording.recording import WARNING, Frames, Recording
from elvesjax.recording.timing import SLOWEST_FRAME, duration, in_seconds, is_paced, time_step
from elvesjax.utils.files import PathLike

_RANGES = {
    "orbit": (150.0, 2000.0, "km"),
    "latitude": (-90.0, 90.0, "degrees"),
    "longitude": (-360.0, 360.0, "degrees"),
    "heading": (-360.0, 360.0, "degrees"),
}


def read(
    path: PathLike,
    *,
    camera: Camera | PathLike | None = None,
    orbit: float | None = None,
    sub_satellite: tuple[float, float] | None = None,
    kind: str | None = None,
    axes: str | None = None,
    second_telescope: bool = False,
) -> Recording:
    """Open a ROOT, HDF5, MATLAB, NumPy, TUS or text file, compressed or not.

    The format is told from the content, the camera from the shape and time step, and the `kind` of
    values (counts, corrected, subtracted or adc) from the file. The arguments override what the
    file says: `orbit` in km, `sub_satellite` as latitude and longitude in degrees, and `axes` as
    the order in which the array is stored, such as "x,y,frame" or "channel,frame".

    A camera on the ground must be named, and takes its frame length from the file. Of an event that
    two telescopes saw, `second_telescope` reads the second in place of the first.
    """
    latitude, longitude = sub_satellite or (None, None)
    check_position(orbit=orbit, latitude=latitude, longitude=longitude)
    kind = None if kind is None else check_kind(kind)
    orders = None if axes is None else (check_axes(axes),)
    given = None if camera is None else load_camera(camera)
    contents = read_contents(Path(path))
    check_size(path, contents.values, at_once=False)
    contents = _one_telescope(path, contents, second_telescope)
    decisions = [f"read {contents.layout}", *contents.decisions]
    values, chosen = _as_frames(path, contents, given, orders or contents.axes, decisions)
    if chosen.site is not None:
        if orbit is not None or sub_satellite is not None:
            raise UsageError(
                f"{chosen.name} stands on the ground, so it has no orbit or sub-satellite point. "
                "Leave them out: a camera file's [site] gives its place."
            )
        contents, chosen, notes = with_frame_length(path, contents, values, chosen)
        values, decisions = contents.values, decisions + notes
    times = _clock(path, contents, len(values), chosen, decisions)
    step = time_step(times) if times is not None and len(times) == len(values) else None
    decisions.append(_check_camera(path, chosen, given, contents, step))
    if contents.full_scale is not None and isinstance(chosen.readout, Adc):
        chosen = replace(chosen, readout=replace(chosen.readout, full_scale=contents.full_scale))
    sample = _sample(values)
    kind = kind or contents.kind or kind_of(sample, chosen)
    if kind == "counts" and chosen.shape == MINI_EUSO.shape:
        even_field = not contents.ideal and np.ptp(np.asarray(chosen.sensitivity)) == 0
        if tubes := doubled_tubes.doubled_tubes(sample, by_level=bool(even_field)):
            values = doubled_tubes.halved(values, tubes)
            decisions.append(doubled_tubes.describe(tubes))

    positions, tracks = (
        _rows(contents.positions, values, 3),
        _rows(contents.ground_tracks, values, 2),
    )
    if sub_satellite is not None:
        positions[:, :2] = sub_satellite
    heights = positions[np.isfinite(positions[:, 2]), 2]
    if orbit is not None:
        chosen, positions[:, 2] = replace(chosen, orbit=float(orbit)), np.nan
        decisions.append(f"took the orbit height as given, {orbit:g} km")
    elif heights.size:
        chosen = replace(chosen, orbit=float(np.median(heights)))
        decisions.append(f"took the orbit height from the file, about {chosen.orbit:.1f} km")
    elif chosen.site is None:
        decisions.append(f"took the camera's orbit height, {float(chosen.orbit):g} km")
    raw = kind in ("counts", "adc")
    return Recording(
        values=values,
        camera=chosen,
        times=None if times is None else _time_of_each_frame(times, len(values), chosen),
        kind=kind,
        path=str(path),
        truth=contents.truth,
        decisions=tuple(decisions),
        positions=positions if np.isfinite(positions).any() else None,
        ground_tracks=tracks if np.isfinite(tracks).any() else None,
        ideal=contents.ideal,
        flat_fielded=False if raw and contents.flat_fielded is None else contents.flat_fielded,
        orbit_known=orbit is not None or bool(heights.size) or (contents.orbit_known and not given),
        clock_sd=contents.clock_sd,
    )


def check_position(**values: float | None) -> None:
    """Refuse an impossible orbit, latitude, longitude or heading."""
    for name, value in values.items():
        low, high, unit = _RANGES[name]
        if value is not None and not low <= value <= high:
            raise UsageError(f"{name} {value:g} is impossible: give {low:g} to {high:g} {unit}.")


def _one_telescope(path: PathLike, contents: Contents, second: bool) -> Contents:
    if contents.second_telescope is None:
        if second:
            raise ElvesError(f"{path} holds one telescope only. Leave --second-telescope out.")
        return contents
    if second:
        return replace(contents, values=contents.second_telescope)
    note = (
        f"{WARNING}two telescopes saw this event, and the first was read. For the other, give "
        "--second-telescope and its --camera"
    )
    return replace(contents, decisions=(*contents.decisions, note))


def _as_frames(
    path: PathLike,
    contents: Contents,
    given: Camera | None,
    axes: tuple[str, ...],
    notes: list[str],
) -> tuple[Frames, Camera]:
    """The values as [frame, x, y], and the camera that has their shape."""
    shape, named = contents.values.shape, given or contents.camera
    if 0 in shape:
        raise ElvesError(f"{path} holds no frames.")
    # The shape alone makes it a model camera only if it fits no real one.
    groups = [[named]] if named else [[MINI_EUSO, TUS], [IDEAL]]
    for cameras in groups:
        choices = [each for camera in cameras for each in arrangements(shape, camera, axes)]
        if choices:
            choices.sort(key=lambda each: axes.index(each.axes))
            times = None if contents.times is None else np.size(contents.times)
            chosen, why = choose_arrangement(path, contents.values, choices, times)
            if chosen.axes == "y,x,frame" != axes[0]:
                why = REVERSED_WARNING
            notes.extend(filter(None, [why]))
            return arranged(contents.values, chosen), chosen.camera
    wanted = f"[{axes[0]}]" if len(axes) == 1 else "frames, first or last,"
    if named:
        raise ElvesError(
            f"{path} has the shape {shape}, which is not {wanted} of the {named.name} camera's "
            f"{named.shape[0]} × {named.shape[1]} pixels. Check --camera and --axes."
        )
    if AUGER_SHAPE in (shape[1:], shape[-2::-1], shape[:-1]):
        raise ElvesError(
            f"{path} has the 20 × 22 pixels of a Pierre Auger telescope, but does not say which. "
            "Give --camera auger-S-T, with its site S (1 to 4) and its number T (1 to 6)."
        )
    known = ", ".join(f"{c.shape[0]} × {c.shape[1]} for {c.name}" for c in (MINI_EUSO, TUS, IDEAL))
    raise ElvesError(
        f"{path} holds {contents.layout} with the shape {shape}, which is not {wanted} of a known "
        f"camera ({known}). Give a camera file with --camera, unless part of the file is lost."
    )


def _clock(
    path: PathLike, contents: Contents, frames: int, camera: Camera, notes: list[str]
) -> Float[np.ndarray, " time"] | None:
    """The times in seconds, as a row with NaN for invalid ones."""
    if contents.times is None or not np.size(contents.times):
        return None
    stamps = np.asarray(contents.times)
    if stamps.dtype.kind in "mM":  # NumPy's dates and durations
        nanoseconds = stamps.astype(f"{stamps.dtype.kind}8[ns]").astype(np.int64)
        stamps = np.where(np.isnat(stamps), 0, nanoseconds)
    if stamps.dtype.kind not in "iuf" or stamps.squeeze().ndim > 1 or frames % stamps.size:
        raise ElvesError(
            f"{path} has times of shape {stamps.shape} and type {stamps.dtype} for {frames} "
            "frames. It needs a number for each frame or packet, such as Unix seconds."
        )
    times, unit = in_seconds(stamps.ravel(), camera.frame_length if stamps.size == frames else None)
    if unit != "s":
        notes.append(f"took the clock as counting in {unit}")
    return times if np.isfinite(times).any() else None


def _time_of_each_frame(
    times: Float[np.ndarray, " time"], frames: int, camera: Camera
) -> Float[np.ndarray, " frame"]:
    within_packet = np.arange(frames // len(times)) * camera.frame_length * 1e-6
    return (times[:, None] + within_packet).ravel()


def _check_camera(
    path: PathLike, camera: Camera, given: Camera | None, contents: Contents, step: float | None
) -> str:
    """Say why it is this camera, or refuse one that the time step rules out."""
    why = "as given" if given else "as the file says" if contents.camera else "from the shape"
    if step is None or is_paced(step, camera.frame_length):
        return f"took the camera as {camera.name}, {why}"
    mismatch = f"frames {duration(step)} apart, not {duration(camera.frame_length)}"
    if given is None and step <= SLOWEST_FRAME:
        raise ElvesError(
            f"{path} has the pixels of {camera.name}, but {mismatch}. Give its camera with "
            f"--camera: a camera file, or {camera.name} if the times are wrong."
        )
    return f"took the camera as {camera.name}, {why}, though the file has {mismatch}"


def _rows(table: np.ndarray | None, values: Frames, width: int) -> Float[np.ndarray, "frame _"]:
    """A copy of a table with a row for each frame, or NaN if there is none."""
    shape = (len(values), width)
    return np.full(shape, np.nan) if table is None or table.shape != shape else table.astype(float)


def _sample(values: Frames) -> np.ndarray:
    """Frames from the start, the middle and the end."""
    starts = sorted({0, len(values) // 2, max(0, len(values) - 32)})
    return np.concatenate([values[start : start + 32] for start in starts])
