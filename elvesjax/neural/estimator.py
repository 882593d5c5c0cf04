"""A trained network, applied to events."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from elvesjax.detection.summary import Frame, Summary, summarise
from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.presets import mission_of
from elvesjax.neural import refinement
from elvesjax.neural.backend import backend_named
from elvesjax.neural.checkpoint import damaged, load_checkpoint
from elvesjax.neural.examples import FAMILIAR
from elvesjax.neural.familiarity import (
    NetworkAnswer,
    camera_difference,
    doubts,
    outside_prior,
    verdict,
)
from elvesjax.neural.features import Features, features
from elvesjax.neural.flight import FlightNetwork
from elvesjax.neural.flight_targets import FlightTargets
from elvesjax.neural.lessons import Lessons
from elvesjax.neural.mixture import Gaussians
from elvesjax.neural.scoring import score
from elvesjax.neural.targets import Targets
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import EDGE_PAIRS
from elvesjax.priors.flight import Assumptions, event_entries
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.utils.files import PathLike
from elvesjax.utils.threads import single_threaded_algebra

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the checkpoints inside the package, and a checkout beside it.
_SHIPPED = (
    _PACKAGE / "checkpoints"
    if (_PACKAGE / "checkpoints").is_dir()
    else _PACKAGE.parent / "checkpoints"
)
_DRAWS_AT_ONCE = 2048
_LEAST_SHARE = 0.01  # of draws inside the prior, below which there is no answer

_features = jax.jit(features)


def _edge_number(edges: tuple[str, str]) -> int:
    if edges not in EDGE_PAIRS:
        raise UsageError("the network knows gaus, exp and lin edges only. Use another method.")
    return EDGE_PAIRS.index(edges)


class Network:
    """A posterior over the parameters, given an event, for one camera and one prior.

    `edges` names the current's rise and decay, which τ and t0 refer to.
    """

    def __init__(self, path: PathLike) -> None:
        checkpoint = load_checkpoint(path)
        self.recipe, self.backend = checkpoint.recipe, checkpoint.backend
        self.prior = self.recipe.prior
        self._targets = Targets.of(self.prior, self.recipe.camera)
        try:
            weights, self._second = refinement.split_weights(self.recipe, checkpoint.weights)
            self._density = backend_named(checkpoint.backend).density(self.recipe, weights)
        except ValueError as error:
            raise damaged(path, error) from error
        self._decode = jax.jit(jax.vmap(self._targets.decode, (0, None)))
        self._locate = jax.jit(self._targets.locate)
        self._flight = None
        if self.recipe.flight:
            self._flight = FlightNetwork(self.recipe, FlightTargets(self._targets), self._density)

    def obstacle(self, prior: Prior) -> str | None:
        """What keeps the network from answering under this prior. `arrival` is not looked at."""
        if self._flight:
            return self._flight.obstacle(prior)
        changed = {name for name, _ in set(prior.marginals) ^ set(self.prior.marginals)}
        return "another prior than its own" if changed - {"arrival"} else None

    def first_answer(self, event: Event, edges: int) -> tuple[Frame, Gaussians]:
        """An ideal Flax network's mixture, before any refinement."""
        summary = summarise(event)
        mixture = self._density.gaussians(_features(summary), edges)
        assert mixture is not None
        return summary.frame, mixture

    def first_draws(self, summary: Summary, edges: int, count: int) -> Parameters:
        """An ideal network's draws before any refinement, with those outside the prior left in."""
        points = self._density.sample(_features(summary), edges, 0, count)
        return jax.device_get(self._decode(points.astype(np.float32), summary.frame)[0])

    def _refined(
        self,
        event: Event,
        inputs: Features,
        frame: Frame,
        edges: int,
        novelty: Float[np.ndarray, " 3"] | None,
    ) -> refinement.Refined | None:
        """None where the first answer is to stand."""
        if not self._second or doubts(self.recipe, frame, novelty, 1.0):
            return None
        first = self._density.gaussians(inputs, edges)
        assert first is not None
        try:
            scored = score(event, frame, self._targets, first, edges)
        except np.linalg.LinAlgError:
            return None
        values = refinement.inputs_of(scored, frame, edges, first)
        return (
            refinement.Refined(self._second, values, scored, first)
            if np.isfinite(values).all()
            else None
        )

    def _draw(
        self,
        sample: Callable[[int, int], Float[np.ndarray, "draw coordinate"]],
        frame: Frame,
        seed: int,
        count: int,
    ) -> tuple[Parameters, float]:
        """Draws inside the prior, and their share of all that were made."""
        kept, found, tried = [], 0, 0
        while found < count:
            own_seed = int(np.random.SeedSequence([seed, tried]).generate_state(1)[0])
            points = sample(own_seed, _DRAWS_AT_ONCE)
            drawn, allowed = jax.device_get(self._decode(points.astype(np.float32), frame))
            kept.append(np.stack(drawn)[:, allowed])
            found, tried = found + int(allowed.sum()), tried + _DRAWS_AT_ONCE
            if found < _LEAST_SHARE * tried:
                raise outside_prior()
        return Parameters(*np.concatenate(kept, axis=1)[:, :count].astype(float)), found / tried

    def posterior(
        self,
        event: Event,
        seed: int = 0,
        count: int = 2000,
        edges: tuple[str, str] = ("gaus", "gaus"),
        *,
        prior: Prior | None = None,
        refine: bool = True,
    ) -> NetworkAnswer:
        """Find the event's ring, and draw from its posterior.

        A network for `flight` takes a whole `prior`, and by default that of `--assume flight`.
        Without `refine`, an ideal one stops at its first, wider answer.
        """
        number = _edge_number(edges)
        if prior is not None and (obstacle := self.obstacle(prior)):
            raise UsageError(f"the network cannot take {obstacle}. Use the method auto.")
        with single_threaded_algebra():
            if not self._flight:
                return self._ideal_posterior(event, number, seed, count, refine)
            prior = prior or self.prior.updated(event_entries(event, Assumptions()))
            return self._flight.posterior(event, prior, number, seed, count)

    def _ideal_posterior(
        self, event: Event, number: int, seed: int, count: int, refine: bool
    ) -> NetworkAnswer:
        summary = summarise(event)
        inputs, frame = _features(summary), summary.frame
        novelty = self._density.novelty(inputs)
        refined = self._refined(event, inputs, frame, number, novelty) if refine else None
        sample = refined.sample if refined else partial(self._density.sample, inputs, number)
        drawn, share = self._draw(sample, frame, seed, count)
        return verdict(self.recipe, drawn._asdict(), frame, novelty, share)

    def log_prob(
        self, event: Event, parameters: Parameters, edges: tuple[str, str] = ("gaus", "gaus")
    ) -> float:
        """The log posterior density, per km, µs and degree, with α0 in 0 to 90.

        It is −∞ outside the prior, and is not scaled up for the little mass that falls there.
        """
        if self._flight:
            raise UsageError("a network for flight gives draws, and no density. Use `posterior`.")
        summary, number = summarise(event), _edge_number(edges)
        points, stretch, allowed = self._locate(Parameters(*map(float, parameters)), summary.frame)
        inputs = _features(summary)
        lesson = (inputs, points, number, FAMILIAR)
        density = self._density.log_prob(
            Lessons(*jax.tree.map(lambda a: np.asarray(a)[None], lesson))
        )
        if not allowed:
            return -np.inf
        refined = self._refined(event, inputs, summary.frame, number, self._density.novelty(inputs))
        gain = refined.log_gain(np.asarray(points, float)) if refined else 0.0
        return float(logsumexp(density[0] + np.asarray(stretch))) + gain


@lru_cache(maxsize=8)
def _remembered(path: Path, modified: int) -> Network:
    return Network(path)


def load_network(checkpoint: PathLike) -> Network:
    """The network in a file, or the shipped one of that name: `mini-euso` or `tus`.

    Those for flight data are `mini-euso-flight` and `tus-flight`.
    """
    path, shipped = Path(checkpoint), _SHIPPED / f"{checkpoint}.safetensors"
    if not path.is_file() and shipped.is_file():
        path = shipped
    return _remembered(path, path.stat().st_mtime_ns if path.exists() else 0)


def _difference(network: Network, camera: Camera) -> str | None:
    own = network.recipe.camera
    return camera_difference(
        own, replace(camera, tilt=own.tilt) if network.recipe.flight else camera
    )


def network_for(
    camera: Camera, checkpoint: PathLike | None = None, flight: bool = False
) -> Network | None:
    """The user's checkpoint, which must suit the camera, or else a shipped one that does."""
    if checkpoint is None:
        name = f"{mission_of(camera)}-flight" if flight else camera.name
        path = _SHIPPED / f"{name}.safetensors"
        network = load_network(path) if path.is_file() else None
        return None if network is None or _difference(network, camera) else network
    network = load_network(checkpoint)
    if difference := _difference(network, camera):
        raise ElvesError(
            f"the checkpoint {checkpoint} is for the camera {network.recipe.camera.name}, and this "
            f"recording's, {camera.name}, differs in its {difference}. Train one for this camera, "
            "or leave the checkpoint out."
        )
    return network
