"""One model recording in real air, through a camera whose flaws the file does not give away."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.ndimage import gaussian_filter

from elvesjax.errors import UsageError
from elvesjax.generate.event import check_lit, placed_in_window
from elvesjax.generate.film import Elve
from elvesjax.generate.study import Study, check_background
from elvesjax.instrument.camera import BlurSpot, Camera
from elvesjax.instrument.camera_file import check_view
from elvesjax.instrument.counting import undo_pile_up
from elvesjax.instrument.distortion import has_distortion, sight_line_shifts
from elvesjax.instrument.presets import MINI_EUSO, mission_of
from elvesjax.instrument.readout import PhotonCounter
from elvesjax.parameters.declarations import DECLARATIONS, check_values, names_of
from elvesjax.parameters.elve import Parameters
from elvesjax.priors.flight import usual_doubts
from elvesjax.recording.recording import Recording
from elvesjax.reference.beams import beam_signal

Image = Float[np.ndarray, "x y"]
Cube = Float[np.ndarray, "frame x y"]

FLAT_ERROR = 0.05
_LARGEST_FLAT_ERROR = 0.3
_THICKNESS = 2.0  # km; σ of a real layer
_OF_THE_AIR = names_of("ionosphere", "glow", "air")
_SMOOTHING = 0.2  # of the field's width: the σ over which the smooth error changes


def draw_flaws(camera: Camera, orbit_known: bool, random: np.random.Generator) -> dict[str, float]:
    """A tilt and an orbit from the priors of `flight`, and a blur like Mini-EUSO's, to scale."""
    sd, scale = usual_doubts(camera), float(camera.psf) / MINI_EUSO.psf
    tilt_x, tilt_y = random.normal(camera.tilt, sd.tilt).tolist()
    if camera.site is not None:
        halo = {"halo": random.uniform(0.05, 0.2), "halo_width": 0.8}
        return {"tilt_x": tilt_x, "tilt_y": tilt_y, **halo}
    narrow = mission_of(camera) == MINI_EUSO.name  # whose stated blur takes in its halo
    return {
        "tilt_x": tilt_x,
        "tilt_y": tilt_y,
        "orbit": random.normal(float(camera.orbit), 0 if orbit_known else sd.orbit),
        "psf": scale * random.uniform(*((0.35, 0.6) if narrow else (0.6, 1.0))),
        "halo": random.uniform(0.1, 0.3) if scale else 0.0,
        "halo_width": min(1.6 * scale, DECLARATIONS["halo_width"].high),
        "psf_growth": 1.5,
        "flattening": float(isinstance(camera.readout, PhotonCounter)),
        "distortion": float(has_distortion(camera)),
    }


def _off_axis(camera: Camera) -> Image:
    return np.linalg.norm(np.asarray(camera.centres, float), axis=-1)


def _from_beams(study: Study, elve: Parameters, flaws: Mapping[str, float]) -> Cube:
    """The paper's glow in any unit, before a flat field. `study` has the true tilt and orbit.

    The beams take one blur for the whole field. So the core is fired on the axis, at the corners
    and half-way, and each pixel takes the parabola through those at its own width.
    """
    camera, radius = study.camera, _off_axis(study.camera)
    shifts = flaws["distortion"] * sight_line_shifts(camera)
    camera = replace(camera, centres=camera.centres + shifts)

    def fired(camera: Camera, psf: float) -> Cube:
        physics = {"current": study.current, "line": study.line, "response": study.response}
        settings = {"seed": study.seed, "frames": study.frames, **physics}
        return beam_signal(elve._replace(psf=psf), camera, study.beams, **settings)  # type: ignore[arg-type]

    signal, way = fired(camera, float(elve.psf)), (radius / (radius.max() or 1)) ** 2
    if (growth := flaws["psf_growth"]) != 1:
        middle, corner = (fired(camera, float(elve.psf) * n) for n in ((1 + growth) / 2, growth))
        signal = signal + way * (corner - signal + 2 * (1 - way) * (2 * middle - signal - corner))
    if flaws["halo"]:
        halo = fired(replace(camera, blur=(BlurSpot(),)), flaws["halo_width"])
        signal = signal + flaws["halo"] * (halo - signal)
    return np.maximum(signal, 0)


def _in_real_air(
    study: Study, given: Mapping[str, float], flaws: Mapping[str, float]
) -> tuple[Parameters, Cube, dict[str, float]]:
    """An elve's parameters, its signal and the truth of its air.

    Of he and h′, the one that is not `given` follows from the other by the glow's law.
    """
    air = {name: given[name] for name in _OF_THE_AIR if name in given}
    source = {"layer_sigma": _THICKNESS} | {n: v for n, v in given.items() if n not in air}
    parameters = placed_in_window(study, source)
    elve = Elve.of(study, parameters, {**flaws, **air})
    for name in air.keys() - elve.values.keys():
        raise UsageError(f"{name} is for a camera on the ground. Leave it out.")
    if "h_prime" not in air:
        elve = elve.with_matching_h_prime()
    elif "he" not in source:
        parameters = placed_in_window(study, source | {"he": round(elve.law_height(), 2)})
        elve = elve.with_values(he=float(parameters.he), t0=float(parameters.t0))
    stated = (name for name in _OF_THE_AIR if name in air or DECLARATIONS[name].reported)
    return parameters, elve.signal(), {n: elve.values[n] for n in stated if n in elve.values}


def simulate_real_glow(study: Study, given: Mapping[str, float]) -> Recording:
    """The expected signal of an elve in real air, through the `study`'s camera as it is stated.

    `given` holds parameters of the discharge and of the air. The result is ready for `inject`.
    """
    check_values(given, (*names_of("elve"), *_OF_THE_AIR))
    parameters, signal, air = _in_real_air(study, given, {})
    check_lit(study, parameters, signal)
    recording = replace(study, noise=False).recording(parameters, signal, 0.0, study.seed)
    return replace(recording, truth={**recording.truth, **air, "assume": "flight"}, ideal=False)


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
    """The real glow through a flawed camera. The seed draws the flaws that are not `given`.

    `given` also holds the discharge and the air. With the study's beams, the glow is the paper's.
    The recording has the study's camera, and the flaws are in its `truth` alone, where the orbit
    is `true_orbit`. With a `flattening` its values are as at level 1: corrected for pile-up and
    divided by a flat field. The smooth error is one that a flat field from an uneven sky makes, so
    it does not show in the background.
    """
    check_values(given, (*names_of("elve", "optics"), *_OF_THE_AIR))
    stated, random = study.camera, np.random.default_rng([study.seed, 1])
    check_background(background, stated)
    if not 0 <= flat_error <= _LARGEST_FLAT_ERROR:
        raise UsageError(f"--flat-error {flat_error:g} is outside 0 to {_LARGEST_FLAT_ERROR}.")
    drawn = draw_flaws(stated, orbit_known, random)
    for name in (name for name in names_of("optics") if name in given and name not in drawn):
        raise UsageError(f"a camera on the ground has no {name} to set. Leave it out.")
    values = drawn | dict(given)
    flaws = {name: values.pop(name) for name in names_of("optics") if name in values}
    flattening = flaws.get("flattening", 0.0)
    if flattening and not isinstance(stated.readout, PhotonCounter):
        raise UsageError("ADC codes are written as they are. Leave flattening out.")
    if flaws.get("distortion") and not has_distortion(stated):
        raise UsageError("only Mini-EUSO's distortion is known. Leave distortion out.")
    tilt, orbit = (flaws["tilt_x"], flaws["tilt_y"]), flaws.pop("orbit", stated.orbit)
    true = replace(stated, tilt=tilt, orbit=orbit)
    check_view(true)

    own, smooth = gain_errors(stated, flat_error, random)
    fall_off = (1 + (_off_axis(stated) / stated.focal_length) ** 2) ** -2
    flat_field = fall_off**flattening / np.mean(fall_off**flattening)
    seen, air = replace(study, camera=true), {"linearity": 1.0}
    if study.beams:
        for name in values.keys() & _OF_THE_AIR:
            raise UsageError(f"the beams have the paper's glow, and no {name}. Leave one out.")
        elve = placed_in_window(seen, {"layer_sigma": _THICKNESS} | values)
        signal = _from_beams(seen, elve, flaws) / flat_field
    else:
        elve, signal, air = _in_real_air(seen, values, flaws)
    check_lit(study, elve, signal)
    signal = signal * own * smooth
    signal *= elve.peak / (signal.max() or 1)
    sky = background * own * fall_off / fall_off.mean()
    recording = study.recording(elve, signal * flat_field, sky, study.seed)
    if flattening:
        light, kind = np.asarray(recording.values), recording.kind
        if study.noise:
            light, kind = undo_pile_up(light, stated), "corrected"
        recording = replace(recording, values=(light / flat_field).astype(np.float32), kind=kind)
    truth = {**recording.truth, **flaws, "true_orbit": float(true.orbit), "flat_error": flat_error}
    return replace(
        recording,
        truth=truth | air | {"assume": "flight"},
        ideal=False,
        flat_fielded=bool(flattening),
        orbit_known=orbit_known,
    )
