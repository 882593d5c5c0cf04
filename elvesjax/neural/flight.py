"""A network for `flight`, applied to one event under the user's own prior.

The priors of the tilt, the orbit and the flat field are among the network's inputs. A fixed value
conditions its mixture. Any other change weights each draw by (the new prior)/(the network's).
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from elvesjax.detection.summary import Summary, summarise
from elvesjax.neural.backend import Density
from elvesjax.neural.familiarity import NetworkAnswer, outside_prior, verdict
from elvesjax.neural.features import flight_features
from elvesjax.neural.flight_targets import FlightTargets, Origin
from elvesjax.neural.mixture import Gaussians
from elvesjax.neural.pointing import ORBIT_SD, TILT_SD, Stated
from elvesjax.neural.recipe import Recipe
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.priors.flight import STATED_NAMES, UNFLATTENED
from elvesjax.priors.marginal import Marginal, Shape
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.samplers.weights import effective_size, resample

Draws = dict[str, Float[np.ndarray, " draw"]]

_DRAWS_AT_ONCE, _MOST_ROUNDS = 2048, 16
_ENOUGH, _TOO_FEW = 500, 50  # effective draws
_FARTHEST = 4.0  # σ by which fixed values, or the stated tilt, may lie from what the network finds
_EDGE = 2.0  # a value on its prior's bound counts as this far out, and not as infinitely far
_LARGEST_TILT = 12.0  # degrees, as stated

_features = jax.jit(flight_features)


class _Request(NamedTuple):
    """A user's prior, as the network can take it."""

    stated: Stated
    orbit: float
    own: Prior  # under which the network then answers
    fixed: dict[str, float]
    weighted: tuple[str, ...]


def _gaussian(marginal: Marginal) -> tuple[float, float]:
    """A mean and a σ that cover it."""
    return marginal.normal or (
        (marginal.low + marginal.high) / 2,
        (marginal.high - marginal.low) / 2,
    )


def _request(recipe: Recipe, prior: Prior) -> _Request:
    (x, x_sd), (y, y_sd), (orbit, orbit_sd) = (_gaussian(prior[name]) for name in STATED_NAMES[:3])
    tilt_sd = max(x_sd, y_sd)
    pointing = {"tilt_x": (x, tilt_sd), "tilt_y": (y, tilt_sd), "orbit": (orbit, orbit_sd)}
    raw = prior["flattening"] == prior.updated({"flattening": UNFLATTENED})["flattening"]
    own = recipe.prior.updated(
        {name: {"normal": list(pair)} if pair[1] else pair[0] for name, pair in pointing.items()}
        | {"flattening": UNFLATTENED if raw else DECLARATIONS["flattening"].prior}
    )
    sds = max(tilt_sd, TILT_SD[0]), max(orbit_sd, ORBIT_SD[0])
    stated = Stated(x, y, *sds, *_gaussian(own["flattening"]))
    changed = {n: m for n, m in set(prior.marginals) - set(own.marginals) if n != "arrival"}
    fixed = {name: marginal.low for name, marginal in changed.items() if marginal.fixed}
    return _Request(stated, orbit, own, fixed, tuple(sorted(changed.keys() - fixed)))


@jax.jit
def _log_ratio(new: Shape, old: Shape, values: Array) -> Array:
    return new.log_density(values) - old.log_density(values)


def _log_weights(draws: Draws, request: _Request, prior: Prior) -> Float[np.ndarray, " draw"]:
    place, total = draws["x0"] + 1j * draws["y0"], np.zeros(len(draws["x0"]))
    quantities = {**draws, "distance": np.abs(place), "bearing": np.angle(place, deg=True)}
    for name in request.weighted:
        values, new, old = quantities[name], prior[name], request.own[name].shape()
        if name in ("bearing", "phi0"):
            values, old = new.low + (values - new.low) % 360, Shape(-1e30, 1e30, flat=1.0)
        total += _log_ratio(new.shape(), old, values)
    return np.nan_to_num(total, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


class FlightNetwork:
    def __init__(self, recipe: Recipe, targets: FlightTargets, density: Density) -> None:
        self._recipe, self._targets, self._density = recipe, targets, density
        self._decode = jax.jit(jax.vmap(targets.decode, (0, None)))
        self._coordinate = jax.jit(targets.coordinate, static_argnums=0)

    def obstacle(self, prior: Prior) -> str | None:
        """What in this prior the network cannot honour, if anything."""
        if foreign := [name for name in ("x0", "y0", "t0") if name in prior]:
            return f"a prior on {foreign[0]}"
        request = _request(self._recipe, prior)
        if request.stated.tilt_sd > TILT_SD[1] or request.stated.orbit_sd > ORBIT_SD[1]:
            return f"a σ of over {TILT_SD[1]:g}° in the tilt or {ORBIT_SD[1]:g} km in the orbit"
        for name in (name for name in request.fixed if name not in self._targets.names):
            return f"a fixed {name}"
        for name in (name for name in request.weighted if DECLARATIONS[name].part == "glow"):
            return f"a prior on {name}"
        for name in sorted({*request.fixed, *request.weighted} - {"bearing", "phi0"}):
            new, old = prior[name], request.own[name]
            mean, sd = new.normal or (np.nan, 0)
            if (
                np.fmax(new.low, mean - 3 * sd) < old.low
                or np.fmin(new.high, mean + 3 * sd) > old.high
            ):
                return f"{name} outside {old.low:g} to {old.high:g}"
        return None

    def _draw(
        self,
        mixture: Gaussians,
        origin: Origin,
        request: _Request,
        prior: Prior,
        seed: int,
        count: int,
    ) -> tuple[Draws, float, float]:
        """Draws, the share that the network's prior allowed, and their effective number."""
        random, weights, allowed = np.random.default_rng(seed), np.zeros(0), 0
        rounds: list[Draws] = []
        while len(rounds) < _MOST_ROUNDS * -(-count // _DRAWS_AT_ONCE):
            points = mixture.sample(random, _DRAWS_AT_ONCE).astype(np.float32)
            drawn, inside = jax.device_get(self._decode(points, origin))
            rounds.append(drawn)
            weights = np.append(
                weights, np.where(inside, _log_weights(drawn, request, prior), -np.inf)
            )
            allowed += int(inside.sum())
            size = effective_size(weights) if np.isfinite(weights).any() else 0.0
            if size >= (min(count, _ENOUGH) if request.weighted else count):
                break
        if not size:
            raise outside_prior()
        chosen = resample(weights, count, random)
        draws = {n: np.concatenate([own[n] for own in rounds])[chosen].astype(float) for n in drawn}
        held = {name: np.full(count, own.low) for name, own in prior.marginals if own.fixed}
        return (
            {n: held.get(n, v) for n, v in draws.items() if DECLARATIONS[n].reported},
            allowed / len(weights),
            size,
        )

    def _tilt_gap(self, summary: Summary, stated: Stated, edges: int) -> float:
        """The σ between the stated tilt and the one that the ring gives under a broad prior."""
        broad = stated._replace(tilt_sd=TILT_SD[1])
        inputs, pointing = _features(summary, broad)
        mixture = self._density.gaussians(inputs, edges)
        assert mixture is not None
        points = mixture.sample(np.random.default_rng(0), _DRAWS_AT_ONCE).astype(np.float32)
        drawn = self._decode(points, Origin(summary.frame, broad, pointing))[0]
        tilts = np.array([drawn["tilt_x"], drawn["tilt_y"]])
        gap = tilts.mean(axis=1) - stated[:2]
        spread = np.cov(tilts) + stated.tilt_sd**2 * np.eye(2)
        return float(np.sqrt(gap @ np.linalg.solve(spread, gap)))

    def posterior(
        self, event: Event, prior: Prior, edges: int, seed: int, count: int
    ) -> NetworkAnswer:
        request = _request(self._recipe, prior)
        stated = Stated(*map(float, request.stated.with_gains_of(event)))
        camera = replace(
            event.camera, tilt=(float(stated.tilt_x), float(stated.tilt_y)), orbit=request.orbit
        )
        summary = summarise(replace(event, camera=camera))
        inputs, pointing = _features(summary, stated)
        origin, reasons = Origin(summary.frame, stated, pointing), []
        mixture = self._density.gaussians(inputs, edges)
        assert mixture is not None
        if request.fixed:
            known = {}
            for name, value in request.fixed.items():
                own, edge = request.own[name], np.inf
                if min(value - own.low, own.high - value) < 0.01 * (own.high - own.low):
                    edge = _EDGE
                known[self._targets.index(name)] = np.clip(
                    self._coordinate(name, value, origin), -edge, edge
                )
            mixture, distance = mixture.given(known)
            if distance > _FARTHEST + np.sqrt(len(known)) - 1:
                names = " and ".join(sorted(request.fixed))
                reasons.append(f"it disagrees with the fixed {names} by {distance:.1f}σ")
        draws, share, size = self._draw(mixture, origin, request, prior, seed, count)
        if (gap := self._tilt_gap(summary, stated, edges)) > _FARTHEST:
            reasons.append(f"its ring disagrees with the stated tilt by {gap:.1f}σ")
        if size < min(_TOO_FEW, count):
            reasons.append(f"only {size:.0f} of its draws count under the given prior")
        if np.hypot(*camera.tilt) - np.hypot(*self._recipe.camera.tilt) > _LARGEST_TILT:
            reasons.append(f"the camera is tilted by over {_LARGEST_TILT:g}°")
        more = {"effective_sample_size": size} if request.weighted else {}
        novelty = self._density.novelty(inputs)
        return verdict(self._recipe, draws, summary.frame, novelty, share, reasons, more)
