"""The flat field and the mask that a user brings."""

import math
import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.camera import Camera
from elvesjax.recording.contents import MOST_PIXELS, as_damage, check_size
from elvesjax.recording.formats import file_format, read_contents
from elvesjax.utils.files import PathLike
from elvesjax.utils.tables import table_of
from elvesjax.utils.text_rows import Row, read_rows

PixelMap = ArrayLike | PathLike

_LARGEST_TEXT = 2**23  # bytes
_TRUTHS = {"true": "1", "false": "0"}


def load_map(source: PixelMap, what: str) -> Float[np.ndarray, "..."]:
    """An array as it is, or the only array in a file. A table's rows are x and its columns y."""
    if not isinstance(source, str | os.PathLike):
        return np.asarray(source, float)
    path = Path(source)
    cure = f"a {what}, which has one number for each pixel."
    cure += " `elvesjax flatfield` makes one from recordings." * (what == "flat field")
    try:
        if file_format(path) == "text":
            with as_damage(path):
                rows = read_rows(path, _LARGEST_TEXT, cure)
                table, _ = table_of(path, _spelt_out(rows) if what == "mask" else rows)
            numbered = (
                len(table) > 4 and np.all(np.diff(table[:, 0]) == 1) and table[0, 0] in (0, 1)
            )
            return (table[:, 1:] if numbered else table).squeeze()
        values = read_contents(path).values
        if math.prod(values.shape) > MOST_PIXELS:
            raise ElvesError(f"{path} holds an array of shape {values.shape}, too large for {cure}")
        check_size(path, values, at_once=True)
        with as_damage(path):
            array = np.asarray(values, float).squeeze()
        return array.T if file_format(path) == "matlab" else array
    except ElvesError as error:
        raise UsageError(f"cannot use the {what}: {error}") from error


def _spelt_out(rows: list[Row]) -> list[Row]:
    """A cell for each pixel of a mask, where it has runs such as 00100000, or TRUE and FALSE."""
    spelt = []
    for line, cells in rows:
        cells = [_TRUTHS.get(cell.lower(), cell) for cell in cells]
        digits = "".join(cells)
        runs = re.fullmatch("[01]+", digits) and len(digits) >= 4 * sum(map(bool, cells))
        spelt.append(Row(line, list(digits) if runs else cells))
    return spelt


def _on_camera(source: PixelMap, camera: Camera, what: str) -> Float[np.ndarray, "x y"]:
    array = load_map(source, what)
    if array.shape not in (camera.shape, (np.prod(camera.shape),)):
        raise ElvesError(
            f"the {what} has the shape {array.shape}, but the {camera.name} camera has "
            f"{camera.shape} pixels."
        )
    return array.reshape(camera.shape)


def flat_field_for(source: PixelMap, camera: Camera) -> Float[np.ndarray, "x y"]:
    """Relative sensitivities with a median of 1. A pixel that is 0 or not finite is dead."""
    gains = np.nan_to_num(_on_camera(source, camera, "flat field"), posinf=0, neginf=0)
    if gains.min() < 0 or not gains.any():
        raise UsageError(
            "the flat field must hold each pixel's sensitivity: positive, or 0 if dead."
        )
    return gains / np.median(gains[gains > 0])


def mask_for(source: PixelMap, camera: Camera) -> Bool[np.ndarray, "x y"]:
    """True for the pixels to leave out."""
    marks = _on_camera(source, camera, "mask")
    if not np.isin(marks, (0, 1)).all() or marks.all():
        raise UsageError("the mask must hold 1 for each pixel to leave out and 0 for each to keep.")
    return marks == 1
