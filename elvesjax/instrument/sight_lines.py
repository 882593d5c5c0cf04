"""Pixels on the focal plane from a table of the directions that they look in."""

import numpy as np
from jaxtyping import Float

from elvesjax.errors import UsageError

_WIDEST_ANGLE = 1.2  # radians


def _in_pixel_order(table: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "x y angle"]:
    indices = table[:, :2]
    if (indices % 1).any() or indices.min() < 0 or indices.max() > len(table):
        raise UsageError("its first two columns must be each pixel's x and y index, from 0.")
    indices = indices.astype(int) - (indices.min() == 1)
    shape = indices.max(axis=0) + 1
    places = np.ravel_multi_index(tuple(indices.T), shape)
    if not len(np.unique(places)) == len(table) == shape.prod():
        raise UsageError(
            f"its {len(table)} rows are not one for each of {shape[0]} × {shape[1]} pixels."
        )
    return table[np.argsort(places), 2:].reshape(*shape, -1)


def _widths_of_outlines(corners: Float[np.ndarray, "x y 4 2"]) -> Float[np.ndarray, "x y 2"]:
    """The sides of upright rectangles with each outline's area and proportions."""
    corners = corners - corners.mean(axis=2, keepdims=True)
    order = np.argsort(np.arctan2(corners[..., 1], corners[..., 0]))
    u, v = (np.take_along_axis(corners[..., axis], order, 2) for axis in (0, 1))
    area = (u * np.roll(v, -1, 2) - v * np.roll(u, -1, 2)).sum(axis=2) / 2
    if not area.min() > 0:
        x, y = np.unravel_index(area.argmin(), area.shape)
        raise UsageError(f"the corners of pixel ({x}, {y}) enclose no area.")
    spread = corners.std(axis=2)
    return spread * np.sqrt(area / spread.prod(axis=-1))[..., None]


def _usual_spacing(centres: Float[np.ndarray, "x y 2"]) -> float:
    gaps = np.concatenate(
        [np.linalg.norm(np.diff(centres, axis=axis), axis=-1).ravel() for axis in (0, 1)]
    )
    if not (gaps.size and np.median(gaps) > 0):
        raise UsageError("the pixels' size cannot be told from their centres. Add their corners.")
    return float(np.median(gaps))


def pixels_from_sight_lines(
    table: Float[np.ndarray, "row column"], focal_length: float
) -> tuple[Float[np.ndarray, "x y 2"], Float[np.ndarray, "x y 2"]]:
    """Centres and widths from rows of x, y, then θ and φ of the centre and perhaps four corners.

    The angles are in radians, and a pixel looks at −tan θ·(cos φ, sin φ) per km of range.
    """
    if table.shape[1] not in (4, 12) or not np.isfinite(table).all():
        raise UsageError(
            f"it has {table.shape[1]} columns, and needs 4 or 12 with no empty cell: x, y, then θ"
            " and φ of the centre, and perhaps of the four corners."
        )
    angles = _in_pixel_order(table)
    theta, phi = angles[..., 0::2], angles[..., 1::2]
    if np.abs(theta).max() > _WIDEST_ANGLE or np.abs(phi).max() > 2.01 * np.pi:
        raise UsageError(f"its angles must be in radians, with θ under {_WIDEST_ANGLE}.")
    points = -focal_length * np.tan(theta)[..., None] * np.stack([np.cos(phi), np.sin(phi)], -1)
    centres = points[:, :, 0]
    if table.shape[1] == 4:
        return centres, np.full_like(centres, _usual_spacing(centres))
    return centres, _widths_of_outlines(points[:, :, 1:])
