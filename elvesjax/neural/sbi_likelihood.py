"""Neural likelihood estimation (NLE) through sbi, under `ideal`. Importing it needs the sbi extra.

A trained posterior network compresses an event's summary to a point estimate s of the parameters
θ. sbi's NLE (Papamakarios, Sterratt and Murray 2019, arXiv:1805.07226) learns q(s | θ) from a bank
that this network has not seen. Then p(θ | s) ∝ q(s | θ)·p(θ), for any prior within the bank's.
"""

import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from elvesjax.detection.summary import Frame, Summary, mirrored, summarise
from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.camera import Camera, pixel_delays
from elvesjax.neural.bank import Bank, build_bank, read_shard
from elvesjax.neural.estimator import Network, load_network
from elvesjax.neural.examples import FAMILIAR
from elvesjax.neural.familiarity import camera_difference
from elvesjax.neural.nle_density import Likelihood, Pairs, Settings, check_within
from elvesjax.neural.nle_sampling import FEWEST, Elves, Values
from elvesjax.neural.recipe import Recipe, load_recipe
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import EDGE_PAIRS
from elvesjax.recording.event import Event
from elvesjax.results.draws import principal_axis, tidy_draws
from elvesjax.results.result import Result
from elvesjax.utils.files import PathLike
from elvesjax.utils.progress import progress

_AVERAGED = 256  # draws of the network in one estimate


@jax.jit
def _first_delays(elves: Parameters, camera: Camera) -> Float[Array, " row"]:
    return jax.vmap(lambda elve: pixel_delays(elve, camera).min())(elves)


def _delays(values: Mapping[str, Values], camera: Camera) -> Values:
    """`arrival` less t0."""
    place = Parameters._make(np.float32(values.get(n, values["h0"])) for n in Parameters._fields)
    return np.asarray(_first_delays(place, camera))


def _with_arrival(values: Mapping[str, Any], camera: Camera) -> Elves:
    elves = {name: np.atleast_1d(values[name]).astype(float) for name in Parameters._fields}
    elves["arrival"] = elves.pop("t0") + _delays(elves, camera)
    return elves


def _settings(frame: Frame, edges: int) -> Settings:
    """What the likelihood is conditional on besides θ: the orbit, the sky and the named edges."""
    named = [edge == kind for edge in EDGE_PAIRS[edges] for kind in ("exp", "lin")]
    return np.array([[frame.orbit, np.log(frame.noise), *named]], float)


class Compressor:
    """From a summary to its network's posterior mean, which is a function of the data alone.

    The mean is taken of parameters, since the network's own coordinates move with the ring.
    """

    def __init__(self, network: Network) -> None:
        self.network = network

    def __call__(self, summary: Summary, edges: int, camera: Camera) -> Elves:
        drawn = self.network.first_draws(summary, edges, _AVERAGED)._asdict()
        x, y, z = principal_axis(drawn)
        mean = {name: values.mean(dtype=float) for name, values in drawn.items()}
        mean["alpha0"], mean["phi0"] = np.rad2deg(np.arctan2([np.hypot(x, y), y], [z, x]))
        return _with_arrival(mean, camera)

    def pairs(self, bank: Bank) -> Pairs:
        """Both mirror images of each of the bank's familiar events."""
        rows = []
        for path in progress(bank.shards, label="compressing", unit="shard"):
            batch = read_shard(path)
            for index in np.flatnonzero(batch.novelty == FAMILIAR):
                summary, truth, edges, *_ = jax.tree.map(lambda each, n=index: each[n], batch)
                camera = replace(self.network.recipe.camera, orbit=float(summary.frame.orbit))
                flipped = mirrored(summary), truth._replace(y0=-truth.y0, phi0=-truth.phi0)
                for own, elve in ((summary, truth), flipped):
                    estimate, settings = self(own, int(edges), camera), _settings(own.frame, edges)
                    if np.isfinite(list(estimate.values())).all():
                        rows.append((_with_arrival(elve._asdict(), camera), estimate, settings))
        return Pairs(*jax.tree.map(lambda *parts: np.concatenate(parts), *rows))


class Nle(NamedTuple):
    """A trained likelihood, with the network that compresses events for it."""

    recipe: Recipe
    compressor: Compressor
    likelihood: Likelihood

    def posterior(
        self,
        event: Event,
        prior: Mapping[str, Any] | PathLike | None = None,
        *,
        seed: int = 0,
        count: int = 2000,
        edges: tuple[str, str] = ("gaus", "gaus"),
    ) -> Result:
        """An event's posterior. `prior` replaces marginals of the recipe's, as in a prior file."""
        began, chosen = time.perf_counter(), self.recipe.prior.updated(prior or {})
        if difference := camera_difference(self.recipe.camera, event.camera):
            raise ElvesError(
                f"this likelihood is for the camera {self.recipe.camera.name}, and the event's "
                f"differs in its {difference}. Train one for that camera."
            )
        guess = self.compressor.network.posterior(event, seed, 500, edges, refine=False)
        summary, number = summarise(event), EDGE_PAIRS.index(edges)
        estimate = self.compressor(summary, number, event.camera)
        start, settings = _with_arrival(guess.draws, event.camera), _settings(summary.frame, number)
        draws, size = self.likelihood.sample(estimate, settings, chosen, start, seed, count)
        reasons = []
        if size < FEWEST:
            reasons.append(f"only {size:.0f} draws are effective.")
        if self.likelihood.unlikely(estimate, draws, settings):
            reasons.append("the event is unlike any that these parameters make. Check the prior.")
        trusted, warnings = guess.familiar and not reasons, (*reasons, *guess.warnings)
        draws["t0"] = draws.pop("arrival") - _delays(draws, event.camera)
        return Result(
            status="ok" if trusted else "poor_fit",
            method="nle",
            draws=tidy_draws(draws),
            diagnostics={"effective_sample_size": size},
            warnings=warnings,
            message=None if trusted else warnings[0],
            seed=seed,
            seconds=time.perf_counter() - began,
            prior=chosen,
            current=",".join(edges),
            event=event,
        )


def train_likelihood(
    recipe: PathLike,
    *,
    checkpoint: PathLike | None = None,
    work: PathLike | None = None,
    workers: int | None = None,
) -> Nle:
    """Learn a likelihood from a recipe's bank, which stays in `work` (by default runs/NAME).

    `checkpoint` is the network that compresses events: by default the camera's shipped one. The
    recipe's seed fixes the result, and its [training] table is not used.
    """
    plan = load_recipe(recipe)
    network = load_network(checkpoint or plan.camera.name)
    if difference := camera_difference(network.recipe.camera, plan.camera):
        raise UsageError(f"the network's camera and the recipe's differ in their {difference}.")
    if plan.flight or network.recipe.flight:
        raise UsageError("NLE knows only the ideal model. Give it an ideal recipe and network.")
    if plan.seed == network.recipe.seed:
        raise UsageError(
            f"the network was trained on the bank of seed {plan.seed}, so it errs too little on "
            "those events. Give the recipe another seed."
        )
    check_within(plan.prior, network.prior)
    folder = Path("runs", plan.name) if work is None else Path(work)
    compressor = Compressor(network)
    pairs = compressor.pairs(build_bank(plan, folder / "bank", workers=workers))
    return Nle(plan, compressor, Likelihood(pairs, plan.prior, plan.seed))
