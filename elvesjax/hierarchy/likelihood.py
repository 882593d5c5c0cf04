"""The likelihood of a population, from its events' draws with their priors divided out.

With θ the layer's height, the current, the source's height and the number of pulses, p(θ|Λ) the
population, π an event's prior, and ε the chance of a detection at that event's distance and
background, the event contributes

    mean over its draws of [ε(θ)·p(θ|Λ)/π(θ)]  /  ∫ ε(θ)·p(θ|Λ) dθ.

This is the likelihood of Mandel, Farr and Gair (2019, MNRAS 486, 1086), given each distance, so
nothing is assumed of where storms lie. ε is in the numerator too, because an elve is detected by
its brightness, which the event's own likelihood does not tie to θ.

With x = ln(current) less its typical value, the population is

    p ∝ exp(a·x − x²/2w²) · exp(g[height bin] + r·x·[high]) · exp((s + t·x)·[several pulses])
        · Normal(he; μ + b·x, σ).

So stronger strokes may have other heights, pulses and layers. Within a bin, h0 follows the prior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from elvesjax.hierarchy.efficiency import Conditions, Efficiency
from elvesjax.hierarchy.members import DRAWS, HEIGHT_EDGES, HIGH, Member

_CURRENT_CELLS, _LAYER_CELLS = 24, 20
_BINS = len(HEIGHT_EDGES) - 1
_LEAST_SCATTER = 0.05  # km; a narrower layer would fall between the draws
_LEAST_WIDTH = 0.1  # of ln(current), about one cell
_LEAST_CHANCE = 1e-9
_TINY = 1e-30
COORDINATES = 9 + _BINS


class Grid(NamedTuple):
    """The cells over which the population is summed, which span the events' priors."""

    he_edges: Float[np.ndarray, " he+1"]
    x_edges: Float[np.ndarray, " x+1"]
    typical_he: float
    typical_log_current: float
    allowed_heights: Float[np.ndarray, " bin"]  # 1 where some event's prior allows the bin, else 0


class Events(NamedTuple):
    """All that the likelihood needs of the events.

    ln p is linear in the `statistics` x, y, x², y², x·y, x·[high] and [height bin], where y is he
    less its typical value. So one product of a matrix and a vector serves all draws.
    """

    statistics: Float[np.ndarray, "statistic event*draw"]
    log_weight: Float[np.ndarray, "event draw"]  # −ln π
    pulses: Float[np.ndarray, "2 event draw"]  # the likelihood times ε, of one pulse and of several
    chance: Float[np.ndarray, "event x*he*high*several"]  # ε, and 0 outside the event's prior


class Hyperparameters(NamedTuple):
    """Λ, as the module's docstring names it."""

    mu: Array
    sigma: Array
    b: Array
    a: Array
    w: Array
    s: Array
    t: Array
    r: Array
    g: Float[Array, " bin"]


def make_grid(members: Sequence[Member]) -> Grid:
    """Currents and source heights are modelled only if every event has them."""
    he = np.array([member.he.bounds for member in members])
    currents = [member.log_current for member in members if member.log_current]
    heights = [member.heights.prior for member in members if member.heights]
    x_edges, typical = np.array([-0.5, 0.5]), 0.0
    if len(currents) == len(members):
        typical = float(np.median([np.median(each.draws) for each in currents]))
        bounds = np.array([each.bounds for each in currents]) - typical
        x_edges = np.linspace(bounds.min(), bounds.max(), _CURRENT_CELLS + 1)
    allowed = np.any(heights, axis=0) if len(heights) == len(members) else np.arange(_BINS) == 0
    he_edges = np.linspace(he.min(), he.max(), _LAYER_CELLS + 1)
    typical_he = float(np.median([np.median(member.he.draws) for member in members]))
    return Grid(he_edges, x_edges, typical_he, typical, 1.0 * allowed)


def centres(edges: np.ndarray) -> np.ndarray:
    """The middle of each cell."""
    return (edges[1:] + edges[:-1]) / 2


def _covered(edges: np.ndarray, bounds: np.ndarray) -> Float[np.ndarray, "event cell"]:
    return np.diff(np.clip(edges, bounds[:, :1], bounds[:, 1:]), axis=1) / np.diff(edges)


def _cells(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges[1:-1], values)


def make_events(members: Sequence[Member], grid: Grid) -> Events:
    """The events of a sample in which every elve would have been detected."""
    count, he_edges, x_edges = len(members), grid.he_edges, grid.x_edges
    he = np.array([member.he.draws for member in members])
    log_prior = np.array([member.he.log_prior for member in members])
    x = np.zeros_like(he)
    bins: np.ndarray = np.zeros(he.shape, int)
    inside = _covered(he_edges, np.array([member.he.bounds for member in members]))[:, None]
    if len(x_edges) > 2:
        draws, densities, bounds = map(
            np.array, zip(*(m.log_current for m in members), strict=True)
        )
        x, log_prior = draws - grid.typical_log_current, log_prior + densities
        inside = inside * _covered(x_edges, bounds - grid.typical_log_current)[..., None]
    if np.sum(grid.allowed_heights) > 1:
        bins, shares = map(np.array, zip(*(member.heights for member in members), strict=True))
        with np.errstate(divide="ignore"):
            log_prior = log_prior + np.log(np.take_along_axis(shares, bins, axis=1))
    else:
        bins += np.argmax(grid.allowed_heights)
    pulses = np.array([member.pulses or (1.0, 1.0) for member in members]).T
    x, y = (np.asarray(each, np.float32).ravel() for each in (x, he - grid.typical_he))
    bins = bins.ravel()
    parts = (
        [x, y, x * x, y * y, x * y, x * (bins >= HIGH), *(bins == each for each in range(_BINS))],
        np.where(np.isfinite(log_prior), -log_prior, -1e30),  # a draw outside its own prior
        np.broadcast_to(pulses[..., None], (2, count, DRAWS)),
        np.repeat(inside.reshape(count, -1), 4, axis=1),
    )
    return Events(*(np.asarray(part, np.float32) for part in parts))


def selected(
    events: Events,
    members: Sequence[Member],
    grid: Grid,
    efficiency: Efficiency,
    coefficients: Float[np.ndarray, " term"] | None = None,
) -> Events:
    """The same events, of a sample that this efficiency selected. ε is constant in each cell."""
    current = np.exp(centres(grid.x_edges) + grid.typical_log_current)[:, None, None, None]
    he, no_yes = centres(grid.he_edges)[:, None, None], np.arange(2)
    chance = np.empty((len(members), len(current), len(he), 2, 2), np.float32)
    for row, member in enumerate(members):
        assert member.distance is not None and member.background is not None
        at = Conditions(member.distance, current, member.background, he, no_yes[:, None], no_yes)
        chance[row] = np.maximum(efficiency.chance(at, coefficients), _LEAST_CHANCE)
    statistics = np.reshape(events.statistics, (-1, len(members), DRAWS))
    at_draws = chance[
        np.arange(len(members))[:, None],
        _cells(grid.x_edges, statistics[0]),
        _cells(grid.he_edges, statistics[1] + grid.typical_he),
        statistics[HIGH - _BINS :].sum(axis=0).astype(int),
    ]
    pulses = events.pulses * np.moveaxis(at_draws, -1, 0)
    return events._replace(pulses=pulses, chance=events.chance * chance.reshape(len(members), -1))


def hyperparameters(
    point: Float[Array, " coordinate"], grid: Grid
) -> tuple[Hyperparameters, Array]:
    """Λ and its log prior density, from unconstrained coordinates.

    μ is uniform over the events' range, and σ is half-normal with a scale of 5 km. At the typical
    current the shares of several pulses and of high sources are uniform, and within each kind of
    source the bins' log shares have a σ of 1.5. For each e-fold of current, b has a σ of 2 km, and
    t and r of 1.5, and a of 5. w is log-normal about 0.6, with a floor.
    """
    place, scatter, s, cloud, bend = point[:5]
    b, a, t, r = normal = point[5:9]
    g, low, high = point[9:], grid.he_edges[0], grid.he_edges[-1]
    # The data tie a to 1/w² along a straight line, so `bend` is linear in 1/w² until that is large.
    sigma, growth = jax.nn.softplus(scatter), jax.nn.softplus(bend) / 3
    curvature = 9 * jnp.expm1(growth)
    w, log_curvature = jnp.sqrt(_LEAST_WIDTH**2 + 1 / curvature), jnp.log(curvature / 3)
    log_prior = (
        sum(jax.nn.log_sigmoid(each) + jax.nn.log_sigmoid(-each) for each in (place, s, cloud))
        + jax.nn.log_sigmoid(scatter)
        + (jax.nn.log_sigmoid(bend) + growth - log_curvature - (log_curvature / 1.4) ** 2 / 2)
        - ((sigma / 5) ** 2 + normal @ normal + g @ g) / 2
    )
    kinds = jnp.split(1.5 * g, [HIGH])
    g = jnp.concatenate([jax.nn.log_softmax(kinds[0]), cloud + jax.nn.log_softmax(kinds[1])])
    mu, g = low + (high - low) * jax.nn.sigmoid(place), jnp.where(grid.allowed_heights, g, -100.0)
    values = mu, _LEAST_SCATTER + sigma, 2 * b, 5 * a, w, s, 1.5 * t, 1.5 * r, g
    return Hyperparameters(*values), log_prior


def cell_masses(
    h: Hyperparameters, grid: Grid
) -> tuple[Float[Array, "x bin several"], Float[Array, "x he"]]:
    """p before it is normalised: of the discharge, and of the layer for each current."""
    x = jnp.asarray(centres(grid.x_edges))[:, None]
    heights = h.g + h.r * x * (jnp.arange(_BINS) >= HIGH)
    pulses = (h.s + h.t * x) * jnp.arange(2)
    log_mass = (h.a * x - (x / h.w) ** 2 / 2 + heights)[..., None] + pulses[:, None]
    z = (grid.he_edges - h.mu - h.b * x) / h.sigma
    # Each tail is taken from its own side, where single precision keeps it.
    layer = jnp.where(z[:, 1:] < 0, jnp.diff(ndtr(z)), -jnp.diff(ndtr(-z)))
    return jnp.exp(log_mass), layer


def draw_weights(
    h: Hyperparameters, events: Events, grid: Grid
) -> tuple[Float[Array, "event draw"], Float[Array, " event"]]:
    """ε·p/π of each draw, summed over its number of pulses, and the log of each event's unit."""
    mu, precision = h.mu - grid.typical_he, h.sigma**-2
    of_x, of_x2 = h.a - mu * h.b * precision, -(h.w**-2 + h.b**2 * precision) / 2
    slopes = jnp.stack([of_x, mu * precision, of_x2, -precision / 2, h.b * precision, h.r, *h.g])
    logs = events.log_weight + (slopes @ events.statistics).reshape(-1, DRAWS)
    largest, x = jax.lax.stop_gradient(logs.max(axis=1)), events.statistics[0].reshape(-1, DRAWS)
    pulses = events.pulses[0] + events.pulses[1] * jnp.exp(h.s + h.t * x)
    unit = largest - mu**2 * precision / 2 - jnp.log(h.sigma)
    return jnp.exp(logs - largest[:, None]) * pulses, unit


def log_posterior(point: Float[Array, " coordinate"], events: Events, grid: Grid) -> Array:
    """The log density of the unconstrained coordinates, up to a constant."""
    h, log_prior = hyperparameters(point, grid)
    discharge, layer = cell_masses(h, grid)
    by_kind = jnp.stack([discharge[:, :HIGH].sum(axis=1), discharge[:, HIGH:].sum(axis=1)], axis=1)
    mass = by_kind[:, None] * (layer[..., None, None] + 1e-12)
    weights, unit = draw_weights(h, events, grid)
    ratio = jnp.log(weights.sum(axis=1) + _TINY) - jnp.log(events.chance @ mass.ravel())
    return log_prior + (unit + ratio).sum()
