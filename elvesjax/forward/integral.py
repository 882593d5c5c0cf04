"""The expected signal of an elve: a deterministic integral, differentiable in every parameter."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from elvesjax.forward.footprint import Footprints, Patch, footprints, patches
from elvesjax.forward.light_curve import light_curves, source_spectrum
from elvesjax.forward.rays import Scene
from elvesjax.forward.resolution import Resolution, is_known, resolution_choices
from elvesjax.instrument.camera import Camera
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE, Source

UNIT = 1e4  # km²; brings the signal near 1
_SPOT_WIDTH = 0.75  # of the blur's σ


class Pulses(NamedTuple):
    """Repeats of one pulse: the µs after the first, and the light in each pixel."""

    delays: Float[Array, " pulse"]
    weights: Float[Array, "pulse pixel"]


def expected_signal(
    parameters: Parameters,
    camera: Camera,
    frames: int = 128,
    current: Source = GAUSSIAN_PULSE,
    resolution: Resolution | None = None,
) -> Float[Array, "frame x y"]:
    """The elve's mean signal in each bin, with `peak` in the brightest.

    There is no background, pile-up or noise in it. It works under `jax.jit`, `jax.vmap` and
    `jax.grad`, with `frames` static. Leave `resolution` out, and it is chosen to suit the current
    and the blur, also when JAX traces them.
    """
    curves = unit_curves(parameters, camera, frames, current, resolution)
    return _as_cube(scale_to_peak(curves, parameters.peak), camera.shape)


def unit_signal(
    parameters: Parameters,
    camera: Camera,
    frames: int = 128,
    current: Source = GAUSSIAN_PULSE,
    resolution: Resolution | None = None,
) -> Float[Array, "frame x y"]:
    """The signal before it is scaled to `peak`: linear in the source power."""
    return _as_cube(unit_curves(parameters, camera, frames, current, resolution), camera.shape)


def unit_curves(
    parameters: Parameters,
    camera: Camera,
    frames: int = 128,
    current: Source = GAUSSIAN_PULSE,
    resolution: Resolution | None = None,
) -> Float[Array, "pixel frame"]:
    """`unit_signal` in the layout that it is computed in. Likelihoods save a transpose with it."""
    thin = is_known(parameters.layer_sigma) and not parameters.layer_sigma

    def curves(setting: Resolution) -> Float[Array, "pixel frame"]:
        return _unit_curves(parameters, camera, current, frames, setting, thin)

    if resolution is not None:
        return curves(resolution)
    (usual, *finer), index = resolution_choices(parameters, camera, current)
    if not finer:
        return curves(usual)
    # Without the checkpoint, a gradient would hold the finer settings' arrays even where unused.
    rare = (jax.checkpoint(partial(curves, setting)) for setting in finer)
    return jax.lax.switch(index, [partial(curves, usual), *rare])


@jax.jit
def scale_to_peak(signal: Float[Array, "*bins"], peak: Float[Array, ""]) -> Float[Array, "*bins"]:
    """Scale the brightest bin to `peak`, and drop the integral's slight undershoots."""
    return jnp.maximum(signal, 0.0) * (peak / jnp.maximum(signal.max(), 1e-12))


@partial(jax.jit, static_argnames="shape")
def _as_cube(
    curves: Float[Array, "pixel frame"], shape: tuple[int, ...]
) -> Float[Array, "frame x y"]:
    return curves.T.reshape(-1, *shape)


def _in_spots(parts: Patch, spots: int) -> Patch:
    """Each Gaussian as a Gauss–Hermite sum of narrower ones, with its moments up to 2·spots − 1."""
    places, shares = hermite_e.hermegauss(spots)
    places, shares = places * (1 - _SPOT_WIDTH**2) ** 0.5, shares / shares.sum()
    narrow = [
        Patch(
            parts.centre + parts.sigma[:, None] * places[[u, v], None],
            parts.width,
            parts.sigma * _SPOT_WIDTH,
            parts.weight * shares[u] * shares[v],
        )
        for u, v in np.ndindex(spots, spots)
    ]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *narrow)


@partial(jax.jit, static_argnames=("frames", "resolution", "thin"))
def _unit_curves(
    parameters: Parameters,
    camera: Camera,
    current: Source,
    frames: int,
    resolution: Resolution,
    thin: bool,
) -> Float[Array, "pixel frame"]:
    parameters = Parameters(*(jnp.asarray(value, float) for value in parameters))
    if thin:
        parameters = parameters._replace(layer_sigma=0.0)
    parts = patches(camera, parameters.psf, resolution.subdivisions)
    return integrate(Scene(parameters, camera), parts, current, frames, resolution)


def integrate(
    scene: Scene,
    parts: Patch,
    current: Source,
    frames: int,
    resolution: Resolution,
    pulses: Pulses | None = None,
) -> Float[Array, "pixel frame"]:
    """Each pixel's light in each frame, summed over the `parts` of its response.

    With `pulses`, the source `current` is repeated at their delays, with their weights.
    """
    parameters = scene.parameters
    source = source_spectrum(current, parameters, scene.camera.frame_length, resolution)

    def summed(curves: Callable[[Any], Array], terms: Any) -> Float[Array, "pixel frame"]:
        if len(jax.tree.leaves(terms)[0]) == 1:
            return curves(jax.tree.map(lambda leaf: leaf[0], terms))
        nothing = jnp.zeros((parts.weight.shape[-1], frames))
        return jax.lax.scan(lambda total, term: (total + curves(term), None), nothing, terms)[0]

    def of_patch(patch: Patch) -> Float[Array, "pixel frame"]:
        light = footprints(scene, patch._replace(weight=UNIT * patch.weight), resolution)

        def of_pulse(pulse: Pulses) -> Float[Array, "pixel frame"]:
            own = Footprints(light.delay + pulse.delays, light.moments * pulse.weights)
            return light_curves(own, source, parameters.t0, frames, resolution.levels)

        if pulses is None:
            return light_curves(light, source, parameters.t0, frames, resolution.levels)
        return summed(of_pulse, pulses)

    return summed(of_patch, _in_spots(parts, resolution.spots) if resolution.spots > 1 else parts)
