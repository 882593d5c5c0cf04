"""NumPyro's NUTS (Hoffman and Gelman 2014) on a density with several valleys and labels.

A chain's state is a valley k and a position u. With the valley's map z = T_k(u), and its share
w_k(z) of that point (`transport`), the chain's density is

    p(k, u) = p(T_k(u), label_k) × w_k(T_k(u)) × |∂T_k/∂u|,

whose marginal in z and the label is the density itself. Each draw is a Metropolis–Hastings move of
k at fixed u, which weighs the valleys and the labels by their mass, and then a NUTS move of u.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer import NUTS
from numpyro.infer.hmc_util import HMCAdaptState
from numpyro.infer.util import ParamInfo

from elvesjax.samplers.density import Labels, Points
from elvesjax.samplers.mixing import Mixing, measure_mixing
from elvesjax.samplers.transport import Transport, memberships, stacked
from elvesjax.utils.compiling import lean_jit, on_host, own_stream
from elvesjax.utils.progress import progress
from elvesjax.utils.threads import in_threads

LogDensity = Callable[[Any, Array, Array], Array]  # of a pytree of data, a point and a label


@dataclass(frozen=True)
class NutsSettings:
    chains: int = 4
    warmup: int = 30  # draws of each chain, during which its step adapts
    segment: int = 10  # draws of each chain between looks at the budget
    first_step: float = 0.2
    acceptance: float = 0.9
    depth: int = 6  # a draw takes fewer than 2^depth steps
    least_draws: int = 100  # of each chain
    effective_draws: int = 300
    converged: float = 1.02  # R̂


class Chain(NamedTuple):
    valley: Int[Array, ""]
    position: Float[Array, " coordinate"]
    draws: Int[Array, ""]  # so far
    adaptation: HMCAdaptState
    key: PRNGKeyArray


class Segment(NamedTuple):
    points: Float[Any, "... draw coordinate"]
    labels: Int[Any, "... draw"]
    gradients: Int[Any, "... draw"]
    diverging: Bool[Any, "... draw"]


def _kernel(energy: Callable[[Array], Array], settings: NutsSettings) -> NUTS:
    return NUTS(
        potential_fn=energy,
        step_size=settings.first_step,
        target_accept_prob=settings.acceptance,
        adapt_mass_matrix=False,
        max_tree_depth=settings.depth,
    )


@partial(jax.jit, static_argnames="settings")
def begin(valley: Array, position: Array, key: PRNGKeyArray, settings: NutsSettings) -> Chain:
    """A chain that has made no draw. It holds no energy: each draw works that out."""
    unadapted = _kernel(jnp.sum, settings).init(key, settings.warmup, position).adapt_state
    return Chain(valley, position, jnp.zeros((), int), unadapted, key)


def extend(
    log_density: LogDensity, settings: NutsSettings, data: Any, maps: Transport, chain: Chain
) -> tuple[Chain, Segment]:
    """One more segment of a chain. `maps` are `stacked`."""

    def of(valley: Array) -> Transport:
        return jax.tree.map(lambda each: each[valley], maps)

    @jax.jit  # traced once for both of its uses
    def energy(valley: Array, position: Array) -> Array:
        own = of(valley)
        point, label = own.point(position), own.region.label
        rivals = jnp.where(maps.region.label == label, maps.region.log_density(point), -jnp.inf)
        log_share = rivals[valley] - jax.nn.logsumexp(rivals)
        return -(log_density(data, point, label) + log_share + jnp.log(own.sd).sum())

    # Another valley is proposed by the root of its share, and the same one only if it is alone.
    odds = jax.nn.log_softmax(maps.log_share / 2 - 30 * jnp.eye(len(maps.log_share)))

    def draw(old: Chain, _: None) -> tuple[Chain, Segment]:
        key, choice, verdict, path = jax.random.split(old.key, 4)
        pair = jnp.stack([old.valley, jax.random.categorical(choice, odds[old.valley])])
        energies, slopes = jax.lax.map(
            lambda valley: jax.value_and_grad(energy, 1)(valley, old.position), pair
        )
        costs = energies + odds[pair[::-1], pair]
        taken = (jnp.log(jax.random.uniform(verdict)) < costs[0] - costs[1]).astype(int)
        kernel = _kernel(partial(energy, pair[taken]), settings)
        start = ParamInfo(old.position, energies[taken], slopes[taken])
        state = kernel.init(path, settings.warmup, start)
        state = kernel.sample(state._replace(i=old.draws, adapt_state=old.adaptation), (), {})
        own, new = of(pair[taken]), Chain(pair[taken], state.z, state.i, state.adapt_state, key)
        spent = state.num_steps + len(pair)
        return new, Segment(own.point(state.z), own.region.label, spent, state.diverging)

    return jax.lax.scan(draw, chain, length=settings.segment)


_extend = lean_jit(extend, static_argnums=(0, 1))


def segments(
    log_density: LogDensity,
    data: Any,
    transports: Sequence[Transport],
    starts: tuple[Points, Labels],
    settings: NutsSettings,
    random: np.random.Generator,
) -> Iterator[Segment]:
    """Endless segments [chain, draw], the warm-up first. Chains begin at some of the `starts`.

    Those are spread over the valleys, so that chains which cannot cross between them disagree.
    """
    valleys = memberships([each.region for each in transports], *starts).argmax(axis=1)
    ranked = np.lexsort((random.random(len(valleys)), valleys))
    rows = ranked[(np.linspace(0.05, 0.95, settings.chains) * len(ranked)).astype(int)]
    maps, chains = stacked(transports), []
    for valley, point in zip(valleys[rows], starts[0][rows], strict=True):
        position = transports[valley].position(point).astype(np.float32)
        key = jax.random.PRNGKey(random.integers(2**31))
        chains.append(begin(np.int32(valley), position, key, settings))

    def run(chain: Chain) -> tuple[Chain, Segment]:
        with own_stream():
            return on_host(_extend(log_density, settings, data, maps, chain))

    ends = [run(chain) for chain in on_host(chains)]  # in turn, so that only one call compiles
    while True:
        yield Segment(*map(np.stack, zip(*(segment for _, segment in ends), strict=True)))
        ends = in_threads(run, [chain for chain, _ in ends])


class Chains(NamedTuple):
    """Draws of equal weight, chain after chain."""

    points: Points
    labels: Labels
    mixing: Mixing
    gradients: int  # those of the warm-up included
    warmed: bool  # False if the budget ended within the warm-up, whose last draws these then are


def until_mixed(
    drawn: Iterator[Segment],
    watched: Callable[[Points, Labels], Mapping[str, np.ndarray]],
    budget: int,
    settings: NutsSettings,
) -> Chains:
    """Take segments until the `watched` quantities and the label have mixed, or to the `budget`.

    That is a number of gradients. `watched` is given all the draws so far.
    """
    gradients, kept = 0, []
    with progress(label="NUTS", total=budget, unit=" gradients") as bar:
        for index, segment in enumerate(drawn):
            gradients += (spent := int(segment.gradients.sum()))
            bar.update(min(spent, budget - bar.n))
            warmed = index * settings.segment >= settings.warmup
            kept += [segment] if warmed or gradients >= budget else []
            length = len(kept) * settings.segment
            if gradients < budget and (not length or length % settings.least_draws):
                continue
            points, labels, _, diverging = (
                np.concatenate(np.concatenate(each, axis=1)) for each in zip(*kept, strict=True)
            )
            quantities = {**watched(points := points.astype(float), labels), "label": labels}
            mixing = measure_mixing(quantities, diverging, settings.chains)
            enough = mixing.effective_sample_size >= settings.effective_draws
            if (enough and mixing.r_hat <= settings.converged) or gradients >= budget:
                break
    return Chains(points, labels, mixing, gradients, warmed)
