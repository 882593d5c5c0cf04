"""What ABC compares: light curves summed in the ring's frame, and their noise."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from elvesjax.inference.misfit import ring_cells
from elvesjax.inference.nuisance import as_curves
from elvesjax.inference.smc_abc import Features
from elvesjax.instrument.counting import pile_up
from elvesjax.recording.event import Event

_REGIONS, _CELL_LENGTH = 8, 7.5  # along each side of the camera, and µs


@dataclass(frozen=True)
class Cells:
    """An event summed over regions of the camera, and over short times since the ring's passage.

    A sum of Poisson counts is a Poisson count, so the noise is simulated for whole cells.
    """

    event: Event
    pixels: Int[np.ndarray, " chosen"]
    bins: sparse.csr_array  # [cell, bin] of those pixels
    exposure: sparse.csr_array  # [cell, pixel], in frames
    noise: Float[np.ndarray, " cell"]
    observed: Float[np.ndarray, " cell"]

    @classmethod
    def of(cls, event: Event, pixels: np.ndarray, passage: np.ndarray) -> "Cells":
        frames = len(event.values)
        valid = np.flatnonzero(as_curves(event.valid)[pixels])
        numbers = ring_cells(passage, event.camera, frames, _CELL_LENGTH, _REGIONS)[pixels]
        _, cell = np.unique(numbers.ravel()[valid], return_inverse=True)
        ones = np.ones(len(valid), np.float32)
        bins = sparse.csr_array((ones, (cell, valid)), (cell.max() + 1, len(pixels) * frames))
        exposure = sparse.csr_array((ones, (cell, valid // frames)), (cell.max() + 1, len(pixels)))
        # A cell's noise is judged by the times around it. Were its own count used, low counts
        # would weigh more, which no simulation shares, and the answer would be biased.
        reach = math.ceil(_CELL_LENGTH / event.camera.frame_length)
        padded = np.pad(as_curves(event.excess)[pixels], ((0, 0), (reach, reach)))
        lit = np.maximum(bins @ (padded[:, :frames] + padded[:, -frames:]).ravel() / 2, 0)
        variance = exposure @ event.noise.ravel()[pixels] ** 2 + event.variance_per_signal * lit
        noise = np.sqrt(variance + (event.kind == "counts") + 1e-12)
        return cls(
            event,
            pixels,
            bins,
            exposure,
            noise,
            bins @ as_curves(event.values)[pixels].ravel() / noise,
        )

    @property
    def even_light(self) -> Float[np.ndarray, " cell"]:
        """What one more count in every pixel and frame would add."""
        return self.exposure.sum(axis=1) / self.noise

    def expected(self, signal: Float[np.ndarray, "chosen frame"]) -> Float[np.ndarray, " cell"]:
        light = signal + self.event.background.reshape(-1, 1)[self.pixels]
        light = pile_up(light, self.event.camera) if self.event.kind == "counts" else light
        return self.bins @ light.ravel() / self.noise

    def noisy(self, expected: Features, random: np.random.Generator) -> Features:
        event, mean = self.event, expected * self.noise
        error, level, quiet = (
            each.ravel()[self.pixels]
            for each in (event.background_error, event.background, event.noise**2)
        )
        drift = (self.exposure @ (error * random.standard_normal((len(mean), len(error)))).T).T
        if event.kind == "counts":
            return random.poisson(np.maximum(mean + drift, 0)) / self.noise
        signal = np.maximum(mean - self.exposure @ level, 0)
        variance = self.exposure @ quiet + event.variance_per_signal * signal
        return random.normal(mean + drift, np.sqrt(variance)) / self.noise
