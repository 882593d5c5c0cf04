"""What stays the same while one event is fitted: its prior, its scene and its pools."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from elvesjax.forward.resolution import Resolution, finest, usual_resolution
from elvesjax.forward.spectral import OVERSAMPLING, Window
from elvesjax.models.nuisance import padded_frames
from elvesjax.models.passage import pixel_brightness
from elvesjax.models.pools import Bins, PerPixel, group_centres, group_means, group_pixels
from elvesjax.models.scene import (
    Elve,
    Grid,
    Pixels,
    Scene,
    in_float32,
    on_device,
    pixel_responses,
    render,
)
from elvesjax.models.waveform import resampled
from elvesjax.parameters.declarations import DECLARATIONS, names_of
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE, Current, Waveform
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.utils.compiling import on_host

# Pools and lags. One pulse through a known camera is cheap enough for more pools.
_PULSE_SHAPE, _SHAPE = (112, 64), (64, 80)
_PROBES = 2  # of the pools are single pixels without data: the brightest, and the first to be lit
_SEEN = 16  # places over which the glow is averaged
_FINE = Resolution(nodes=6, terms=7, levels=32, time_step=0.5, span=960.0)


class Solution(NamedTuple):
    """All that makes one signal. A pulse's `elve` also has its `strength`."""

    elve: Elve
    source: Waveform | None = None  # of the free current
    log_gains: PerPixel | float = 0.0  # the smooth patterns
    patterns: Float[np.ndarray, " mode"] = np.zeros(0)  # their amounts, in σ of their priors
    reshaping: Bins | float = 0.0  # what changes of the waveform with range add


@dataclass(frozen=True)
class Problem:
    event: Event
    prior: Prior
    scene: Scene
    names: tuple[str, ...]  # of the chart
    pixels: Pixels
    lit: PerPixel
    groups: Int[np.ndarray, " pixel"]
    weights: PerPixel  # of the pixels within their groups
    shape: tuple[int, int]  # pools and lags

    @property
    def free(self) -> bool:
        return self.scene.current is None

    def pool_means(self, values: Float[np.ndarray, "pixel n"]) -> Float[np.ndarray, "pool n"]:
        return group_means(values, self.groups, self.weights, self.shape[0])

    def grid(self, probes: list[int], origins: np.ndarray, window: Window) -> Grid:
        pixels, (pools, lags) = on_host(self.pixels), self.shape
        centres = group_centres(pixels, self.groups, self.weights, pools)
        for own, every in zip(centres[:3], pixels[:3], strict=True):
            own[-_PROBES:] = every[probes]
        shares = np.bincount(self.groups, self.lit, pools)
        return in_float32(Grid(centres, origins, shares, window, lags))

    def _chunks(self) -> list[Grid]:
        """All the pixels, in grids of the pools' size."""
        pixels, (size, lags), count = on_host(self.pixels), self.shape, len(self.lit)
        ones, window = in_float32((np.ones(size), Window(0.0, 1.0)))
        rows = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
        parts = ([each[own] for each in pixels[:3]] for own in rows)
        return [Grid(Pixels(*part, ones), ones, ones, window, lags) for part in parts]  # type: ignore[call-arg]

    def each_pixel(self, elve: Elve) -> tuple[PerPixel, PerPixel, Float[np.ndarray, "3 pixel"]]:
        """A `Response`'s gains, delays and offsets, by the code that is compiled for the pools."""
        columns = pixel_responses(self.scene, self._chunks(), elve, self.names)
        gains, delays, offsets = (each[..., : len(self.lit)].astype(float) for each in columns)
        return gains, delays, offsets

    def plain_signal(self, solution: Solution) -> Bins:
        """The full integral, without the solution's patterns and reshaping."""
        source = self.scene.current or solution.source
        assert source is not None
        if isinstance(source, Waveform):  # one shape, so that it is compiled once
            source = resampled(source, OVERSAMPLING * self.shape[1])
        curves = render(self.scene, self.pixels, solution.elve, self.names, source)
        return (
            curves if self.free else np.maximum(curves, 0) * np.float32(solution.elve["strength"])
        )

    def signal(self, solution: Solution, plain: Bins | None = None) -> Bins:
        plain = self.plain_signal(solution) if plain is None else plain
        gains = np.exp(np.reshape(solution.log_gains, (-1, 1))).astype(np.float32)
        return gains * plain + np.float32(solution.reshaping)


def _resolution(event: Event, prior: Prior, current: Current | None) -> Resolution:
    """One that holds across the prior."""
    names, current = ("tau_r", "tau_d", "psf"), current or GAUSSIAN_PULSE
    sharpest = Parameters(**{name: prior[name].low for name in names})
    longest = Parameters(**{name: prior[name].high for name in names})
    span = usual_resolution(longest, event.camera, current).span
    return finest(usual_resolution(sharpest, event.camera, current)._replace(span=span), _FINE)


def make_problem(event: Event, prior: Prior, current: Current | None) -> Problem:
    """`current` is None for the free current. A prior with the camera's names means `flight`."""
    flight, pixels, lit = "orbit" in prior, Pixels.of(event.camera), pixel_brightness(event)
    names = names_of("elve", "optics", "ionosphere") if flight else names_of("elve")
    names = tuple(name for name in names if current or not DECLARATIONS[name].of_pulse)
    shape = _SHAPE if flight or current is None else _PULSE_SHAPE
    weights = lit / lit.max() + 0.01 * event.valid.any(axis=0).ravel() + 1e-6
    groups = group_pixels(pixels.centres, weights, shape[0] - _PROBES)

    regions = group_pixels(pixels.centres, lit + 1e-9, _SEEN if flight else 1)
    seen = group_centres(pixels, regions, lit + 1e-9, _SEEN)
    scene = Scene(
        event.camera,
        np.linalg.norm(pixels.centres, axis=1).max() + 1e-6,
        seen._replace(sensitivity=np.bincount(regions, lit, _SEEN)),
        current,
        flight,
        prior["layer_sigma"].high == 0,
        padded_frames(event),
        _resolution(event, prior, current),
    )
    scene, pixels = on_device((scene, pixels))
    return Problem(event, prior, scene, names, pixels, lit, groups, weights, shape)
