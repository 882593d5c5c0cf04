"""The likelihood of the pooled light curves, with the discrepancy and its sizes integrated out.

Each pool's curve is whitened by the covariance of its noise, backgrounds and diffuse light. The
residuals then fall into three orthogonal parts:

- one gain for each pool, with the covariance I + C + a²·A + b²·B of the errors in brightness;
- the span of the errors in timing and shape, with a covariance of the same form;
- the rest, which is noise of a level that is known only roughly.

The sizes a and b are summed over a grid of their priors, and the noise level is integrated out.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaln

from elvesjax.model.model import Model
from elvesjax.model.summaries import Summaries
from elvesjax.parts.discrepancy import NONE, Discrepancy, Patterns, Range, patterns

Square = Float[np.ndarray, "mode mode"]

_ROWS = 44  # of a pool's 64 lags: the kernel has damped the higher frequencies
_DAMPED = 0.2  # eigenvalue of the noise's correlation, below which a direction is left out
_MODES = 128  # of the errors in timing and shape
# µs. Half of the quick integral's error is as smooth as a pool's own curve. The other half is
# finer, as is any structure of the glow within a pixel.
_QUADRATURE_TIME = 8.0
_FAINTEST = (
    0.02  # of a pool's peak: the light that the waveform's errors may add where there is none
)
_SOFTENING = 5.0  # σ; a pool's gain is compared in its logarithm where the light is above this
_COARSE, _FINE = 2.2, 1.5  # ratios between neighbouring sizes a, and b


def _product(left: Any, right: Any) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _levels(sizes: Range, ratio: float) -> Float[np.ndarray, " level"]:
    """The middles of equal parts of a log-uniform prior."""
    count = max(math.ceil(math.log(sizes[1] / sizes[0], ratio)), 1)
    return sizes[0] * (sizes[1] / sizes[0]) ** ((np.arange(count) + 0.5) / count)


class ScaleMixture(NamedTuple):
    """The Gaussians N(0, C + a²·A + b²·B), equally likely over a grid of the sizes a and b."""

    a: Float[Any, " a"]
    b: Float[Any, " b"]
    rotations: Float[Any, "a mode mode"]  # whiten C + a²·A, and make B diagonal
    precisions: Float[Any, "a b mode"]
    log_norms: Float[Any, "a b"]

    @classmethod
    def of(cls, fixed: Square, first: Square, a: Range, second: Square, b: Range) -> "ScaleMixture":
        coarse, fine = _levels(a, _COARSE), _levels(b, _FINE)
        whitening = np.linalg.inv(np.linalg.cholesky(fixed + coarse[:, None, None] ** 2 * first))
        variances, axes = np.linalg.eigh(whitening @ second @ whitening.mT)
        precisions = 1 / (1 + fine[:, None] ** 2 * np.maximum(variances, 0)[:, None])
        volumes = np.log(np.diagonal(whitening, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        log_norms = volumes + np.log(precisions).sum(axis=-1) / 2 - np.log(precisions[..., 0].size)
        return cls(coarse, fine, axes.mT @ whitening, precisions, log_norms)

    def chi2(self, vector: Any, product: Any = np.matmul) -> Float[Any, "a b"]:
        turned = product(self.rotations.reshape(-1, len(vector)), vector).reshape(len(self.a), -1)
        return (self.precisions * turned[:, None] ** 2).sum(axis=-1)

    def log_terms(self, vector: Any, product: Any = _product) -> Float[Any, "a b"]:
        return self.log_norms - self.chi2(vector, product) / 2

    def likeliest(self, vector: np.ndarray) -> tuple[int, int]:
        terms = self.log_terms(vector, np.matmul)
        return divmod(int(np.argmax(terms)), len(self.b))

    def whitening(self, vector: np.ndarray) -> Square:
        """At the sizes that suit this vector best."""
        a, b = self.likeliest(vector)
        return np.sqrt(self.precisions[a, b])[:, None] * self.rotations[a]


class Likelihood(NamedTuple):
    whitening: Float[Any, "pool row lag"]  # row 0 measures the pool's brightness
    data: Float[Any, "pool row"]
    basis: Float[Any, "mode shape"]  # orthonormal, in the rows from 1 on of all pools
    gains: ScaleMixture  # a: the pixels' gains. b: the glow
    shapes: ScaleMixture  # a: the timing. b: the waveform
    freedom: Any  # of the rest
    noise_freedom: Any  # of the inverse χ² prior of its variance
    log_norm: Any

    def residuals(self, curves: Float[Array, "pool lag"]) -> Float[Array, " residual"]:
        """The pools' gains, and then their shapes, in σ of the noise.

        An error in gain is a factor. So a bright pool's is compared in the logarithm, and its
        shape is compared at the brightness that was measured.
        """
        model = jnp.einsum("krl,kl->kr", self.whitening, curves, precision="highest")
        measured, expected = self.data[:, 0], model[:, 0]
        own, other = (_SOFTENING + jnp.maximum(each, 0) for each in (measured, expected))
        gains = own * jnp.log(own / other) + (measured - own) - (expected - other)
        ratio = (1 + jnp.maximum(measured, 0)) / (1 + jnp.maximum(expected, 0))
        shapes = self.data[:, 1:] - model[:, 1:] * ratio[:, None]
        return jnp.concatenate([gains, shapes.ravel()])

    def split(self, residuals: Any, product: Any = _product) -> tuple[Any, Any, Any]:
        """The gains, the amounts of the modes of shape, and the sum of the other squares."""
        gains, shapes = residuals[: len(self.data)], residuals[len(self.data) :]
        modes = product(self.basis, shapes)
        return gains, modes, abs(product(shapes, shapes) - product(modes, modes))

    def log_likelihood(self, residuals: Float[Array, " residual"]) -> Float[Array, ""]:
        gains, modes, squares = self.split(residuals)
        rest = (
            -(self.freedom + self.noise_freedom)
            / 2
            * jnp.log((squares + self.noise_freedom) / (self.freedom + self.noise_freedom))
        )
        mixtures = self.gains.log_terms(gains), self.shapes.log_terms(modes)
        return rest + sum(map(jax.nn.logsumexp, mixtures))

    def weighted(
        self, vectors: Float[np.ndarray, "vector residual"], residuals: np.ndarray
    ) -> tuple[Float[np.ndarray, "vector row"], Any]:
        """W·`vectors`, with WᵀW the precision at these `residuals`; and a function for Wᵀ."""
        gains, modes, squares = self.split(residuals, np.matmul)
        first, second = self.gains.whitening(gains), self.shapes.whitening(modes)
        level = np.float32(
            np.sqrt((self.freedom + self.noise_freedom) / (squares + self.noise_freedom))
        )
        pools, ends = len(self.data), np.cumsum([len(first), len(second)])
        along = vectors[:, pools:] @ self.basis.T
        rest = level * (vectors[:, pools:] - along @ self.basis)

        def transposed(rows: np.ndarray) -> np.ndarray:
            of_gains, of_modes, of_rest = np.split(rows, ends, axis=1)
            return np.hstack([of_gains @ first, of_modes @ second @ self.basis + level * of_rest])

        return np.hstack([vectors[:, :pools] @ first.T, along @ second.T, rest]), transposed


def _whitening(
    summaries: Summaries, quadrature: float, smear: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each pool's rows of unit covariance, the first along the template; and their ln volume."""
    sd = np.sqrt(np.diagonal(summaries.noise, axis1=1, axis2=2))
    inverse = (sd > 0) / (sd + 1e-30)
    variances, axes = np.linalg.eigh(summaries.noise * inverse[:, None] * inverse[..., None])
    kept = variances[:, ::-1][:, :_ROWS] > _DAMPED
    rows = axes[..., ::-1][..., :_ROWS].mT * inverse[:, None] * kept[..., None]

    apart, template = summaries.lags - summaries.lags[:, None], summaries.template
    size = (
        quadrature
        * np.hypot(1, smear / _QUADRATURE_TIME)
        * (template + 0.1 * template.max(axis=1, keepdims=True) * (sd > 0))
    )
    times = _QUADRATURE_TIME**2 + smear[..., None] ** 2, (_QUADRATURE_TIME / 2) ** 2
    correlation = sum(np.exp(-(apart**2) / each / 2) for each in times) / 2
    errors = size[:, None] * size[..., None] * correlation
    errors += summaries.noise + summaries.other_light + summaries.unequal_gains
    covariance = rows @ errors @ rows.mT
    root = np.linalg.cholesky(covariance + np.eye(_ROWS) * ~kept[..., None])
    rows = np.linalg.solve(root, rows)
    # Householder's reflection takes the template's direction to the first row.
    mirror = np.einsum("krl,kl->kr", rows, template)
    mirror[:, 0] -= np.linalg.norm(mirror, axis=1)
    mirror /= np.linalg.norm(mirror, axis=1, keepdims=True) + 1e-30
    rows -= 2 * mirror[..., None] * (mirror[:, None] @ rows)
    return rows, -np.log(np.diagonal(root, axis1=1, axis2=2)).sum()


def _gain_mixture(
    model: Model, shares: np.ndarray, own: Patterns, sizes: np.ndarray
) -> ScaleMixture:
    """For pools of these `sizes` in σ, whose light has these `shares` from each pixel."""
    errors, readout = model.discrepancy, model.readout

    def covariance(modes: np.ndarray, pixel_sd: Any = 0.0) -> Square:
        independent = np.sum((shares * pixel_sd) ** 2, axis=1)
        modes = modes - np.average(modes, axis=0, weights=sizes + 1e-9)  # the peak has their mean
        return np.outer(sizes, sizes) * (modes @ modes.T + np.diag(independent))

    smooth = errors.sensitivity * own.sensitivity, shares @ readout.shared_gains(model.camera.shape)
    stated = np.eye(len(sizes)) + covariance(np.hstack(smooth), readout.gain_sd[:, 0])
    of_pixels = covariance(own.tubes, 1.0)
    return ScaleMixture.of(stated, of_pixels, errors.gains, covariance(own.glow), errors.glow)


def _shape_mixture(
    errors: Discrepancy, summaries: Summaries, own: Patterns, rows: np.ndarray
) -> tuple[np.ndarray, ScaleMixture]:
    """The leading modes of timing and shape in these whitened `rows`, and their prior."""
    basis, covariances = np.zeros((1, rows[..., 0].size)), [np.zeros((1, 1))] * 2
    if (errors.timing, errors.waveform) != (NONE, NONE):
        template, lags = summaries.template.astype("f4"), summaries.lags
        floor = _FAINTEST * template.max(axis=1, keepdims=True) * summaries.exposure.sum(axis=0)

        def whitened(modes: np.ndarray) -> np.ndarray:
            return (
                (modes.astype("f4").swapaxes(0, 1) @ rows.mT).swapaxes(0, 1).reshape(len(modes), -1)
            )

        timing = whitened(errors.timing_modes(own, template, lags))
        waveform = whitened(errors.waveform_modes(template + floor, lags))
        stacked = np.vstack([errors.timing[1] * timing, errors.waveform[1] * waveform])
        variances, axes = np.linalg.eigh((stacked @ stacked.T).astype(float))
        variances, axes = variances[::-1][:_MODES], axes[:, ::-1][:, :_MODES]
        kept = variances > 1e-5 * variances[0]
        basis = np.zeros((_MODES, stacked.shape[1]))
        basis[: kept.sum()] = np.linalg.qr((axes[:, kept].T @ stacked).T)[0].T
        covariances = [(amounts := basis @ each.T) @ amounts.T for each in (timing, waveform)]
    first, second = covariances
    return basis, ScaleMixture.of(np.eye(len(basis)), first, errors.timing, second, errors.waveform)


def likelihood_of(model: Model, summaries: Summaries) -> Likelihood:
    """All that does not depend on the parameters. It is worked out once, before any fit."""
    errors, geometry = model.discrepancy, summaries.geometry
    of_pixels = patterns(
        model.camera.shape, np.linalg.norm(geometry.place, axis=1), geometry.passage
    )
    own = of_pixels.pooled(summaries.shares)
    whitening, log_volume = _whitening(summaries, errors.quadrature, own.smear)
    sizes = np.einsum("kl,kl->k", whitening[:, 0], summaries.template)
    gains = _gain_mixture(model, summaries.shares, own, sizes)
    basis, shapes = _shape_mixture(errors, summaries, own, whitening[:, 1:].astype("f4"))

    used = int(np.sum(whitening.any(axis=-1)))
    freedom = max(used - int(np.count_nonzero(sizes)) - int(basis.any(axis=1).sum()), 0)
    half, prior = freedom / 2, errors.noise**-2
    log_norm = gammaln(half + prior) - gammaln(prior) + prior * np.log(prior)
    log_norm += log_volume - (half + prior) * np.log(half + prior) - used / 2 * np.log(2 * np.pi)
    data = np.einsum("krl,kl->kr", whitening, summaries.curves)
    return Likelihood(whitening, data, basis, gains, shapes, freedom, 2 * prior, log_norm)
