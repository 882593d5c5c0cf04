"""An upright discharge with its real brightness, for efficiencies and model nights.

The film is the `Model`'s, which has no unit. Its photons are those of the glow's law, summed over
the field of view.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from elvesjax.errors import UsageError
from elvesjax.generate.film import Elve
from elvesjax.generate.study import Study
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.presets import MINI_EUSO, mission_of
from elvesjax.parameters.elve import Parameters
from elvesjax.parts.waveform import OnePulse
from elvesjax.physics.current import Current
from elvesjax.physics.glow import full_wave_glow, log_peak_field
from elvesjax.reference.full_wave.sight_lines import cross
from elvesjax.reference.full_wave.volume import Values, ray_to

# Counts for each photon per m². This is an assumption, and no calibration: with it, strokes of
# 100 to 200 kA at 300 km give the peaks of 10 to 100 counts that Mini-EUSO has seen there.
MINI_EUSO_AREA = 4e-4
_BRIGHTNESS_SCATTER = 0.7  # σ of ln(light): the fast glow is good to a factor of two
_ABOVE_H_PRIME = 4.0  # km from Wait's h′ up to the light, as in the full-wave solutions
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(3)
_PULSES = 3  # a shorter train is filled up with dark pulses, so that all compile as one
_THICKNESS = 2.0  # km; σ of the layer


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
    delay: Values  # µs after t0


def _rings(source: Discharge, camera: Camera) -> list[_Ring]:
    """Each pulse's direct light and echo."""
    centres, widths = np.asarray(camera.centres, float), np.asarray(camera.widths, float)
    focal = float(camera.focal_length)
    spread = np.sqrt((math.radians(camera.psf) * focal) ** 2 + widths**2 / 12)
    offsets = np.stack(np.meshgrid(_NODES, _NODES), axis=-1).reshape(-1, 1, 1, 2)
    u, v = np.moveaxis(centres + offsets * spread, -1, 0)
    shares = np.outer(_WEIGHTS, _WEIGHTS).reshape(-1, 1, 1) / _WEIGHTS.sum() ** 2
    shares = shares * widths.prod(axis=-1) / focal**2 / (4 * np.pi)

    rings = []
    for h0 in (source.h0, -source.h0) if source.h0 else (0.0,):
        at = cross(camera, u, v, source.he, (source.x0, source.y0, h0))
        ray = ray_to(at.ranges, source.he, h0)
        for delay, share in zip(source.pulse_delays, source.pulse_currents, strict=True):
            glow = _glow(share * source.peak_current, *ray, source.h_prime, source.beta)
            light = np.exp(np.asarray(glow.log_light, float))
            rings.append(_Ring(source.brightness * shares * at.weight * light, at.delay + delay))
    return rings


@jax.jit
def _emitted(edges: dict[str, float], times: Values) -> Any:
    """The share of a pulse's light that has come by these µs after its peak."""
    shape = OnePulse().shape(edges)
    return shape.emitted(times) - shape.emitted(-1e4)


def brightest_pixel(source: Discharge, camera: Camera) -> float:
    """The photons per m² that the brightest pixel gets over the whole elve. Nothing is filmed."""
    return float(np.max(sum(ring.photons.sum(axis=0) for ring in _rings(source, camera))))


def film_discharge(
    source: Discharge, camera: Camera, frames: int
) -> tuple[Float[np.ndarray, "frame x y"], float]:
    """The photons per m² of aperture in each bin, and the t0 that puts the elve in the window.

    The light first arrives a quarter of the way into the frames, and its mean height is `he`.
    """
    rings, window = _rings(source, camera), frames * camera.frame_length
    t0 = round(window / 4 - float(rings[0].delay.mean(axis=0).min()), 1)
    edges, sensitivity = {"tau_r": source.tau_r, "tau_d": source.tau_d}, camera.sensitivity
    photons = sum(
        np.sum(ring.photons * sensitivity * np.asarray(_emitted(edges, window - t0 - ring.delay)))
        for ring in rings
    )

    place = {name: getattr(source, name) for name in ("x0", "y0", "h0", "he")}
    upright = Parameters(**place, **edges, alpha0=0.0, t0=t0, psf=camera.psf, peak=1.0)
    upright = upright._replace(reflection=float(source.h0 > 0), layer_sigma=_THICKNESS)
    dark = (0.0,) * (_PULSES - len(source.pulse_delays))
    delays, currents = source.pulse_delays + dark, source.pulse_currents + dark
    study = Study(camera, frames, Current(pulse_delays=delays, pulse_powers=currents))
    air = {name: getattr(source, name) for name in ("peak_current", "h_prime", "beta")}
    signal = Elve.of(study, upright, air).with_pulse_currents(np.array(currents)).signal()
    return (signal * (photons / (signal.sum() or 1))).astype(np.float32), t0


def truth_of(source: Discharge) -> dict[str, Any]:
    """The source as a recording's `truth`."""
    more = {"h_prime": source.h_prime, "pulses": len(source.pulse_delays), "alpha0": 0.0}
    return source._asdict() | more | {"assume": "flight"}
