"""One model recording."""

import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike, Float

from elvesjax.errors import UsageError
from elvesjax.forward.integral import expected_signal
from elvesjax.forward.waveform_file import read_waveform
from elvesjax.generate.study import Study, check_background
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.camera_file import check_view, load_camera
from elvesjax.instrument.view import place_in_view
from elvesjax.parameters.declarations import check_values
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE, Source
from elvesjax.recording.read import check_position
from elvesjax.recording.recording import Recording
from elvesjax.reference.emission import Response, TransmissionLine
from elvesjax.utils.files import PathLike


def simulate_recording(
    parameters: Parameters | Mapping[str, float] | None = None,
    *,
    camera: Camera | PathLike = "mini-euso",
    orbit: float | None = None,
    frames: int = 128,
    current: Source | PathLike = GAUSSIAN_PULSE,
    background: Float[ArrayLike, "..."] = 1.0,
    noise: bool = True,
    beams: int | None = None,
    line: TransmissionLine | None = None,
    response: Response | None = None,
    seed: int = 0,
) -> Recording:
    """A model recording of one elve, with its true parameters in `truth`.

    Parameters that a mapping leaves out are those of the paper's event, except that `psf` is the
    camera's, `t0` puts the elve in the window, and from the ground x0 and y0 put it in view.
    `current` may be the path of a table of times
    and currents. `background` is in counts per pixel and frame, as a number or a map [x, y].
    Without `noise` the values are the expected signal alone. With `beams` the Monte Carlo
    generator replaces the integral, and can have a transmission `line` and a non-linear `response`.
    """
    source = read_waveform(current) if isinstance(current, str | os.PathLike) else current
    count = int(beams) if isinstance(beams, float) and beams.is_integer() else beams
    study = Study(
        camera_in_orbit(camera, orbit), frames, source, noise, count, line, response, seed
    )
    given = parameters._asdict() if isinstance(parameters, Parameters) else parameters or {}
    return simulate_event(study, given, background)


def camera_in_orbit(camera: Camera | PathLike, orbit: float | None) -> Camera:
    check_position(orbit=orbit)
    loaded = load_camera(camera)
    placed = loaded if orbit is None else replace(loaded, orbit=float(orbit))
    check_view(placed)
    return placed


def placed_in_window(study: Study, given: Mapping[str, float]) -> Parameters:
    """The elve with these values, the camera's blur, and a t0 that suits the study's frames."""
    try:
        values = {name: float(value) for name, value in given.items()}
    except (TypeError, ValueError) as error:
        raise UsageError(f"each parameter must be one number: {error}.") from error
    check_values(values)
    parameters = Parameters(
        **{"psf": float(study.camera.psf)} | place_in_view(study.camera) | values
    )
    suitable = study.t0_in_window(parameters)
    if "t0" not in values:
        parameters = parameters._replace(t0=suitable)
    if parameters.peak and not study.sees(parameters):
        raise UsageError(
            f"with t0 = {parameters.t0:g} no light of this elve falls in the {study.frames} frames."
            f" Leave t0 out, or try {suitable:.0f}."
        )
    return parameters


def check_lit(study: Study, parameters: Parameters, signal: Float[np.ndarray, "frame x y"]) -> None:
    if parameters.peak and not signal.max() > 0:
        cure = "Use more beams, or a lower threshold." if study.beams else "Leave t0 out."
        raise UsageError(f"no light of this elve was counted in the {study.frames} frames. {cure}")


def simulate_event(
    study: Study, given: Mapping[str, float], background: Float[ArrayLike, "..."]
) -> Recording:
    check_background(background, study.camera)
    parameters = placed_in_window(study, given)
    if study.beams:
        signal = study.fire(parameters, study.seed)
    else:
        resolution = study.fine_resolution(parameters)
        signal = np.asarray(
            expected_signal(parameters, study.camera, study.frames, study.current, resolution)
        )
    check_lit(study, parameters, signal)
    return study.recording(parameters, signal, background, study.seed)
