"""From a window of a recording to an event: mask it, and take off its background."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from elvesjax.errors import ElvesError, NoElveError, UsageError
from elvesjax.instrument.coupling import page_numbers
from elvesjax.instrument.readout import AcCoupled
from elvesjax.instrument.view import blind_pixels
from elvesjax.recording.ac_coupled import ac_coupled_light
from elvesjax.recording.channels import is_as_stated
from elvesjax.recording.event import Event
from elvesjax.recording.kinds import KINDS, check_kind, is_noise_free, kind_of
from elvesjax.recording.light import learnt_light, stated_light
from elvesjax.recording.masks import masked
from elvesjax.recording.recording import Recording

FEWEST_FRAMES = 8
_MOST_VALUES = 2**27  # in one window
_EAST = 90.0  # the heading of +x on the ground


def clean(
    recording: Recording,
    frames: tuple[int, int] | None = None,
    *,
    flat_field: Float[np.ndarray, "x y"] | None = None,
    mask: Bool[np.ndarray, "x y"] | None = None,
    stray: Bool[np.ndarray, "frame x y"] | None = None,
    heading: float | None = None,
) -> Event:
    """Clean `frames` (first, and one past the last), or the whole recording.

    `flat_field` is each pixel's relative sensitivity. `mask` is true for the pixels to leave out,
    and `stray` for the values in the window that hold light from something else.
    """
    longest = _MOST_VALUES // math.prod(recording.camera.shape)
    start, stop = check_frames(recording, frames, longest)
    recorded = np.asarray(recording.values[start:stop])
    camera = recording.camera
    kind = check_kind(recording.kind or kind_of(recorded, camera))
    if isinstance(camera.readout, AcCoupled):
        kind = "subtracted"  # whatever pedestal the codes have goes into the pages' baselines
    if camera.site is not None and heading is not None:
        raise UsageError(
            f"{camera.name} stands on the ground, where x points east. Leave the heading out: a "
            "camera file's `site.azimuth` says where it looks."
        )
    decisions = [*recording.decisions, f"took the values as {KINDS[kind]}"]
    if flat_field is not None:
        camera = replace(camera, sensitivity=np.asarray(camera.sensitivity) * flat_field)
        decisions.append("took the given flat field as the pixels' sensitivity")
    if (blind := blind_pixels(camera)).any():
        camera = replace(camera, sensitivity=np.asarray(camera.sensitivity) * ~blind)
        decisions.append(f"gave no sensitivity to {blind.sum()} pixels that cannot see the layer")
    noise_free = kind != "counts" and is_noise_free(recorded)
    coupled = isinstance(camera.readout, AcCoupled) and not noise_free
    as_stated = noise_free or (not coupled and is_as_stated(recorded, kind, camera))
    values, valid, masking = masked(
        recorded, kind, camera, mask, faults=not noise_free, as_stated=as_stated
    )
    if stray is not None:
        valid &= ~stray
        values *= valid
    if not valid.any():
        raise NoElveError(f"frames {start}:{stop} are blank: every pixel is dead or masked.")
    if coupled:
        light = ac_coupled_light(values, valid, camera, page_numbers(camera, (start, stop)))
    elif as_stated:
        light = stated_light(values, valid, kind, camera, noise_free)
    else:
        light = learnt_light(values, valid, camera)
    camera, background = light.camera, light.background
    latitude, longitude, orbit = _position(recording, start, stop)
    if camera.site is not None:
        latitude, longitude, heading = camera.site.latitude, camera.site.longitude, _EAST
    time = np.nan if recording.times is None else float(recording.times[start])
    return Event(
        values=light.values,
        excess=light.excess,
        valid=light.valid,
        background=background.level,
        background_error=background.error,
        noise=background.noise,
        variance_per_signal=light.variance_per_signal,
        kind=kind,
        camera=camera if np.isnan(orbit) else replace(camera, orbit=orbit),
        frames=(start, stop),
        decisions=(*decisions, *masking, *light.decisions),
        path=recording.path,
        start_time=None if np.isnan(time) else time,
        sub_satellite=None if np.isnan(latitude + longitude) else (latitude, longitude),
        heading=heading,
        gain_error=light.gain_error,
        noise_gain=light.noise_gain,
        correlation_time=light.correlation_time,
        ideal=recording.ideal,
        flat_fielded=recording.flat_fielded,
        orbit_known=recording.orbit_known or not np.isnan(orbit) or camera.site is not None,
        clock_sd=recording.clock_sd,
        ground_track=_ground_track(recording, start, stop),
        track_sd=recording.track_sd,
    )


def check_frames(
    recording: Recording, frames: tuple[int, int] | None, longest: int
) -> tuple[int, int]:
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
    if stop - start < FEWEST_FRAMES:
        raise ElvesError(f"an event needs at least {FEWEST_FRAMES} frames, not {stop - start}.")
    if stop - start > longest:
        raise ElvesError(f"an event can have at most {longest:,} frames. Choose fewer.")
    return start, stop


def _ground_track(recording: Recording, start: int, stop: int) -> tuple[float, float] | None:
    if recording.ground_tracks is None:
        return None
    window = recording.ground_tracks[start:stop]
    known = window[np.isfinite(window).all(axis=1)]
    return (float(known[0, 0]), float(known[0, 1])) if len(known) else None


def _position(recording: Recording, start: int, stop: int) -> tuple[float, float, float]:
    if recording.positions is None:
        return np.nan, np.nan, np.nan
    window = recording.positions[start:stop]
    latitude, longitude, orbit = map(float, window[np.isfinite(window).sum(axis=1).argmax()])
    return latitude, longitude, orbit
