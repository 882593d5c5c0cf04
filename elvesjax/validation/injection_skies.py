"""The quiet skies of an injection study, and the gains to inject with."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.detection.flat_field import Gains, flash_gains, flat_field, measure_gains
from elvesjax.detection.search import search
from elvesjax.detection.search_rejection import Rejection
from elvesjax.errors import ElvesError, NoElveError
from elvesjax.generate.injection import Sky, sky_of
from elvesjax.recording.packets import split_packets
from elvesjax.recording.pixel_maps import PixelMap, flat_field_for
from elvesjax.recording.recording import Recording

_MOST_SKIES, _MOST_OF_A_FILE = 100, 10
_FEWEST_FRAMES = 64


class Skies(NamedTuple):
    """Quiet packets, and gains that their fits do not know. NaN stands for an unknown gain."""

    quiet: list[Sky]
    gains: Float[np.ndarray, "x y"] | None
    gains_from: str


def quiet_skies(recording: Recording) -> list[Sky]:
    """The first packets of a recording in which the search sees nothing but the sky."""
    skies: list[Sky] = []
    for start, stop, _ in split_packets(recording):
        if stop - start < _FEWEST_FRAMES or len(skies) == _MOST_OF_A_FILE:
            continue
        verdicts = search(recording, (start, stop))
        if all(isinstance(each, Rejection) and each.seen == "sky" for each in verdicts):
            try:
                skies.append(sky_of(recording, (start, stop)))
            except NoElveError:
                continue
    return skies


def choose_skies(recordings: Iterable[Recording], gains: PixelMap | None = None) -> Skies:
    """The quiet packets of one camera's recordings, with the given or the measured gains."""
    skies: list[Sky] = []
    measures: list[Gains] = []
    for recording in recordings:
        measures += measure_gains(recording) if gains is None else []
        skies += quiet_skies(recording) if len(skies) < _MOST_SKIES else []
    if not skies:
        raise ElvesError(
            "no recording has a packet of quiet sky: each holds a flash or other light."
        )
    camera = skies[0].camera
    if gains is not None:
        return Skies(skies, flat_field_for(gains, camera), "the given flat field")
    if skies[0].event.gain_error is not None:
        flashes = sum(each.source == "flash" for each in measures)
        return Skies(skies, flash_gains(measures), f"the flashes in {flashes} other packets")
    # Cleaning does not estimate these, so the sky's own level is independent of the fit.
    return Skies(skies, flat_field(measures, camera).sensitivity, "the sky's level")
