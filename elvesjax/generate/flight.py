"""One model recording through a real camera, whose flaws the file does not give away."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.ndimage import gaussian_filter

from elvesjax.errors import UsageError
from elvesjax.forward.integral import unit_signal
from elvesjax.generate.event import check_lit, placed_in_window
from elvesjax.generate.study import Study, check_background
from elvesjax.instrument.camera import BlurSpot, Camera
from elvesjax.instrument.camera_file import check_view
from elvesjax.instrument.counting import undo_pile_up
from elvesjax.instrument.distortion import has_distortion, sight_line_shifts
from elvesjax.instrument.presets import MINI_EUSO, mission_of
from elvesjax.instrument.readout import Adc
from elvesjax.parameters.declarations import DECLARATIONS, check_values, names_of
from elvesjax.parameters.elve import Parameters
from elvesjax.parameters.flight import Optics
from elvesjax.priors.flight import usual_doubts
from elvesjax.recording.recording import Recording
from elvesjax.reference.beams import beam_signal

Image = Float[np.ndarray, "x y"]
Cube = Float[np.ndarray, "frame x y"]

FLAT_ERROR = 0.05
_LARGEST_FLAT_ERROR = 0.3
_SMOOTHING = 0.2  # of the field's width: the σ over which the smooth error changes


def draw_flaws(camera: Camera, orbit_known: bool, random: np.random.Generator) -> dict[str, float]:
    """A tilt and an orbit from the priors of `flight`, and a blur like Mini-EUSO's, to scale."""
    sd, scale = usual_doubts(camera), float(camera.psf) / MINI_EUSO.psf
    tilt_x, tilt_y = random.normal(camera.tilt, sd.tilt).tolist()
    narrow = mission_of(camera) == MINI_EUSO.name  # whose stated blur takes in its halo
    return {
        "tilt_x": tilt_x,
        "tilt_y": tilt_y,
        "orbit": random.normal(float(camera.orbit), 0 if orbit_known else sd.orbit),
        "psf": scale * random.uniform(*((0.35, 0.6) if narrow else (0.6, 1.0))),
        "halo": random.uniform(0.1, 0.3) if scale else 0.0,
        "halo_width": min(1.6 * scale, DECLARATIONS["halo_width"].high),
        "psf_growth": 1.5,
        "flattening": float(not isinstance(camera.readout, Adc)),
        "distortion": float(has_distortion(camera)),
        "layer_sigma": 2.0,
    }


def _off_axis(camera: Camera) -> Image:
    return np.linalg.norm(np.asarray(camera.centres, float), axis=-1)


def _blurred(study: Study, elve: Parameters, widths: list[float]) -> list[Cube]:
    """The signal under each blur, all in one unit."""
    elves, camera, current = [elve._replace(psf=psf) for psf in widths], study.camera, study.current
    if study.beams:
        physics = {"current": current, "line": study.line, "response": study.response}
        settings = {"seed": study.seed, "frames": study.frames, **physics}
        return [beam_signal(each, camera, study.beams, **settings) for each in elves]  # type: ignore[arg-type]
    fine = study.fine_resolution(*elves)
    return [np.asarray(unit_signal(e, camera, study.frames, current, fine), float) for e in elves]


def flawed_signal(study: Study, elve: Parameters, optics: Optics) -> Cube:
    """The light in each bin, in any unit, before a flat field. `study` has the true tilt and orbit.

    The simulators take one blur for the whole field. So the core is worked out on the axis, at the
    corners and half-way, and each pixel takes the parabola through those at its own width.
    """
    camera, radius = study.camera, _off_axis(study.camera)
    camera = replace(camera, centres=camera.centres + optics.distortion * sight_line_shifts(camera))
    growth = np.linspace(1, optics.psf_growth, 1 if optics.psf_growth == 1 else 3)
    axis, *outer = _blurred(replace(study, camera=camera), elve, (elve.psf * growth).tolist())
    signal, way = axis, (radius / (radius.max() or 1)) ** 2
    if outer:
        middle, corner = outer
        signal = axis + way * (corner - axis + 2 * (1 - way) * (2 * middle - axis - corner))
    if optics.halo:
        wide = replace(study, camera=replace(camera, blur=(BlurSpot(),)))
        signal = signal + optics.halo * (
            _blurred(wide, elve, [float(optics.halo_width)])[0] - signal
        )
    return np.maximum(signal, 0)


def gain_errors(camera: Camera, rms: float, random: np.random.Generator) -> tuple[Image, Image]:
    """Each pixel's own factor and the smooth one, which have half of the variance each."""
    x, y = camera.shape
    noise = random.normal(size=(3 * x, 3 * y))
    smooth = gaussian_filter(noise, (_SMOOTHING * x, _SMOOTHING * y))[x : 2 * x, y : 2 * y]
    smooth = (smooth - smooth.mean()) / (smooth.std() or 1)
    return np.exp(rms / np.sqrt(2) * random.normal(size=(x, y))), np.exp(rms / np.sqrt(2) * smooth)


def simulate_flight(
    study: Study,
    given: Mapping[str, float],
    background: Float[ArrayLike, "..."] = 1.0,
    *,
    flat_error: float = FLAT_ERROR,
    orbit_known: bool = False,
) -> Recording:
    """The paper's glow through a flawed camera. `given` holds flaws, and the seed draws the rest.

    The recording has the study's camera, and the flaws are in its `truth` alone, where the orbit
    is `true_orbit`. With a `flattening` its values are as at level 1: corrected for pile-up and
    divided by a flat field. The smooth error is one that a flat field from an uneven sky makes, so
    it does not show in the background.
    """
    check_values(given, names_of("elve", "optics"))
    stated, random = study.camera, np.random.default_rng([study.seed, 1])
    check_background(background, stated)
    if not 0 <= flat_error <= _LARGEST_FLAT_ERROR:
        raise UsageError(f"--flat-error {flat_error:g} is outside 0 to {_LARGEST_FLAT_ERROR}.")
    values = draw_flaws(stated, orbit_known, random) | dict(given)
    flaws = {name: values.pop(name) for name in names_of("optics")}
    optics = Optics(*(flaws[name] for name in Optics._fields))
    if optics.flattening and isinstance(stated.readout, Adc):
        raise UsageError("ADC codes are written as they are. Leave flattening out.")
    if optics.distortion and not has_distortion(stated):
        raise UsageError("only Mini-EUSO's distortion is known. Leave distortion out.")
    true = replace(stated, tilt=(flaws["tilt_x"], flaws["tilt_y"]), orbit=flaws.pop("orbit"))
    check_view(true)
    elve = placed_in_window(replace(study, camera=true), values)

    own, smooth = gain_errors(stated, flat_error, random)
    fall_off = (1 + (_off_axis(stated) / stated.focal_length) ** 2) ** -2
    flat_field = fall_off**optics.flattening / np.mean(fall_off**optics.flattening)
    signal = flawed_signal(replace(study, camera=true), elve, optics) * own * smooth / flat_field
    check_lit(study, elve, signal)
    signal *= elve.peak / (signal.max() or 1)
    sky = background * own * fall_off / fall_off.mean()
    recording = study.recording(elve, signal * flat_field, sky, study.seed)
    if optics.flattening:
        light, kind = np.asarray(recording.values), recording.kind
        if study.noise:
            light, kind = undo_pile_up(light, stated), "corrected"
        recording = replace(recording, values=(light / flat_field).astype(np.float32), kind=kind)
    truth = {**recording.truth, **flaws, "true_orbit": float(true.orbit), "flat_error": flat_error}
    return replace(
        recording,
        truth=truth | {"assume": "flight"},
        ideal=False,
        flat_fielded=bool(optics.flattening),
        orbit_known=orbit_known,
    )
