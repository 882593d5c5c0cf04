"""The baselines and the noise of an AC-coupled read-out, as fluorescence telescopes have.

A pixel writes drooped(light) + baseline(page) + noise. An observatory takes each page's baseline
from the page itself, so a bright elve can move it by a hundred codes and more. The droop is left in
the data, since the model applies it.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import binary_dilation, uniform_filter1d

from elvesjax.errors import NoElveError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.coupling import droop_rate, undrooped
from elvesjax.instrument.readout import AcCoupled
from elvesjax.recording.background import Background
from elvesjax.recording.channels import variogram_noise
from elvesjax.recording.light import Light
from elvesjax.recording.pooling import sum_in_time

_SMOOTHING = 10.0  # µs
_LIT = 3.0  # σ of the smoothed light
_STEPS = 10
_FEWEST_QUIET_FRAMES = 24
_FEWEST_AT_TOP = 3  # equal values that show a converter's full scale
_FLAT_FIELD_ERROR = 0.05  # σ of the log of a sensitivity that the user gives

Cube = Float[np.ndarray, "frame x y"]
Mask = Bool[np.ndarray, "frame x y"]
Image = Float[np.ndarray, "x y"]


def ac_coupled_light(
    values: Cube, valid: Mask, camera: Camera, pages: Int[np.ndarray, " frame"]
) -> Light:
    """Measure the baselines and the noise. `pages` numbers each frame's page from 0."""
    assert isinstance(camera.readout, AcCoupled)
    decisions = []
    stuck, clipped = _stuck_and_clipped(values, valid, pages)
    if stuck.any():
        decisions.append(f"masked {stuck.sum()} values in pages where a pixel never changes")
    if clipped.any():
        decisions.append(f"masked {clipped.sum()} saturated values")
    read = valid & ~stuck
    valid = read & ~clipped
    if not valid.any():
        raise NoElveError("every pixel is dead or masked, or was not read out.")
    size = max(1, round(_SMOOTHING / camera.frame_length))
    rough_noise = _rough_noise(values, valid)
    baselines = _baselines(values, read, pages, droop_rate(camera), rough_noise, size)
    excess = (values - baselines[pages]) * read
    light = undrooped(excess, droop_rate(camera))
    smooth = uniform_filter1d(light, size, axis=0)
    # A glow that all pixels share is too faint to add to their noise.
    above = smooth - np.median(smooth, axis=(1, 2), keepdims=True)
    lit = sum_in_time(above > _LIT * rough_noise / np.sqrt(size), size // 2, size // 2)
    noise, correlation = _noise(excess, valid & ~lit, rough_noise)
    per_signal = _variance_per_signal(excess, smooth, valid, noise) or camera.readout.gain
    live = valid.any(axis=0)
    decisions.append(
        f"measured a baseline in each of {pages[-1] + 1} pages, a noise of "
        f"{np.median(noise[live]):.3g}, and a variance of {per_signal:.2g} per unit of signal"
    )
    flat_fielded = np.ptp(np.asarray(camera.sensitivity)[live]) > 0
    gain_error = min(camera.readout.gain_sd, _FLAT_FIELD_ERROR if flat_fielded else np.inf)
    decisions.append(f"trusted each pixel's gain to {gain_error:.0%}")
    correlation_time = max(1.0, 1 + 2 * float(correlation.sum()))
    error = noise * np.sqrt(correlation_time / np.bincount(pages).max())
    return Light(
        values * valid,
        (excess * valid).astype(np.float32),
        valid,
        Background(*(part.astype(np.float32) for part in (0 * noise, error, noise))),
        per_signal,
        camera,
        decisions,
        gain_error=np.full(camera.shape, gain_error, np.float32),
        correlation_time=correlation_time,
    )


def _rough_noise(values: Cube, valid: Mask) -> Image:
    """From the median step between frames, which is 0.954 σ. Unread pixels get the median."""
    steps = np.ma.masked_array(np.abs(np.diff(values, axis=0)), ~(valid[1:] & valid[:-1]))
    noise = np.ma.median(steps, axis=0).filled(0) / 0.954
    return np.where(noise > 0, noise, np.median(noise[noise > 0]) if noise.any() else 1.0)


def _stuck_and_clipped(
    values: Cube, valid: Mask, pages: Int[np.ndarray, " frame"]
) -> tuple[Mask, Mask]:
    """The pages in which a pixel never changes, and the flat tops of saturated pulses.

    The full scale is not known, since the baseline has been taken off. Values near a flat top go
    with it, so that the low fluctuations are not the only ones kept.
    """
    stuck, clipped = np.zeros_like(valid), np.zeros_like(valid)
    noise = _rough_noise(values, valid)
    for page in range(pages[-1] + 1):
        codes, read = values[pages == page], valid[pages == page]
        top = np.where(read, codes, -1e30).max(axis=0)
        at_top = (codes == top) & read
        if len(codes) >= 8:
            stuck[pages == page] = read & (at_top == read).all(axis=0)
        flat = (at_top.sum(axis=0) >= _FEWEST_AT_TOP) & (top > 20 * np.median(noise))
        near = read & (codes > 0.9 * top)
        clipped[pages == page] = binary_dilation(at_top & flat, np.ones((3, 1, 1)), -1, near)
    return stuck, clipped & ~stuck


def _step(values: Cube, noise: Image) -> tuple[Image, Image]:
    """The step in the middle of these frames, fitted together with a parabola, and its variance."""
    time = np.linspace(-1, 1, len(values))
    design = np.stack([time > 0, time**0, time, time**2], axis=1)
    inverse = np.linalg.pinv(design)
    parts = np.tensordot(inverse, values, 1)
    scatter = np.sum((values - np.tensordot(design, parts, 1)) ** 2, axis=0) / (len(time) - 4)
    return parts[0], np.maximum(scatter, noise**2) * np.sum(inverse[0] ** 2)


def _baselines(
    values: Cube, read: Mask, pages: Int[np.ndarray, " frame"], rate: float, noise: Image, size: int
) -> Float[np.ndarray, "page x y"]:
    """The baselines with which the light, its droop undone, rests on 0 and has no steps.

    Iteratively reweighted least squares, in which frames lose weight as their light rises. The
    steps between pages hold the baseline of a page that is lit throughout.
    """
    count, frames = pages[-1] + 1, len(pages)
    in_page = pages[:, None, None, None] == np.arange(count)
    design = undrooped(1.0 * (in_page & read[..., None]), rate)
    design, light = (
        uniform_filter1d(each, size, axis=0)[size // 2 :: size]
        for each in (design, undrooped(values * read, rate))
    )
    whole = uniform_filter1d(1.0 * read, size, axis=0)[size // 2 :: size] > 0.99
    matrix, vector = np.zeros((*noise.shape, count, count)), np.zeros((*noise.shape, count))
    reach = max(3, size)
    for page, first in enumerate(np.flatnonzero(np.diff(pages)) + 1):
        if reach <= first <= frames - reach:
            around, sides = slice(first - reach, first + reach), np.zeros(count)
            sides[page : page + 2] = -1, 1
            step, variance = _step(values[around], noise)
            weight = read[around].all(axis=0) / variance
            matrix += weight[..., None, None] * np.outer(sides, sides)
            vector += (weight * step)[..., None] * sides
    matrix += 1e-9 * np.eye(count) / noise[..., None, None] ** 2
    # Start without steps, from each pixel's lowest stretch, which is the least likely to be lit.
    baselines, error = np.linalg.solve(matrix, vector[..., None])[..., 0], noise / np.sqrt(size)
    baselines -= baselines[..., :1]
    residual = light - np.einsum("txyp,xyp->txy", design, baselines)
    lowest = np.where(whole, residual, np.inf).min(axis=0, initial=np.inf)
    residual -= np.where(np.isfinite(lowest), lowest, 0)
    for _ in range(_STEPS):
        weight = whole / (1 + (np.maximum(residual, 0) / (_LIT * error)) ** 4) / error**2
        weighted = weight[..., None] * design
        baselines = np.linalg.solve(
            matrix + np.einsum("txyp,txyq->xypq", weighted, design),
            (vector + np.einsum("txyp,txy->xyp", weighted, light))[..., None],
        )[..., 0]
        residual = light - np.einsum("txyp,xyp->txy", design, baselines)
    return np.moveaxis(baselines, -1, 0)


def _noise(excess: Cube, quiet: Mask, rough: Image) -> tuple[Image, Float[np.ndarray, " lag"]]:
    """Each pixel's noise, drawn towards the median as far as sampling explains their scatter."""
    variance, correlation = variogram_noise(excess, quiet)
    frames = quiet.sum(axis=0)
    known = (frames >= _FEWEST_QUIET_FRAMES) & (variance > 0)
    if not known.any():
        return rough, np.zeros_like(correlation)
    usual = np.median(variance[known])
    logs, error = np.log(np.where(known, variance / usual, 1)), 2.2 / np.maximum(frames, 1)
    scatter = max(float(np.var(logs[known]) - np.mean(error[known])), 0.0)
    return np.sqrt(usual * np.exp(logs * scatter / (scatter + error))), correlation.clip(0, 0.6)


def _variance_per_signal(excess: Cube, light: Cube, valid: Mask, noise: Image) -> float | None:
    """From fourth differences where the light is bright. None if there is too little of it.

    The median of a squared normal deviate is 0.455. A median is blind to the few frames in which a
    sharp pulse or a page's edge adds to the differences.
    """
    squares = np.diff(excess, 4, axis=0) ** 2 / 70
    bright = ~sum_in_time(~valid, 2, 2)[2:-2] & (light[2:-2] > 8 * noise)
    if bright.sum() < 200:
        return None
    floor = np.broadcast_to(noise**2, squares.shape)[bright]
    measured = np.median((squares[bright] / 0.455 - floor) / light[2:-2][bright])
    return float(measured) if measured > 0 else None
