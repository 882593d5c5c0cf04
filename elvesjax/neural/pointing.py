"""What the user says of the camera, and the first-order fit of its pointing to a ring's delays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.detection.summary import Cells, Frame
from elvesjax.parameters.elve import Scalar
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED
from elvesjax.recording.event import Event

# The ranges of the σ that a network for `flight` is trained for. The least stands for 0.
TILT_SD, ORBIT_SD = (0.01, 5.0), (0.05, 25.0)  # degrees and km
# The fit's unknowns, along and across the ring's frame.
UNKNOWNS = ("along", "across", "tilt_along", "tilt_across", "orbit", "height", "he", "time")

_USUAL_HEIGHT, _USUAL_LAYER = 82.0, 88.5  # km: he − h0, and he


class Stated(NamedTuple):
    """The means and σ of an event's own priors. The orbit's mean is in its `Frame`."""

    tilt_x: Scalar
    tilt_y: Scalar
    tilt_sd: Scalar
    orbit_sd: Scalar
    flattening: Scalar
    flattening_sd: Scalar
    gain_error: Scalar = 0.0  # σ of the log of a channel's gain, where cleaning gives one

    def entries(self, orbit: float) -> dict[str, Any]:
        """For `Prior.updated`."""
        pairs = {
            "tilt_x": (self.tilt_x, self.tilt_sd),
            "tilt_y": (self.tilt_y, self.tilt_sd),
            "orbit": (orbit, self.orbit_sd),
            "flattening": (self.flattening, self.flattening_sd),
        }
        return {name: {"normal": list(map(float, pair))} for name, pair in pairs.items()}

    def with_gains_of(self, event: Event) -> "Stated":
        if event.gain_error is None:
            return self
        return self._replace(gain_error=float(np.median(event.gain_error[event.valid.any(0)])))


class Pointing(NamedTuple):
    """A linear fit of the `UNKNOWNS`, as changes from the ring's and the stated values."""

    shift: Float[Array, " unknown"]
    sd: Float[Array, " unknown"]
    rows: Float[Array, "unknown cell"]  # from the cells' lateness to the shift
    residuals: Float[Array, " cell"]  # in σ


def _slopes(cells: Cells, frame: Frame) -> Float[Array, "unknown cell"]:
    """∂(r + l)/c for a flat layer, where a sight line s meets it after l = (orbit − he)/|s_z|."""
    view, ray = (cells.view_along, cells.view_across), (cells.along, cells.across)
    down = jnp.sqrt(jnp.maximum(1 - view[0] ** 2 - view[1] ** 2, 0.1))
    per_km = (1 + ray[0] * view[0] + ray[1] * view[1]) / down
    per_degree = jnp.deg2rad((frame.orbit - frame.he) / down)
    tilts = (per_degree * (down * r + v * per_km) for r, v in zip(ray, view, strict=True))
    lean = jnp.hypot(frame.x0, frame.y0) / EARTH_RADIUS
    paths: list[Any] = [lean * cells.up - ray[0], -ray[1], *tilts, per_km, cells.up, -per_km]
    return jnp.stack([*(path / LIGHT_SPEED for path in paths), jnp.ones_like(down)])


def fit_pointing(
    cells: Cells,
    frame: Frame,
    stated: Stated,
    lateness: Float[Array, " cell"],
    weight: Float[Array, " cell"],
) -> Pointing:
    """Least squares with Gaussian priors, on each cell's lateness in µs and its weight."""
    sd = jnp.array([150, 150, stated.tilt_sd, stated.tilt_sd, stated.orbit_sd, 7, 4, 20])
    mean = jnp.zeros(len(UNKNOWNS)).at[5].set(_USUAL_HEIGHT - frame.height)
    mean = mean.at[6].set(_USUAL_LAYER - frame.he)
    slopes = _slopes(cells, frame)
    # Through the SVD, since float32 cannot hold the normal equations.
    design = (slopes * sd[:, None] * jnp.sqrt(weight)).T
    left, sizes, right = jnp.linalg.svd(design, full_matrices=False)
    rows = sd[:, None] * (right.T * sizes / (1 + sizes**2)) @ left.T * jnp.sqrt(weight)
    shift = mean + rows @ (lateness - mean @ slopes)
    spread = sd * jnp.sqrt(1 / (1 + sizes**2) @ right**2)
    return Pointing(shift, spread, rows, (lateness - shift @ slopes) * jnp.sqrt(weight))
