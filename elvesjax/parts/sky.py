"""Light that is not the elve's: none, or the diffuse light of the flash and of a halo."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.ndimage import gaussian_filter, gaussian_filter1d, grey_opening

from elvesjax.parts.optics import Pixels
from elvesjax.parts.part import Part, Shapes, Values, pytree

Cube = Float[np.ndarray, "x y frame"]

_SMOOTHING = 12.0  # µs
_LONGEST_RING = 120.0  # µs; light that lasts longer in a pixel is not told from diffuse light
_CORRELATION = 110.0  # µs, of the diffuse light
_FINE_CAMERA = 32  # pixels a side, from which on neighbours see the same diffuse light


@pytree
class DarkSky(Part):
    """Nothing but a steady background, which belongs to the read-out."""

    def latents(self) -> Shapes:
        return {}

    def light(self, latents: Values, pixels: Pixels, times: Array, peak: Any) -> Any:
        """The light [pixel, frame] at `times` µs, beside an elve of this `peak`."""
        return 0.0

    def shared(self, light: Cube, valid: Bool[np.ndarray, "x y frame"]) -> Any:
        """The light that all pixels of a recording share, in each frame."""
        return 0.0

    def level(self, light: Cube, valid: Bool[np.ndarray, "x y frame"], step: float) -> Cube:
        """The size of the diffuse light in each value of a recording, with frames of `step` µs."""
        return np.zeros_like(light)

    def correlation(self, lags: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Of the diffuse light between times that are `lags` µs apart: Matérn's, of order 3/2."""
        distance = np.sqrt(3) * np.abs(lags) / _CORRELATION
        return (1 + distance) * np.exp(-distance)


@pytree
class DiffuseLight(DarkSky):
    """Light that changes slowly in place and time: a flash in or out of view, or a halo.

    The likelihood integrates it out as a Gaussian process, together with the elve. Its size in each
    pixel is the lower envelope of that pixel's light curve, which the ring's brief passage does not
    lift. For simulations it is one broad spot that rises and fades.
    """

    def latents(self) -> Shapes:
        return {"diffuse_light": (6,)}

    def light(self, latents: Values, pixels: Pixels, times: Array, peak: Any) -> Any:
        x, y, size, onset, rise, strength = jax.scipy.stats.norm.cdf(latents["diffuse_light"])
        places = pixels.centres / jnp.abs(pixels.centres).max()
        distance = jnp.linalg.norm(places - 4 * jnp.array([x, y]) + 2, axis=-1) / (0.15 * 8**size)
        since = jnp.maximum(times - times[-1] * (onset - 0.3), 0) / (75 + 100 * rise)
        profile = pixels.sensitivity / (1 + distance**2) ** 1.5
        return peak * 0.003 * 300**strength * profile[:, None] * since * jnp.exp(1 - since)

    def level(self, light: Cube, valid: Bool[np.ndarray, "x y frame"], step: float) -> Cube:
        across = 1.0 if min(light.shape[:2]) >= _FINE_CAMERA else 0.0
        sigma, stride = _SMOOTHING / step, max(int(_SMOOTHING / step), 1)
        total, exposure = (
            gaussian_filter(
                gaussian_filter1d(each, sigma, truncate=2)[..., ::stride], (across,) * 2 + (0,)
            )
            for each in (light * valid, valid.astype(np.float32))
        )
        size = (1, 1, round(_LONGEST_RING / step / stride) | 1)
        envelope = grey_opening(total / (exposure + 1e-3), size, mode="nearest")
        spread = np.arange(light.shape[-1])[:, None] / stride - np.arange(envelope.shape[-1])
        smoothing = np.exp(-(spread**2) / 2, dtype=np.float32)
        return envelope @ (smoothing / smoothing.sum(axis=1, keepdims=True)).T


@pytree
class ScatteringAir(DiffuseLight):
    """From the ground, the air also spreads a little of the elve's light over all pixels.

    Most pixels are dark at any one time, so their median in each frame is that light.
    """

    def shared(self, light: Cube, valid: Bool[np.ndarray, "x y frame"]) -> Any:
        median = np.ma.median(np.ma.masked_array(light, ~valid), axis=(0, 1)).filled(0)
        return gaussian_filter1d(median, 2).astype(np.float32)
