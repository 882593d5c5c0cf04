"""The Pierre Auger Observatory's public set of multi-elves (doi:10.5281/zenodo.14224794).

A file holds one event, with a histogram for each pixel that was read out. The layout is taken from
the set's analysis notebook: this reader has met no file of the set itself.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import binary_opening

from elvesjax.errors import ElvesError
from elvesjax.instrument.presets import AUGER_SHAPE
from elvesjax.recording.contents import Contents
from elvesjax.recording.recording import WARNING
from elvesjax.utils.leap_seconds import GPS_EPOCH, elapsed_to_unix

_HISTOGRAM = re.compile(r"QCSvsTime(\d)_R(\d{1,3})_C(\d{1,3})")
_FILE_NAME = re.compile(r"EVT(\d{9,10})-(\d{1,9})(?!\d)")
_AXIS_UNIT = 2.0  # µs
_MOST_BINS = 20_000
_UNREAD_RUN = 10  # bins; noise gives a few zeros in a row, but not this many
_CLOCK_SD = 1e-3  # s; where in the trace the event's time falls is not known


def is_auger_event(names: Iterable[str]) -> bool:
    """Whether a ROOT file with these keys has the set's layout."""
    return any(_HISTOGRAM.fullmatch(name) for name in names)


def read_auger_event(path: Path, file: Any) -> Contents:
    """The histograms of the open ROOT `file`, as frames with NaN where nothing was read out."""
    histograms: dict[int, dict[tuple[int, int], Any]] = {}
    for name, kind in file.classnames(cycle=False, recursive=False).items():
        if not (match := _HISTOGRAM.fullmatch(name)):
            continue
        telescope, row, column = map(int, match.groups())
        if not (1 <= column <= AUGER_SHAPE[0] and 1 <= row <= AUGER_SHAPE[1]):
            raise ElvesError(f"{name} in {path} is outside rows 1 to 22 and columns 1 to 20.")
        if not kind.startswith("TH1"):
            raise ElvesError(f"{name} in {path} should be a TH1 histogram, but is a {kind}.")
        histograms.setdefault(telescope, {})[column - 1, row - 1] = file[name]
    axes = [each.axis() for pixels in histograms.values() for each in pixels.values()]
    edges = _shared_edges(path, axes)
    films = [_frames(histograms[telescope], edges) for telescope in sorted(histograms)]
    films = [film for film in films if np.isfinite(film).any()] or films[:1]
    frame_length, times = _AXIS_UNIT * float(edges[1] - edges[0]), None
    decisions = [f"took {_UNREAD_RUN} or more zeros in a row as not read out"]
    if named := _FILE_NAME.search(path.name):
        trigger = elapsed_to_unix(float(named[1]), GPS_EPOCH)
        times = trigger + (int(named[2]) * 1e-9 + edges[:-1] * _AXIS_UNIT * 1e-6)
        decisions.append("took the time from the GPS second and nanosecond in the file's name")
    else:
        decisions.append(f"{WARNING}the time is not known: the name is not EVT<second>-<ns>.root")
    return Contents(
        layout="the histograms of a Pierre Auger Observatory event",
        values=films[0],
        times=times,
        axes=("frame,x,y",),
        kind="subtracted",
        decisions=tuple(decisions),
        clock_sd=None if times is None else _CLOCK_SD,
        frame_length=frame_length,
        droops=False,
        second_telescope=films[1] if len(films) > 1 else None,
    )


def _shared_edges(path: Path, axes: list[Any]) -> Float[np.ndarray, " edge"]:
    """Bin edges that reach over all the histograms, whose bins must line up."""
    width, low = float(axes[0].width), min(axis.low for axis in axes)
    if not (width > 0 and (bins := (max(axis.high for axis in axes) - low) / width) <= _MOST_BINS):
        raise ElvesError(f"the histograms of {path} must have 1 to {_MOST_BINS:,} time bins.")
    for axis in axes:
        steps = (axis.edges() - low) / width
        if not np.allclose(steps, round(steps[0]) + np.arange(len(steps)), rtol=0, atol=1e-3):
            raise ElvesError(f"the histograms of {path} do not share one even set of time bins.")
    return low + width * np.arange(round(bins) + 1)


def _frames(
    histograms: dict[tuple[int, int], Any], edges: Float[np.ndarray, " edge"]
) -> Float[np.ndarray, "frame x y"]:
    values = np.full((len(edges) - 1, *AUGER_SHAPE), np.nan, np.float32)
    for pixel, histogram in histograms.items():
        first, photons = np.abs(edges - histogram.axis().low).argmin(), histogram.values()
        values[first : first + len(photons), *pixel] = photons
    values[binary_opening(values == 0, np.ones((_UNREAD_RUN, 1, 1)))] = np.nan
    return values
