"""The paper's Monte Carlo generator: beams from the source, by the layer, into a histogram."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from elvesjax.forward.batch import over_devices
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.pixel_index import PixelIndex, find_pixel, index_pixels, look_up
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE, Source
from elvesjax.reference.beam_paths import (
    BeamVariates,
    Strike,
    load_guns,
    reach_camera,
    strike_layer,
)
from elvesjax.reference.emission import (
    Emission,
    Response,
    TransmissionLine,
    check_physics,
    emission,
    glow,
)
from elvesjax.utils.progress import progress

_VOLLEY = 2**14  # beams in memory at once
_ROUND = 2**23  # beams summed in float32, before they go into the float64 total
_STRIDES = (np.sqrt([2, 3, 5]) % 1 * 2**32).astype(np.uint32)

_Result = TypeVar("_Result")


def _stage(wanted: Array, work: Callable[..., _Result], *arguments: Any) -> _Result:
    """Do `work` and store its result, or give zeros if it is not `wanted`.

    XLA fuses across anything less than a branch. It then repeats the early stages for each later
    use of them, in loops too large to vectorise.
    """
    shapes = jax.eval_shape(lambda: work(*arguments))
    return jax.lax.cond(
        wanted, lambda: work(*arguments), lambda: jax.tree.map(jnp.zeros_like, shapes)
    )


def _draw_lots(key: PRNGKeyArray, thick: Array) -> BeamVariates:
    keys = iter(jax.random.split(key, 7))
    # The three choices among a few need no more than even sequences from random starts.
    starts = jax.random.bits(next(keys), (3,), jnp.uint32)
    choices = [
        ((start + stride * jnp.arange(_VOLLEY, dtype=jnp.uint32)) >> 8) * 2.0**-24
        for start, stride in zip(starts, _STRIDES, strict=True)
    ]
    uniform = [jax.random.uniform(next(keys), (_VOLLEY,)) for _ in range(3)]
    normal = partial(jax.random.normal, shape=(_VOLLEY,))
    shifts = normal(next(keys)), normal(next(keys))
    return BeamVariates._make([*choices, *uniform, *shifts, _stage(thick, normal, next(keys))])


def _emit(
    source: Emission, strike: Strike, height: Array, response: Response | None, lot: Array
) -> tuple[Float[Array, " beam"], Float[Array, " beam"]]:
    """When each beam left the source, and the light from the area and time that it stands for."""
    directions, cells = source.power.shape
    cell = (lot * cells).astype(int)
    start, length = look_up(source.times, cell), look_up(jnp.diff(source.times), cell)
    row = jnp.round((strike.cos_chi + 1) / 2 * (directions - 1)).astype(int)
    power = look_up(source.power.ravel(), jnp.clip(row, 0, directions - 1) * cells + cell)
    pattern = strike.power * jnp.maximum(1 - strike.cos_chi**2, 0.0)
    light = glow(power * pattern * (height / strike.distance) ** 2, response)
    # cos(incidence) is in both the glow per area and the area that a solid angle covers.
    area = strike.solid_angle * strike.distance**2
    return start + (lot * cells - cell) * length, light * area * length


@partial(jax.jit, static_argnames=("frames", "line", "response"))
def fire_beams(
    key: PRNGKeyArray,
    beams: Int[ArrayLike, ""],
    parameters: Parameters,
    camera: Camera,
    index: PixelIndex,
    current: Source = GAUSSIAN_PULSE,
    *,
    frames: int = 128,
    line: TransmissionLine | None = None,
    response: Response | None = None,
) -> Float[Array, "frame x y"]:
    """The summed weights of up to about 10⁸ beams, not yet scaled to `peak`.

    It works under `jax.jit` and `jax.vmap`, in memory that does not depend on `beams`.
    `index` is `index_pixels(camera)`.
    """
    check_physics(current, line, response)
    parameters = Parameters(*(jnp.asarray(value, float) for value in parameters))
    guns, up = load_guns(parameters, camera)
    source = emission(current, parameters, line)
    height, pixels = jnp.subtract(parameters.he, parameters.h0), jnp.size(camera.sensitivity)
    thick = jnp.not_equal(parameters.layer_sigma, 0)
    # On a CPU, Philox is five times quicker than the default generator.
    stream = jax.random.key(jax.random.bits(key, dtype=jnp.uint32), impl="philox2x32")

    def volley(number: Array, histogram: Float[Array, " bin"]) -> Float[Array, " bin"]:
        left = jnp.asarray(beams) - number * _VOLLEY
        stage = partial(_stage, left > 0)
        variates = stage(_draw_lots, jax.random.fold_in(stream, number), thick)
        strike = stage(strike_layer, guns, up, parameters, variates)
        landing = stage(reach_camera, strike, parameters, camera, variates)
        departure, light = stage(_emit, source, strike, height, response, variates.time)
        pixel, holders = stage(find_pixel, index, landing.u, landing.v, variates.pixel)
        frame = jnp.floor((parameters.t0 + landing.delay + departure) / camera.frame_length)
        counted = (jnp.arange(_VOLLEY) < left) & (frame >= 0) & (frame < frames) & (holders > 0)
        bins = jnp.where(counted, frame.astype(int) * pixels + pixel, 0)
        weight = jnp.where(counted, light * landing.acceptance * holders, 0.0)
        return histogram.at[bins].add(weight, mode="promise_in_bounds")

    volleys = -(-jnp.asarray(beams) // _VOLLEY)
    histogram = jax.lax.fori_loop(0, volleys, volley, jnp.zeros(frames * pixels))
    return histogram.reshape(frames, *camera.shape) * camera.sensitivity


@cache
def _rounds(frames: int, line: TransmissionLine | None, response: Response | None) -> Any:
    def one(item: tuple[Array, Array], key: PRNGKeyArray, *scene: Any) -> Float[Array, "frame x y"]:
        number, beams = item
        own = jax.random.fold_in(key, number)
        return fire_beams(own, beams, *scene, frames=frames, line=line, response=response)

    return over_devices(one)


def beam_signal(
    parameters: Parameters,
    camera: Camera,
    beams: int,
    *,
    seed: int = 0,
    frames: int = 128,
    current: Source = GAUSSIAN_PULSE,
    line: TransmissionLine | None = None,
    response: Response | None = None,
) -> Float[np.ndarray, "frame x y"]:
    """The summed weights of any number of beams, with a progress bar, not yet scaled to `peak`.

    The devices present share the work, and the beams do not depend on how many there are.
    """
    scene = (jax.random.key(seed), parameters, camera, index_pixels(camera), current)
    total = np.zeros((frames, *camera.shape))
    devices = jax.local_device_count()
    with progress(label="beams", total=beams, unit="beam") as bar:
        bar.unit_scale = True
        for first in range(0, -(-beams // _ROUND), devices):
            numbers = np.arange(first, first + devices)
            sizes = np.clip(beams - numbers * _ROUND, 0, _ROUND)
            for histogram in np.asarray(_rounds(frames, line, response)((numbers, sizes), *scene)):
                total += histogram
            bar.update(int(sizes.sum()))
    return total
