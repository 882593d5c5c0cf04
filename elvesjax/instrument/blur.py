"""A measured blur, as the few round Gaussians that the simulator can integrate over."""

import logging
import math

import numpy as np
from jaxtyping import Float

from elvesjax.errors import UsageError
from elvesjax.instrument.camera import BlurSpot

_MOST_SPOTS = 8
_GOOD_MISFIT = 0.005
_NOTABLE_MISFIT = 0.02
_WORST_MISFIT = 0.15


def _gaussians(
    points: Float[np.ndarray, " point"], means: Float[np.ndarray, " n"], sigmas: np.ndarray | float
) -> Float[np.ndarray, "point n"]:
    return np.exp(-(((points[:, None] - means) / sigmas) ** 2) / 2) / (sigmas * (2 * np.pi) ** 0.5)


def image_of_profile(
    profile: Float[np.ndarray, "row column"],
) -> tuple[Float[np.ndarray, "u v"], float]:
    """The image and its step, for rows of an angle from the centre and the brightness there."""
    if profile.shape[1] != 2 or len(profile) < 3 or not np.isfinite(profile).all():
        raise UsageError("it needs three or more rows of an angle and a brightness.")
    angles, brightness = profile.T
    if angles[0] < 0 or not (np.diff(angles) > 0).all():
        raise UsageError("its angles must rise from row to row, from 0 or more.")
    axis = np.linspace(-angles[-1], angles[-1], 601)
    return np.interp(np.hypot(axis[:, None], axis), angles, brightness, right=0), axis[1] - axis[0]


def _fit_spots(
    seen: Float[np.ndarray, "point point"], points: Float[np.ndarray, " point"], softening: float
) -> tuple[Float[np.ndarray, "spot 4"], float]:
    """Add spots until their image, softened like `seen`, matches it."""
    from scipy.optimize import least_squares  # slow to import, and rarely needed

    root_area = np.sqrt(np.outer(np.gradient(points), np.gradient(points)))
    root_area /= np.linalg.norm(root_area * seen)

    def excess(spots: np.ndarray) -> Float[np.ndarray, "point point"]:
        weight, u, v, width = spots.reshape(-1, 4).T
        sigma = np.hypot(width, softening)
        return seen - (weight * _gaussians(points, u, sigma)) @ _gaussians(points, v, sigma).T

    def residuals(spots: np.ndarray) -> Float[np.ndarray, " residual"]:
        # The total keeps a faint, wide halo from being dropped.
        return np.append(root_area * excess(spots), spots[::4].sum() - 1)

    spots, misfit = np.empty(0), math.inf
    while misfit > _GOOD_MISFIT and len(spots) < 4 * _MOST_SPOTS:
        count = len(spots) // 4 + 1
        u, v = points[list(np.unravel_index(excess(spots).argmax(), seen.shape))]
        bounds = np.tile([[0, points[0], points[0], 0], [2, points[-1], points[-1], 10]], count)
        fits = [
            least_squares(residuals, np.append(spots, start), bounds=bounds, max_nfev=40, ftol=1e-4)
            for start in ([0.3 / count, u, v, 0.4], [0.1, 0, 0, 1.5])
        ]
        best = min(fits, key=lambda fit: fit.cost)
        if math.sqrt(2 * best.cost) > 0.99 * misfit:
            break
        spots, misfit = best.x, math.sqrt(2 * best.cost)
    return spots.reshape(-1, 4), misfit


def fit_blur(
    image: Float[np.ndarray, "u v"], step: float, pixel: float
) -> tuple[tuple[BlurSpot, ...], float]:
    """Spots for the image of a point at the table's middle, and the blur's rms σ along an axis.

    `step` is the table's spacing and `pixel` a pixel's width, in the unit that σ comes in. The
    fit is judged as a pixel sees it, since finer detail changes no count.
    """
    if min(image.shape) < 3 or not np.isfinite(image).all() or not image.sum() > 0:
        raise UsageError("it needs at least 3 × 3 values, with some light and no empty cell.")
    image = image / image.sum()
    u, v = (step * (np.arange(size) - (size - 1) / 2) for size in image.shape)
    size = math.sqrt(max((image.sum(1) @ u**2 + image.sum(0) @ v**2) / 2, step**2 / 12))
    softening = max(pixel / math.sqrt(12), 0.7 * step) / size
    reach = min(max(u[-1], v[-1]) / size, 12) + 3 * softening
    points = reach * np.sinh(np.linspace(-2.5, 2.5, 41)) / np.sinh(2.5)
    along_u, along_v = (_gaussians(points, axis / size, softening) for axis in (u, v))
    spots, misfit = _fit_spots(along_u @ image @ along_v.T, points, softening)
    if misfit > _WORST_MISFIT:
        raise UsageError(
            f"{_MOST_SPOTS} Gaussian spots miss it by {misfit:.0%}. Is it the image of one point,"
            " with the background taken off?"
        )
    if misfit > _NOTABLE_MISFIT:
        logging.getLogger("elvesjax").warning(
            "The blur is modelled by %d Gaussian spots, which miss its table by %.1f%%.",
            len(spots),
            100 * misfit,
        )
    spots[:, 0] /= spots[:, 0].sum()
    rms = math.sqrt(spots[:, 0] @ ((spots[:, 1] ** 2 + spots[:, 2] ** 2) / 2 + spots[:, 3] ** 2))
    spots[:, 1:] /= rms
    return tuple(BlurSpot(*spot) for spot in spots.round(5).tolist()), rms * size
