"""An event ready to be looked at, and where its pixels lie on the elve sphere."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from elvesjax.detection.ring import Ring
from elvesjax.errors import ElvesError, UsageError, unknown_name
from elvesjax.instrument.camera import Camera, pixels_on_layer, sight_line
from elvesjax.instrument.hexagons import outlines
from elvesjax.instrument.readout import AcCoupled
from elvesjax.physics.geometry import EARTH_RADIUS, z_at_altitude
from elvesjax.recording.event import Event

Part = Literal["data", "model", "residual"]
Cube = Float[np.ndarray, "frame x y"]

# A pixel's corners in order around it, in units of its widths.
CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


class Footprints(NamedTuple):
    """What each pixel sees of the sphere, in km."""

    centres: Float[np.ndarray, "x y 3"]
    corners: Float[np.ndarray, "x y 4 3"]  # of the box that stands for the pixel in sums
    outlines: Float[np.ndarray, "x y corner 3"]  # of the pixel itself, which may be a hexagon
    area: Float[np.ndarray, "x y"]
    distance: Float[np.ndarray, "x y"]  # from the camera: the paper's l
    dimming: Float[
        np.ndarray, "x y"
    ]  # the paper's cos γ / l², over its value at nadir or the zenith


@dataclass(frozen=True, eq=False)
class Film:
    """A cleaned event, the discharge that it is decoded about, and the best fit if there is one.

    `other_light` is the part of the event's excess that is taken for a flash or a halo.
    """

    event: Event
    x0: float
    y0: float
    h0: float
    he: float
    model: Cube | None = None
    other_light: Cube | None = None

    @property
    def unit(self) -> str:
        if isinstance(self.event.camera.readout, AcCoupled):  # codes or photons: files do not say
            return "file's units"
        return "ADC codes" if self.event.kind == "adc" else "counts"

    @property
    def times(self) -> Float[np.ndarray, " frame"]:
        """The middle of each frame, in µs from the start of the first."""
        return (np.arange(len(self.event.excess)) + 0.5) * self.event.camera.frame_length

    def signal(self, part: Part = "data") -> Cube:
        """The elve's own light, and 0 where the recording is masked."""
        if part not in get_args(Part):
            raise UsageError(unknown_name("part", part, get_args(Part)))
        data = self.event.excess
        if self.other_light is not None:
            data = data - self.other_light
        if part == "data":
            return data
        if self.model is None:
            raise ElvesError(f"there is no {part} here. Use a result that has a fitted model.")
        model = np.where(self.event.valid, self.model, 0)
        return model if part == "model" else data - model

    def variance(self) -> Cube:
        """Of each value about the model, or about the data where there is no model."""
        light = np.maximum(self.signal("data" if self.model is None else "model"), 0)
        if self.other_light is not None:
            light = light + np.maximum(self.other_light, 0)
        return self.event.valid * (self.event.noise**2 + self.event.variance_per_signal * light)

    @cached_property
    def footprints(self) -> Footprints:
        camera = self.event.camera
        boxes = np.asarray(camera.widths)[:, :, None] * np.vstack([[0, 0], CORNERS])
        spots = np.concatenate(
            [np.asarray(camera.centres)[:, :, None] + boxes, outlines(camera)], 2
        )
        found = _on_layer(camera, spots, self.he)
        points, distance, cos_gamma = (np.asarray(a, float) for a in found)
        corners, edges = points[:, :, 1:5], points[:, :, 5:]
        diagonals = np.moveaxis(corners[:, :, 2:] - corners[:, :, :2], 2, 0)
        area = np.linalg.norm(np.cross(*diagonals), axis=-1) / 2
        dimming = cos_gamma * ((float(camera.orbit) - self.he) / distance) ** 2
        return Footprints(points[:, :, 0], corners, edges, area, distance, dimming)

    @property
    def source_distance(self) -> Float[np.ndarray, "x y"]:
        """From the discharge to the middle of each footprint."""
        z0 = z_at_altitude(self.x0, self.y0, self.h0)
        return np.linalg.norm(self.footprints.centres - [self.x0, self.y0, z0], axis=-1)

    @property
    def ring_centre(self) -> Float[np.ndarray, "3"]:
        """The point of the sphere straight above the discharge."""
        x, y = np.array([self.x0, self.y0]) * (EARTH_RADIUS + self.he) / (EARTH_RADIUS + self.h0)
        return np.array([x, y, z_at_altitude(x, y, self.he)])


def around_ring(event: Event, ring: Ring) -> Film:
    return Film(event, ring.x0, ring.y0, ring.h0, ring.he)


@jax.jit
def _on_layer(
    camera: Camera, spots: Float[np.ndarray, "x y spot 2"], he: float
) -> tuple[jax.Array, ...]:
    """Each pixel's `spots` on the sphere, and the l and cos γ of the first, which is its centre."""
    centres = spots[:, :, 0]
    point = pixels_on_layer(replace(camera, centres=spots), he)
    _, cos_gamma = sight_line(camera, centres[..., 0], centres[..., 1])
    return jnp.stack(point.position, -1), point.distance[..., 0], cos_gamma
