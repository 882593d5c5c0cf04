"""One model recording of a full-wave elve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from elvesjax.errors import UsageError, unknown_name
from elvesjax.generate.event import camera_in_orbit
from elvesjax.generate.study import Study, check_background
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.view import place_in_view
from elvesjax.parameters.declarations import check_values
from elvesjax.parameters.elve import Parameters
from elvesjax.parameters.flight import Ionosphere
from elvesjax.physics.glow import REFERENCE_ALTITUDE
from elvesjax.recording.recording import Recording
from elvesjax.reference.full_wave.film import film
from elvesjax.reference.full_wave.population import Storm
from elvesjax.reference.full_wave.sight_lines import Crossing, cross
from elvesjax.reference.full_wave.solve import solve
from elvesjax.reference.full_wave.sources import CloudPulse, ReturnStroke, Train, train_of
from elvesjax.utils.files import PathLike

SOURCES: dict[str, type[ReturnStroke] | type[CloudPulse]] = {
    "stroke": ReturnStroke,
    "cloud": CloudPulse,
}
_VIEW = ("x0", "y0", "t0", "psf", "peak")
_DECIDED = {"alpha0", "phi0", "reflection", "he", "layer_sigma"}
_SOURCE = ("peak_current", "tau_r", "tau_d", "h0")
# What the solver's cells resolve and its window holds.
_LIMITS = {
    "tau_r": (2, 20), "tau_d": (2, 150), "h0": (0, 20), "length": (0.1, 12),
    "peak_current": (20, 600), "h_prime": (78, 92), "beta": (0.35, 0.9),
    "optical_depth": (0, 3),
}  # fmt: skip
_LONGEST_DURATION = 400.0  # µs
_CLEAR_AIR = 0.54  # the optical depth straight up that the Pierre Auger Observatory takes
_CELLS = (0.0625, 0.5)  # km
_FARTHEST = 900.0  # km from the source; the sky beyond is left dark


def describe(storm: Storm) -> dict[str, Any]:
    """The truth of a discharge and its D region."""
    source = storm.source
    if isinstance(source, Train):
        timed = zip(source.delays, source.pulses, strict=True)
        pulses = [{"delay": delay, "peak_current": each.peak_current} for delay, each in timed]
        strongest = max(source.pulses, key=lambda each: each.peak_current)
        return describe(storm._replace(source=strongest)) | {"pulses": pulses}
    kind = next(name for name, each in SOURCES.items() if isinstance(source, each))
    truth = {name: float(getattr(source, name)) for name in _SOURCE}
    profile = {"h_prime": storm.h_prime, "beta": storm.beta}
    if isinstance(source, ReturnStroke):
        truth["base_current"] = source.base_current
    return truth | profile | {"alpha0": 0.0, "source": kind, "channel_length": source.length}


def _pixels(camera: Camera, place: tuple[float, float, float]) -> Crossing:
    centres = np.asarray(camera.centres, float)
    return cross(camera, centres[..., 0], centres[..., 1], REFERENCE_ALTITUDE, place)


def t0_in_window(camera: Camera, place: tuple[float, float, float], frames: int) -> float:
    """A t0 at which the current's peak is first seen a quarter of the way into the window."""
    return round(float(frames * camera.frame_length / 4 - _pixels(camera, place).delay.min()), 1)


def _train(
    pulse: ReturnStroke | CloudPulse, delays: Sequence[float], currents: Sequence[float] | None
) -> Train:
    currents = [pulse.peak_current] * len(delays) if currents is None else currents
    low, high = _LIMITS["peak_current"]
    if not (len(delays) and delays[0] == 0 and (np.diff(delays) > 0).all()):
        raise UsageError("a full wave's pulse delays rise from 0, such as 0,40,100.")
    if len(currents) != len(delays) or not all(low <= each <= high for each in currents):
        raise UsageError(f"give one pulse current of {low} to {high} kA for each pulse delay.")
    return train_of(pulse, delays, currents)


def _storm(
    kind: str,
    values: Mapping[str, float],
    length: float | None,
    delays: Sequence[float] | None,
    currents: Sequence[float] | None,
) -> Storm:
    if kind not in SOURCES:
        raise UsageError(unknown_name("source", kind, SOURCES))
    given: dict[str, Any] = {name: values[name] for name in _SOURCE if name in values}
    given |= {} if length is None else {"length": length}
    for name, value in (dict(values) | given).items():
        low, high = _LIMITS.get(name, (-math.inf, math.inf))
        if not low <= value <= high:
            raise UsageError(f"{name} = {value:g} is outside the full wave's {low:g} to {high:g}.")
    if kind == "stroke" and given.pop("h0", 0):
        raise UsageError("a stroke starts at the ground. Leave h0 out, or choose the cloud pulse.")
    pulse = SOURCES[kind](**given)
    single = delays is None and currents is None
    source = pulse if single else _train(pulse, [0.0] if delays is None else delays, currents)
    if source.ends[0] < 0:
        raise UsageError("this cloud pulse reaches below the ground. Raise h0, or shorten it.")
    if source.duration > _LONGEST_DURATION:
        raise UsageError(
            f"this discharge and its echo last {source.duration:.0f} µs, and the full wave holds"
            f" {_LONGEST_DURATION:.0f}. Shorten tau_r, tau_d or the delays."
        )
    usual = Ionosphere._field_defaults
    return Storm(source, *(values.get(name, usual[name]) for name in ("h_prime", "beta")))


def simulate_full_wave(
    parameters: Mapping[str, float] | None = None,
    source: str = "stroke",
    *,
    length: float | None = None,
    camera: Camera | PathLike = "mini-euso",
    orbit: float | None = None,
    frames: int = 128,
    background: Float[ArrayLike, "..."] = 1.0,
    noise: bool = True,
    cell: float = 0.125,
    seed: int = 0,
    pulse_delays: Sequence[float] | None = None,
    pulse_currents: Sequence[float] | None = None,
) -> Recording:
    """A model recording of a vertical `stroke` or `cloud` pulse, from Maxwell's equations.

    `parameters` may set x0, y0, t0, psf, peak, peak_current, tau_r, tau_d, h_prime, beta and a
    cloud pulse's h0. `length` is the channel's and `cell` the solver's, in km. The rest are as in
    `simulate_recording`. In `truth`, `he` is the mean height of the light that was seen, and
    `peak_photons` the photons per m² of aperture in the brightest bin, which is scaled to `peak`.

    `pulse_delays` (µs, rising from 0) and `pulse_currents` (kA) make a train of pulses, each of
    which meets the air as the earlier ones have left it. For a camera on the ground, `parameters`
    may also set the `optical_depth` of the air straight up, by default 0.54.
    """
    study = Study(camera_in_orbit(camera, orbit), frames, noise=noise, seed=seed)
    try:
        values = {name: float(value) for name, value in (parameters or {}).items()}
    except (TypeError, ValueError) as error:
        raise UsageError(f"each parameter must be one number: {error}.") from error
    if fixed := values.keys() & _DECIDED:
        raise UsageError(
            f"{min(fixed)} cannot be set for a full wave: its source is vertical, its ground is a"
            " perfect mirror, and h_prime and beta decide where it glows. Leave it out."
        )
    if not _CELLS[0] <= cell <= _CELLS[1]:
        raise UsageError(f"a cell of {cell:g} km is outside {_CELLS[0]} to {_CELLS[1]} km.")
    air: dict[str, Any] = {}
    if study.camera.site:
        air["optical_depth"] = values.pop("optical_depth", _CLEAR_AIR)
    check_values(values, (*_VIEW, *_SOURCE, "h_prime", "beta"))
    check_background(background, study.camera)
    storm, camera = _storm(source, values | air, length, pulse_delays, pulse_currents), study.camera
    chosen = Parameters._field_defaults | place_in_view(camera) | values
    view = {name: float(chosen[name]) for name in _VIEW}
    place = view["x0"], view["y0"], storm.source.h0
    suitable, pixels = t0_in_window(camera, place, study.frames), _pixels(camera, place)
    t0, psf = values.get("t0", suitable), values.get("psf", float(camera.psf))
    if pixels.ranges.min() > _FARTHEST - 200:
        raise UsageError(
            f"no pixel is within {_FARTHEST - 200:.0f} km of this source. Move it nearer."
        )
    early = t0 + pixels.delay - storm.source.peak_time
    if not ((early < study.frames * camera.frame_length) & (early > -storm.source.duration)).any():
        raise UsageError(
            f"with t0 = {t0:g} no light of this elve falls in the {study.frames} frames."
            f" Leave t0 out, or try {suitable:.0f}."
        )
    # The margin is for the blur, and for layers above and below the pixels' own.
    volume = solve(*storm, reach=min(1.05 * pixels.ranges.max() + 30, _FARTHEST), cell=cell)
    signal, he = film(volume, camera, *place[:2], t0, psf, study.frames, **air)
    if not signal.max() > 0:
        raise UsageError(f"no light of this elve was counted in the {study.frames} frames.")
    scaled = signal * (view["peak"] / signal.max())
    recording = study.recording(Parameters(), scaled, background, study.seed)
    truth = {name: value for name, value in recording.truth.items() if name == "background"}
    truth |= describe(storm) | view | {"t0": t0, "psf": psf, "he": he, "seed": study.seed}
    if pulses := truth.pop("pulses", None):
        truth["pulse_delays"] = np.array([each["delay"] for each in pulses])
        truth["pulse_currents"] = np.array([each["peak_current"] for each in pulses])
    truth |= air | {"peak_photons": float(signal.max()), "assume": "flight"}
    return replace(recording, truth=truth, ideal=False, flat_fielded=False, orbit_known=True)
