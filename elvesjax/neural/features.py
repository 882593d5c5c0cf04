"""From a summary to the network's inputs.

What least squares can work out is worked out here, so that a small bank is enough to learn the
rest: each cell's brightness, lateness and width against the shared waveform, and the regressions
that turn such cell values into a dipole pattern or a shift of the source.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.detection.summary import BIN_LAGS, BIN_SIZES, Frame, Summary
from elvesjax.neural.pointing import UNKNOWNS, Pointing, Stated, fit_pointing

CELL_FEATURES, COEFFICIENTS, OVERALL_FEATURES = 74, 11, 105
FLIGHT_SIZES = (
    CELL_FEATURES + 3,
    COEFFICIENTS + len(UNKNOWNS),
    OVERALL_FEATURES + 3 * len(UNKNOWNS) + 9,
)

_MODEL_ERROR = 0.04  # of a profile; no cell is trusted more than this
_EXPOSURE_GROUP = 6  # bins
_BIN_LENGTH, _TIMING_ERROR = 5.0, 0.4  # µs; no cell's lateness is trusted more than the second

_SMOOTH = np.exp(-0.5 * (np.subtract.outer(BIN_LAGS, BIN_LAGS) / 1.5) ** 2) * BIN_SIZES
_SMOOTH /= _SMOOTH.sum(1, keepdims=True)
_SLOPE = np.gradient(_SMOOTH, BIN_LAGS, axis=0)


class Features(NamedTuple):
    cells: Float[Array, "*event cell cell_feature"]  # in half precision
    regression: Float[Array, "*event coefficient cell"]
    overall: Float[Array, "*event feature"]


class _CellFits(NamedTuple):
    """Each cell against the shared waveform."""

    amplitude: Float[Array, " cell"]
    error: Float[Array, " cell"]
    lateness: Float[Array, " cell"]  # µs
    lateness_variance: Float[Array, " cell"]  # from the sky's noise


def _shared_waveform(
    profile: Float[Array, "cell bin"],
    exposure: Float[Array, "cell bin"],
    trust: Float[Array, " cell"],
) -> Float[Array, " bin"]:
    amplitude = jnp.ones_like(trust)
    for _ in range(3):
        seen = (trust * amplitude**2) @ exposure
        waveform = (trust * amplitude) @ profile / (seen + 0.02 * seen.max() + 1e-12)
        waveform /= jnp.abs(_SMOOTH @ waveform).max() + 1e-6
        amplitude = profile @ (BIN_SIZES * waveform) / (exposure @ (BIN_SIZES * waveform**2) + 0.1)
    return waveform


def _solve(matrix: list[list[Array]], vector: list[Array]) -> list[Array]:
    """Gaussian elimination, unrolled: for thousands of tiny systems LAPACK is far slower."""
    if not vector:
        return []
    (pivot, *top), *rows = matrix
    ratios = [row[0] / pivot for row in rows]
    rest = _solve(
        [
            [b - r * a for a, b in zip(top, row[1:], strict=True)]
            for r, row in zip(ratios, rows, strict=True)
        ],
        [b - r * vector[0] for r, b in zip(ratios, vector[1:], strict=True)],
    )
    return [(vector[0] - sum(a * x for a, x in zip(top, rest, strict=True))) / pivot, *rest]


def _regression(
    basis: Float[Array, "term cell"], weight: Float[Array, " cell"], ridge: float
) -> Float[Array, "term cell"]:
    weighted = basis * weight / (weight.sum() + 1e-12)
    return jnp.linalg.solve(weighted @ basis.T + ridge * jnp.eye(len(basis)), weighted)


def surroundings(frame: Frame) -> Float[Array, " feature"]:
    turn = jnp.exp(-1j * frame.angle)
    centre = (frame.x0 + 1j * frame.y0) * turn / 100
    anchor = (frame.anchor_x + 1j * frame.anchor_y) * turn / 100
    return jnp.stack(
        [
            centre.real / 3,
            centre.imag * 3,
            jnp.log(jnp.abs(centre) + 0.2),
            anchor.real,
            anchor.imag * 3,
            (frame.height - 80) / 7,
            (frame.he - 90) / 4,
            (frame.orbit - 440) / 40,
            jnp.log(frame.brightness + 0.1) / 2 - 1,
            jnp.log(frame.noise),
            jnp.log(frame.variance_per_signal),
            jnp.arcsinh(20 * frame.background_error / frame.noise),
            jnp.arcsinh(300 * frame.gain_scatter) / 2,
        ]
    )


def features(summary: Summary) -> Features:
    """The inputs for one event."""
    return _features(summary)[0]


def _features(summary: Summary) -> tuple[Features, _CellFits]:
    profile, exposure = (
        jnp.asarray(each, float).reshape(-1, len(BIN_SIZES))
        for each in (summary.profile, summary.exposure)
    )
    cells = jax.tree.map(lambda each: jnp.asarray(each, float).ravel(), summary.cells)
    variance = jnp.exp(2 * jnp.clip(cells.log_noise, -8, 5))
    trust = 1 / (variance + _MODEL_ERROR**2)
    waveform = _shared_waveform(profile, exposure, trust)

    # Each cell as the waveform, shifted and widened. Neither change alters the area.
    slope = _SLOPE @ waveform
    shapes = jnp.stack([_SMOOTH @ waveform, -3 * slope, 9 * _SLOPE @ slope])
    overlap = (
        ((shapes[:, None] * shapes * BIN_SIZES) @ exposure.T)
        .at[np.diag_indices(3)]
        .add(0.05 + 2 * variance)
    )
    fitted = jnp.stack(_solve([list(row) for row in overlap], list(shapes * BIN_SIZES @ profile.T)))
    amplitude = fitted[0]
    error = jnp.sqrt(variance / overlap[0, 0])
    lateness, widening = jnp.arcsinh(
        3 * fitted[1:] * amplitude / (amplitude**2 + 4 * error**2 + 1e-3)
    )
    local = jnp.stack([amplitude, jnp.arcsinh(amplitude / (0.05 + error)) / 2, lateness, widening])

    pattern = jnp.stack(
        [
            jnp.ones_like(trust),
            2 * cells.along_along + cells.up_up - 1,
            2 * cells.along_across,
            2 * cells.along_up,
            2 * cells.across_up,
            1.5 * cells.up_up - 0.5,
        ]
    )
    timing = jnp.stack(
        [
            jnp.ones_like(trust),
            cells.along,
            cells.across,
            cells.up,
            cells.along * cells.view_along + cells.across * cells.view_across,
        ]
    )
    pattern_weight = trust * overlap[0, 0]
    timing_weight = (
        amplitude**2 * overlap[1, 1] / (variance + (_MODEL_ERROR * amplitude) ** 2 + 1e-4)
    )
    regression = jnp.concatenate(
        [_regression(pattern, pattern_weight, 3e-4), _regression(timing, timing_weight, 1e-3)]
    )

    # Dividing out its brightness shows a faint cell's shape, as far as its noise allows.
    shape = profile / jnp.sqrt(amplitude**2 + 4 * variance + 0.01)[:, None]
    seen = exposure.reshape(len(exposure), -1, _EXPOSURE_GROUP).mean(-1)
    about = cells._replace(
        log_noise=cells.log_noise / 2 + 1.5,
        log_gain=cells.log_gain / 2 - 1,
        radius=cells.radius / 3,
    )
    fits = _CellFits(
        amplitude,
        error,
        _BIN_LENGTH * jnp.sinh(lateness),
        (3 * _BIN_LENGTH) ** 2 * variance / overlap[1, 1] / (amplitude**2 + 1e-8),
    )
    inputs = Features(
        jnp.concatenate(
            [2 * jnp.clip(shape, -3, 3), seen, local.T, jnp.stack(about, 1)], axis=1
        ).astype(jnp.float16),
        regression,
        jnp.concatenate(
            [2 * waveform, jnp.arcsinh(regression @ local.T).ravel(), surroundings(summary.frame)]
        ),
    )
    return inputs, fits


def flight_features(summary: Summary, stated: Stated) -> tuple[Features, Pointing]:
    """The inputs for one event, with what is stated of the camera and what the delays add."""
    (inputs, fits), frame = _features(summary), summary.frame
    cells = jax.tree.map(lambda each: jnp.asarray(each, float).ravel(), summary.cells)
    light = jnp.maximum(fits.amplitude, 0) * jnp.exp(jnp.minimum(cells.log_gain, 10))
    shot = 1 + 0.6 * frame.variance_per_signal * light / frame.noise**2
    sure = jnp.maximum(fits.amplitude, 0) ** 2 / (fits.amplitude**2 + 9 * fits.error**2 + 1e-3)
    weight = sure / (fits.lateness_variance * shot + _TIMING_ERROR**2) + 1e-12
    pointing = fit_pointing(cells, frame, stated, fits.lateness, weight)

    brightness = jnp.log(jnp.maximum(fits.amplitude, 0) + fits.error + 0.003)
    local = [
        jnp.arcsinh(pointing.residuals) / 2,
        jnp.sqrt(weight) / 2,
        jnp.minimum(brightness, 3) / 2,
    ]
    tilt = (stated.tilt_x + 1j * stated.tilt_y) * jnp.exp(-1j * frame.angle) / 3
    told = [
        *(
            tilt.real,
            tilt.imag,
            jnp.log(stated.tilt_sd + 0.1) / 2,
            jnp.log(stated.orbit_sd + 0.5) / 2,
        ),
        *(2 * stated.flattening, 3 * stated.gain_error),
        # The channels that share a gain lie along y.
        *(jnp.cos(2 * frame.angle), jnp.sin(2 * frame.angle)),
        jnp.log(jnp.mean(pointing.residuals**2) + 0.1),
    ]
    usual = jnp.array([20, 15, 2, 2, 4, 4, 2, 20])
    fitted = [pointing.shift / usual, pointing.shift / pointing.sd / 3, pointing.sd / usual]
    return Features(
        jnp.concatenate([inputs.cells, jnp.stack(local, 1).astype(jnp.float16)], axis=1),
        jnp.concatenate([inputs.regression, 0.3 * pointing.rows / pointing.sd[:, None]]),
        jnp.concatenate(
            [
                inputs.overall,
                *map(jnp.arcsinh, fitted[:2]),
                jnp.log(fitted[2] + 0.02) / 2,
                jnp.stack(told),
            ]
        ),
    ), pointing
