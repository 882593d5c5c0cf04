"""The two ways to choose a model's parts: `ideal` and `flight`. Nothing else asks which it was."""

import math
from dataclasses import replace

import numpy as np

from elvesjax.forward.resolution import SHARP, usual_resolution
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.counting import loss_per_photon
from elvesjax.instrument.coupling import droop_rate, drooped, page_numbers, undrooped
from elvesjax.instrument.readout import AcCoupled, Adc
from elvesjax.instrument.view import is_slanted
from elvesjax.model.model import Model, Quadrature
from elvesjax.parameters.elve import Parameters
from elvesjax.parts.discrepancy import Discrepancy
from elvesjax.parts.glow import AirGlow, LinearGlow
from elvesjax.parts.optics import ExactOptics, GroundOptics, OrbitalOptics, Pixels
from elvesjax.parts.part import Entries
from elvesjax.parts.readout import AcCoupledChannels, AnalogueChannels, Corrected, PhotonCounts
from elvesjax.parts.sky import DarkSky, DiffuseLight, ScatteringAir
from elvesjax.parts.waveform import OnePulse, PulseTrain
from elvesjax.physics.current import GAUSSIAN_PULSE, Current
from elvesjax.physics.geomagnetic import LOPSIDEDNESS_ERROR, lopsidedness_at
from elvesjax.priors.flight import Assumptions, event_entries, pose_entries, usual_doubts
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.geolocation import heading_in_flight

# The least errors of a real glow are those of its law against full-wave solutions.
_REAL = Discrepancy(
    gains=(0.02, 0.6),
    sensitivity=0.04,
    glow=(0.08, 0.5),
    timing=(0.35, 4.0),
    noise=0.15,
    quadrature=0.01,
)
_SLANTED_QUADRATURE = 0.025
# Without a discrepancy the pools must be smaller. With 3 nodes each and one more, both fill whole
# vectors of 16.
_IDEAL_POOLS, _FLIGHT_POOLS = 53, 37
_ANY_WAVEFORM, _REAL_WAVEFORM = (0.015, 1.0), (0.06, 1.0)
_MODULE_SHARE = 0.55  # σ of the gain that a module of TUS shares, over a channel's own
_BASELINE_SD = 1.0  # of a page's baseline, over the noise of one frame
_BACKGROUND_MARGIN = 2.0  # on a background's standard error, as the elve's tails can bias it


def ideal(camera: Camera, frames: int = 128, current: Current | None = GAUSSIAN_PULSE) -> Model:
    """The paper's glow through the camera as it is stated. `current` None is the free current."""
    free = Discrepancy(timing=(0.01, 0.3), waveform=_ANY_WAVEFORM)
    parts = LinearGlow(), ExactOptics(), DarkSky(), Discrepancy() if current else free
    return _assembled(camera, frames, current, *parts, _IDEAL_POOLS)


def flight(camera: Camera, frames: int = 128, current: Current | None = None) -> Model:
    """Real air and other light, through a camera whose pose and blur are uncertain."""
    errors = _REAL if current else replace(_REAL, waveform=_REAL_WAVEFORM)
    if is_slanted(camera):  # the delays within a pixel are then far from Gaussian
        errors = replace(errors, quadrature=_SLANTED_QUADRATURE)
    if camera.site is None:
        optics, sky = OrbitalOptics.of(camera), DiffuseLight()
    else:
        optics, sky = GroundOptics(), ScatteringAir()  # type: ignore[assignment]
    model = _assembled(camera, frames, current, AirGlow(), optics, sky, errors, _FLIGHT_POOLS)
    return with_prior(model, model.prior.updated(pose_entries(camera, usual_doubts(camera))))


def for_event(
    assume: str, event: Event, current: Current | None, assumptions: Assumptions | None = None
) -> Model:
    """The preset of that name, with the event's noise and all that is known of its camera."""
    model = {"ideal": ideal, "flight": flight}[assume](event.camera, len(event.values), current)
    stated = event_entries(event, assumptions or Assumptions()) if assume == "flight" else {}
    stated |= _lopsidedness(event) if "lopsided_x" in model.names else {}
    if event.gain_error is not None and event.camera.site is None:
        # Such gains hide the dipole, so a heap at the vertical would pass for a measurement.
        stated |= {"alpha0": {"uniform": [0, 90]}} if assume == "flight" else {}
    prior = model.prior.updated({name: stated[name] for name in stated if name in model.names})
    return replace(with_prior(model, prior), readout=readout_of(event))


def _lopsidedness(event: Event) -> Entries:
    """The prior of the glow's lopsidedness, where the camera's place and heading are known."""
    if event.sub_satellite is None or (heading := heading_in_flight(event)) is None:
        return {}
    east, north = lopsidedness_at(*event.sub_satellite, event.start_time)
    own = complex(east, north) * np.exp(1j * np.deg2rad(heading - 90))
    parts = {"lopsided_x": own.real, "lopsided_y": own.imag}
    return {name: {"normal": [float(mean), LOPSIDEDNESS_ERROR]} for name, mean in parts.items()}


def with_prior(model: Model, prior: Prior) -> Model:
    """The model under this prior, with an integral that is fine enough all across it."""
    names, camera = ("tau_r", "tau_d", "psf"), model.camera
    sharpest = Parameters(**{name: prior[name].low for name in names})
    longest = Parameters(**{name: min(prior[name].high, 100.0) for name in names})
    span = usual_resolution(longest, camera, model.waveform.current).span
    parts = usual_resolution(sharpest, camera, GAUSSIAN_PULSE).subdivisions
    integral = SHARP._replace(span=max(span, SHARP.span), subdivisions=min(parts, 2))
    if is_slanted(camera):  # delays spread so widely that a long series of moments diverges
        integral = integral._replace(nodes=4, terms=4, levels=32, subdivisions=3)
    pixel = math.degrees(float(np.median(camera.widths)) / camera.focal_length)
    quadrature = Quadrature(
        integral,
        model.quadrature.pools,
        subdivisions=1 + (pixel > max(4 * float(camera.psf), 0.6)),
        thin=prior["layer_sigma"].high == 0,
    )
    return replace(model, prior=prior, quadrature=quadrature)


def _assembled(
    camera: Camera,
    frames: int,
    current: Current | None,
    glow: LinearGlow,
    optics: ExactOptics,
    sky: DarkSky,
    discrepancy: Discrepancy,
    pools: int,
) -> Model:
    waveform, prior = OnePulse(current) if current else PulseTrain(), Prior.default(camera, frames)
    parts = waveform, glow, optics, sky, stated_readout(camera, frames), discrepancy
    for part in parts:
        prior = prior.updated(part.priors(camera))
    quadrature = Quadrature(SHARP, pools, 1, True)
    return with_prior(Model(camera, *parts, prior, frames, quadrature, Pixels.of(camera)), prior)


def _of_camera(camera: Camera, frames: tuple[int, int], **noise: np.ndarray | float) -> Corrected:
    """The read-out of a camera that does not count photons."""
    if not isinstance(camera.readout, AcCoupled):
        module_sd = _MODULE_SHARE * float(np.median(noise["gain_sd"]))
        return AnalogueChannels(**noise, module_sd=module_sd)
    pages, rate = page_numbers(camera, frames), droop_rate(camera)
    steps = undrooped(1.0 * (pages[:, None] == np.arange(pages[-1] + 1)), rate).T
    return AcCoupledChannels(
        **noise, droop=drooped(np.eye(len(pages)), rate), rate=rate, pages=steps
    )


def stated_readout(camera: Camera, frames: int, background: float = 1.0) -> Corrected:
    """The read-out as the camera states it, under a sky of `background` counts a frame."""
    ones, stated = np.ones((math.prod(camera.shape), 1)), camera.readout
    if not isinstance(stated, Adc | AcCoupled):
        sky = background * ones
        return PhotonCounts(sky, 0 * ones, sky, ones, 0 * ones, loss_per_photon(camera))
    noise = {"background_sd": 0 * ones, "shot_noise": stated.gain * ones, "gain_sd": 0 * ones}
    if isinstance(stated, Adc):
        noise["background"] = (stated.baseline + stated.gain * background) * ones
        noise["quiet_variance"] = (stated.noise**2 + stated.gain**2 * background) * ones
    else:
        noise |= {"background": 0 * ones, "gain_sd": stated.gain_sd * ones}
        noise["background_sd"] = stated.baseline_sd * camera.frame_length * ones
        noise["quiet_variance"] = stated.noise**2 * camera.frame_length * ones
    return _of_camera(camera, (0, frames), **noise)


def readout_of(event: Event) -> Corrected:
    """The read-out, with the backgrounds and the noise that cleaning measured."""
    camera, coupled = event.camera, isinstance(event.camera.readout, AcCoupled)
    shot = np.broadcast_to(event.shot_noise, camera.shape)
    if event.kind == "corrected":  # a flat field scales each pixel's counts
        own = event.quiet_variance / np.maximum(event.background, 1e-6)
        shot = np.where(event.background > 0, np.clip(own, shot / 3, 3 * shot), shot)
    error = _BASELINE_SD * event.noise if coupled else _BACKGROUND_MARGIN * event.background_error
    maps = {
        "background": event.background,
        "background_sd": error,
        "quiet_variance": event.quiet_variance,
        "shot_noise": np.maximum(shot, 1e-6),
        "gain_sd": np.zeros(camera.shape) if event.gain_error is None else event.gain_error,
    }
    noise = {name: np.reshape(each, (-1, 1)).astype(np.float32) for name, each in maps.items()}
    if coupled or event.gain_error is not None:
        return _of_camera(camera, event.frames, **noise, correlation_time=event.correlation_time)
    loss = loss_per_photon(camera) if event.kind in ("counts", "corrected") else 0.0
    return (PhotonCounts if event.kind == "counts" else Corrected)(**noise, loss=loss)
