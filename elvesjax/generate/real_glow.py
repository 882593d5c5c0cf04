"""A quick model elve with the real glow and its real brightness, for injections and model nights.

Each pixel's total light and mean time come from the fast glow (`physics.glow`), summed over the
pixel and its blur. The shape of its light curve is that of the paper's model.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from elvesjax.errors import UsageError
from elvesjax.forward.integral import expected_signal
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.presets import MINI_EUSO, mission_of
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.glow import full_wave_glow, log_peak_field
from elvesjax.reference.full_wave.sight_lines import cross
from elvesjax.reference.full_wave.volume import Values, ray_to

# Counts for each photon per m². This is an assumption, and no calibration: with it, strokes of
# 100 to 200 kA at 300 km give the peaks of 10 to 100 counts that Mini-EUSO has seen there.
MINI_EUSO_AREA = 4e-4
_BRIGHTNESS_SCATTER = 0.7  # σ of ln(light): the fast glow is good to a factor of two
_ABOVE_H_PRIME = 4.0  # km from Wait's h′ up to the light, as in the full-wave solutions
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)
_MARGIN = 200.0  # µs around the pixels' delays, which holds the pulse and its blur


class Discharge(NamedTuple):
    """An upright source of one or more pulses, under a layer at the height `he`."""

    x0: float
    y0: float
    h0: float
    he: float
    peak_current: float  # kA, of the first pulse, which is the strongest
    pulse_delays: tuple[float, ...] = (0.0,)
    pulse_currents: tuple[float, ...] = (1.0,)  # over the first one's
    tau_r: float = 7.0
    tau_d: float = 35.0
    beta: float = 0.5
    brightness: float = 1.0  # over that of the fast glow

    @property
    def h_prime(self) -> float:
        return float(np.clip(self.he - _ABOVE_H_PRIME, 78, 92))


def draw_discharge(
    random: np.random.Generator, distance: float, he: float, current: float, high: bool, many: bool
) -> Discharge:
    """A source in the cloud if `high`, with 2 or 3 pulses if `many`. The rest is drawn here."""
    bearing, later = random.uniform(0, 2 * np.pi), int(random.integers(1, 3)) * many
    return Discharge(
        distance * math.cos(bearing),
        distance * math.sin(bearing),
        random.uniform(8, 16) * high,
        he,
        current,
        (0.0, *np.cumsum(random.uniform(30, 70, later)).tolist()),
        (1.0, *random.uniform(0.85, 1, later).tolist()),
        tau_r=random.uniform(6, 9),
        tau_d=random.uniform(25, 45),
        beta=random.uniform(0.45, 0.6),
        brightness=random.lognormal(0, _BRIGHTNESS_SCATTER),
    )


def effective_area(camera: Camera, given: float | None) -> float:
    """The recorded signal for each photon per m² that reaches the camera, in m²."""
    if camera.site is not None:
        raise UsageError("model nights and efficiencies are for cameras in orbit.")
    if given is None and mission_of(camera) != MINI_EUSO.name:
        raise UsageError(
            f"the effective area of the {camera.name} camera is not known. Give --area in m²: its "
            "aperture times its counts, or codes, for each photon."
        )
    if given is not None and not 0 < given <= 1000:
        raise UsageError(f"--area {given:g} is impossible: give above 0 and up to 1000 m².")
    return MINI_EUSO_AREA if given is None else given


@jax.jit
def _glow(current: float, distance: Any, cos_chi: Any, incidence: Any, *profile: float) -> Any:
    return full_wave_glow(log_peak_field(current, 1 - cos_chi**2, distance), incidence, *profile)


class _Ring(NamedTuple):
    """The light of one pulse along one path, at each pixel's quadrature points [point, x, y]."""

    photons: Values  # per m² of aperture
    height: Values
    delay: Values  # µs, of light at he, with the glow's own lag left out
    lag: Values
    delay_per_km: Values


def _rings(source: Discharge, camera: Camera) -> tuple[list[_Ring], Values]:
    """Each pulse's direct light and echo, and the paper's mean delay in each pixel."""
    centres, widths = np.asarray(camera.centres, float), np.asarray(camera.widths, float)
    focal = float(camera.focal_length)
    spread = np.sqrt((math.radians(camera.psf) * focal) ** 2 + widths**2 / 12)
    offsets = np.stack(np.meshgrid(_NODES, _NODES), axis=-1).reshape(-1, 1, 1, 2)
    u, v = np.moveaxis(centres + offsets * spread, -1, 0)
    shares = np.outer(_WEIGHTS, _WEIGHTS).reshape(-1, 1, 1) / _WEIGHTS.sum() ** 2
    shares = shares * widths.prod(axis=-1) / focal**2 / (4 * np.pi)

    rings, paper_delay = [], np.zeros(camera.shape)
    for h0 in (source.h0, -source.h0) if source.h0 else (0.0,):
        place = source.x0, source.y0, h0
        at, above = (cross(camera, u, v, source.he + rise, place) for rise in (0, 1))
        distance, cos_chi, incidence = ray = ray_to(at.ranges, source.he, h0)
        if h0 == source.h0:
            paper = shares * at.weight * (1 - cos_chi**2) * np.abs(incidence) / distance**2 + 1e-300
            paper_delay = (paper * at.delay).sum(axis=0) / paper.sum(axis=0)
        for delay, share in zip(source.pulse_delays, source.pulse_currents, strict=True):
            glow = _glow(share * source.peak_current, *ray, source.h_prime, source.beta)
            log_light, height, _, lag = (np.asarray(part, float) for part in glow)
            photons = source.brightness * shares * at.weight * np.exp(log_light) + 1e-300
            rings.append(_Ring(photons, height, at.delay + delay, lag, above.delay - at.delay))
    return rings, paper_delay


def brightest_pixel(source: Discharge, camera: Camera) -> float:
    """The photons per m² that the brightest pixel gets over the whole elve. Nothing is filmed."""
    return float(sum(ring.photons.sum(axis=0) for ring in _rings(source, camera)[0]).max())


def film_discharge(
    source: Discharge, camera: Camera, frames: int
) -> tuple[Float[np.ndarray, "frame x y"], float]:
    """The photons per m² of aperture in each bin, and the t0 that puts the elve in the window.

    The light first arrives a quarter of the way into the frames, and its mean height is `he`.
    """
    rings, paper_delay = _rings(source, camera)
    step, first = camera.frame_length, paper_delay.min()
    t0 = round(frames * step / 4 - first, 1)
    # A film long enough for every pixel's whole curve. Its few lengths are each compiled once.
    length = 512 * math.ceil((np.ptp(paper_delay) + 2 * _MARGIN) / step / 512)
    shape = {name: getattr(source, name) for name in ("x0", "y0", "h0", "he", "tau_r", "tau_d")}
    paper = Parameters(**shape, alpha0=0.0, t0=_MARGIN - first, psf=camera.psf, layer_sigma=2.0)
    passed = np.cumsum(np.asarray(expected_signal(paper, camera, length)), axis=0)
    passed /= np.maximum(passed[-1], 1e-30)

    weights = np.array([ring.photons for ring in rings])
    in_window = np.array([ring.delay + t0 < frames * step for ring in rings]) + 1e-9
    height = np.average([ring.height for ring in rings], weights=weights * in_window)
    lag = np.average([ring.lag for ring in rings], weights=weights * in_window)
    signal = np.zeros((frames, *camera.shape), np.float32)
    for ring in rings:
        delay = ring.delay + (ring.height - height) * ring.delay_per_km + ring.lag - lag
        shift = np.average(delay, weights=ring.photons, axis=0) - paper_delay + t0 - paper.t0
        edges = np.clip(np.arange(-1, frames)[:, None, None] - shift / step, 0, length - 1.001)
        low, high = (np.take_along_axis(passed, edges.astype(int) + n, 0) for n in (0, 1))
        signal += ring.photons.sum(axis=0) * np.diff(low + edges % 1 * (high - low), axis=0)
    return np.maximum(signal, 0) * np.asarray(camera.sensitivity, np.float32), float(t0)


def truth_of(source: Discharge) -> dict[str, Any]:
    """The source as a recording's `truth`."""
    more = {"h_prime": source.h_prime, "pulses": len(source.pulse_delays), "alpha0": 0.0}
    return source._asdict() | more | {"assume": "flight"}
