"""How finely the integral is worked out."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from elvesjax.instrument.camera import Camera
from elvesjax.parameters.elve import Parameters, Scalar
from elvesjax.physics.current import Current, Source, duration

_SPAN_STEP = 160.0  # µs; spans are rounded up to it, so that compiled code is reused
_SHORT_EDGE = 6.0  # µs for each degree of blur
_SHORTEST_EDGE = 2.6  # µs for each square degree of blur
_BRIEF_EDGE = 4.0  # µs; too short for the smooth setting's table, whatever the blur
_DELAY_SPREAD = 120.0  # µs on either side of a pulse, as a wide blur smears it


class Resolution(NamedTuple):
    """The integral's fixed sizes. Each different value is compiled afresh."""

    nodes: int = 4  # quadrature points along each side of a footprint: 4 or more
    terms: int = 5  # moments of the delay that are matched, the total included
    levels: int = 12  # tabulated widths of the delay
    time_step: float = 1.25  # µs; the table's step is the frame's largest fraction within this
    subdivisions: int = 1  # each pixel is cut into this many parts a side
    span: float = 640.0  # µs that the table holds: the current's duration and the delays' spread
    spots: int = 1  # the blur is cut into this many narrower Gaussians a side


SMOOTH = Resolution()
SHARP = Resolution(nodes=5, terms=7, levels=20, time_step=0.5, span=800.0)
FINEST = Resolution(nodes=8, terms=7, levels=64, time_step=0.25, span=800.0)
IN_SPOTS = Resolution(nodes=6, terms=7, levels=32, time_step=0.5, span=800.0, spots=4)


def is_known(value: Any) -> bool:
    """Whether a pytree holds numbers, and not the placeholders of `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def finest(*resolutions: Resolution) -> Resolution:
    """A setting that is at least as fine as each of these."""
    largest = Resolution._make(map(max, zip(*resolutions, strict=True)))
    return largest._replace(time_step=min(each.time_step for each in resolutions))


def _sharpness(parameters: Parameters) -> Any:
    """0 where the usual setting will do, 1 for `FINEST`, and 2 for `IN_SPOTS`.

    Where the ring is born, a short edge shows the very shape of a pixel's spread of delays.
    """
    limits = _SHORT_EDGE * parameters.psf, _SHORTEST_EDGE * parameters.psf**2
    short, shortest = ((parameters.tau_r < each) | (parameters.tau_d < each) for each in limits)
    return 1 * (short | shortest) + 1 * shortest


@jax.custom_batching.custom_vmap
def _batch_maximum(value: Int[Array, ""]) -> Int[Array, ""]:
    """The identity, but one value for a whole `vmap`, which would else run every branch."""
    return value


@_batch_maximum.def_vmap
def _batch_maximum_rule(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return _batch_maximum(values.max(axis=0)), False


def resolution_choices(
    parameters: Parameters, camera: Camera, current: Source
) -> tuple[tuple[Resolution, ...], Int[Array, ""] | int]:
    """The settings that this elve may need, and which of them it does.

    There are several only while JAX traces the edges or the blur. Under `vmap`, the sharpest elve
    decides for the whole batch.
    """
    usual = usual_resolution(parameters, camera, current)
    if not isinstance(current, Current):
        return (usual,), 0
    choices = usual, finest(usual, FINEST), finest(usual, IN_SPOTS)
    if "instant" in (current.rise, current.decay):
        return (choices[1],), 0
    if is_known((parameters.tau_r, parameters.tau_d, parameters.psf)):
        with jax.ensure_compile_time_eval():
            return (choices[int(_sharpness(parameters))],), 0
    coarse = usual.time_step > SHARP.time_step
    brief = coarse & (jnp.minimum(parameters.tau_r, parameters.tau_d) < _BRIEF_EDGE)
    return choices, _batch_maximum(jnp.maximum(_sharpness(parameters), brief))


def choose_resolution(parameters: Parameters, camera: Camera, current: Source) -> Resolution:
    """The cheapest setting that is accurate for this elve."""
    return finest(*resolution_choices(parameters, camera, current)[0])


@jax.jit
def _length(current: Source, tau_r: Scalar, tau_d: Scalar) -> Array:
    first, last = duration(current, Parameters(tau_r=tau_r, tau_d=tau_d))
    return last - first


def usual_resolution(parameters: Parameters, camera: Camera, current: Source) -> Resolution:
    """The cheapest setting that is accurate for all but short edges under a wide blur.

    Values that JAX is tracing cannot be looked at, and are taken to lie in the default prior.
    """
    smooth = isinstance(current, Current) and current.rise == current.decay == "gaus"
    times = (parameters.tau_r, parameters.tau_d)
    resolution = SMOOTH if smooth and not (is_known(times) and min(times) < _BRIEF_EDGE) else SHARP

    if is_known((current, times)):
        with jax.ensure_compile_time_eval():
            needed = float(_length(current, *times)) + 2 * _DELAY_SPREAD
        span = _SPAN_STEP * math.ceil(needed / _SPAN_STEP)
        resolution = resolution._replace(span=max(span, resolution.span))
    elif not isinstance(current, Current) or len(current.pulse_delays) > 1:
        resolution = resolution._replace(span=2 * SHARP.span)

    if is_known((parameters.psf, camera.widths, camera.focal_length)):
        # A footprint that is more box than Gaussian is not told well by a few moments.
        pixel = math.degrees(float(np.max(camera.widths)) / camera.focal_length)
        parts = math.ceil(pixel / max(3 * float(parameters.psf), 0.3))
        resolution = resolution._replace(subdivisions=min(parts, 4))
    return resolution
