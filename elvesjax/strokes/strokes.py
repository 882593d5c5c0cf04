"""A list of strokes as arrays, and how good each network's records are."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Column = Float[np.ndarray, " stroke"]


class Network(NamedTuple):
    """The errors of a record that states none."""

    place_sd: float  # km, along each axis
    time_sd: float  # s


NETWORKS = {
    "WWLLN": Network(5.0, 35e-6),
    "GLD360": Network(2.0, 35e-6),
    "UALF": Network(2.0, 20e-6),
    "ENTLN": Network(2.0, 20e-6),
    "GLM": Network(8.0, 2e-3),
    "LIS": Network(4.0, 2e-3),
    "table": Network(5.0, 50e-6),
    "Vaisala": Network(2.0, 20e-6),
    "Blitzortung": Network(5.0, 50e-6),
}
_HALF_ELLIPSE = np.sqrt(2 * np.log(2))  # the semi-axes of a Gaussian's 50% ellipse, in σ


class Strokes(NamedTuple):
    """One array for each property. `read_strokes` gives them in order of time."""

    time: Column  # Unix seconds
    latitude: Column
    longitude: Column  # −180 to 180
    peak_current: Column  # kA with its sign, or NaN
    time_sd: Column  # s
    major_sd: Column  # km; the σ along the error ellipse's two axes
    minor_sd: Column
    angle: Column  # of the major axis, clockwise from north
    network: Int[np.ndarray, " stroke"]  # an index into NETWORKS
    to_ground: Column  # 1 for a stroke to the ground, 0 for a pulse in cloud, or NaN

    def take(self, which: Any) -> "Strokes":
        return Strokes(*(column[which] for column in self))

    def between(self, start: float, end: float) -> "Strokes":
        """Of a list that is in order of time."""
        return self.take(slice(*np.searchsorted(self.time, [start, end])))


def make_strokes(
    network: str,
    time: Any,
    latitude: Any,
    longitude: Any,
    peak_current: Any = np.nan,
    major: Any = np.nan,
    minor: Any = np.nan,
    angle: Any = np.nan,
    time_step: float = 0.0,
    to_ground: Any = np.nan,
) -> Strokes:
    """`major` and `minor` are the 50% ellipse's semi-axes, and `time_step` the times' last digit.

    Networks write 0 for a current or an ellipse that they do not have.
    """
    time, usual = np.asarray(time, float), NETWORKS[network]
    longitude = np.asarray(longitude, float)
    stated = np.asarray(major) > 0
    minor = np.where(np.isfinite(angle) & (np.asarray(minor) > 0), minor, major)
    others = (
        np.where(np.asarray(peak_current) == 0, np.nan, peak_current),
        np.hypot(usual.time_sd, time_step / np.sqrt(3)),  # whether it was rounded or cut
        *(np.where(stated, axis / _HALF_ELLIPSE, usual.place_sd) for axis in (major, minor)),
        np.nan_to_num(angle),
    )
    return Strokes(
        time,
        np.asarray(latitude, float),
        np.where(longitude > 180, longitude - 360, longitude),
        *(np.full(time.shape, each, np.float32) for each in others),  # type: ignore[call-arg]
        np.full(time.shape, list(NETWORKS).index(network), np.int8),
        np.full(time.shape, to_ground, np.float32),
    )


def _gaps(strokes: Strokes) -> Int[np.ndarray, " stroke"]:
    """How much each record lacks. A current counts most, then an ellipse, then the type."""
    usual = np.array([each.place_sd for each in NETWORKS.values()], np.float32)[strokes.network]
    lacks = np.isnan(strokes.peak_current), strokes.major_sd == usual, np.isnan(strokes.to_ground)
    return (4 * lacks[0] + 2 * lacks[1] + lacks[2]).astype(np.int8)


def merged(parts: Sequence[Strokes]) -> Strokes:
    """All the strokes in order of time. Of those with one time and place, the fullest is kept."""
    parts = [make_strokes("table", [], [], []), *parts]
    keys = [np.concatenate([part[field] for part in parts]) for field in range(3)]
    order = np.argsort(keys[0], kind="stable")
    tied = np.flatnonzero(np.diff(keys[0][order]) == 0)
    tied = np.union1d(tied, tied + 1)
    gaps = np.concatenate([_gaps(part) for part in parts])
    order[tied] = order[tied][np.lexsort([key[order[tied]] for key in (gaps, *keys[::-1])])]
    new = np.ones(len(order), bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    del keys
    order = order[new]
    return Strokes(*(np.concatenate(columns)[order] for columns in zip(*parts, strict=True)))


class Stroke(NamedTuple):
    """One row of `Strokes`."""

    time: float
    latitude: float
    longitude: float
    peak_current: float | None
    time_sd: float
    major_sd: float
    minor_sd: float
    angle: float
    network: str
    to_ground: bool | None = None  # False for a pulse in cloud; None if the list does not say

    @classmethod
    def of(cls, strokes: Strokes, index: int) -> "Stroke":
        # By way of text, so that a float32 of 182.3 does not become 182.3000030517578.
        row: Any = {name: float(str(each[index])) for name, each in strokes._asdict().items()}
        row["network"] = list(NETWORKS)[int(row["network"])]
        if np.isnan(row["peak_current"]):
            row["peak_current"] = None
        row["to_ground"] = None if np.isnan(row["to_ground"]) else bool(row["to_ground"])
        return cls(**row)
