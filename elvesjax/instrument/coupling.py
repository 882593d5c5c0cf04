"""The droop and the pages of an AC-coupled read-out."""

import numpy as np
from jaxtyping import Float, Int

from elvesjax.instrument.camera import Camera
from elvesjax.instrument.readout import AcCoupled


def _coupling(camera: Camera) -> AcCoupled:
    if not isinstance(camera.readout, AcCoupled):
        raise TypeError(f"the read-out of {camera.name} is not AC-coupled")
    return camera.readout


def droop_rate(camera: Camera) -> float:
    """The frame's length over the droop time."""
    return camera.frame_length / _coupling(camera).droop_time


def drooped(light: Float[np.ndarray, "frame ..."], rate: float) -> Float[np.ndarray, "frame ..."]:
    """`light` through the high-pass filter y = x − ∫y dt/τ, with `rate` from `droop_rate`.

    The integral runs to the middle of each frame. `drooped(np.eye(frames), rate)` is the filter's
    matrix.
    """
    signal, droop = np.empty(light.shape), np.zeros(light.shape[1:])
    for frame, each in enumerate(light):
        signal[frame] = (each - droop) / (1 + rate / 2)
        droop += rate * signal[frame]
    return signal


def undrooped(
    signal: Float[np.ndarray, "frame ..."], rate: float
) -> Float[np.ndarray, "frame ..."]:
    """The light x = y + ∫y dt/τ that `drooped` turns into `signal`."""
    return signal + rate * (np.cumsum(signal, axis=0) - signal / 2)


def page_numbers(camera: Camera, frames: tuple[int, int]) -> Int[np.ndarray, " frame"]:
    """The page of each of a recording's `frames` (first, and one past the last), from 0."""
    middles = (np.arange(*frames) + 0.5) * camera.frame_length
    pages = (middles // _coupling(camera).page_length).astype(int)
    return pages - pages[0]


def record_ac_coupled(
    signal: Float[np.ndarray, "frame x y"],
    sky: Float[np.ndarray, "x y"],
    camera: Camera,
    random: np.random.Generator,
) -> Float[np.ndarray, "frame x y"]:
    """The codes for `signal` and a steady `sky`, in photoelectrons a frame. Dead pixels are NaN."""
    readout, length = _coupling(camera), camera.frame_length
    codes = readout.gain * (random.poisson(np.maximum(signal + sky, 0)) - sky)
    codes += random.normal(0, readout.noise * np.sqrt(length), codes.shape)
    pages = page_numbers(camera, (0, len(codes)))
    baselines = random.normal(0, readout.baseline_sd * length, (pages[-1] + 1, *camera.shape))
    codes = drooped(codes, droop_rate(camera)) + baselines[pages]
    return np.where(np.asarray(camera.sensitivity) > 0, codes, np.nan).astype(np.float32)
