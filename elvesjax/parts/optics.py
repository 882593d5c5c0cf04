"""The camera's pose and blur: exactly as stated, uncertain in orbit, or uncertain on the ground."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from elvesjax.forward.footprint import Patch, patches
from elvesjax.forward.rays import Effect, PerRay, Ray
from elvesjax.instrument.camera import BlurSpot, Camera
from elvesjax.instrument.distortion import has_distortion, sight_line_shifts
from elvesjax.instrument.presets import MINI_EUSO, mission_of
from elvesjax.parameters.declarations import DECLARATIONS, names_of
from elvesjax.parameters.elve import Scalar
from elvesjax.parts.part import Entries, Part, Values, pytree
from elvesjax.physics.geometry import Field, air_mass


class Pixels(NamedTuple):
    """A list of pixels, real or standing for a pool. Lengths are mm on the focal plane."""

    centres: Float[Any, "pixel 2"]
    widths: Float[Any, "pixel 2"]
    shifts: Float[Any, "pixel 2"]  # the whole of the measured distortion
    sensitivity: Float[Any, " pixel"]

    @classmethod
    def of(cls, camera: Camera) -> "Pixels":
        maps = (camera.centres, camera.widths, sight_line_shifts(camera))
        centres, widths, shifts = (np.reshape(each, (-1, 2)) for each in maps)
        return cls(centres, widths, shifts, np.ravel(camera.sensitivity))


@pytree
class ExactOptics(Part):
    """The camera as it is stated, with one Gaussian blur."""

    names: ClassVar[tuple[str, ...]] = ("psf",)

    def pointed(self, values: Values, camera: Camera) -> Camera:
        """The camera in its true pose."""
        return camera

    def looking(self, values: Values, camera: Camera, pixels: Pixels) -> Camera:
        """The same, with these pixels in place of its own."""
        maps = {name: getattr(pixels, name) for name in ("centres", "widths", "sensitivity")}
        return replace(self.pointed(values, camera), **maps)

    def patches(self, values: Values, camera: Camera, subdivisions: int) -> Patch:
        """The response of the pixels of a camera that `looking` gave."""
        return patches(camera, values["psf"], subdivisions)

    def effects(self, values: Values) -> tuple[Effect, ...]:
        """What happens to the light between the layer and the camera."""
        return ()


def _with_halo(core: Patch, camera: Camera, values: Values) -> Patch:
    halo = patches(replace(camera, blur=(BlurSpot(),)), values["halo_width"], 1)
    shares = (1 - values["halo"], values["halo"])
    parts = (p._replace(weight=p.weight * s) for p, s in zip((core, halo), shares, strict=True))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


@pytree
class OrbitalOptics(ExactOptics):
    """A camera in orbit, of uncertain tilt and height.

    The blur is a core of σ = psf·(1 + (psf_growth − 1)·(ρ/`corner`)²) at a distance ρ from the
    axis, with the share `halo` of the light in a Gaussian of σ = `halo_width`. A flat field
    multiplies the signal by cos(γ)^(−4·flattening). `distortion` scales the camera's measured
    departure from a pinhole.
    """

    corner: Scalar  # mm from the axis to the farthest pixel
    names: ClassVar[tuple[str, ...]] = ("psf", *names_of("optics"))

    @classmethod
    def of(cls, camera: Camera) -> "OrbitalOptics":
        return cls(float(np.linalg.norm(camera.centres, axis=-1).max()) + 1e-6)

    def priors(self, camera: Camera) -> Entries:
        """Another camera gets Mini-EUSO's halo, scaled to its blur. No blur means no halo."""
        entries = super().priors(camera)
        if has_distortion(camera):
            entries["distortion"] = {"normal": [0.7, 0.4]}
        if mission_of(camera) == MINI_EUSO.name:
            return entries
        mean, sd = entries["halo_width"]["normal"]
        if not camera.psf:
            return entries | {"halo": 0.0, "halo_width": mean, "psf_growth": 1.0}
        widest = DECLARATIONS["halo_width"].high / (mean + 5 * sd)
        scale = min(float(camera.psf) / MINI_EUSO.psf, widest)
        return entries | {"halo_width": {"normal": [mean * scale, sd * scale]}}

    def pointed(self, values: Values, camera: Camera) -> Camera:
        return replace(camera, tilt=(values["tilt_x"], values["tilt_y"]), orbit=values["orbit"])

    def looking(self, values: Values, camera: Camera, pixels: Pixels) -> Camera:
        centres = pixels.centres + values["distortion"] * pixels.shifts
        return super().looking(values, camera, pixels._replace(centres=centres))

    def patches(self, values: Values, camera: Camera, subdivisions: int) -> Patch:
        u, v = jnp.asarray(camera.centres).T
        radius_squared = u**2 + v**2
        psf = values["psf"] * (1 + (values["psf_growth"] - 1) * radius_squared / self.corner**2)
        flat = jnp.exp(
            2 * values["flattening"] * jnp.log1p(radius_squared / camera.focal_length**2)
        )
        camera = replace(camera, sensitivity=camera.sensitivity * flat)
        return _with_halo(patches(camera, psf, subdivisions), camera, values)


class _Extinction(NamedTuple):
    optical_depth: Scalar

    def __call__(self, ray: Ray) -> tuple[PerRay, Field]:
        return jnp.multiply(-self.optical_depth, air_mass(ray.sight)), 0.0


@pytree
class GroundOptics(ExactOptics):
    """A telescope on the ground, behind air that dims the light by exp(−depth × air mass).

    The air and the mirror also scatter the share `halo` of the light into a wider Gaussian.
    """

    names: ClassVar[tuple[str, ...]] = (
        *("psf", "tilt_x", "tilt_y", "halo", "halo_width"),
        "optical_depth",
    )

    def priors(self, camera: Camera) -> Entries:
        psf = min(float(camera.psf), DECLARATIONS["psf"].high / 2)
        return super().priors(camera) | {
            **({"psf": {"normal": [psf, psf / 4], "within": [psf / 4, 2 * psf]}} if psf else {}),
            "halo": {"uniform": [0, 0.3]},
            "halo_width": {"normal": [0.8, 0.15]},
            "distance": {"uniform": [0, 1000]},
        }

    def pointed(self, values: Values, camera: Camera) -> Camera:
        return replace(camera, tilt=(values["tilt_x"], values["tilt_y"]))

    def patches(self, values: Values, camera: Camera, subdivisions: int) -> Patch:
        return _with_halo(super().patches(values, camera, subdivisions), camera, values)

    def effects(self, values: Values) -> tuple[Effect, ...]:
        return (_Extinction(values["optical_depth"]),)
