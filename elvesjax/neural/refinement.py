"""The second stage of an ideal network: it learns what Fisher scoring leaves.

With θ̂ and L·Lᵀ the scored point and covariance, z = L⁻¹(θ − θ̂) is nearly standard normal. A small
network gives a mixture for z, and the share π of the posterior that stays with the first answer:

    q(θ) = (1 − π)·q₂(z)/|L| + π·q₁(θ).

So where scoring fails, as with another shape of the current, the wider first answer takes over.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, ndtri

from elvesjax.detection.summary import Frame
from elvesjax.neural.examples import FAMILIAR
from elvesjax.neural.features import surroundings
from elvesjax.neural.lessons import Lessons
from elvesjax.neural.mixture import Gaussians, Mixture, mixture_from
from elvesjax.neural.recipe import Recipe
from elvesjax.neural.scoring import Scored, bounded, to_shares
from elvesjax.neural.targets import GEOMETRY, Targets

PREFIX = "refinement."  # of its weights' names in a checkpoint

_COMPONENTS, _BLOCKS = 3, 2
_ODD_VECTORS, _EVEN_VECTORS, _SCALARS = 3, 3, 20
_ACROSS, _ODD_SCALARS = [1, 3], [1, 4]  # which a mirror reverses: coordinates, and `surroundings`

Weights = Mapping[str, Any]

_surroundings = jax.jit(surroundings)


class Inputs(NamedTuple):
    values: Float[Any, "*event input"]
    first: Float[Any, "*event 2"]  # in a lesson: ln q₁ per unit of z, of the geometry and the whole


def inputs_of(
    scored: Scored, frame: Frame, edges: int, first: Gaussians
) -> Float[np.ndarray, " input"]:
    sd, own = np.linalg.norm(scored.root, axis=1), bounded(len(scored.point))
    whitened = solve_triangular(
        scored.root, np.c_[scored.first - scored.point, scored.last_step], lower=True
    )
    # A bounded parameter's place is how near it is to either bound.
    near = np.exp(-np.clip([scored.point / sd, (1 - scored.point) / sd], -1, 9) / 2)
    place = np.where(own, 2 * (near[1] - near[0]) + 2 * scored.point - 1, scored.point)
    vectors = [*np.arcsinh(whitened.T), np.arcsinh(place), np.log(sd / scored.first_sd)]
    vectors += [np.log(sd) / 2 + 1.5, np.log(np.diag(scored.root) / sd)]
    more = [np.arcsinh(scored.gain_variance / 5e-4) / 2, edges > 0, np.exp(first.log_weight.max())]
    return np.concatenate([*vectors, _surroundings(frame), 2 * np.log(scored.misfits + 0.05), more])


def first_log_probs(
    first: Gaussians, points: Float[np.ndarray, "2 coordinate"], scored: Scored
) -> Float[np.ndarray, "2"]:
    """`Inputs.first`, for the two points of some parameters."""
    normal = -(points[0] ** 2 + np.log(2 * np.pi)) / 2
    stretch = np.log(np.diag(scored.root)) - bounded(len(scored.point)) * normal
    logs = logsumexp(first.leading_log_probs(points), axis=0) + np.cumsum(stretch)
    return logs[[GEOMETRY - 1, -1]]


def offset_of(
    points: Float[np.ndarray, "2 coordinate"], scored: Scored
) -> Float[np.ndarray, " coordinate"]:
    """z, for whichever end of the dipole lies nearer."""
    offsets = solve_triangular(scored.root, (to_shares(points) - scored.point).T, lower=True).T
    return offsets[np.argmin(np.sum(offsets[:, :GEOMETRY] ** 2, axis=1))]


def mirrored(lessons: Lessons) -> Lessons:
    """The same events with y reversed."""
    size, inputs = lessons.points.shape[1], lessons.features
    signs = np.ones(size, np.float32)
    signs[_ACROSS] = -1
    scalars = np.where(np.isin(np.arange(_SCALARS), _ODD_SCALARS), -1, 1)
    of_inputs = np.concatenate(
        [np.tile(signs, _ODD_VECTORS), np.ones(_EVEN_VECTORS * size), scalars]
    )
    flipped = Inputs(inputs.values * of_inputs.astype("f4"), inputs.first)
    return lessons._replace(features=flipped, points=lessons.points * signs)


def first_weights(recipe: Recipe) -> dict[str, np.ndarray]:
    """It starts from the scored Gaussian. `direct` leads straight from the inputs to the means."""
    size, width = Targets.of(recipe.prior, recipe.camera).size, recipe.refinement.width
    inputs, random = (
        (_ODD_VECTORS + _EVEN_VECTORS) * size + _SCALARS,
        np.random.default_rng(recipe.seed),
    )
    layers = {
        "in": (inputs, width, 1),
        "direct": (inputs, size, 0),
        "shares": (width, _COMPONENTS + 1, 0.1),
    }
    layers["rows"] = (width, _COMPONENTS * size * (size + 2), 0.05)
    for block in range(_BLOCKS):
        layers |= {f"wide{block}": (width, 2 * width, 1), f"narrow{block}": (width, width, 0.1)}
    return {
        name: np.vstack(
            [random.normal(0, gain / rows**0.5, (rows, columns)), np.zeros(columns)]
        ).astype("f4")
        for name, (rows, columns, gain) in layers.items()
    } | {"widening": np.zeros(size, "f4")}  # of L's rows; set after training, on held-out events


def split_weights(
    recipe: Recipe, weights: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], Weights]:
    """A checkpoint's weights as those of the first stage and those of the second, if any."""
    first = {name: value for name, value in weights.items() if not name.startswith(PREFIX)}
    second = {n.removeprefix(PREFIX): weights[n].astype("f4") for n in weights if n not in first}
    wanted = first_weights(recipe) if recipe.refinement.events else {}
    if jax.tree.map(np.shape, second) != jax.tree.map(np.shape, wanted):
        raise ValueError("its weights do not fit its recipe")
    return first, jax.device_put(second)


def _answer(weights: Weights, values: Float[Array, "event input"]) -> tuple[Mixture, Array]:
    """q₂, and the log odds of π. A layer's last row is its bias."""

    def layer(name: str, inputs: Array) -> Array:
        return inputs @ weights[name][:-1] + weights[name][-1]

    state = layer("in", values)
    for block in range(_BLOCKS):
        value, gate = jnp.split(layer(f"wide{block}", state), 2, axis=1)
        state += layer(f"narrow{block}", value * jax.nn.silu(gate))
    state = 3 * jnp.tanh(state / 3)
    shares = layer("shares", state)
    mixture = mixture_from(shares[:, 1:], layer("rows", state), 0.5)
    return mixture._replace(mean=mixture.mean + layer("direct", values)[:, None]), shares[:, 0] - 2


def _log_probs(
    weights: Weights, values: Array, first: Array, offsets: Array
) -> Float[Array, "event 2"]:
    mixture, odds = _answer(weights, values)
    own = jax.vmap(Mixture.leading_log_probs)(mixture, offsets)[:, [GEOMETRY - 1, -1]]
    return jnp.logaddexp(
        own + jax.nn.log_sigmoid(-odds)[:, None], first + jax.nn.log_sigmoid(odds)[:, None]
    )


def loss(weights: Weights, lessons: Lessons) -> Float[Array, ""]:
    """An event whose current is not as it was named teaches only the place and the axis."""
    values, first = lessons.features
    geometry, whole = _log_probs(weights, values, first, lessons.points).T
    return -jnp.mean(2 * geometry + jnp.where(lessons.novelty == FAMILIAR, whole, 0))


_one_answer = jax.jit(lambda weights, values: _answer(weights, values[None]))
_one_log_prob = jax.jit(
    lambda weights, *parts: _log_probs(weights, *(p[None] for p in parts))[0, 1]
)


class Refined(NamedTuple):
    """One event's posterior, in the first network's coordinates."""

    weights: Weights
    inputs: Float[np.ndarray, " input"]
    scored: Scored
    first: Gaussians

    def _widened(self) -> Scored:
        factors = np.exp(np.asarray(self.weights["widening"]))
        return self.scored._replace(root=factors[:, None] * self.scored.root)

    def sample(self, seed: int, count: int) -> Float[np.ndarray, "count coordinate"]:
        """A draw beyond the prior's bounds has NaN in it."""
        random = np.random.default_rng(seed)
        mixture, odds = jax.tree.map(
            lambda each: np.asarray(each)[0], _one_answer(self.weights, self.inputs)
        )
        stay = random.random(count) < 1 / (1 + np.exp(-float(odds)))
        points = self.scored.point + mixture.sample(random, count) @ self._widened().root.T
        own = bounded(points.shape[1])
        points[:, own] = ndtri(points[:, own])
        points[stay] = self.first.sample(random, int(stay.sum()))
        return points

    def log_gain(self, points: Float[np.ndarray, "2 coordinate"]) -> float:
        """ln(q/q₁) at the two points of some parameters."""
        scored = self._widened()
        first = first_log_probs(self.first, points, scored)
        return float(
            _one_log_prob(self.weights, self.inputs, first, offset_of(points, scored)) - first[1]
        )
