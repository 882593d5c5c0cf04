"""Everything about a model recording except the discharge."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from elvesjax.errors import UsageError
from elvesjax.forward.batch import require_memory
from elvesjax.forward.resolution import SHARP, Resolution, choose_resolution, finest
from elvesjax.instrument.camera import Camera, pixel_delays
from elvesjax.instrument.counting import record
from elvesjax.instrument.readout import AcCoupled, Adc
from elvesjax.instrument.view import is_slanted
from elvesjax.model import presets
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE, Source, Waveform, duration
from elvesjax.recording.recording import Recording
from elvesjax.reference.beams import beam_signal
from elvesjax.reference.emission import Response, TransmissionLine, check_physics

_EPOCH = 1577836800.0  # 2020-01-01 in Unix seconds
_BYTES_PER_BIN = 32
_BYTES_PER_PIXEL = 3000
_BYTES_PER_FRAME = 10_000

_delays = jax.jit(pixel_delays)
_duration = jax.jit(duration)


@dataclass(frozen=True)
class Study:
    """The camera, the current's shape and the way of simulating. See `simulate_recording`."""

    camera: Camera
    frames: int = 128
    current: Source = GAUSSIAN_PULSE
    noise: bool = True
    beams: int | None = None
    line: TransmissionLine | None = None
    response: Response | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_whole_number("the number of frames", self.frames, 1, 10**12)
        check_whole_number("the seed", self.seed, 0, 2**32 - 1)
        if self.beams is not None:
            check_whole_number("the number of beams", self.beams, 1, 10**12)
        elif self.line or self.response:
            raise UsageError(
                "only the beam generator has a transmission line and a non-linear response."
                " Give a number of beams, such as --beams 1e8."
            )
        if self.beams is not None and self.camera.site is not None:
            raise UsageError(
                "the beams are for cameras in orbit. Leave them out, or use --full-wave."
            )
        check_physics(self.current, self.line, self.response)
        if not isinstance(self.current, Waveform):
            delays, powers = np.array([self.current.pulse_delays, self.current.pulse_powers], float)
            if not (delays.size and np.abs(delays).max() <= 5000):
                raise UsageError("give one or more pulse delays, each within 5000 µs of t0.")
            if not (powers.min() >= 0 and 1e-6 <= powers.max() <= 1e6):
                raise UsageError("pulse powers are relative: 0 or more, and the largest near 1.")
        self.require_memory(jax.local_device_count() if self.beams else 1)

    def require_memory(self, cubes: int) -> None:
        pixels = math.prod(self.camera.shape)
        cube = self.frames * (pixels * _BYTES_PER_BIN + _BYTES_PER_FRAME)
        what = f"{self.frames:,} frames of {pixels:,} pixels"
        require_memory(cubes * (cube + pixels * _BYTES_PER_PIXEL), what, "Ask for fewer.")
        if self.frames * pixels >= 2**31:
            raise UsageError(f"{what} are more bins than 32 bits can count. Ask for fewer.")

    def fine_resolution(self, *elves: Parameters) -> Resolution:
        """The integral's setting for accuracy before speed, fit for each of these elves."""
        if is_slanted(self.camera):  # a longer series of moments diverges there
            span = max(choose_resolution(e, self.camera, self.current).span for e in elves)
            own = presets.ideal(self.camera).quadrature.integral
            return own._replace(span=max(span, own.span))
        return finest(SHARP, *(choose_resolution(e, self.camera, self.current) for e in elves))

    def t0_in_window(self, parameters: Parameters) -> float:
        """A t0 at which the elve is first seen a quarter to a half of the way into the window."""
        if isinstance(self.current, Waveform):
            moment = np.asarray(self.current.times)[np.argmax(self.current.power)]
        else:
            moment = min(self.current.pulse_delays)
        lead = moment - float(_duration(self.current, parameters)[0])
        window = self.frames * self.camera.frame_length
        arrival = np.clip(lead + 8 * self.camera.frame_length, window / 4, window / 2)
        return round(float(arrival - moment - np.min(_delays(parameters, self.camera))), 1)

    def sees(self, parameters: Parameters) -> bool:
        """Whether the direct pulse or its echo crosses any pixel during the window."""
        first, last = map(float, _duration(self.current, parameters))
        image = parameters._replace(h0=-np.asarray(parameters.h0).item())
        latest = image if parameters.reflection else parameters
        start = parameters.t0 + np.min(_delays(parameters, self.camera)) + first
        end = parameters.t0 + np.max(_delays(latest, self.camera)) + last
        return bool(start < self.frames * self.camera.frame_length and end > 0)

    def fire(self, parameters: Parameters, seed: int) -> Float[np.ndarray, "frame x y"]:
        """The signal from the beams, scaled to `peak`."""
        physics: dict[str, Any] = {"line": self.line, "response": self.response}
        signal = beam_signal(
            parameters,
            self.camera,
            int(self.beams or 0),
            seed=seed,
            frames=self.frames,
            current=self.current,
            **physics,
        )
        return signal * (parameters.peak / (signal.max() or 1.0))

    def recording(
        self,
        parameters: Parameters,
        signal: Float[ArrayLike, "frame x y"],
        background: Float[ArrayLike, "..."],
        seed: int,
        start: float = 0.0,
    ) -> Recording:
        """Count the signal and attach the truth. `start` is in seconds from a nominal date."""
        truth = {name: float(value) for name, value in parameters._asdict().items()}
        truth |= self.description() | {"seed": seed}
        times = _EPOCH + start + np.arange(self.frames) * self.camera.frame_length * 1e-6
        if not self.noise:
            values = np.array(signal, np.float32)
            return Recording(values, self.camera, times, "subtracted", truth=truth)
        values = record(signal, np.multiply(background, self.camera.sensitivity), self.camera, seed)
        truth["background"] = float(np.mean(background))
        kind = {Adc: "adc", AcCoupled: "subtracted"}.get(type(self.camera.readout), "counts")
        return Recording(values, self.camera, times, kind, truth=truth)

    def description(self) -> dict[str, Any]:
        """The part of the truth that all of this study's events share."""
        shared: dict[str, Any]
        if isinstance(self.current, Waveform):
            shared = {f"waveform_{name}": np.asarray(a) for name, a in vars(self.current).items()}
        elif (self.current.pulse_delays, self.current.pulse_powers) == ((0,), (1,)):
            shared = {"rise": self.current.rise, "decay": self.current.decay}
        else:
            shared = asdict(self.current)
        for prefix, physics in (("channel", self.line), ("response", self.response)):
            if physics is not None:
                shared |= {f"{prefix}_{name}": value for name, value in asdict(physics).items()}
        return shared | ({"beams": self.beams} if self.beams else {})


def check_whole_number(what: str, value: Any, low: int, high: int) -> None:
    if not (isinstance(value, int | np.integer) and low <= value <= high):
        raise UsageError(f"{what} is {value!r}, and must be a whole number from {low} to {high:,}.")


def check_background(background: Float[ArrayLike, "..."], camera: Camera) -> None:
    if np.shape(background) not in ((), camera.shape):
        raise UsageError(f"the background must be one number, or a map of shape {camera.shape}.")
    if not (np.min(background) >= 0 and np.max(background) <= 1e7):
        raise UsageError("the background must be 0 to 1e7 counts per pixel and frame.")
