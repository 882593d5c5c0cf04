"""The frames behind a page's slider, packed into bytes for the browser to paint."""

import base64
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from elvesjax.detection.film import Film
from elvesjax.instrument.hexagons import outlines
from elvesjax.report.frames import (
    PARTS,
    RESIDUAL_RANGE,
    pictures,
    telling_moment,
    top_of_film,
)
from elvesjax.report.style import LIGHT_MAP, RESIDUAL_MAP, UNSEEN

_MOST_VALUES = 700_000  # in each of the three films, which keeps a page under 5 MB
_LEVELS = 255  # colours; the byte after them is for what is masked
_SIDE = 600  # of a canvas, in its own pixels


def as_base64(content: bytes) -> str:
    return base64.b64encode(content).decode("ascii")


def slider_data(film: Film) -> dict[str, Any]:
    """JSON for slider.js. In a long event, each step is the mean of `group` frames."""
    count, camera = len(film.times), film.event.camera
    steps = max(_MOST_VALUES // film.event.excess[0].size, 1)
    group, top = -(-count // steps), top_of_film(film)
    panels = []
    for part in PARTS[: 1 if film.model is None else 3]:
        residual = part == "residual"
        low, high = (-RESIDUAL_RANGE, RESIDUAL_RANGE) if residual else (0.0, float(f"{top:.2g}"))
        shares = np.clip((pictures(film, part, group) - low) / (high - low), 0, 1)
        codes = np.nan_to_num(np.rint(shares * (_LEVELS - 1)), nan=_LEVELS).astype(np.uint8)
        colours = colormaps[RESIDUAL_MAP if residual else LIGHT_MAP](np.linspace(0, 1, _LEVELS))
        panels.append(
            {
                "part": part,
                "scale": [f"{end:g}".replace("-", "−") for end in (low, high)],
                "unit": "data − model, in σ" if residual else film.unit,
                "colours": [*map(to_hex, colours), UNSEEN],
                "codes": as_base64(codes.tobytes()),
            }
        )
    corners = outlines(camera)
    corners = corners - corners.min(axis=(0, 1, 2))
    points = np.rint(corners * _SIDE / corners.max()).astype("<u2")
    return {
        "panels": panels,
        "outlines": as_base64(points.tobytes()),  # x and y of each corner of each pixel
        "corners": points.shape[2],
        "size": points.max(axis=(0, 1, 2)).tolist(),
        "steps": -(-count // group),
        "start": telling_moment(film.signal()) // group,
        "group": group,
        "frames": film.event.frames,
        "frameLength": camera.frame_length,
    }
