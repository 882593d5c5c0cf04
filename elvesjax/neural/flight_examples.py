"""Model recordings to train a network for `flight` on: a real glow, seen by an uncertain camera."""

import math
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from elvesjax.errors import ElvesError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.readout import Adc
from elvesjax.instrument.view import is_slanted
from elvesjax.model import presets
from elvesjax.model.model import Model
from elvesjax.neural import examples
from elvesjax.neural.examples import FAMILIAR, FRAME_BLOCK, OUTSIDE, RESOLUTION, Example
from elvesjax.neural.pointing import ORBIT_SD, TILT_SD, Stated
from elvesjax.neural.read_outs import Cube, Random, analogue, level_one, log_uniform, recorded
from elvesjax.neural.recipe import Conditions, Recipe
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.parameters.elve import Parameters
from elvesjax.parts.part import Values, pytree
from elvesjax.parts.readout import Corrected
from elvesjax.parts.sky import DarkSky
from elvesjax.parts.waveform import Edge, PulseTrain, Shape
from elvesjax.physics.current import EDGE_ENERGY, EDGE_PAIRS, GAUSSIAN_PULSE
from elvesjax.physics.glow import REFERENCE_ALTITUDE
from elvesjax.priors.flight import FLIGHT_NAMES, KNOWN_ORBIT_SD, UNFLATTENED, usual_doubts
from elvesjax.priors.ground_strokes import GroundStrokes
from elvesjax.priors.marginal import Marginal
from elvesjax.priors.prior import Prior
from elvesjax.priors.quantiles import quantiles
from elvesjax.recording.recording import Recording

_UNFLATTENED_SHARE, _LEVEL_ONE_SHARE = 0.45, 0.75  # of all, and of the others
_ANALOGUE_SHARE = 0.85  # of an ADC's recordings; the others are as stated
_DOUBLE_WINDOW_SHARE = 0.55  # a real elve seldom fits in one packet
_TILTS = 512  # draws of alpha0, of which one is kept


@pytree
class _TrainOfEdges(PulseTrain):
    """Pulses whose edges are `EDGE_PAIRS[values["edges"]]`, so that all pairs compile as one."""

    def shape(self, values: Values) -> Shape:
        edges = []
        for index, (side, tau) in enumerate([(-1, values["tau_r"]), (1, values["tau_d"])]):
            for kind, energy in EDGE_ENERGY.items():
                pairs = jnp.array([pair[index] == kind for pair in EDGE_PAIRS])
                edges.append(Edge(kind, side, tau, pairs[values["edges"]] * energy / tau))
        total = sum(edge.share for edge in edges)
        return Shape(tuple(edge._replace(share=edge.share / total) for edge in edges))


@lru_cache(maxsize=8)
def bank_model(camera: Camera, frames: int) -> Model:
    """The model of `flight` for `frames` of a `camera`, with a bank's currents and resolution."""
    model = presets.flight(camera, frames, GAUSSIAN_PULSE)
    integral = model.quadrature.integral if is_slanted(camera) else RESOLUTION
    return replace(
        model,
        waveform=_TrainOfEdges(),
        # A bank's read-outs bring the gains that channels share.
        readout=Corrected(*(getattr(model.readout, each.name) for each in fields(Corrected))),
        prior=presets.flight(camera, frames).prior,
        quadrature=model.quadrature._replace(integral=integral),
    )


@jax.jit
def _light(model: Model, values: Values, key: PRNGKeyArray) -> Float[Array, "frame x y"]:
    return model.light(values, model.draw_latents(key)).T.reshape(-1, *model.camera.shape)


@jax.jit
def _law_height(model: Model, values: Values) -> tuple[Array, Any]:
    """The mean and the σ of he, given all else."""
    lit = model.lit(values, jax.tree.map(lambda each: each[:1], model.pixels))
    return values["he"] - lit.height_pull * lit.height_sd, lit.height_sd


def _with_nuisances(random: Random, model: Model, values: Values) -> dict[str, Any]:
    """With the pulses, the edges, and whatever else the model has and the recipe lacks."""
    shares, prior = model.waveform.pulse_prior, model.prior
    missing = [name for name in model.names if name in prior and name not in values]
    drawn = {name: float(quantiles(prior[name], random.random(1))[0]) for name in missing}
    pulses = 1.0 + random.choice(len(shares), p=shares)
    return {**values, **drawn, "pulses": pulses, "edges": examples.draw_edges(random)}


def _tilt(random: Random, prior: Prior, values: Values) -> float:
    """alpha0, given h0: a stroke to the ground is upright."""
    if (strokes := GroundStrokes.of(prior)) is None:
        return values["alpha0"]
    tilts = quantiles(prior["alpha0"], random.random(_TILTS))
    weights = np.exp(np.asarray(strokes.log_factor(values["h0"], tilts), float))
    return float(random.choice(tilts, p=weights / weights.sum()))


def _stated(random: Random, camera: Camera) -> Stated:
    """Most users take the mission's doubts, or have measured the tilt. Some know it roughly."""
    usual, case = usual_doubts(camera), random.choice(3, p=[0.5, 0.3, 0.2])
    tilt_sd = (usual.tilt, TILT_SD[0], log_uniform(random, 0.05, TILT_SD[1]))[case]
    tilt = random.normal(camera.tilt, usual.tilt * (case > 0 or random.random() < 0.15))
    orbit_sds = [usual.orbit, KNOWN_ORBIT_SD, ORBIT_SD[0], log_uniform(random, 0.2, ORBIT_SD[1])]
    orbit_sd = random.choice(orbit_sds, p=[0.1, 0.45, 0.35, 0.1] if case else [0.55, 0.3, 0, 0.15])
    broad: Any = DECLARATIONS["flattening"].prior
    flattening = (UNFLATTENED if random.random() < _UNFLATTENED_SHARE else broad)["normal"]
    return Stated(tilt[0], tilt[1], tilt_sd, orbit_sd, *flattening)


def _layer(random: Random, prior: Marginal, height: float, sd: float) -> float:
    """he, about the height that the glow's law gives."""
    tries = random.normal(height, sd, 8)
    inside = tries[(prior.low <= tries) & (tries <= prior.high)]
    return float(inside[0] if len(inside) else random.uniform(prior.low, prior.high))


def _recording(
    random: Random,
    signal: Cube,
    camera: Camera,
    conditions: Conditions,
    flattening: float | None,
) -> Recording:
    """`flattening` is None where the file says that it had no flat field."""
    if not signal.max() > 0:
        raise ElvesError("no light of this elve falls in the window.")
    if isinstance(camera.readout, Adc):
        if random.random() < _ANALOGUE_SHARE:
            return analogue(random, signal, camera, conditions)
    elif flattening is not None and random.random() < _LEVEL_ONE_SHARE:
        return level_one(random, signal, camera, conditions, flattening)
    return Recording(recorded(random, signal, camera, conditions), camera)


def flight_example(recipe: Recipe, quantities: dict[str, float], random: Random) -> Example:
    """Record the elve of one draw from the recipe's prior."""
    conditions, stated = examples.draw_conditions(random, recipe), _stated(random, recipe.camera)
    tilt, orbit = (float(stated.tilt_x), float(stated.tilt_y)), random.uniform(*conditions.orbit)
    camera = replace(recipe.camera, tilt=tilt, orbit=orbit)
    frames, arrival = examples.draw_window(random, recipe)
    if random.random() < _DOUBLE_WINDOW_SHARE:
        frames = max(frames, min(2 * conditions.frames[0], conditions.frames[1]))
    # Few lengths are compiled. A shorter window is the end of one, unless it would miss the peak.
    simulated = min(FRAME_BLOCK * math.ceil(frames / FRAME_BLOCK), conditions.frames[1])
    frames = simulated if arrival < 0 else frames
    model, lead = bank_model(recipe.camera, simulated), (simulated - frames) * camera.frame_length
    if recipe.legacy:  # its network is given events from which the diffuse light was cut out
        model = replace(model, sky=DarkSky())
    novelty = OUTSIDE if random.random() < conditions.unfamiliar_share else FAMILIAR
    oddity = random.choice(["prior", "tilt", "twin"], p=[0.65, 0.15, 0.2]) if novelty else None

    sd = 7.0 if oddity == "tilt" and stated.tilt_sd < 1 else stated.tilt_sd
    tilt_x, tilt_y = np.clip(random.normal(tilt, sd), -20, 20).tolist()
    true = replace(camera, tilt=(tilt_x, tilt_y), orbit=random.normal(orbit, stated.orbit_sd))
    values = quantities | {"arrival": arrival, "tilt_x": tilt_x, "tilt_y": tilt_y}
    values |= {"orbit": float(true.orbit), "flattening": random.normal(*stated[4:6])}
    values = _with_nuisances(
        random, model, values | {"alpha0": _tilt(random, recipe.prior, values)}
    )

    def placed(values: Values) -> tuple[Parameters, dict[str, Any]]:
        elve = Parameters(*map(float, examples.placed(values, true)))
        return elve, {**values, **elve._asdict(), "t0": elve.t0 + lead}

    law = _law_height(model, placed(values | {"he": REFERENCE_ALTITUDE})[1])
    values["he"] = _layer(random, recipe.prior["he"], *map(float, law))
    if oddity == "prior" or (oddity == "tilt" and stated.tilt_sd >= 1):
        values, true = examples.moved_outside(random, recipe, values, true)
        model = replace(model, camera=replace(model.camera, focal_length=true.focal_length))

    parameters, values = placed(values)
    light = np.asarray(_light(model, values, jax.random.key(random.integers(2**31))))[-frames:]
    if oddity == "twin":  # a second elve in the same frames
        light = light + random.uniform(0.4, 1) * np.flip(light, (1, 2))
    flattening = values["flattening"] if stated.flattening else None
    recording = replace(_recording(random, light, camera, conditions, flattening), ideal=False)
    flight = {name: values[name] for name in FLIGHT_NAMES}
    return Example(recording, parameters, values["edges"], novelty, stated, flight)
