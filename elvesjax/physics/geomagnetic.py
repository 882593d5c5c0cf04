"""Which way, and how far, the geomagnetic field of a place makes its elves lopsided.

Electrons that gyrate turn a wave's horizontal field into a vertical one. That adds to the wave's
own on one side of the source and takes from it on the other, so an elve is brighter to the magnetic
west, and a little towards the nearer pole. For a bearing b from the source, east of north,

    ln(light) += glow.lopsided_pattern(cos(incidence))·(east·sin b + north·cos b).

The constants are fitted to magnetised plane waves by `training/glow_lopsidedness.py`.
"""

import math
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Float

from elvesjax.errors import UsageError
from elvesjax.physics.glow import REFERENCE_ALTITUDE

Values = Float[np.ndarray, "..."] | float

TROPICAL_FIELD = (35_000.0, 20.0)  # nT and degrees of dip; `lopsided_pattern` is for this field
# σ of `east` and of `north` about `lopsidedness_at`. Weak and slow pulses are the more lopsided.
# Plane waves scatter by 0.32 to the east (0.42 in the tropical field) and by 0.18 to the north.
LOPSIDEDNESS_ERROR = 0.35

_EPOCH = datetime(1970, 1, 1)
_IGRF_SPAN = datetime(1900, 1, 1), datetime(2025, 1, 1)  # what every edition since the 13th holds
_USUAL_DATE = datetime(2020, 1, 1)


def field_at(
    latitude: float, longitude: float, unix_time: float | None
) -> tuple[float, float, float]:
    """The IGRF's field at the glow's height, in nT: east, north and up. The place is geodetic.

    With no time it is that of 2020, and beyond 1900 to 2025 that of the nearer end. The field
    drifts by about 1% in a decade.
    """
    if not (abs(latitude) <= 90 and math.isfinite(longitude)):
        raise UsageError(f"latitude {latitude:g}°, longitude {longitude:g}° is not on the Earth.")
    import ppigrf  # It brings pandas, which is slow to import.

    date = _USUAL_DATE
    if unix_time is not None and math.isfinite(unix_time):
        first, last = ((end - _EPOCH).total_seconds() for end in _IGRF_SPAN)
        date = _EPOCH + timedelta(seconds=min(max(float(unix_time), first), last))
    off_pole = min(max(latitude, -89.99), 89.99)
    east, north, up = ppigrf.igrf(longitude, off_pole, REFERENCE_ALTITUDE, date)
    return east.item(), north.item(), up.item()


def lopsidedness_in(
    level: Values, down: Values, west: float = 1.17, pole: float = 0.65, damping: float = 0.15
) -> tuple[Values, Values]:
    """The lopsidedness to the magnetic east and north, for a field's two parts in nT.

    With H and Z those parts over 35,000 nT, it is (−west·H, pole·H·Z)/(1 + damping·(H² + Z²)):
    the drift across the field gives the first, and the current along it the second.
    """
    h, z = level / TROPICAL_FIELD[0], down / TROPICAL_FIELD[0]
    scale = h / (1 + damping * (h**2 + z**2))
    return -west * scale, pole * z * scale


def lopsidedness_at(
    latitude: float, longitude: float, unix_time: float | None = None
) -> tuple[float, float]:
    """What multiplies `glow.lopsided_pattern` at a place, to the geographic east and north.

    It is about (−1, 0.2) in the tropical field with no declination, and 0 at a magnetic pole.
    """
    east, north, up = field_at(latitude, longitude, unix_time)
    across, along = lopsidedness_in(math.hypot(east, north), -up)
    declination = math.atan2(east, north)
    cos, sin = math.cos(declination), math.sin(declination)
    return float(across * cos + along * sin), float(along * cos - across * sin)
