"""The files that say where the camera was and how it pointed, read once for many recordings."""

from dataclasses import replace
from typing import NamedTuple

from elvesjax.errors import ElvesError, UsageError
from elvesjax.recording.event import Event
from elvesjax.recording.orbit_attitude import Attitude, with_attitude
from elvesjax.recording.orbit_elements import ElementFile, with_elements
from elvesjax.recording.recording import WARNING, Recording
from elvesjax.utils.files import PathLike


class OrbitFiles(NamedTuple):
    elements: ElementFile | None = None
    attitude: Attitude | None = None
    attitude_notes: tuple[str, ...] = ()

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
        if tle is None and attitude is None:
            return cls()
        # These import pandas, which is slow.
        from elvesjax.recording.orbit_attitude_files import read_attitude
        from elvesjax.recording.orbit_element_files import read_elements

        try:
            elements = None if tle is None else read_elements(tle)
            file = None if attitude is None else read_attitude(attitude)
        except ElvesError as error:  # no recording could make these files right
            raise UsageError(str(error)) from error
        return cls(elements) if file is None else cls(elements, file.attitude, file.notes)

    def placed(self, recording: Recording, clock_sd: float | None = None) -> Recording:
        if self.elements is None:
            return recording
        return with_elements(recording, self.elements, clock_sd)

    def pointed(self, event: Event) -> Event:
        if self.attitude is None:
            return event
        notes = (f"{WARNING}in the attitude {note.rstrip('.')}" for note in self.attitude_notes)
        return with_attitude(replace(event, decisions=(*event.decisions, *notes)), self.attitude)
