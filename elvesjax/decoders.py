"""The paper's decoders, as labelled xarray data.

Each takes a `Result`, a `Recording` or what `film` returns. `part` is "data", or for a result also
"model" or "residual". With `corrected`, the light is divided by the exposure and is NaN where
nothing was seen. Without it, gaps and masked pixels simply add nothing, as in the paper.
Where a fit under `flight` met notable other light, such as a flash, that is taken off the data.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from elvesjax.detection import histograms, ring_tracks
from elvesjax.detection import projection as projections
from elvesjax.detection.film import Cube, Film, Part, around_ring
from elvesjax.detection.ring import find_ring
from elvesjax.detection.search import elve_events
from elvesjax.errors import ElvesError, UsageError
from elvesjax.forward.integral import expected_signal
from elvesjax.instrument.camera import Camera
from elvesjax.model.alignment import as_curves
from elvesjax.model.presets import readout_of
from elvesjax.parameters.declarations import check_values
from elvesjax.parameters.elve import Parameters
from elvesjax.parts.sky import DiffuseLight, ScatteringAir
from elvesjax.physics.current import Current
from elvesjax.recording.clean import clean
from elvesjax.recording.event import Event
from elvesjax.recording.recording import Recording
from elvesjax.results.draws import tidy_draws
from elvesjax.results.result import Result

__all__ = ["azimuth_histogram", "film", "light_curves", "projection", "radius_histogram", "rings"]

Source = Result | Recording | Film

_PLACE = ("x0", "y0", "h0", "he")
# Other light is notable if its peak passes both this share of the elve's and one frame's noise.
_NOTABLE = 0.03


def film(source: Source, frames: tuple[int, int] | None = None, **place: float) -> Film:
    """Choose what to decode: a recording's `frames`, and the discharge's `x0`, `y0`, `h0`, `he`.

    Left out, the place is a result's median, a model event's truth, or the ring finder's guess.
    Without `frames` a recording gives its first elve, and with them whatever they hold.
    """
    check_values(place)
    if place.keys() - _PLACE:
        raise UsageError(f"only {', '.join(_PLACE)} matter to a decoder.")
    if isinstance(source, Recording):
        found = _of_recording(source, frames)
    elif frames is not None:
        raise UsageError("frames can only be chosen from a recording.")
    elif isinstance(source, Result):
        found = _of_result(source)
    elif isinstance(source, Film):
        found = source
    else:
        raise UsageError("give a recording from `read`, or a result from `load_result`.")
    return replace(found, **place) if place else found  # type: ignore[arg-type]


def _of_recording(recording: Recording, frames: tuple[int, int] | None) -> Film:
    if all(isinstance(recording.truth.get(name), float | int) for name in _PLACE):
        x0, y0, h0, he = (float(recording.truth[name]) for name in _PLACE)
        return Film(clean(recording, frames), x0, y0, h0, he)
    if frames is None:
        sighting = elve_events(recording)[0]
        return around_ring(sighting.event, sighting.ring)
    event = clean(recording, frames)
    return around_ring(event, find_ring(event))


def fitted_camera(result: Result) -> Camera:
    """The result's camera, at the median of its tilt and its orbit where those were inferred."""
    assert result.event is not None
    camera = result.event.camera
    stated = {"tilt_x": camera.tilt[0], "tilt_y": camera.tilt[1], "orbit": camera.orbit}
    x, y, orbit = (float(np.median(result.draws.get(*each))) for each in stated.items())
    return replace(camera, tilt=(x, y), orbit=orbit)


def _of_result(result: Result) -> Film:
    if result.event is None:
        raise ElvesError(f"this result holds no frames to show: its status is {result.status}.")
    if not result.draws:
        return around_ring(result.event, find_ring(result.event))
    draws, event, model = tidy_draws(result.draws), result.event, result.model
    medians = {name: float(np.median(draws[name])) for name in Parameters._fields if name in draws}
    parameters = Parameters(**medians)
    event = replace(event, camera=fitted_camera(result))
    if model is None and "tau_r" in draws:
        # The network fits no cube, and a picture of its answer is the quickest check on it.
        current = Current(*result.current.split(","))  # type: ignore[arg-type]
        model = np.asarray(expected_signal(parameters, event.camera, len(event.excess), current))
    other = None
    if result.model is not None and result.diagnostics.get("other_light"):
        other = _other_light(event, result.model)
    x0, y0, h0, he = (float(getattr(parameters, name)) for name in _PLACE)
    return Film(event, x0, y0, h0, he, model, other)


def _other_light(event: Event, model: Cube) -> Cube | None:
    """The diffuse light in what the elve's `model` leaves, or None where it is not notable."""
    readout, shape = readout_of(event), (*event.camera.shape, -1)
    sky = ScatteringAir() if event.camera.site else DiffuseLight()
    left = readout.linear(as_curves((event.excess - model) * event.valid)).reshape(shape)
    valid = np.moveaxis(event.valid, 0, -1)
    shared = sky.shared(left, valid)
    light = shared + np.maximum(sky.level(left - shared, valid, event.camera.frame_length), 0)
    noise = np.median(event.noise[event.valid.any(axis=0)])
    if (light * valid).max() < max(_NOTABLE * model.max(), noise):
        return None
    shown = readout.response(light.reshape(-1, len(model))).T.reshape(model.shape)
    return (shown * event.valid).astype(np.float32)


def projection(source: Source, *, part: Part = "data", corrected: bool = True) -> xr.DataArray:
    """The light on the elve sphere, as [Te, x, y], with each pixel's place in `Xe` and `Ye`.

    Each pixel is moved back to Te = T − l/c and divided by the geometric factor cos γ / l².
    Corrected, it is also divided by the footprint's area and the pixel's sensitivity.
    """
    return projections.projection(film(source), part, corrected)


def azimuth_histogram(
    source: Source,
    *,
    width: float = histograms.AZIMUTH_BIN,
    part: Part = "data",
    corrected: bool = True,
) -> xr.DataArray:
    """The projected light as [Te, Phie], in sectors of `width` degrees about the ring's centre.

    Corrected, it is the light that the sector would hold without gaps, at the radii in view.
    """
    return histograms.azimuth_histogram(film(source), width, part, corrected)


def radius_histogram(
    source: Source,
    *,
    width: float = histograms.RADIUS_BIN,
    part: Part = "data",
    corrected: bool = True,
) -> xr.DataArray:
    """The projected light as [Te, Re], in annuli of `width` km about the ring's centre.

    Corrected, it is the mean surface brightness of the part of the annulus that is in view.
    """
    return histograms.radius_histogram(film(source), width, part, corrected)


def rings(source: Source, *, width: float = ring_tracks.WIDTH, part: Part = "data") -> xr.Dataset:
    """Each ring's `time`, `counts` and `gap` after the first ring, as [ring, Re], with their σ.

    A ring is a peak in the light, followed through annuli of `width` km. No model is assumed, so
    the rise and the decay of one current may be two rings. NaN is where a ring was not found.
    """
    return ring_tracks.ring_tracks(film(source), width, part)


def light_curves(
    source: Source,
    pixels: Sequence[tuple[int, int]],
    *,
    part: Part = "data",
    corrected: bool = True,
) -> xr.DataArray:
    """The signal as [pixel, T] in pixels given as (x, y). Corrected, it is over the sensitivity."""
    return projections.light_curves(film(source), pixels, part, corrected)
