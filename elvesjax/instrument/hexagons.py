"""Hexagonal pixels in staggered rows, as fluorescence telescopes have them."""

import math

import numpy as np
from jaxtyping import Float

from elvesjax.instrument.camera import Camera

_ROW_PITCH = math.sqrt(3) / 2  # of a hexagon's width across its upright sides
_SQUARE_SIDE = math.sqrt(_ROW_PITCH)  # of the square with the hexagon's area, in that width


def hexagon_grid(
    shape: tuple[int, int],
    pixel: float,
    focal_length: float,
    axis: tuple[float, float] | None = None,
) -> dict[str, Float[np.ndarray, "x y ..."]]:
    """A camera's `centres`, `widths` and `sensitivity` for hexagons `pixel` degrees wide.

    `shape` counts the columns and rows, and every second row is shifted half a pixel to the left.
    `axis` is the column and row, from 0, on the optical axis: by default the middle. A pixel at the
    angles a to the right and e upwards looks at (sin a, cos a·sin e, cos a·cos e), so it images at
    f·(tan a/cos e, tan e). It gets the box of the same solid angle that is square on the sky,
    whose variance along either axis is within 4% of the hexagon's.
    """
    middle_column, middle_row = axis or ((shape[0] - 1.5) / 2, (shape[1] - 1) / 2)
    column, row = np.indices(shape)
    step = math.radians(pixel)
    a, e = step * (column - row % 2 / 2 - middle_column), step * _ROW_PITCH * (row - middle_row)
    centres = np.stack([np.tan(a) / np.cos(e), np.tan(e)], axis=-1)
    stretch = np.stack([1 / (np.cos(a) ** 2 * np.cos(e)), 1 / np.cos(e) ** 2], axis=-1)
    return {
        "centres": focal_length * centres,
        "widths": focal_length * step * _SQUARE_SIDE * stretch,
        "sensitivity": np.ones(shape),
    }


def is_hexagonal(camera: Camera) -> bool:
    """Whether the camera's rows are staggered by half a pixel, as those of hexagons are."""
    if min(camera.shape) < 2 or camera.shape[1] < 3:
        return False
    u = np.asarray(camera.centres)[..., 0]
    stagger = np.abs(np.diff(u, 2, axis=1)) / np.abs(np.gradient(u, axis=0))[:, 1:-1].clip(1e-9)
    return bool(np.all(np.abs(stagger - 1) < 0.2))


def outlines(camera: Camera) -> Float[np.ndarray, "x y corner 2"]:
    """Each pixel's six or four corners on the focal plane, in mm, anticlockwise."""
    corners = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
    if is_hexagonal(camera):
        angles = np.radians(30 + 60 * np.arange(6))
        corners = np.stack([np.cos(angles), np.sin(angles)], -1) / (math.sqrt(3) * _SQUARE_SIDE)
    return np.asarray(camera.centres)[:, :, None] + np.asarray(camera.widths)[:, :, None] * corners
