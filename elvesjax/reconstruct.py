"""The one call that takes a recording to a result."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

from elvesjax.detection.search import elve_events
from elvesjax.detection.search_verdict import Sighting
from elvesjax.errors import NoElveError, UsageError
from elvesjax.inference.plan import infer, make_plan
from elvesjax.instrument.camera_file import check_view
from elvesjax.options import MAX_GRADIENTS, Options, PriorLike
from elvesjax.priors.flight import Assumptions, with_tilt
from elvesjax.recording.orbit_files import OrbitFiles
from elvesjax.recording.pixel_maps import PixelMap
from elvesjax.recording.read import read
from elvesjax.recording.recording import Recording, warnings_in
from elvesjax.results.cautions import cautions
from elvesjax.results.draws import tidy_draws
from elvesjax.results.geolocation import geolocate
from elvesjax.results.result import Result
from elvesjax.utils.files import PathLike, checksum
from elvesjax.utils.stopwatch import Stopwatch
from elvesjax.utils.threads import single_threaded_algebra


def reconstruct(
    recording: Recording | PathLike,
    *,
    method: str = "auto",
    frames: tuple[int, int] | None = None,
    fix: Mapping[str, float] | None = None,
    prior: PriorLike | None = None,
    current: str = "auto",
    checkpoint: PathLike | None = None,
    seed: int = 0,
    effective_draws: int = 1000,
    beams: int | None = None,
    peak_offset: bool = False,
    flat_field: PixelMap | None = None,
    mask: PixelMap | None = None,
    heading: float | None = None,
    assume: str | None = None,
    tilt: tuple[float, float] | None = None,
    tilt_sd: float | None = None,
    orbit_sd: float | None = None,
    heading_sd: float | None = None,
    clock_sd: float | None = None,
    tle: PathLike | None = None,
    attitude: PathLike | None = None,
    max_gradients: int = MAX_GRADIENTS,
) -> Result:
    """Recover the discharge behind the most significant elve in a recording or a file.

    `method` is `auto` (checked against the likelihood), `npe` (the network alone), `nuts`, `abc`
    or `kinematic`. `frames` is the first frame and one past the last. `fix` holds parameters, as
    in `{"he": 90}`. `prior` is a whole `Prior`, or changes to the default one in a mapping or a
    TOML file. `current` is `auto`, `free` or two edges, such as `lin,exp`. `auto` stops at
    `effective_draws`. NUTS stops at `max_gradients`, also where `auto` falls back on it. With
    `beams`, `abc` has the noise of so many Monte Carlo beams. `peak_offset` is for `kinematic`.

    `assume` is `ideal` (the camera as stated, and the paper's glow) or `flight` (an uncertain
    camera and a real ionosphere). It defaults to `flight` for a file that is not an ideal model
    event. `tilt` and `heading` are in degrees. The `_sd` keywords are the σ of those, of the orbit
    in km and of the clock in seconds; 0 holds the value, and more implies `flight`. `tle` is a
    file of two-line elements, and `attitude` one of the station's yaw, pitch and roll.

    A recording without an elve gives the status `no_elve`. Bad input raises `ElvesError`.
    """
    trust = Assumptions(assume, tilt, tilt_sd, orbit_sd, heading_sd, clock_sd)
    options = Options(
        method,
        fix,
        prior,
        current,
        checkpoint,
        seed,
        effective_draws,
        beams,
        peak_offset,
        trust,
        max_gradients,
    )
    orbit_files = OrbitFiles.read(tle, attitude, trust.tilt)
    recording = orbit_files.placed(as_recording(recording, trust.tilt), trust.clock_sd)
    try:
        found = elve_events(recording, frames, flat_field=flat_field, mask=mask, heading=heading)
    except NoElveError as error:
        return Result(
            "no_elve",
            method,
            message=str(error),
            file=recording.path,
            frames=frames,
            seen=error.seen,
        )
    best = max(found, key=lambda sighting: sighting.significance)
    result = reconstruct_event(best._replace(event=orbit_files.pointed(best.event)), options)
    if others := ["{}:{}".format(*each.frames) for each in found if each is not best]:
        note = f"Frames {', '.join(others)} hold fainter elves. Choose one with `frames`."
        result = replace(result, warnings=(*result.warnings, note))
    return result


def as_recording(
    recording: Recording | PathLike, tilt: tuple[float, float] | None = None
) -> Recording:
    """The recording, read if it is a file's name, with the camera tilted as the user says."""
    if isinstance(recording, str | os.PathLike):
        recording = read(recording)
    if not isinstance(recording, Recording):
        raise UsageError("give a file's name or a Recording, such as Recording(values, camera).")
    if tilt is not None:
        recording = replace(recording, camera=with_tilt(recording.camera, tilt))
        check_view(recording.camera)
    return recording


def reconstruct_event(sighting: Sighting, options: Options) -> Result:
    """`reconstruct` for one elve that has been found."""
    event, assumptions = sighting.event, options.assumptions
    event = replace(event, camera=with_tilt(event.camera, assumptions.tilt))
    plan = make_plan(sighting._replace(event=event), options)
    event = plan.sighting.event
    with single_threaded_algebra(), Stopwatch() as stopwatch:
        result = infer(plan)
        assert result.prior is not None
        draws = tidy_draws(result.draws)
        warnings = (*result.warnings, *plan.notes, *warnings_in(event.decisions))
        warnings += tuple(cautions(draws, result.prior))
    result = replace(
        result,
        draws=draws,
        diagnostics={**result.diagnostics, "significance": sighting.significance},
        warnings=warnings,
        file=event.path,
        frames=event.frames,
        checksum=_checksum_of(event.path),
        seed=int(options.seed),
        seconds=stopwatch.seconds,
        event=event,
        assume=plan.assume,
    )
    return geolocate(result, assumptions)


@lru_cache(maxsize=8)
def _checksum(path: str, _size: int, _modified: int) -> str:
    return checksum(path)


def _checksum_of(path: str | None) -> str | None:
    if path is None or not os.path.isfile(path):  # noqa: PTH113
        return None
    status = os.stat(path)  # noqa: PTH116
    return _checksum(path, status.st_size, status.st_mtime_ns)
