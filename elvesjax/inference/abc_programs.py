"""NumPyro programs that simulate an event's pooled light curves. None evaluates a likelihood.

The curves are held in the linear combinations `Likelihood.whitening`, in which the noise of the
photons, the electronics, the backgrounds and the diffuse light is independent and of unit variance.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PRNGKeyArray

from elvesjax.instrument.camera import Camera
from elvesjax.instrument.pixel_index import PixelIndex, index_pixels
from elvesjax.model.alignment import Alignment
from elvesjax.model.posterior import PooledModel, Posterior
from elvesjax.parameters.elve import Parameters
from elvesjax.parts.discrepancy import Patterns, patterns
from elvesjax.parts.part import Values, pytree
from elvesjax.reference.beams import fire_beams
from elvesjax.utils.compiling import on_device

Pooled = Float[Array, "pool lag"]
Whitened = Float[Array, "pool row"]
Residuals = Float[Array, " residual"]

SIZES = 5  # the discrepancy's four, and the level of the noise
MISMATCH = 3.0  # σ of the Gaussian kernel that accepts what the steps leave
_STEPS = 5  # simulations with the same noise, with a step of the matched coordinates between them
_FIRED_AT = 2  # the one of them that the generator makes


def product(left: Any, right: Any) -> Array:
    """A matrix product in full single precision, also on a GPU."""
    return jnp.matmul(left, right, precision="highest")


class Pools(NamedTuple):
    """The pooled model, and how the errors of the pixels add up in the pools."""

    model: PooledModel
    patterns: Patterns
    shared: Float[Any, "pool mode"]  # patterns of gain that the read-out has
    dilution: Float[Any, " pool"]  # σ of a pool's mean of independent errors of 1 in its pixels
    gain_sd: Float[Any, " pool"]  # as stated for its pixels
    lags: Float[Any, "pool lag"]

    @classmethod
    def of(cls, posterior: Posterior) -> "Pools":
        model, summaries = posterior.model, posterior.summaries
        shape, shares, geometry = model.camera.shape, summaries.shares, summaries.geometry
        of_pixels = patterns(shape, np.linalg.norm(geometry.place, axis=1), geometry.passage)
        dilution = np.linalg.norm(shares, axis=1)
        own = (
            of_pixels.pooled(shares),
            shares @ model.readout.shared_gains(shape),
            dilution,
            np.linalg.norm(shares * model.readout.gain_sd[:, 0], axis=1) / (dilution + 1e-30),
            np.tile(summaries.lags, (len(shares), 1)),
        )
        return cls(posterior.pooled, *on_device(own))

    def whitened(self, curves: Pooled) -> Whitened:
        return jnp.einsum(
            "krl,kl->kr", self.model.likelihood.whitening, curves, precision="highest"
        )

    def departure(self, recorded: Whitened, curves: Pooled, pull: Any = 0.0) -> Residuals:
        """Of `recorded` curves from these `curves`, in σ of the noise, and then the `pull` of he.

        They are compared at the same total brightness, so that no slope grows with the peak. The
        logarithm of the factor between them then goes back into the pools' gains.
        """
        brightness = jnp.maximum(self.whitened(curves)[:, 0], 0)
        factor = jnp.maximum(brightness @ recorded[:, 0] / (brightness @ brightness), 0.05)
        residuals = self.model.likelihood._replace(data=recorded / factor).residuals(curves)
        return jnp.append(residuals.at[: len(brightness)].add(jnp.log(factor) * brightness), pull)

    def as_bright(self, curves: Pooled, other: Pooled) -> Pooled:
        """The `curves`, scaled to the total brightness of the `other` ones."""
        measure = jnp.maximum(self.model.likelihood.whitening[:, 0], 0)
        return curves * jnp.sum(measure * other) / jnp.maximum(jnp.sum(measure * curves), 1e-20)

    def recorded(self, key: PRNGKeyArray, curves: Pooled, sizes: Float[Array, " size"]) -> Whitened:
        """The expected `curves` with a discrepancy and noise, whose `sizes` are standard normal."""
        errors, likelihood = self.model.model.discrepancy, self.model.likelihood
        shapes = errors.latents(self.patterns)
        shapes |= {"shared": self.shared.shape[1:], "noise": likelihood.data.shape}
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        parts = jnp.split(jax.random.normal(key, (ends[-1],)), ends[:-1])
        drawn = {n: each.reshape(shapes[n]) for n, each in zip(shapes, parts, strict=True)}
        drawn["discrepancy_sizes"] = sizes[:-1]
        drawn["pixel_gains"] *= self.dilution
        flawed = errors.applied(drawn, curves, self.patterns, self.lags, self.gain_sd)
        flawed *= jnp.exp(self.shared @ drawn["shared"])[:, None]
        level = jnp.exp(errors.noise * sizes[-1] / 2) * likelihood.whitening.any(axis=-1)
        # The peak is that of the light as it was recorded, so it holds the errors' mean.
        return self.whitened(self.as_bright(flawed, curves)) + level * drawn["noise"]


@pytree
class Generator:
    """The paper's Monte Carlo generator, with its film summed as the event's is."""

    beams: Int[Any, ""]
    camera: Camera
    index: PixelIndex
    alignment: Alignment
    weights: Float[Any, "pool pixel"]
    times: Float[Any, " frame"]

    @classmethod
    def of(cls, posterior: Posterior, beams: int) -> "Generator":
        camera, summaries = posterior.model.camera, posterior.summaries
        sums = summaries.alignment, summaries.weights
        times = camera.frame_length * np.arange(posterior.model.frames)
        return jax.device_put(cls(beams, camera, index_pixels(camera), *sums, times))

    def fired(self, key: PRNGKeyArray, pools: Pools, values: Values, curves: Pooled) -> Pooled:
        """The pooled curves of one pulse, as bright in all as the integral's `curves`.

        The brightest bin of a film of beams is too noisy to set the peak by.
        """
        model, frames = pools.model.model, len(self.times)
        elve = Parameters(**{name: values[name] for name in Parameters._fields})
        scene = elve, model.optics.pointed(values, self.camera), self.index
        film = fire_beams(key, self.beams, *scene, model.waveform.source(values), frames=frames)
        taps = film.reshape(frames, -1).T.ravel()[self.alignment.frames]
        aligned = jnp.sum(taps * self.alignment.kernel, axis=-1)
        return pools.as_bright(product(self.weights, aligned), curves)


class Matching(NamedTuple):
    """The coordinates that a simulation sets so that their scores are the observed ones.

    They move in y, an increasing function of each in which the curves are nearly linear.
    """

    rows: Float[Any, "matched coordinate"]  # of the identity
    scores: Float[Any, "matched residual"]  # orthonormal, with a noise of 1
    steps: Float[Any, "matched matched"]  # the change in y that undoes a score of 1
    origin: Float[Any, " coordinate"]  # y at the best fit
    slopes: Float[Any, "matched coordinate"]  # how their y follows that of the others
    grid: Float[Any, " knot"]  # of z
    tables: Float[Any, "coordinate knot"]  # y on that grid
    gaussian: Float[Any, " matched"]  # 1 for those whose prior is Gaussian, and else 0
    reach: Float[Any, " matched"]  # the longest step in y
    bounds: Float[Any, "2 matched"]  # of y

    def first_guess(self, point: Float[Array, " coordinate"]) -> Float[Array, " matched"]:
        own = jax.vmap(jnp.interp, (0, None, 0))(point, self.grid, self.tables)
        guess = product(self.rows, self.origin) + product(self.slopes, own - self.origin)
        return jnp.clip(guess, *self.bounds)

    def stepped(self, y: Array, missed: Float[Array, " matched"]) -> Float[Array, " matched"]:
        """The next y, where the scores at this one are too high by `missed`."""
        step = product(self.steps, missed)
        step /= jnp.max(jnp.abs(step) / self.reach, initial=1.0)
        return jnp.clip(y + step, *self.bounds)

    def point(self, y: Float[Array, " matched"]) -> Float[Array, " coordinate"]:
        """With 0 in the other coordinates."""
        tables = jnp.asarray(self.tables)[jnp.argmax(self.rows, axis=1)]
        return product(jax.vmap(jnp.interp, (0, 0, None))(y, tables, self.grid), self.rows)


class Inputs(NamedTuple):
    """What the programs and their summaries read. Its shapes alone decide what is compiled."""

    pools: Pools
    pulses: Int[Any, ""]
    fitted: Pooled  # the best fit's curves, from which the summaries measure
    drawn: Float[Any, "drawn coordinate"]  # rows of the identity, for the site `point`
    matching: Matching
    scores: Float[Any, "summary residual"]  # those that are not matched
    linear: Float[Any, "2 direction residual"]  # all scores, and the residuals that go with each
    bands: tuple[Float[Any, "mode mode"], Float[Any, "mode mode"]]  # of the gains, and the shapes
    sizes: Float[Any, "draw size"] | None = None
    generator: Generator | None = None
    beam_noise: Float[Any, "firing pool row"] | None = None  # its Gram matrix is the covariance


def errors_program(inputs: Inputs) -> Whitened:
    """Simulate the best fit, with a discrepancy and noise of unknown `sizes`."""
    sizes = numpyro.sample("sizes", dist.Normal(0, 1).expand([SIZES]).to_event())
    return inputs.pools.recorded(numpyro.prng_key(), inputs.fitted, sizes)


@jax.jit
def expected(model: PooledModel, point: Array, pulses: Array) -> tuple[Any, ...]:
    """The curves, the parameters, what follows from them, the pull of he and the prior's rest."""
    curves, values, lit, derived = model.curves(point, pulses)
    log_prior = model.coordinates.log_prior(point, values)
    log_prior += model.model.log_coupling(values, lit, model.strokes)
    rest = log_prior + lit.height_pull**2 / 2
    return jnp.nan_to_num(curves), values, derived, jnp.nan_to_num(lit.height_pull), rest


def elve_program(inputs: Inputs) -> tuple[Residuals, Float[Array, " measurement"]]:
    """Simulate an elve, and return its departure from the best fit and some noisy measurements.

    Once the others are given, the data fix some coordinates far more tightly than any proposal
    could guess them. So only the others are drawn, at the site `point`. With the noise held, the
    rest are then stepped until their scores are the observed ones (optimisation Monte Carlo: Meeds
    and Welling 2015, NeurIPS 28). The mismatch is what remains, in σ of the noise.

    A Gaussian factor is the same as a measurement that gave 0. So the program simulates one for the
    kernel of the mismatch, one for each Gaussian prior of a matched coordinate, and one, which ends
    the departure, for the glow's law that ties he to the ionosphere.
    The site `outcome` has the whole point, what follows from it, ln of the part of its prior that
    the program has not applied, and the mismatch.
    """
    assert inputs.sizes is not None
    pools, matching = inputs.pools, inputs.matching
    drawn = numpyro.sample("point", dist.Normal(0, 1).expand([len(inputs.drawn)]).to_event())
    choice, beams, errors, others = jax.random.split(numpyro.prng_key(), 4)
    sizes, given = jax.random.choice(choice, inputs.sizes), product(drawn, inputs.drawn)
    noise = jax.random.normal(others, (len(matching.rows) + 2,))
    observed = pools.departure(pools.model.likelihood.data, inputs.fitted)
    scatter: Array | float = 0.0
    if inputs.beam_noise is not None:
        amounts = jax.random.normal(beams, inputs.beam_noise.shape[:1])
        scatter = jnp.tensordot(amounts, inputs.beam_noise, 1)

    def step(state: tuple[Array, Pooled], number: Array) -> tuple[Any, Any]:
        y, of_beams = state
        point = given + matching.point(y)
        curves, values, derived, pull, rest = expected(pools.model, point, inputs.pulses)
        if (generator := inputs.generator) is not None:
            of_beams = jax.lax.cond(
                number == _FIRED_AT,
                lambda: generator.fired(beams, pools, values, curves) - curves,
                lambda: state[1],
            )
        recorded = pools.recorded(errors, curves + of_beams, sizes) + scatter
        departure = jnp.nan_to_num(pools.departure(recorded, inputs.fitted, noise[0] - pull))
        missed = product(matching.scores, departure - observed)
        rest += (drawn @ drawn + matching.gaussian @ product(matching.rows, point) ** 2) / 2
        outcome = point, derived, rest, jnp.linalg.norm(missed)
        return (matching.stepped(y, missed), of_beams), (departure, outcome)

    first = matching.first_guess(given), jnp.zeros_like(inputs.fitted)
    _, steps = jax.lax.scan(step, first, jnp.arange(_STEPS))
    departure, outcome = jax.tree.map(lambda each: each[-1], steps)
    numpyro.deterministic("outcome", outcome)
    of_priors = matching.gaussian * (jnp.nan_to_num(product(matching.rows, outcome[0])) + noise[2:])
    return departure, jnp.append(of_priors, jnp.fmin(outcome[-1], 1e6) / MISMATCH + noise[1])


@jax.jit
def beam_noise(
    keys: PRNGKeyArray, generator: Generator, pools: Pools, values: Values, curves: Pooled
) -> Float[Array, "firing pool row"]:
    """How the generator's pooled curves scatter at these `values`, with a firing for each key."""
    fired = jax.lax.map(
        lambda key: pools.whitened(generator.fired(key, pools, values, curves)), keys
    )
    return (fired - fired.mean(axis=0)) / np.sqrt(len(keys) - 1)
