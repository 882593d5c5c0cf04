"""The forward model: source, glow and optics together, quick for pools and exact for pixels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.forward.footprint import Flaws
from elvesjax.forward.integral import unit_curves
from elvesjax.forward.rays import RealGlow, column
from elvesjax.forward.resolution import Resolution
from elvesjax.forward.spectral import (
    Spectrum,
    Window,
    delay_cumulants,
    total_energy,
    transfer_function,
)
from elvesjax.instrument.camera import Camera, pixels_on_layer
from elvesjax.instrument.distortion import sight_line_shifts
from elvesjax.parameters.elve import Parameters, Scalar
from elvesjax.parameters.flight import Ionosphere, Optics
from elvesjax.physics.current import Current, Source
from elvesjax.physics.dipole import source_and_image
from elvesjax.physics.geometry import offset, vertical
from elvesjax.utils.compiling import lean_jit, on_host

Elve = Mapping[str, Any]  # a value for each parameter of the model
Curves = Float[Array, "pixel frame"]

_MERGED = 20.0  # µs within which an echo counts as part of the ring


class Pixels(NamedTuple):
    """A list of pixels, real or standing for a pool. Lengths are mm on the focal plane."""

    centres: Float[Any, "pixel 2"]
    widths: Float[Any, "pixel 2"]
    shifts: Float[Any, "pixel 2"]  # the whole of the measured distortion
    sensitivity: Float[Any, " pixel"]

    @classmethod
    def of(cls, camera: Camera) -> "Pixels":
        maps = (camera.centres, camera.widths, sight_line_shifts(camera))
        return cls(*(np.reshape(each, (-1, 2)) for each in maps), np.ravel(camera.sensitivity))  # type: ignore[call-arg]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scene:
    """All that the signal depends on, apart from the parameters."""

    camera: Camera
    corner: Scalar  # mm from the axis to the farthest pixel
    seen: Pixels  # a few places whose `sensitivity` is their share of the light that was seen
    current: Current | None  # None for the free current
    flight: bool = field(metadata={"static": True})
    thin: bool = field(metadata={"static": True})
    frames: int = field(metadata={"static": True})
    resolution: Resolution = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """Where and when the quick model is worked out. The last pixel is the first to be lit."""

    pixels: Pixels
    origins: Float[Any, " pixel"]  # µs from the first frame to each pixel's lag 0
    shares: Float[Any, " pixel"]  # weights in the `passage` and in the `norm`
    window: Window
    lags: int = field(metadata={"static": True})


class Response(NamedTuple):
    """What each pixel of a grid makes of a flash of unit energy."""

    transfer: Spectrum  # over `norm`
    norm: Array  # the mean gain
    gains: Float[Array, " pixel"]
    delays: Float[Array, " pixel"]  # of the direct ray
    offsets: Float[Array, "3 pixel"]  # km from the source to the layer
    t0: Array
    arrival: Array
    passage: Array
    height: Array  # of the light under the full-wave law; he for the paper's


def record_of(kind: Any, elve: Elve) -> Any:
    return kind(**{name: elve[name] for name in kind._fields if name in elve})


def pointed(camera: Camera, elve: Elve) -> Camera:
    """The camera with the elve's tilt and orbit, where it has them."""
    if "orbit" not in elve:
        return camera
    return replace(camera, tilt=(elve["tilt_x"], elve["tilt_y"]), orbit=elve["orbit"])


def _looking(scene: Scene, pixels: Pixels, elve: Elve) -> Camera:
    centres = pixels.centres + elve.get("distortion", 0.0) * pixels.shifts
    camera = pointed(scene.camera, elve)
    return replace(camera, centres=centres, widths=pixels.widths, sensitivity=pixels.sensitivity)


def _parts(scene: Scene, pixels: Pixels, elve: Elve) -> tuple[Parameters, Camera, Flaws | None]:
    parameters, camera = record_of(Parameters, elve), _looking(scene, pixels, elve)
    if not scene.flight:
        return parameters, camera, None
    ionosphere = record_of(Ionosphere, elve)
    points = pixels_on_layer(_looking(scene, scene.seen, elve), parameters.he)
    up = vertical(points.position, parameters.he)
    columns = column(source_and_image(parameters)[0], points, up, ionosphere)
    mean = jax.tree.map(lambda each: jnp.sum(each * scene.seen.sensitivity), columns)
    return (
        parameters,
        camera,
        Flaws(record_of(Optics, elve), scene.corner, RealGlow(ionosphere, mean)),
    )


def respond(scene: Scene, grid: Grid, elve: Elve, arrival: Any, passage: Any) -> Response:
    """The quick model. The elve's t0 is its `passage`, or else its `arrival`, if that is 1."""
    parameters, camera, flaws = _parts(scene, grid.pixels, elve)
    cumulants = delay_cumulants(parameters, camera, flaws)
    # The parts alternate between the direct ray and the echo.
    gains, delays = cumulants.gain[::2].sum(axis=0), cumulants.mean[0]
    gaps = cumulants.mean[1] - delays
    echoes = cumulants.gain[1::2].sum(axis=0) * jnp.exp(-((gaps / _MERGED) ** 2) / 2)
    norm = jnp.sum(grid.shares * (gains + echoes)) + 1e-15
    mean = jnp.sum(grid.shares * (delays + gaps * echoes / (gains + echoes + 0.05 * norm)))
    t0 = elve["t0"] - jnp.where(passage, mean, arrival * delays[-1])
    placed = cumulants._replace(gain=cumulants.gain / norm, mean=cumulants.mean - grid.origins + t0)
    transfer = transfer_function(placed, grid.window, grid.lags)
    height = flaws.glow.mean.height if flaws and flaws.glow else elve["he"]
    layer = pixels_on_layer(camera, parameters.he).position
    offsets = jnp.stack(offset(source_and_image(parameters)[0].position, layer))
    times = (t0, t0 + delays[-1], t0 + mean)
    return Response(transfer, norm, gains, delays, offsets, *times, height)


_respond = lean_jit(respond, seldom=True)


def _single(elve: Elve, names: tuple[str, ...]) -> dict[str, np.float32]:
    return {name: np.float32(elve[name]) for name in names}


def response_of(
    scene: Scene, grid: Grid, elve: Elve, names: tuple[str, ...], passage: bool = False
) -> Response:
    """`respond` on the host, for the `names` of the elve."""
    own = _single(elve, (*names, "t0"))
    return on_host(_respond(scene, grid, own, np.float32(0), np.float32(passage)))


def pixel_responses(
    scene: Scene, grids: Sequence[Grid], elve: Elve, names: tuple[str, ...]
) -> list[np.ndarray]:
    """The gains, delays and offsets of the pixels of all these grids, side by side."""
    own, zero = on_device((_single(elve, (*names, "t0")), 0.0))
    parts = on_host([_respond(scene, grid, own, zero, zero)[2:5] for grid in grids])
    return [np.hstack(each) for each in zip(*parts, strict=True)]


@lean_jit
def _render(scene: Scene, pixels: Pixels, elve: Elve, source: Source) -> Curves:
    parameters, camera, flaws = _parts(scene, pixels, elve)
    parameters = parameters._replace(layer_sigma=0.0) if scene.thin else parameters
    curves = unit_curves(parameters, camera, scene.frames, source, scene.resolution, flaws)
    return curves / total_energy(source, parameters) if isinstance(source, Current) else curves


def render(
    scene: Scene, pixels: Pixels, elve: Elve, names: tuple[str, ...], source: Source
) -> Float[np.ndarray, "pixel frame"]:
    """The full integral, for a pulse of unit energy or for a waveform as it is."""
    return np.asarray(_render(scene, pixels, _single(elve, (*names, "t0")), source))


def in_float32(tree: Any) -> Any:
    """Every number as a float32 array, so that compiled code is reused."""

    def single(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        return leaf if np.asarray(leaf).dtype == bool else np.asarray(leaf, np.float32)

    return jax.tree.map(single, tree)


_moved = jax.jit(lambda tree: tree)  # five times quicker than `device_put` on many small arrays


def on_device(tree: Any) -> Any:
    """`in_float32`, for what is used often enough to be worth moving beforehand."""
    return _moved(in_float32(tree))
