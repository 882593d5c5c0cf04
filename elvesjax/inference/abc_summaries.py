"""Few numbers that say most of what the pooled curves do, by their departure from the best fit.

For the elve they are scores (Alsing and Wandelt 2018, MNRAS 476, L60). The fit only chooses them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from elvesjax.inference.abc_programs import Inputs, Matching, Residuals, Whitened, product
from elvesjax.model.posterior import Posterior
from elvesjax.samplers.density import Points, Warp
from elvesjax.samplers.levenberg_marquardt import Linearised

Rows = Float[np.ndarray, "summary residual"]

_DIFFERENCE = 0.02  # of a coordinate's scale
_WEAKEST = 0.1  # σ of the noise, for a change of one σ of the prior; a weaker score is only noise
_TIGHT = 6.0  # the prior's σ over the posterior's, given the drawn coordinates, of a matched one
_BENDS = 6  # summaries beyond the scores
_GAIN_BANDS, _SHAPE_BANDS = (0.6, 0.85), (0.75, 0.9, 0.96)  # where bands of modes end, as shares


def _leading(rows: np.ndarray, vectors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The main orthonormal combinations of `rows`, and the same of `vectors`. Weak ones are 0."""
    power, axes = np.linalg.eigh(rows @ rows.T)
    strengths = np.sqrt(np.maximum(power[::-1][:count, None], 1e-12))
    mixing = axes.T[::-1][:count] * (strengths > _WEAKEST) / strengths
    return mixing @ rows, mixing @ vectors


def _matched(slopes: Float[np.ndarray, "free row"], linear: np.ndarray) -> list[int]:
    """The `linear` coordinates that the data fix tightly, each given those not yet chosen."""
    chosen: list[int] = []
    while len(chosen) < len(slopes) - 1:
        strengths = np.linalg.norm(slopes, axis=1) * linear
        if strengths.max() < _TIGHT:
            break
        chosen.append(best := int(strengths.argmax()))
        slopes = slopes - np.outer(slopes @ slopes[best], slopes[best]) / strengths[best] ** 2
    return chosen


def warp_of(posterior: Posterior, pulses: int) -> Warp:
    """A run has one number of pulses, so the coordinates of all of them can be warped."""
    return posterior.coordinates.warp(posterior.model.waveform.unused(pulses))


def choose_summaries(
    posterior: Posterior, best: Linearised, nearby: Points
) -> tuple[Float[np.ndarray, "drawn coordinate"], Matching, Rows, np.ndarray]:
    """Choose the summaries of an elve, and the coordinates that are matched and not drawn.

    Args:
        posterior: the model and the pooled data.
        best: the valley whose scores they are.
        nearby: points around all valleys. The main ways in which their curves depart from the
            linear model give a few more summaries, which tell valleys apart and see what has no
            slope at `best`, such as a faint echo.

    Returns:
        The fields `drawn`, `matching`, `scores` and `linear` of `Inputs`. Each summary has a noise
        of about 1, or is 0 if it says nothing.
    """
    space, warp = best.space, warp_of(posterior, best.label)
    units, sizes = np.eye(len(best.point))[space.free], _DIFFERENCE * space.scales[space.free, None]
    points, count = np.vstack([best.point, best.point + sizes * units, nearby]), len(units)
    found = posterior.evaluate(points, np.full(len(points), best.label)).residuals.astype(float)
    changes = np.nan_to_num(found[1:] - found[0], posinf=0, neginf=0)
    changes[:count] /= sizes
    rows, transposed = posterior.weighted(changes, best.residuals)
    slopes, far = rows[:count], rows[count:]
    linear, moves = _leading(slopes, changes[:count], count)

    matched = _matched(slopes, ~space.nonlinear[space.free])
    axes, triangle = np.linalg.qr(slopes[matched].T)
    others = np.delete(slopes, matched, axis=0)
    drawn, own = np.delete(units, matched, axis=0), units[matched]
    origin, stretch = (each[0] for each in warp.forward(best.point[None]))
    steps = (own @ stretch)[:, None] * np.linalg.inv(triangle)
    following = -(steps @ (others @ axes).T / (drawn @ stretch)) @ drawn
    prior = posterior.model.prior
    gaussian = own @ [name in prior and bool(prior[name].normal) for name in posterior.model.names]
    # Each y counts from 0, since the warp's own offsets would cost digits in single precision.
    tables, origin = warp.tables - warp.tables[:, :1], origin - warp.tables[:, 0]
    grid = np.linspace(-warp.reach, warp.reach, tables.shape[1])
    limits = own @ (space.scales * stretch), (own @ tables[:, [0, -1]]).T
    matching = Matching(
        own, transposed(axes.T), steps, origin, following, grid, tables, gaussian, *limits
    )

    others -= others @ axes @ axes.T
    far -= far @ linear.T @ linear
    far /= np.maximum(np.linalg.norm(far, axis=1, keepdims=True), 3.0)  # far points count alike
    scores = np.vstack([_leading(others, others, len(others))[0], _leading(far, far, _BENDS)[0]])
    return drawn, matching, transposed(scores), np.array([transposed(linear), moves])


def band_rotations(posterior: Posterior, best: Linearised) -> tuple[np.ndarray, np.ndarray]:
    """Modes of the pools' gains and of their shapes, sorted by the glow's and waveform's part."""
    likelihood = posterior.likelihood
    gains, modes, _ = likelihood.split(best.residuals[:-1], np.matmul)
    return likelihood.gains.whitening(gains), likelihood.shapes.whitening(modes)


def elve_summary(simulated: tuple[Residuals, Any], inputs: Inputs) -> Float[Array, " summary"]:
    """The scores of what `elve_program` returns that it has not matched, and its measurements."""
    departure, measurements = simulated
    return jnp.append(product(inputs.scores, departure), measurements)


def errors_summary(recorded: Whitened, inputs: Inputs) -> Float[Array, " summary"]:
    """ln of the power, in bands of modes, of the residuals that no change in the elve explains."""
    residuals, (scores, moves) = inputs.pools.departure(recorded, inputs.fitted), inputs.linear
    residuals -= product(product(scores, residuals), moves)
    gains, modes, squares = inputs.pools.model.likelihood.split(residuals[:-1])
    families = (
        (product(inputs.bands[0], gains), _GAIN_BANDS),
        (product(inputs.bands[1], modes), _SHAPE_BANDS),
        (modes, (0.08, 0.25)),  # as they come, with the strongest first
    )
    powers = [
        jnp.sum(band**2)
        for amounts, ends in families
        for band in jnp.split(amounts, [int(end * len(amounts)) for end in ends])
    ]
    return jnp.log(1 + jnp.array([*powers, squares]))
