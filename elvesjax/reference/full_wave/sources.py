"""Vertical currents in kA, as functions of altitude (km) and of time from their onset (µs)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from elvesjax.physics.geometry import LIGHT_SPEED

Values = Float[np.ndarray, "..."]
STROKE_SPEED = LIGHT_SPEED / 2  # what a lightning network assumes


class ReturnStroke(NamedTuple):
    """A pulse that climbs from the ground at `speed` times c, and falls linearly to 0 at `length`.

    At the ground it is Heidler's (t/τr)²/(1 + (t/τr)²)·exp(−t/τd). A `ramp` rises linearly for τr
    instead, and then falls as exp(−(t − τr)/τd). `peak_current` is what a lightning network would
    state from the far field, taking the speed for c/2. By default that is 14% under `base_current`.
    """

    peak_current: float = 150.0
    tau_r: float = 5.0
    tau_d: float = 50.0
    length: float = 7.5
    speed: float = 0.5
    ramp: bool = False

    @property
    def h0(self) -> float:
        return 0.0

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0, self.length

    @property
    def peak_time(self) -> float:
        times = np.linspace(0, self.tau_r + self.tau_d, 4001)
        return float(times[self._shape(times).argmax()])

    @property
    def duration(self) -> float:
        """How long after its front the wave can still light the air."""
        return (1 + 1 / self.speed) * self.length / LIGHT_SPEED + 4 * self.tau_r + self.tau_d / 2

    def _shape(self, time: Values) -> Values:
        time = np.maximum(time, 0)
        if self.ramp:
            return np.minimum(time / self.tau_r, np.exp((self.tau_r - time) / self.tau_d))
        return time**2 / (time**2 + self.tau_r**2) * np.exp(-time / self.tau_d)

    @property
    def base_current(self) -> float:
        """The peak at the ground. The fall with height keeps part of it from radiating."""
        return float(self.current(np.array(0.0), np.array(self.peak_time)))

    def current(self, altitude: Values, time: Values) -> Values:
        # Along the ground the far field is μ0·v/(2π·r) times I less its mean over the last L/v.
        times, step = np.linspace(0, self.peak_time, 501, retstep=True)
        charge = cumulative_trapezoid(self._shape(times), dx=step, initial=0)
        speed = self.speed * LIGHT_SPEED
        climb = self.length / speed
        mean = (charge - np.interp(times - climb, times, charge)) / climb
        scale = self.peak_current * STROKE_SPEED / speed / (self._shape(times) - mean).max()
        return scale * (1 - altitude / self.length) * self._shape(time - altitude / speed)


class CloudPulse(NamedTuple):
    """A uniform current with Gaussian edges of σ = τr and τd, along `length` about `h0`.

    `peak_current` is that of the return stroke that radiates the same peak field: the pulse's own
    current I has length·max|dI/dt| = c·`peak_current`.
    """

    peak_current: float = 150.0
    tau_r: float = 4.0
    tau_d: float = 8.0
    length: float = 1.0
    h0: float = 12.0

    @property
    def ends(self) -> tuple[float, float]:
        return self.h0 - self.length / 2, self.h0 + self.length / 2

    @property
    def peak_time(self) -> float:
        return 4.5 * self.tau_r

    @property
    def duration(self) -> float:
        """How long after its front the wave or its echo can still light the air."""
        return self.peak_time + 2.5 * self.tau_d + (2 * self.h0 + self.length) / LIGHT_SPEED

    @property
    def own_current(self) -> float:
        steepest = math.exp(-0.5) / min(self.tau_r, self.tau_d)
        return 2 * STROKE_SPEED * self.peak_current / (self.length * steepest)

    def current(self, altitude: Values, time: Values) -> Values:
        since = time - self.peak_time + 0 * altitude
        edge = np.where(since < 0, self.tau_r, self.tau_d)
        return self.own_current * np.exp(-((since / edge) ** 2) / 2)


class Train(NamedTuple):
    """Pulses along one channel. Each meets the air as the earlier ones have left it.

    `delays` are in µs after the first pulse, and rise from 0.
    """

    pulses: tuple[ReturnStroke | CloudPulse, ...]
    delays: tuple[float, ...]

    @property
    def h0(self) -> float:
        return self.pulses[0].h0

    @property
    def ends(self) -> tuple[float, float]:
        return self.pulses[0].ends

    @property
    def peak_time(self) -> float:
        """Of the first pulse."""
        return self.pulses[0].peak_time

    @property
    def duration(self) -> float:
        return self.delays[-1] + self.pulses[-1].duration

    def current(self, altitude: Values, time: Values) -> Values:
        timed = zip(self.pulses, self.delays, strict=True)
        return np.sum([pulse.current(altitude, time - delay) for pulse, delay in timed], axis=0)


def train_of(
    pulse: ReturnStroke | CloudPulse, delays: Sequence[float], currents: Sequence[float]
) -> Train:
    """Pulses of one shape, with these delays (µs) and peak currents (kA)."""
    pulses = (pulse._replace(peak_current=float(current)) for current in currents)
    return Train(tuple(pulses), tuple(map(float, delays)))


Discharge = ReturnStroke | CloudPulse | Train


def far_field(source: ReturnStroke | CloudPulse, cos_chi: float, times: Values) -> Values:
    """E·r/sin χ in V/m·km, at `times` after r/c: (μ0/4π)·∫ ∂I/∂t dz.

    A stroke's field includes its image in the ground, and a cloud pulse's leaves the echo out.
    """
    # ∂I/∂t jumps at the corners of a ramp, so its sum converges slowly.
    cells = 1024 if isinstance(source, ReturnStroke) and source.ramp else 64
    edges = np.linspace(*source.ends, cells + 1)
    altitudes, step = (edges[1:, None] + edges[:-1, None]) / 2, edges[1] - edges[0]
    lead = (altitudes - source.h0) * cos_chi / LIGHT_SPEED
    signs = (1, -1) if isinstance(source, ReturnStroke) else (1,)
    moment = step * np.sum([source.current(altitudes, times + s * lead) for s in signs], (0, 1))
    return 100 * np.gradient(moment, times)
