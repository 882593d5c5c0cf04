"""Run the chosen method on one elve.

Each method is imported only when it is used, which keeps `npe` quick to start.
"""

import importlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elvesjax.detection.search_verdict import Sighting
from elvesjax.errors import ElvesError, UsageError
from elvesjax.inference.allowances import with_allowances
from elvesjax.neural.estimator import Network, load_network, network_for
from elvesjax.neural.familiarity import NetworkAnswer
from elvesjax.options import Options
from elvesjax.priors.flight import Assume, assumed, event_entries, flight_entries
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.draws import Draws
from elvesjax.results.result import Result

_NETWORK_DRAWS = 2000


class Plan(NamedTuple):
    """The options as they apply to one elve. `notes` say where the method had to change."""

    sighting: Sighting
    options: Options
    method: str
    assume: Assume
    network: Network | None
    default: Prior
    prior: Prior
    notes: tuple[str, ...]


def _network(event: Event, options: Options) -> tuple[Assume, Network | None]:
    """What is assumed, and the network if it will be asked. Under `flight`, only `npe` asks."""
    assumptions, checkpoint = options.assumptions, options.checkpoint
    if checkpoint is not None and load_network(checkpoint).recipe.flight:
        if assumptions.assume == "ideal":
            raise UsageError(
                f"the checkpoint {checkpoint} is for flight. Leave --assume ideal out."
            )
        return "flight", network_for(event.camera, checkpoint)
    assume, method = assumed(event, assumptions, checkpoint is not None), options.method
    if checkpoint is not None and assume == "flight":
        return assume, load_network(checkpoint)  # for its prior alone
    wanted = method == "npe" or checkpoint or (method != "kinematic" and assume == "ideal")
    return assume, network_for(event.camera, checkpoint, assume == "flight") if wanted else None


def _obstacle(network: Network | None, assume: Assume, default: Prior, prior: Prior) -> str | None:
    if network is None or assume == "ideal":
        return None if prior == default else "knows only its own prior"
    if not network.recipe.flight:
        return "was not trained for flight"
    if "arrival" in prior and prior["arrival"] != default["arrival"]:
        return "cannot take a prior on arrival"
    return (obstacle := network.obstacle(prior)) and f"cannot take {obstacle}"


def make_plan(sighting: Sighting, options: Options) -> Plan:
    event, method, notes = sighting.event, options.method, []
    assume, network = _network(event, options)
    default, entries = Prior.default(event.camera, len(event.values)), flight_entries
    if network is not None and (options.checkpoint is not None or method == "npe"):
        default = network.prior.updated({"arrival": default["arrival"].to_entry()})
        entries = event_entries if network.recipe.flight else entries
    if assume == "flight":
        default = default.updated(entries(event, options.assumptions))
    prior = options.chosen_prior(default)
    if options.current == "free":
        options.free_prior(default)
        if method == "npe":
            notes.append("The method npe needs a current of given edges, so auto was used.")
            method = "auto"
    if method == "npe" and (reason := _obstacle(network, assume, default, prior)):
        method = "auto"
        notes.append(f"The network {reason}, so auto was used.")
    if method != "npe":  # start-up, and not on the clock
        importlib.import_module(f"elvesjax.inference.{method}")
    return Plan(sighting, options, method, assume, network, default, prior, tuple(notes))


def ask_network(plan: Plan, refine: bool = True) -> NetworkAnswer:
    event, pulse = plan.sighting.event, plan.options.pulse()
    if plan.network is None:
        raise ElvesError(
            f"there is no network for the camera {event.camera.name}. Use --method auto, or train "
            "one and give it with --checkpoint."
        )
    settings = int(plan.options.seed), _NETWORK_DRAWS, (pulse.rise, pulse.decay)
    prior = plan.prior if plan.assume == "flight" else None
    return plan.network.posterior(event, *settings, prior=prior, refine=refine)


def _network_result(plan: Plan) -> Result:
    answer, pulse = ask_network(plan), plan.options.pulse()
    draws, warnings = answer.draws, answer.warnings
    if plan.assume == "flight":
        random = np.random.default_rng([int(plan.options.seed), 1])
        draws, notes = with_allowances(draws, plan.sighting.event, plan.prior, random)
        warnings += notes
    return Result(
        status="ok" if answer.familiar else "poor_fit",
        method="npe",
        draws=draws,
        diagnostics=answer.diagnostics,
        warnings=warnings,
        message=None if answer.familiar else answer.warnings[0],
        prior=plan.prior,
        current=f"{pulse.rise},{pulse.decay}",
    )


def network_start(plan: Plan) -> Draws | None:
    """The network's draws, where it has any that a fit can start from."""
    try:
        return ask_network(plan, refine=False).draws if plan.assume == "ideal" else None
    except ElvesError:
        return None


def _from_fit(plan: Plan) -> Result:
    from elvesjax.inference.auto import network_offset, run_auto
    from elvesjax.inference.current import chosen_fit

    options, start, seed = plan.options, network_start(plan), int(plan.options.seed)
    fit, notes = chosen_fit(plan.sighting, options, plan.default, start)
    if plan.method == "abc":
        from elvesjax.inference.abc import run_abc

        result = run_abc(fit, seed, options.beams)
    elif plan.method == "nuts":
        from elvesjax.inference.nuts import run_nuts

        result = run_nuts(fit, seed, int(options.max_gradients))
    else:
        result = run_auto(fit, seed, int(options.effective_draws), int(options.max_gradients))
    diagnostics = {**result.diagnostics, "start": "network" if start else "ring"}
    diagnostics |= network_offset(start, result.draws) if start else {}
    return replace(result, diagnostics=diagnostics, warnings=(*notes, *result.warnings))


def infer(plan: Plan) -> Result:
    if plan.method != "kinematic":
        return _network_result(plan) if plan.method == "npe" else _from_fit(plan)
    from elvesjax.inference.kinematic import run_kinematic

    (event, ring), options = (plan.sighting.event, plan.sighting.ring), plan.options
    changed = [name for name, _ in set(plan.prior.marginals) - set(plan.default.marginals)]
    result = run_kinematic(
        event, ring, plan.prior, int(options.seed), options.peak_offset, sorted(changed)
    )
    return replace(result, current="none", prior=plan.prior)
