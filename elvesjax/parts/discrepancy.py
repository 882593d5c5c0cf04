"""How a real elve may depart from the model (Kennedy and O'Hagan 2001, J. R. Stat. Soc. B 63, 425).

The light curve s(t) of a pixel becomes exp(g + w(t))·(s − d·s′ + v·s″/2). The errors in its log
gain g, its delay d, its variance v and its shape w are sums of smooth patterns with Gaussian
amounts. The size of each family of patterns is unknown too, with a log-uniform prior.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.legendre import legval

from elvesjax.parts.part import Part, Shapes, Values

Range = tuple[float, float]  # the least and the greatest size
Modes = Float[Any, "pixel mode"]

NONE = (1e-6, 1e-6)
_TUBE, _TUBE_SHARE = 8, 0.25  # pixels a side whose gains err together; σ over a pixel's own
_DEGREE = 4  # of the polynomials of the sensitivity across the field
_RANGES = np.arange(0.0, 1000.0, 40.0)  # km from the source, of the glow's errors
# Against full-wave solutions, the law errs most in the ring's dark middle and in its far outskirts.
_LAW_ERRORS = 1 + 3 * np.exp(-((_RANGES / 60) ** 2)) + np.minimum(_RANGES / 450, 1.2) ** 4
_BROAD_RANGES = np.arange(0.0, 1000.0, 110.0)
_PATCHES = np.linspace(-1, 1, 7)  # across the field, of the stripes that gravity waves make
_PATCHINESS = 0.35  # their σ over that of the errors against range
# At a `timing` of 1 µs: σ of a curve's variance in µs², and of the log of its shape against range.
_VARIANCE, _RESHAPING = 5.0, 0.15
_SLOW = 10.0  # µs of delays within a pixel
_LAGS = np.arange(-120.0, 480.0, 8.0)  # µs after the ring's passage, of the errors in shape


class Patterns(NamedTuple):
    """Each has a mean square of about 1, summed over its modes."""

    tubes: Modes
    sensitivity: Modes
    glow: Modes  # against range, and in patches
    trends: Modes  # broadly against range
    smear: Float[Any, "pixel 1"]  # σ of the delays within a pixel, in µs: no pattern, but a scale

    def pooled(self, shares: Float[np.ndarray, "pool pixel"]) -> "Patterns":
        """The mean of each over the pixels of each pool."""
        return Patterns(*(shares @ each for each in self))


def _bumps(places: Any, centres: np.ndarray, library: Any) -> Any:
    offsets = (places[..., None] - centres) / (centres[1] - centres[0])
    return np.pi**-0.25 * library.exp(-(offsets**2) / 2)


def _units(smear: Any) -> tuple[Any, Any]:
    """σ of a curve's delay in µs and of its variance in µs², at a `timing` of 1.

    Errors in the layer's height and in the blur count for more where the ring crosses slowly.
    """
    return (1 + (smear / _SLOW) ** 2) ** 0.5, _VARIANCE * (1 + (2 * smear / _SLOW) ** 2)


def lag_modes(lags: Float[Any, "..."], library: Any = np) -> Float[Any, "... mode"]:
    """The patterns of shape, at these µs after the ring's passage."""
    return _bumps(lags, _LAGS, library)


def crossing_times(passage: Float[Any, "x y"], library: Any = np) -> Float[Any, " pixel"]:
    """The µs that a ring takes from each pixel to the next, given when it passes each."""
    slopes = [library.gradient(passage, axis=n) for n in (0, 1) if passage.shape[n] > 1]
    return library.sqrt(sum(slope**2 for slope in slopes) + 1e-6).ravel()


def patterns(shape: tuple[int, ...], ranges: Any, passage: Any, library: Any = np) -> Patterns:
    """For a camera's pixels, which see the layer `ranges` km from the source at `passage`."""
    indices = np.indices(shape).reshape(2, -1)
    x, y = (2 * indices + 1) / np.array(shape)[:, None] - 1
    columns, rows = indices // _TUBE
    tubes = (columns * (rows.max() + 1) + rows)[:, None]
    unit = np.diag(np.sqrt(2 * np.arange(_DEGREE + 1) + 1))
    degrees = [(i, n - i) for n in range(1, _DEGREE + 1) for i in range(n + 1)]
    sizes = np.array([(i + j) ** -0.8 for i, j in degrees])
    smooth = np.transpose([legval(x, unit[i]) * legval(y, unit[j]) for i, j in degrees])
    patches = _bumps(x, _PATCHES, np)[:, :, None] * _bumps(y, _PATCHES, np)[:, None]
    glow = _bumps(ranges, _RANGES, library) * _LAW_ERRORS, _PATCHINESS * patches.reshape(len(x), -1)
    return Patterns(
        _TUBE_SHARE * (tubes == np.arange(tubes.max() + 1)),
        smooth * sizes / np.linalg.norm(sizes),
        library.hstack(glow),
        _bumps(ranges, _BROAD_RANGES, library),
        crossing_times(passage.reshape(shape), library)[:, None] / 12**0.5,
    )


@jax.tree_util.register_static
@dataclass(frozen=True)
class Discrepancy(Part):
    """The priors of the errors' sizes."""

    gains: Range = (0.002, 0.6)  # σ of the log of each pixel's gain, beyond what is stated
    sensitivity: float = 0.0  # σ of the log of the smooth error of a flat field
    glow: Range = NONE  # σ of the log of the glow
    timing: Range = NONE  # σ of the glow's delay in µs, which also scales its width and shape
    waveform: Range = NONE  # σ of the log of the source power, in all pixels alike
    noise: float = 0.06  # σ of the log of the noise's variance
    quadrature: float = 0.002  # the quick integral's relative error in each pooled value

    def latents(self, own: Patterns) -> Shapes:
        glow, lags = own.glow.shape[1:], (len(_LAGS),)
        return {
            "discrepancy_sizes": (4,),
            "pixel_gains": own.glow.shape[:1],
            "tube_gains": own.tubes.shape[1:],
            "sensitivity_errors": own.sensitivity.shape[1:],
            "glow_errors": (3, *glow),
            "waveform_errors": lags,
            "shape_errors": own.trends.shape[1:] + lags,
        }

    def applied(
        self,
        latents: Values,
        signal: Float[Array, "pixel frame"],
        own: Patterns,
        lags: Float[Array, "pixel frame"],
        stated_gain_sd: Float[Any, " pixel"],
    ) -> Float[Array, "pixel frame"]:
        """The `signal` with these errors. `lags` are its frames' µs after the ring's passage."""
        low, high = np.transpose([self.gains, self.glow, self.timing, self.waveform])
        levels = jax.scipy.stats.norm.cdf(latents["discrepancy_sizes"])
        gains, glow, timing, waveform = low * (high / low) ** levels
        bright, late, wide = latents["glow_errors"] @ own.glow.T
        log_gain = jnp.hypot(gains, stated_gain_sd) * latents["pixel_gains"] + glow * bright
        log_gain += gains * own.tubes @ latents["tube_gains"]
        log_gain += self.sensitivity * own.sensitivity @ latents["sensitivity_errors"]

        amounts = own.trends @ (timing * _RESHAPING * latents["shape_errors"])
        grid = np.arange(_LAGS[0], _LAGS[-1], 1.0)
        shapes = (amounts + waveform * latents["waveform_errors"]) @ lag_modes(grid).T
        nearest = jnp.clip(jnp.round(lags - grid[0]), 0, len(grid) - 1).astype(int)
        step = lags[0, 1] - lags[0, 0]
        slope = jnp.asarray(jnp.gradient(signal, axis=1)) / step
        delay, variance = _units(own.smear)
        change = variance / 2 * wide[:, None] * jnp.asarray(jnp.gradient(slope, axis=1)) / step
        change -= delay * late[:, None] * slope
        log_factor = log_gain[:, None] + jnp.take_along_axis(shapes, nearest, axis=1)
        return jnp.maximum(signal + timing * change, 0) * jnp.exp(log_factor)

    def timing_modes(
        self, own: Patterns, curves: Float[np.ndarray, "pixel lag"], lags: np.ndarray
    ) -> Float[np.ndarray, "mode pixel lag"]:
        """The changes that `applied` makes to these curves, to first order, at a `timing` of 1."""
        (delay, variance), slope = _units(own.smear), np.gradient(curves, lags, axis=1)
        slope, bend = delay * slope, variance / 2 * np.gradient(slope, lags, axis=1)
        glow = _leading(own.glow).T[..., None]
        reshaped = _leading(own.trends).T[:, None, :, None] * self.waveform_modes(curves, lags)
        return np.concatenate([glow * slope, glow * bend, *(_RESHAPING * reshaped)])

    def waveform_modes(
        self, curves: Float[np.ndarray, "pixel lag"], lags: np.ndarray
    ) -> Float[np.ndarray, "mode pixel lag"]:
        """The same, at a `waveform` of 1."""
        return _leading(lag_modes(lags)).T[:, None] * curves


def _leading(modes: Float[np.ndarray, "row mode"]) -> Float[np.ndarray, "row fewer"]:
    """Fewer modes with all but a thousandth of the same covariance."""
    vectors, sizes, _ = np.linalg.svd(modes, full_matrices=False)
    return (vectors * sizes)[:, sizes > 0.03 * sizes[0]].astype(np.float32)
