"""What matching and calibration need of a result: a time, a place, and their doubts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.presets import mission_of
from elvesjax.physics.geometry import EARTH_RADIUS
from elvesjax.recording.timing import utc
from elvesjax.results.result import Result
from elvesjax.strokes.nadir import NadirFrame, ellipse_covariance, flown_frames

CHANNEL_SD = 1.0  # km between the ring's centre and what a perfect network would report
TRACK_ERROR = 0.02  # km for each second that the orbit is extrapolated

_STAMP_SD = 50e-6  # s; a recording's time about its own clock
_WHOLE_SECOND_SD = 0.3


class Elve(NamedTuple):
    """Places are x and y in the nadir frame, of the ground under the discharge.

    A camera on the ground has its site as the sub-satellite point, and an exact heading of 90°.
    """

    time: float  # Unix seconds of the current's peak, by the recording's own clock
    time_sd: float  # s, without the clock's doubt
    clock_offset: float  # what the reconstruction took the clock to be ahead by
    clock_sd: float | None
    sub_satellite: tuple[float, float]  # as the recording has it, with no clock offset taken off
    ground_track: tuple[float, float] | None
    heading: float
    heading_sd: float
    places: Float[np.ndarray, "draw 2"]
    tilts: Float[np.ndarray, "draw 2"] | None  # None where the tilt was held
    tilt_prior: tuple[tuple[float, float] | None, ...]  # each axis's mean and σ; None is flat
    camera: Camera
    flight: bool
    fits: bool
    track_sd: float = 0.0  # km; the doubt in the camera's place along its track

    def nadir_frames(self, offsets: Float[np.ndarray, " offset"], moves: bool) -> NadirFrame:
        """The nadir frame for each clock offset. It `moves` if that clock gave the position."""
        orbit, track = float(self.camera.orbit), self.ground_track if moves else None
        return flown_frames(self.sub_satellite, self.heading, orbit, track, -offsets)

    def nadir_frame(self, offset: float, moves: bool) -> NadirFrame:
        return self.nadir_frames(np.array([offset]), moves).take(0)

    def added_variance(self, offsets: Any, moves: bool) -> Any:
        """Of a stroke's place in those frames, in km², beside the network's own error."""
        moved = moves and self.ground_track is not None
        slip = TRACK_ERROR * offsets if moved else 0 * offsets
        return CHANNEL_SD**2 + slip**2

    def heading_covariance(self) -> Float[np.ndarray, "2 2"]:
        """Of the place on its arc: σ = r·σ_h along it, and r·σ_h²/√2 towards nadir."""
        x, y = self.places.mean(axis=0)
        turn = np.deg2rad(self.heading_sd)
        arc = np.hypot(x, y) * turn
        return ellipse_covariance(arc * turn / np.sqrt(2), arc, 0, np.rad2deg(np.arctan2(y, x)))

    def track_covariance(self) -> Float[np.ndarray, "2 2"]:
        """Of the place along the ground track, as from old orbital elements."""
        if self.ground_track is None:
            return self.track_sd**2 * np.eye(2)
        return ellipse_covariance(self.track_sd, 0.0, self.ground_track[0], self.heading)

    def frame_covariance(self) -> Float[np.ndarray, "2 2"]:
        """Of the place on the map, from the doubt in where the frame lies and how it is turned."""
        return self.heading_covariance() + self.track_covariance()


def ground_places(result: Result) -> Float[np.ndarray, "draw 2"]:
    scale = EARTH_RADIUS / (EARTH_RADIUS + np.asarray(result.draws.get("h0", 0.0), float))
    return np.stack([result.draws["x0"] * scale, result.draws["y0"] * scale], -1)


def tilt_draws(result: Result) -> Float[np.ndarray, "draw 2"] | None:
    tilts = [result.draws.get(name, np.zeros(1)) for name in ("tilt_x", "tilt_y")]
    return np.stack(tilts, -1).astype(float) if all(map(np.ptp, tilts)) else None


def elve_of(result: Result) -> Elve:
    """Raises `ElvesError` for a result without a time or a place."""
    event, about = result.event, result.diagnostics
    if event is None or "x0" not in result.draws:
        raise ElvesError(f"it has no elve to match: its status is {result.status}.")
    if "stroke" in about:
        raise ElvesError("it was already updated with a stroke. Give the first result.")
    if event.start_time is None or utc(event.start_time) is None or "t0" not in result.draws:
        raise ElvesError(
            "it has no time of day. Reconstruct it from a recording that has Unix times."
        )
    origin, heading = event.sub_satellite, about.get("heading", event.heading)
    if site := event.camera.site:
        origin, heading = (site.latitude, site.longitude), 90.0  # x points east
    if origin is None or heading is None:
        flags = {"--sub-satellite LAT LON": origin, "--heading DEG": heading}
        wanted = " and ".join(flag for flag, value in flags.items() if value is None)
        raise ElvesError(f"it has no latitude and longitude. Reconstruct it with {wanted}.")
    t0 = 1e-6 * np.asarray(result.draws["t0"], float)
    stamp_sd = _WHOLE_SECOND_SD if mission_of(event.camera) == "tus" else _STAMP_SD
    prior: Any = result.prior or {}
    return Elve(
        time=event.start_time + float(np.median(t0)),
        time_sd=float(np.hypot(t0.std(), stamp_sd)),
        clock_offset=event.camera.calibration.clock_offset,
        clock_sd=about.get("clock_sd", event.clock_sd),
        sub_satellite=origin,
        ground_track=None if site else event.ground_track,
        heading=float(heading),
        heading_sd=0.0 if site else float(about.get("heading_sd") or 0.0),
        places=ground_places(result),
        tilts=tilt_draws(result),
        tilt_prior=tuple(prior[n].normal if n in prior else None for n in ("tilt_x", "tilt_y")),
        camera=event.camera,
        flight="tilt_x" in result.draws,
        fits=result.status == "ok",
        track_sd=0.0 if site else event.track_sd,
    )
