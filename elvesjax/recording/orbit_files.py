"""The files that say where the camera was and how it pointed, read once for many recordings."""

from typing import NamedTuple

from elvesjax.errors import ElvesError, UsageError
from elvesjax.recording.event import Event
from elvesjax.recording.orbit_attitude import Attitude, read_attitude, with_attitude
from elvesjax.recording.orbit_elements import Elements, read_elements, with_elements
from elvesjax.recording.recording import Recording
from elvesjax.utils.files import PathLike


class OrbitFiles(NamedTuple):
    elements: tuple[Elements, ...] | None = None
    attitude: Attitude | None = None

    @classmethod
    def read(
        cls,
        tle: PathLike | None,
        attitude: PathLike | None,
        tilt: tuple[float, float] | None = None,
    ) -> "OrbitFiles":
        """`tilt` is the user's, which an attitude would silently replace."""
        if attitude is not None and tilt is not None:
            raise UsageError("--tilt and --attitude both say how the camera leant. Keep one.")
        try:
            return cls(
                None if tle is None else read_elements(tle),
                None if attitude is None else read_attitude(attitude),
            )
        except ElvesError as error:  # no recording could make these files right
            raise UsageError(str(error)) from error

    def placed(self, recording: Recording, clock_sd: float | None = None) -> Recording:
        if self.elements is None:
            return recording
        return with_elements(recording, self.elements, clock_sd)

    def pointed(self, event: Event) -> Event:
        return event if self.attitude is None else with_attitude(event, self.attitude)
