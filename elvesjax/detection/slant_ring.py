"""The source of an elve that is seen at a slant, from the times at which the pixels peak."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import least_squares

from elvesjax.detection.curves import pixel_geometry
from elvesjax.detection.pixel_pulses import PixelPulses
from elvesjax.instrument.camera import Camera
from elvesjax.physics.geometry import LIGHT_SPEED, z_at_altitude
from elvesjax.recording.pooling import pool

# Held, since at a slant the distance trades against both. In km.
LAYER, SOURCE_HEIGHT = 88.5, 4.0

_FEWEST_PULSES = 4
_MOST_FOR_THE_GRID = 120  # the strongest pulses
_GRID_TOLERANCE = 10.0  # µs, for the spacing of the candidates
_STARTS = 3
_FARTHEST = 1000.0  # km from the lit part of the layer
_AGREES = 2.5  # tolerances

Values = Float[np.ndarray, " pulse"]


class SlantFit(NamedTuple):
    """The source, and which pulses are the passage of its ring."""

    x0: float
    y0: float
    t0: float  # when the peak of the light left the source
    on_ring: Bool[np.ndarray, " pulse"]


def _tolerance(pulses: PixelPulses) -> Values:
    """How far a peak may lie from the ring's passage through the pixel's centre, in µs."""
    return np.hypot(2.0, pulses.width * np.hypot(0.25, 2 / pulses.significance))


def _votes(pulses: PixelPulses) -> Values:
    """A strong pulse counts for more than one that may be noise, but not without bound."""
    return np.sqrt(np.minimum(pulses.significance, 30.0))


def _commonest(
    times: Float[np.ndarray, "*batch pulse"], tolerance: Values, votes: Values
) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch"]]:
    """The weighted quartile of `times` that most of them agree with, and Cauchy's loss there."""
    order = np.argsort(times, axis=-1)
    running = np.cumsum((votes / tolerance)[order], axis=-1)
    ranks = np.stack([(running < q * running[..., -1:]).sum(-1) for q in (0.25, 0.5, 0.75)], -1)
    quartiles = np.take_along_axis(times, np.take_along_axis(order, ranks, -1), -1)
    loss = np.log1p(((times[..., None, :] - quartiles[..., None]) / tolerance) ** 2) @ votes
    return np.take_along_axis(quartiles, loss.argmin(-1)[..., None], -1)[..., 0], loss.min(-1)


def simultaneous(pulses: PixelPulses) -> Bool[np.ndarray, " pulse"]:
    """The pulses that one flash, which reaches all pixels at once, would explain."""
    if not len(pulses.time):
        return np.zeros(0, bool)
    time, _ = _commonest(pulses.time, _tolerance(pulses), _votes(pulses))
    return np.abs(pulses.time - time) < _AGREES * _tolerance(pulses)


def delays(
    x0: Float[np.ndarray, "..."] | float,
    y0: Float[np.ndarray, "..."] | float,
    points: Float[np.ndarray, "4 pulse"],
) -> Float[np.ndarray, "..."]:
    """(r + l)/c in µs, for `points` that hold x, y and z on the layer and their distance l."""
    x, y, z, distance = points
    z0 = z_at_altitude(x0, y0, SOURCE_HEIGHT)
    return (np.sqrt((x - x0) ** 2 + (y - y0) ** 2 + (z - z0) ** 2) + distance) / LIGHT_SPEED


def cell_points(pulses: PixelPulses, camera: Camera) -> Float[np.ndarray, "4 pulse"]:
    """The `points` of `delays` for the cells that hold the pulses."""
    points = pixel_geometry(camera).at(LAYER).reshape(4, *camera.shape)
    cells = pool(points, pulses.cell) / pool(np.ones(camera.shape, np.float32), pulses.cell)
    return cells[:, pulses.x, pulses.y].astype(float)


def fit_slant(pulses: PixelPulses, camera: Camera) -> SlantFit | None:
    """Fit peak = t0 + (r + l)/c robustly, from the best of a grid. None for too few pulses."""
    if len(pulses.time) < _FEWEST_PULSES:
        return None
    points, tolerance, votes = cell_points(pulses, camera), _tolerance(pulses), _votes(pulses)
    middle = np.median(points[0]) + 1j * np.median(points[1])
    bearings = np.exp(2j * np.pi * np.arange(96) / 96)
    grid = middle + np.outer(np.geomspace(15, 0.8 * _FARTHEST, 28), bearings).ravel()
    strong = np.argsort(-pulses.significance)[:_MOST_FOR_THE_GRID]
    starts, losses = _commonest(
        pulses.time[strong] - delays(grid.real[:, None], grid.imag[:, None], points[:, strong]),
        np.hypot(tolerance[strong], _GRID_TOLERANCE),
        votes[strong],
    )

    def misses(source: Float[np.ndarray, "3"]) -> Values:
        return (pulses.time - source[2] - delays(source[0], source[1], points)) / tolerance

    def cauchy(source: Float[np.ndarray, "3"]) -> Values:
        miss = misses(source)
        return np.sign(miss) * np.sqrt(votes * np.log1p(miss**2))

    centre, reach = np.array([middle.real, middle.imag, 0]), [_FARTHEST, _FARTHEST, np.inf]
    fits = [
        least_squares(
            cauchy,
            [grid[index].real, grid[index].imag, starts[index]],
            bounds=(centre - reach, centre + reach),
            ftol=1e-5,
            max_nfev=60,
        )
        for index in np.argsort(losses)[:_STARTS]
    ]
    x0, y0, t0 = best = min(fits, key=lambda fit: fit.cost).x
    return SlantFit(float(x0), float(y0), float(t0), np.abs(misses(best)) < _AGREES)
