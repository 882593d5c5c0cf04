"""A NumPyro program as compiled batches of simulations, for approximate Bayesian computation.

Each sample site has one of three roles:

- A continuous parameter is proposed by the sampler, in unconstrained coordinates.
- A discrete parameter is drawn from its prior in every simulation, so it needs no weight.
- Noise is drawn by the program and forgotten. Its density is never evaluated.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.primitives import Messenger

from elvesjax.errors import UsageError

LARGEST_PARAMETER = 64  # values in one sample site; a larger site is noise
_CHUNK = 50  # simulations that a CPU holds in memory at once


class Batch(NamedTuple):
    """One generation of simulations."""

    points: Float[Array, "simulation coordinate"]
    discrete: Float[Array, "simulation value"]
    summaries: Float[Array, "simulation summary"]
    finite: Bool[Array, " simulation"]  # whether the simulated data and their summary are
    recorded: dict[str, PyTree]  # the deterministic sites that were asked for


class _Probit(NamedTuple):
    """The map u → low + width·Φ(u), under which a uniform prior is a standard normal."""

    low: Array
    width: Array

    def __call__(self, u: Array) -> Array:
        return self.low + self.width * ndtr(u)

    def inv(self, value: Array) -> Array:
        return ndtri((value - self.low) / self.width)

    def log_abs_det_jacobian(self, u: Array, _value: Array) -> Array:
        return jnp.log(self.width) + norm.logpdf(u)


def _from_unconstrained(support: Any) -> Any:
    base = support.base_constraint if isinstance(support, constraints.independent) else support
    if isinstance(base, constraints.interval):
        return _Probit(base.lower_bound, base.upper_bound - base.lower_bound)
    return biject_to(support)


class _Propose(Messenger):
    """Set the continuous parameters from a point, or draw them where `from_prior` is true.

    Supports are read as the program runs, so a bound may depend on an earlier parameter.
    """

    def __init__(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        point: Float[Array, " coordinate"],
        from_prior: Bool[Array, ""] | bool,
        given: Mapping[str, Array],
    ) -> None:
        super().__init__()
        self.proposed, first = {}, 0
        for name, shape in shapes.items():
            self.proposed[name] = point[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)
        self.from_prior, self.given = from_prior, given
        self.coordinates: list[Array] = []
        self.log_prior = jnp.zeros(())

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] != "sample" or message["name"] not in self.proposed:
            return
        name, prior = message["name"], message["fn"]
        transform = _from_unconstrained(prior.support)
        drawn = self.given[name] if name in self.given else prior(**message["kwargs"])
        u = jnp.where(self.from_prior, transform.inv(drawn), self.proposed[name])
        value = message["value"] = jnp.where(self.from_prior, drawn, transform(u))
        self.coordinates.append(u.ravel())
        self.log_prior += prior.log_prob(value).sum()
        self.log_prior += transform.log_abs_det_jacobian(u, value).sum()


class _CountKeys(Messenger):
    """Notice whether the program makes noise of its own, with `numpyro.prng_key()`."""

    used = False

    def process_message(self, message: dict[str, Any]) -> None:
        self.used |= message["type"] == "prng_key"


def as_vector(tree: PyTree) -> Float[Array, " value"]:
    """Every number of a pytree, in one row."""
    return jnp.concatenate(
        [jnp.zeros(0), *(jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree))]
    )


class Simulator:
    """A program and its summary, compiled once for all `data` of the same shapes.

    Args:
        program: `program(data)` is a NumPyro model without observations. It returns one
            simulated data set.
        summary: `summary(simulated, data)` maps a data set to a vector.
        data: an example of the pytree that both take, such as a camera and a background.
        noise: sample sites to draw from their prior and forget, besides those that are found.
        recorded: deterministic sites whose values each `Batch` holds.
        chunk: the most simulations that a CPU holds in memory at once.

    Attributes:
        shapes: the shape of each parameter, by name.
        output: the shapes of what the program returns.
        sites: the names of all the program's sites.
        dimension: the number of unconstrained coordinates.
        simulate: `simulate(keys, points, from_prior, data)` is one generation, as a `Batch`.
        evaluate: `evaluate(keys, points, from_prior, moved, data)` gives the parameters and the log
            prior density of those same simulations, after their points are replaced by `moved`.
        locate: `locate(keys, values, data)` gives the points of these parameter values. Parameters
            that are left out are drawn from their prior.
    """

    def __init__(
        self,
        program: Callable[[PyTree], PyTree],
        summary: Callable[[PyTree, PyTree], PyTree],
        data: PyTree = None,
        noise: Collection[str] = (),
        recorded: Collection[str] = (),
        chunk: int = _CHUNK,
    ) -> None:
        self.program, self.summary = program, summary
        self._recorded, self._chunk = recorded, chunk
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._proposed: dict[str, tuple[int, ...]] = {}
        self.output = jax.eval_shape(lambda data: self._find_sites(data, noise), data)
        if not self.shapes:
            raise UsageError(
                "the program has no parameters. It needs a `numpyro.sample` site, of at most "
                f"{LARGEST_PARAMETER} values, besides the one that it returns."
            )
        self.dimension = sum(math.prod(shape) for shape in self._proposed.values())
        self.simulate = jax.jit(self._simulate)
        self.evaluate = jax.jit(jax.vmap(self._evaluate, (0, 0, 0, 0, None)))
        self.locate = jax.jit(jax.vmap(self._locate, (0, 0, None)))

    def _find_sites(self, data: PyTree, noise: Collection[str]) -> PyTree:
        keys = _CountKeys()
        with handlers.trace() as trace, handlers.seed(rng_seed=0), keys:
            simulated = self.program(data)
        self.sites = tuple(trace)
        sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
        if observed := [name for name, site in sites.items() if site["is_observed"]]:
            raise UsageError(
                f"the site {observed[0]!r} is an observation or a factor, and ABC uses no "
                "likelihood. Remove `obs=` or the factor, and return the simulated data."
            )
        leaves = jax.tree.leaves(simulated)
        if not leaves:
            raise UsageError("the program returns nothing. It must return the simulated data.")
        returned = {name for name, site in sites.items() if any(site["value"] is x for x in leaves)}
        # A program such as `mean + sample("error", ...)` has its noise in its last site.
        last = next(reversed(sites)) if len(sites) > 1 and not (returned or keys.used) else None
        for name, site in sites.items():
            shape, support = jnp.shape(site["value"]), site["fn"].support
            size = math.prod(shape)
            is_error = name == last and size >= as_vector(simulated).size
            if name in {*returned, *noise} or size > LARGEST_PARAMETER or (is_error and size > 1):
                continue
            self.shapes[name] = shape
            if not (is_error or support is None or support.is_discrete):
                transform = _from_unconstrained(support)
                self._proposed[name] = jnp.shape(transform.inv(site["value"]))
        return simulated

    def _run(
        self, key: PRNGKeyArray, propose: _Propose, data: PyTree, held: Mapping[str, Array]
    ) -> tuple[PyTree, dict[str, Array]]:
        with handlers.trace() as trace, handlers.substitute(data=dict(held)):  # noqa: SIM117
            with propose, handlers.seed(rng_seed=key):
                simulated = self.program(data)
        return simulated, {
            name: site["value"]
            for name, site in trace.items()
            if site["type"] == "sample" or name in self._recorded
        }

    def _simulate(
        self,
        keys: PRNGKeyArray,
        points: Float[Array, "simulation coordinate"],
        from_prior: Bool[Array, " simulation"],
        data: PyTree,
    ) -> Batch:
        def one(inputs: tuple[Array, Array, Array]) -> Batch:
            propose = _Propose(self._proposed, inputs[1], inputs[2], {})
            simulated, values = self._run(inputs[0], propose, data, {})
            discrete = [values[name] for name in self.shapes if name not in self._proposed]
            summary = as_vector(self.summary(simulated, data))
            finite = jnp.isfinite(summary).all() & jnp.isfinite(as_vector(simulated)).all()
            point, recorded = as_vector(propose.coordinates), {n: values[n] for n in self._recorded}
            return Batch(point, as_vector(discrete), summary, finite, recorded)

        most = self._chunk * (1 if jax.default_backend() == "cpu" else 20)
        chunk = max(size for size in range(1, most + 1) if len(keys) % size == 0)
        chunks = jax.tree.map(
            lambda leaf: leaf.reshape(len(keys) // chunk, chunk, *leaf.shape[1:]),
            (keys, points, from_prior),
        )
        batch = jax.lax.map(jax.vmap(one), chunks)
        return jax.tree.map(lambda leaf: leaf.reshape(len(keys), *leaf.shape[2:]), batch)

    def _evaluate(
        self, key: PRNGKeyArray, point: Array, from_prior: Array, moved: Array, data: PyTree
    ) -> tuple[dict[str, Array], Float[Array, ""]]:
        # The key gives back the sites that were not proposed. XLA drops the unused simulation.
        _, values = self._run(key, _Propose(self._proposed, point, from_prior, {}), data, {})
        redone = {*self._proposed, *self._recorded}
        held = {name: value for name, value in values.items() if name not in redone}
        propose = _Propose(self._proposed, moved, False, {})
        _, values = self._run(key, propose, data, held)
        return {name: values[name] for name in self.shapes}, propose.log_prior

    def _locate(self, key: PRNGKeyArray, values: Mapping[str, Array], data: PyTree) -> Array:
        propose = _Propose(self._proposed, jnp.zeros(self.dimension), True, values)
        held = {name: value for name, value in values.items() if name not in self._proposed}
        self._run(key, propose, data, held)
        return as_vector(propose.coordinates)
