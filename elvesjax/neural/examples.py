"""Model recordings as untidy as real ones, to train a network on."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvesjax.forward.integral import unit_signal
from elvesjax.forward.resolution import SMOOTH
from elvesjax.instrument.camera import Camera
from elvesjax.neural.pointing import Stated
from elvesjax.neural.read_outs import recorded
from elvesjax.neural.recipe import Conditions, Recipe
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import EDGE_PAIRS, Current, Waveform, emitted_energy
from elvesjax.priors.prior import to_parameters
from elvesjax.recording.recording import Recording

NOVELTIES = 3
FAMILIAR, EXTRA_RINGS, OUTSIDE = range(NOVELTIES)

_GAUSSIAN_SHARE = 0.45  # on top of an equal share for every pair of edges
_FLAWLESS_SHARE = 0.25  # with too few of them, a network is overcautious about a good camera
_SHORTEST_WINDOW_SHARE = 0.7
_USUAL_TRIGGER_SHARE = 0.7
MOST_PULSES = 5
FRAME_BLOCK = 128  # windows are simulated in multiples of it, to compile few sizes
_TIMES = np.arange(-300.0, 560.0, 0.5)
RESOLUTION = SMOOTH._replace(time_step=0.85, span=960.0)

Random = np.random.Generator


class Example(NamedTuple):
    recording: Recording
    parameters: Parameters
    edges: int  # an index of EDGE_PAIRS
    novelty: int  # FAMILIAR, EXTRA_RINGS or OUTSIDE
    stated: Stated | None = None  # what the user would say of the camera, under `flight`
    flight: Mapping[str, float] | None = None  # the true values of `FLIGHT_NAMES`


@jax.jit
def tabulated(
    parameters: Parameters,
    edges: Int[Array, ""],
    delays: Float[Array, " pulse"],
    powers: Float[Array, " pulse"],
) -> Waveform:
    """Every current as a table, so that one compiled simulator serves them all."""
    times = _TIMES - delays[:, None]
    branches = [
        lambda pair=pair: emitted_energy(Current(*pair), parameters, times) for pair in EDGE_PAIRS
    ]
    return Waveform(_TIMES, jnp.diff(powers @ jax.lax.switch(edges, branches)) / np.diff(_TIMES))


placed = jax.jit(to_parameters)


def draw_window(random: Random, recipe: Recipe) -> tuple[int, float]:
    """A window's frames, and when the elve arrives in it: mostly as a trigger would place it."""
    shortest, longest = recipe.conditions.frames
    short = random.random() < _SHORTEST_WINDOW_SHARE
    frames = shortest if short else int(random.integers(shortest, longest + 1))
    usual = shortest * recipe.camera.frame_length
    if random.random() < _USUAL_TRIGGER_SHARE:
        arrival = usual * random.uniform(0.1, 0.55)
    else:
        arrival = random.uniform(-0.4 * usual, frames * recipe.camera.frame_length - 0.15 * usual)
    return frames, float(
        np.clip(arrival, recipe.prior["arrival"].low, recipe.prior["arrival"].high)
    )


def draw_pulses(random: Random, count: int) -> tuple[np.ndarray, np.ndarray]:
    gaps, powers = random.uniform(20, 100, MOST_PULSES), random.uniform(0.2, 1, MOST_PULSES)
    gaps[0], powers[count:] = 0, 0
    return np.cumsum(gaps), powers


def moved_outside(
    random: Random, recipe: Recipe, quantities: dict[str, float], camera: Camera
) -> tuple[dict[str, float], Camera]:
    """The event with one thing well outside the recipe."""
    name = str(random.choice(["camera", "distance", "h0", "he", "tau_r", "tau_d", "psf"]))
    if name == "camera":
        zoom = random.uniform(1.15, 1.6) ** random.choice([-1, 1])
        return quantities, replace(camera, focal_length=float(camera.focal_length * zoom))
    marginal = recipe.prior[name]
    value = marginal.high + random.uniform(0.3, 1.0) * (marginal.high - marginal.low)
    if name == "he" and random.random() < 0.5:
        value = marginal.low + marginal.high - value
    low, high = DECLARATIONS[name][2:4]
    return quantities | {name: float(np.clip(value, low, 0.9 * high))}, camera


def draw_conditions(random: Random, recipe: Recipe) -> Conditions:
    flaws = ("background_scatter", "gain_scatter", "dead_share", "block_off_share")
    none = dict.fromkeys(flaws if random.random() < _FLAWLESS_SHARE else (), 0.0)
    return replace(recipe.conditions, **none)  # type: ignore[arg-type]


def draw_edges(random: Random) -> int:
    return 0 if random.random() < _GAUSSIAN_SHARE else int(random.integers(len(EDGE_PAIRS)))


def ideal_example(recipe: Recipe, quantities: dict[str, float], random: Random) -> Example:
    """Record the elve of one draw from the recipe's prior."""
    conditions = draw_conditions(random, recipe)
    camera = true_camera = replace(recipe.camera, orbit=random.uniform(*conditions.orbit))
    frames, arrival = draw_window(random, recipe)
    quantities = quantities | {"arrival": arrival}
    edges, share = draw_edges(random), conditions.unfamiliar_share
    novelty = int(random.choice(NOVELTIES, p=[1 - share, 2 * share / 3, share / 3]))
    if novelty == OUTSIDE:
        quantities, true_camera = moved_outside(random, recipe, quantities, camera)
    pulses = draw_pulses(
        random, int(random.integers(2, MOST_PULSES + 1)) if novelty == EXTRA_RINGS else 1
    )

    parameters = Parameters(*map(float, placed(quantities, true_camera)))
    current = tabulated(parameters, edges, *pulses)
    simulated = FRAME_BLOCK * math.ceil(frames / FRAME_BLOCK)
    cube = unit_signal(parameters, true_camera, simulated, current, RESOLUTION)
    signal = np.asarray(cube)[:frames]
    signal = signal * (parameters.peak / signal.max())
    return Example(
        Recording(recorded(random, signal, camera, conditions), camera), parameters, edges, novelty
    )
