"""Fisher scoring from a network's first answer (Alsing and Wandelt 2018, MNRAS 476, L60).

A step goes from θ to θ + F⁻¹·∇ln L. The residuals in ∇ln L are those of the full integral, summed
over pools of pixels along the ring. The slopes are those of the quick model for the pools, so its
error costs a little precision and brings no bias. It works in the network's coordinates, but with
each bounded parameter as its share of the prior's range, in which the valleys are straighter.

Its result is an input of the trained refinements, so it must not follow changes in the `Model`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.special import ndtr

from elvesjax.detection.curves import MARGIN, binned_curves
from elvesjax.detection.summary import Frame
from elvesjax.forward import spectral
from elvesjax.forward.footprint import patches
from elvesjax.forward.integral import unit_curves
from elvesjax.forward.rays import Scene
from elvesjax.instrument.camera import Camera, pixel_delays
from elvesjax.neural.examples import FRAME_BLOCK, MOST_PULSES, RESOLUTION, tabulated
from elvesjax.neural.mixture import Gaussians
from elvesjax.neural.targets import GEOMETRY, Targets
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import EDGE_PAIRS, Current, emitted_energy
from elvesjax.recording.event import Event
from elvesjax.utils.compiling import lean_jit

Point = Float[np.ndarray, " coordinate"]
Matrix = Float[np.ndarray, "coordinate coordinate"]

_SIDE = 12  # pools along each edge of the camera
_LAGS, _BEFORE = 64, 21  # bins around the ring, and those of them before it
_CELLS = 4  # of the source in each bin, so that a sharp edge does not alias
_MOST_STEPS, _SETTLED = 5, 3.0  # they end with one that is shorter than so many σ
_DIFFERENCE, _SHARE_DIFFERENCE = 0.03, 0.008
_POOL_GAIN, _POOL_BACKGROUND = 0.2, 0.25  # of a pixel's variance in each, which its pool has
_NORMAL = np.random.default_rng(0).standard_normal((200, 32))


class Scored(NamedTuple):
    """Where the steps ended, and the Gaussian there."""

    point: Point
    root: Matrix  # Cholesky's, of the covariance
    last_step: Point
    first: Point  # the first answer's mean
    first_sd: Point
    gain_variance: float  # of the pixels, relative
    misfits: Float[np.ndarray, "4"]  # χ² per degree: bins, the pools' sizes and times, the waveform


class _Bins(NamedTuple):
    """An event's `Curves`, with the variance that a unit of signal adds, over the sky's."""

    signal: Float[np.ndarray, "pixel bin"]
    weight: Float[np.ndarray, "pixel bin"]
    shot: Float[np.ndarray, "pixel 1"]
    recorded: Bool[np.ndarray, " frame"]


def bounded(size: int) -> Bool[np.ndarray, " coordinate"]:
    return (np.arange(size) >= GEOMETRY) & (np.arange(size) < size - 1)


def to_shares(points: Float[np.ndarray, "... coordinate"]) -> Float[np.ndarray, "... coordinate"]:
    return np.where(bounded(points.shape[-1]), ndtr(points), points)


def _pools(shape: tuple[int, ...]) -> Int[np.ndarray, " pixel"]:
    x, y = (np.arange(size) * _SIDE // size for size in shape)
    return np.unique(x[:, None] * _SIDE + y, return_inverse=True)[1].ravel()


def _gain_variance(light: Array, pull: Array, weight: Array, groups: np.ndarray) -> Array:
    """From the scatter of the pixels' sizes within each pool, which no parameter changes much."""
    ones = jnp.ones(light.shape[1])
    own = jnp.stack([(light * pull) @ ones, (light**2 * weight) @ ones], axis=1)
    pools = jax.ops.segment_sum(own, groups, groups.max() + 1)[groups] + 1e-9
    (pull, information), share = own.T, own[:, 1] / pools[:, 1]
    excess = (pull - share * pools[:, 0]) ** 2 - information * (1 - share)
    trust = 1 / (1 + 0.003 * information) ** 2
    return trust @ excess / (trust @ (information**2 * (1 - share)) + 1e-9)


def _source_spectrum(current: Current, elve: Parameters, step: float) -> spectral.Spectrum:
    """The transform of the source power in the bins around the ring, summed over one bin."""
    cells, cycles = np.arange(_CELLS * _LAGS + 1), np.arange(_LAGS // 2) / _LAGS
    times = jnp.asarray(step * ((cells - 0.5) / _CELLS - _BEFORE))
    whole = jnp.diff(emitted_energy(current, elve, jnp.array([-1e5, 1e5])))
    energy = jnp.diff(emitted_energy(current, elve, times)) / whole
    phase = -2 * np.pi * np.outer(cells[:-1], cycles / _CELLS)
    box = np.sinc(cycles) / np.sinc(cycles / _CELLS)
    return spectral.Spectrum(*(energy @ (f(phase) * box).astype("f4") for f in (np.cos, np.sin)))


def _pool_curves(
    elve: Parameters, pools: Camera, origins: ArrayLike, edges: Array, step: float
) -> Float[Array, "pool lag"]:
    """The last of the `pools` is the brightest pixel, which sets the scale and is left out."""
    omega, parts = spectral.frequencies(_LAGS, step), patches(pools, elve.psf, 1)
    cumulants = spectral.delay_cumulants(Scene(elve, pools), parts)
    # The refinements' weights were trained without the fourth cumulant.
    placed = cumulants._replace(
        mean=cumulants.mean - origins + elve.t0, fourth=jnp.zeros_like(cumulants.fourth)
    )
    branches = [partial(_source_spectrum, Current(*pair), elve, step) for pair in EDGE_PAIRS]
    source = jax.lax.switch(edges, branches)
    curves = spectral.to_curves(spectral.transfer_function(placed, omega).times(source))
    return curves[:-1] * (elve.peak / (curves[-1].max() + 1e-30))


@partial(lean_jit, static_argnames=("targets", "group"))
def _expansion(
    targets: Targets,
    point: Array,
    frame: Frame,
    edges: Array,
    camera: Camera,
    bins: _Bins,
    group: int,
) -> tuple[Array, ...]:
    """The pools' curves [pool, lag] with their slopes, score and weight, and the gain variance."""
    own, step = bounded(targets.size), group * camera.frame_length
    held = {"layer_sigma": targets.prior["layer_sigma"].low}

    def elve_at(shares: Array) -> Parameters:
        elve = targets.decode(
            jnp.where(own, ndtri(jnp.clip(shares, 1e-4, 1 - 1e-4)), shares), frame
        )[0]
        return elve if "layer_sigma" in targets.bounded else elve._replace(**held)

    elve, camera = elve_at(point), replace(camera, sensitivity=jnp.ones(camera.shape))
    source = tabulated(elve, edges, np.zeros(MOST_PULSES), np.eye(MOST_PULSES)[0])
    light = unit_curves(elve, camera, len(bins.recorded), source, RESOLUTION)
    tops = jnp.max(light * bins.recorded, axis=1)
    binned = sum(light[:, start::group] for start in range(group))
    light = jnp.maximum(binned * (elve.peak / group / tops.max()), 0)
    light = jnp.pad(light, ((0, 0), (MARGIN, MARGIN)))
    damping = 1 / (1 + bins.shot * light)
    terms = (bins.signal - bins.weight * light) * damping, bins.weight * damping

    place = (elve.t0 + pixel_delays(elve, camera).ravel()) / step + (MARGIN - 0.5 - _BEFORE)
    first, groups = jnp.floor(place), _pools(camera.shape)
    starts = jnp.clip(first, 0, light.shape[1] - _LAGS - 1).astype(int)

    def pooled(values: Array) -> Array:
        runs = jax.vmap(lambda row, at: jax.lax.dynamic_slice(row, (at,), (_LAGS + 1,)))(
            values, starts
        )
        between = runs[:, :-1] + (place - first)[:, None] * jnp.diff(runs)
        return jax.ops.segment_sum(between, groups, groups.max() + 1)

    def of_pools(values: ArrayLike) -> Array:
        values, members = jnp.reshape(values, (-1, 2)), np.eye(groups.max() + 1, dtype="f4")[groups]
        return jnp.vstack([(members / members.sum(axis=0)).T @ values, values[jnp.argmax(tops)]])

    centres, widths = of_pools(camera.centres), of_pools(camera.widths)
    pools = replace(camera, centres=centres, widths=widths, sensitivity=jnp.ones(len(centres)))
    origins = elve.t0 + pixel_delays(elve, pools)
    moves = np.diag(np.where(own, _SHARE_DIFFERENCE, _DIFFERENCE))
    around = jax.vmap(lambda at: _pool_curves(elve_at(at), pools, origins, edges, step))
    ahead, behind = jnp.split(around(point + np.vstack([moves, -moves])), 2)
    slopes = (ahead - behind) / (2 * np.diag(moves))[:, None, None]
    return (
        (ahead[-1] + behind[-1]) / 2,
        slopes,
        *map(pooled, terms),
        _gain_variance(light, *terms, groups),
    )


def _bins(event: Event) -> tuple[_Bins, int]:
    """Filled up to whole blocks of frames, so that few sizes are compiled."""
    curves, frames = binned_curves(event), len(event.values)
    group = round(curves.bin_length / event.camera.frame_length)
    padded = group * -(-FRAME_BLOCK * -(-frames // FRAME_BLOCK) // group)
    more = ((0, 0), (0, padded // group + 2 * MARGIN - curves.signal.shape[1]))
    shot = event.shot_noise * np.asarray(event.camera.sensitivity) / event.quiet_variance
    signal, weight = (np.pad(each, more) if more[1][1] else each for each in curves[:2])
    return _Bins(
        signal, weight, shot.reshape(-1, 1).astype("f4"), np.arange(padded) < frames
    ), group


def _deflated(
    values: Float[np.ndarray, "n pool lag"], columns: Float[np.ndarray, "2 pool lag"]
) -> Float[np.ndarray, "n pool lag"]:
    """Whitened values, less what a nuisance of unit prior along each column can take of them."""
    for column in columns:
        square = np.vecdot(column, column) + 1e-12
        share = (1 - (1 + square) ** -0.5) / square
        values = values - column * (share * np.vecdot(values, column))[..., None]
    return values


def _misfits(left: np.ndarray, root: np.ndarray, curves: np.ndarray) -> Float[np.ndarray, "4"]:
    def along(shapes: np.ndarray, axis: int) -> float:
        sizes = np.sum(shapes**2, axis=axis)
        return np.sum(np.sum(left * shapes, axis=axis) ** 2) / (np.sum(sizes) + 1e-9)

    light, lit = root * curves, root * curves.max(axis=1, keepdims=True)
    bins = np.sum(light**2 * left**2) / (np.sum(light**2) + 1e-9)
    return np.array(
        [bins, along(light, 1), along(root * np.gradient(curves, axis=1), 1), along(lit, 0)]
    )


def score(event: Event, frame: Frame, targets: Targets, first: Gaussians, edges: int) -> Scored:
    """Start from the first answer's likeliest component, which holds what the data leave open."""
    top, (bins, group) = np.argmax(first.log_weight), _bins(event)
    cloud = to_shares(first.mean[top] + _NORMAL[:, : targets.size] @ first.root[top].T)
    centre, spread = (
        cloud.mean(axis=0),
        np.linalg.cholesky(np.cov(cloud.T) + 1e-8 * np.eye(targets.size)),
    )
    level_sd, margin = (
        np.sqrt(_POOL_BACKGROUND) * float(frame.background_error),
        1.5 * _SHARE_DIFFERENCE,
    )
    point, bins = centre, jax.device_put(bins)
    for _ in range(_MOST_STEPS):
        before = point
        start = np.where(bounded(targets.size), np.clip(point, margin, 1 - margin), point)
        parts = _expansion(targets, start.astype("f4"), frame, edges, event.camera, bins, group)
        curves, slopes, pulls, weight, gain_variance = jax.device_get(parts)
        gain_sd = np.sqrt(_POOL_GAIN * max(gain_variance, 0))
        root = np.sqrt(weight + np.float32(1e-12))
        columns = np.stack([root * level_sd, root * curves * gain_sd]).astype("f4")
        rows = _deflated(np.concatenate([slopes * root, [pulls / root]]), columns)
        rows = rows.reshape(len(rows), -1).astype(float)
        design = spread.T @ rows[:-1]
        information, axes = np.linalg.eigh(design @ design.T)
        # The first answer has seen the same data, so it counts only where they say little.
        kept = 1 / (1 + np.maximum(information, 0)) ** 2
        pull = axes.T @ design @ rows[-1] + kept * (
            axes.T @ np.linalg.solve(spread, centre - start)
        )
        half = spread @ axes / np.sqrt(np.maximum(information, 0) + kept)
        point = start + half @ (pull / np.sqrt(np.maximum(information, 0) + kept))
        if np.linalg.norm(np.linalg.solve(half, point - before)) < _SETTLED:
            break
    left = (rows[-1] - (point - start) @ rows[:-1]).reshape(root.shape)
    return Scored(
        point,
        np.linalg.cholesky(half @ half.T),
        point - before,
        centre,
        np.linalg.norm(spread, axis=1),
        float(gain_variance),
        _misfits(left, root, curves),
    )
