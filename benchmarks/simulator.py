"""Time, error and memory of the three ways to simulate the paper's event, side by side.

    python -m benchmarks.simulator [--beams 1e7] [--no-scaling]

It runs on whichever device JAX picks. Times are the best of several calls, without compilation.
Memory is the peak of the arrays that one call holds.
"""

import argparse
import math
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.numpy_beams import numpy_beams
from elvesjax import Parameters, expected_signal, load_camera
from elvesjax.forward.resolution import SHARP, SMOOTH, Resolution
from elvesjax.instrument.counting import record
from elvesjax.instrument.pixel_index import index_pixels
from elvesjax.model import presets
from elvesjax.reference.beams import fire_beams
from tests.brute_force import brute_force, relative_error

EVENT = Parameters()
CAMERA = load_camera("mini-euso")


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    result: Any


def best_time(call: Callable[[], Any]) -> tuple[float, Any]:
    best, calls, began = math.inf, 0, time.perf_counter()
    while calls < 2 or time.perf_counter() - began < 0.5:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        best, calls = min(best, time.perf_counter() - start), calls + 1
    return best, result


def numpy_cost(call: Callable[[], Any], short_call: Callable[[], Any]) -> Cost:
    """Tracing slows NumPy down, so memory is taken from a shorter call with the same arrays."""
    tracemalloc.start()
    short_call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds, result = best_time(call)
    return Cost(seconds, peak / 1e6, result)


def jax_cost(function: Callable[..., Any], *arguments: Any) -> Cost:
    """`function` takes the event with a thin layer, then `arguments`."""
    arguments = jax.device_put((np.array(EVENT[:-1], np.float32), *arguments))
    jitted = jax.jit(lambda values, *rest: function(Parameters(*values), *rest))
    compiled = jitted.lower(*arguments).compile()
    sizes = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    seconds, result = best_time(lambda: compiled(*arguments))
    return Cost(seconds, held / 1e6, result)


def beam_cost(beams: int, frames: int = 128) -> Cost:
    def fire(parameters: Parameters, key: jax.Array, count: jax.Array, *scene: Any) -> jax.Array:
        return fire_beams(key, count, parameters, *scene, frames=frames)

    return jax_cost(fire, jax.random.key(0), beams, CAMERA, index_pixels(CAMERA))


def integral_cost(resolution: Resolution, frames: int = 128) -> Cost:
    return jax_cost(partial(expected_signal, frames=frames, resolution=resolution), CAMERA)


def gradient_cost(signal: np.ndarray) -> Cost:
    counts = record(signal, 1.0, CAMERA, 0).reshape(128, -1).T.astype(np.float32)
    model = presets.ideal(CAMERA)
    model = replace(model, quadrature=model.quadrature._replace(integral=SMOOTH))

    def likelihood(parameters: Parameters, model: Any, counts: jax.Array) -> jax.Array:
        return model.log_likelihood(parameters._asdict(), {}, counts, np.ones(counts.shape, bool))

    return jax_cost(jax.value_and_grad(likelihood), model, counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beams", type=float, default=1e7)
    parser.add_argument("--no-scaling", action="store_true", help="skip ten times the frames")
    arguments = parser.parse_args()
    beams, truth = int(arguments.beams), brute_force(EVENT._asdict())
    baseline = numpy_cost(partial(numpy_beams, EVENT, beams), partial(numpy_beams, EVENT, 10**5))
    jax_beams, cube = beam_cost(beams), integral_cost(SMOOTH)
    rows = {
        f"the paper's beams in NumPy, {beams:.0e}": baseline,
        f"beams in JAX, {beams:.0e}": jax_beams,
        "integral": cube,
        "integral, fine setting": integral_cost(SHARP),
    }
    print(f"Device: {jax.devices()[0].device_kind}\n")
    print("| method | time | speed-up | error | memory |\n" + "| --- " * 5 + "|")
    for name, (seconds, megabytes, result) in rows.items():
        print(
            f"| {name} | {1e3 * seconds:,.2f} ms | {baseline.seconds / seconds:,.1f} |"
            f" {relative_error(result, truth):.2%} | {megabytes:.1f} MB |"
        )
    gradient = gradient_cost(truth)
    print(
        f"\nThe full log likelihood with its gradient: {1e3 * gradient.seconds:.2f} ms,"
        f" {gradient.seconds / cube.seconds:.1f} cubes, {gradient.megabytes:.1f} MB."
    )
    if arguments.no_scaling:
        return
    print("\n| 1,280 frames against 128 | time | memory |\n" + "| --- " * 3 + "|")
    for name, short, long in (
        ("integral", cube, integral_cost(SMOOTH, 1280)),
        ("beams in JAX", jax_beams, beam_cost(beams, 1280)),
    ):
        ratios = long.seconds / short.seconds, long.megabytes / short.megabytes
        print(f"| {name} | × {ratios[0]:.1f} | × {ratios[1]:.1f} |")


if __name__ == "__main__":
    main()
