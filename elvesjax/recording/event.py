"""One cleaned window of a recording: what every method of inference starts from."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from elvesjax.instrument.camera import Camera
from elvesjax.instrument.coupling import page_numbers
from elvesjax.instrument.readout import AcCoupled


@dataclass(frozen=True, eq=False)
class Event:
    """The frames of one elve, with their mask, background and noise.

    `values` are as recorded, and 0 where not `valid`. `excess` is the elve's own light in them:
    linear in the signal, with pile-up undone and the background taken off, and 0 where not valid.
    The background, its standard error and the `noise` of a quiet frame are in the units of
    `excess`, whose variance is noise² + `variance_per_signal` × `noise_gain` × signal.

    For raw counts, `values` is Poisson about the piled-up sum of signal and background. For every
    other `kind`, `values` is the signal plus the background plus noise. To keep that so, codes that
    a read-out cut off at zero are put at their expected depth below it.

    An AC-coupled read-out's droop is left in both. Its background is 0, and `excess` is `values`
    less a rough baseline for each pixel in each of the `pages`.
    """

    values: Float[np.ndarray, "frame x y"]
    excess: Float[np.ndarray, "frame x y"]
    valid: Bool[np.ndarray, "frame x y"]
    background: Float[np.ndarray, "x y"]
    background_error: Float[np.ndarray, "x y"]
    noise: Float[np.ndarray, "x y"]
    variance_per_signal: float
    kind: str
    camera: Camera  # with this event's orbit, and the given or learnt gains as its sensitivity
    frames: tuple[int, int]  # where the window lies in the recording
    decisions: tuple[str, ...] = ()  # what reading and cleaning did, in words
    path: str | None = None
    start_time: float | None = None  # Unix seconds of the window's first frame
    sub_satellite: tuple[float, float] | None = None  # latitude and longitude
    heading: float | None = None  # of the camera's +x axis, clockwise from north
    # What is known of the read-out. None means the same for all pixels.
    gain_error: Float[np.ndarray, "x y"] | None = None  # σ of the log of each sensitivity
    noise_gain: Float[np.ndarray, "x y"] | None = None  # multiplies `variance_per_signal`
    correlation_time: float = 1.0  # frames: a long sum's variance over that of independent frames
    # As in `Recording`, at the window's first frame.
    ideal: bool = True
    flat_fielded: bool | None = None
    orbit_known: bool = False
    clock_sd: float | None = None
    ground_track: tuple[float, float] | None = None
    track_sd: float = 0.0

    @property
    def pages(self) -> Int[np.ndarray, " frame"]:
        """The page of each frame, from 0. Only an AC-coupled read-out has more than one."""
        if isinstance(self.camera.readout, AcCoupled):
            return page_numbers(self.camera, self.frames)
        return np.zeros(len(self.values), int)

    @property
    def shot_noise(self) -> Float[np.ndarray, "x y"] | float:
        """The variance that each unit of signal adds."""
        return self.variance_per_signal * (1.0 if self.noise_gain is None else self.noise_gain)

    @property
    def quiet_variance(self) -> Float[np.ndarray, "x y"]:
        """Of a frame without the elve, with a floor that makes it safe to divide by."""
        return np.maximum(self.noise, 1e-3 * self.noise.max()) ** 2
