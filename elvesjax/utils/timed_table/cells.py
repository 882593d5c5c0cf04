"""The numbers in a column of cells, however they were typed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from elvesjax.utils.timed_table.dates import Column

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "-", "--"]


def numbers(cells: pd.Series, decimal: str) -> Column:
    """NaN for an empty cell, and infinity for one that is no number. A hemisphere is left out."""
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(float, copy=True)
    text = cells.fillna("").astype(str).str.strip(" \t'\"")
    grouping = "." if decimal == "," else ","
    extras = rf"^[NSEW] ?(?=\d)|(?<=\d)[{grouping} '’](?=\d{{3}}(\D|$))"
    extras += r"|(?<=[\d.]) ?°? ?([NSEWnsew]|k?A)?$"
    bare = text.str.replace(extras, "", regex=True).str.replace(decimal, ".")
    values = pd.to_numeric(bare, errors="coerce").to_numpy(float)
    return np.where(np.isnan(values) & ~text.isin(MISSING), np.inf, values)


def coordinates(
    cells: pd.Series,
    letters: pd.Series | None,
    decimal: str,
    factor: float,
    hemispheres: Sequence[str],
) -> Column:
    """Numbers times their unit's `factor`, whose sign yields to a cell's own hemisphere.

    That is a letter beside the number, or in the column `letters`. A wrong one gives infinity.
    """
    values = numbers(cells, decimal)
    if letters is None and cells.dtype.kind in "fiu":
        return values * factor
    if letters is None:
        found = cells.fillna("").astype(str).str.extract(r"^([NSEW]) ?\d|[\d°] ?([NSEWnsew])\W*$")
        letters = found[0].fillna(found[1])
    letter = letters.fillna("").astype(str).str.strip(" '").str[:1].str.lower().to_numpy(object)
    return np.select(
        [letter == "", letter == hemispheres[0][0], letter == hemispheres[1][0]],
        [values * factor, values * abs(factor), -abs(values * factor)],
        np.inf,
    )


def is_fill(values: Column) -> Bool[np.ndarray, " row"]:
    """Whether each is a usual mark for no value: ±999, ±9999.9 and so on, or a type's limit."""
    sizes = abs(values)
    marks = [10.0**digits - last for digits in range(3, 8) for last in (1, 0.1, 0.01, 0.001)]
    fill = np.zeros(len(values), bool)
    large = np.isfinite(sizes) & (sizes >= 999)
    known = np.isin(sizes[large].round(3), np.round([*marks, 32767, 32768, 65535], 3))
    fill[large] = known | (sizes[large] > 1e8)
    return fill
