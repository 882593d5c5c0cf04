"""Run the chosen method on one elve.

Each method is imported only when it is used, which keeps `npe` quick to start.
"""

import importlib
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from elvesjax.detection.search_verdict import Sighting
from elvesjax.errors import ElvesError, UsageError
from elvesjax.model import presets
from elvesjax.model.model import Model
from elvesjax.neural.estimator import Network, load_network, network_for
from elvesjax.neural.familiarity import NetworkAnswer
from elvesjax.neural.legacy.allowances import with_allowances
from elvesjax.options import Options
from elvesjax.priors.flight import STATED_NAMES, Assume, assumed, event_entries
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.draws import Draws
from elvesjax.results.result import Result

if TYPE_CHECKING:
    from elvesjax.inference.fit import Fit

_NETWORK_DRAWS = 2000


class Plan(NamedTuple):
    """The options as they apply to one elve. `notes` say where the method had to change."""

    sighting: Sighting  # with the light that the models fit
    options: Options
    method: str
    assume: Assume
    network: Network | None
    models: tuple[Model, ...]  # the second, if any, has the free current, for where the first fails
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


def _models(
    event: Event, assume: Assume, options: Options, network: Network | None
) -> tuple[Model, ...]:
    """With the current `auto`, a real elve gets the free one, and an ideal one if a pulse fails."""
    pulse = presets.for_event(assume, event, options.pulse(), options.assumptions)
    default = pulse.prior
    if network is not None and options.checkpoint is not None:
        trained = network.prior.to_entries().items()
        thin = {"layer_sigma"} if assume == "flight" else set()
        default = default.updated(
            {
                n: e
                for n, e in trained
                if n not in ("arrival", *STATED_NAMES, *thin)
                and (n in default or n in ("x0", "y0"))
            }
        )
    pulse = presets.with_prior(pulse, options.chosen_prior(default))
    if options.current not in ("auto", "free"):
        return (pulse,)
    free = presets.for_event(assume, event, None, options.assumptions)
    try:
        free = presets.with_prior(
            free, options.free_prior(default, free.waveform.priors(event.camera))
        )
    except UsageError:
        if options.current == "free":
            raise
        return (pulse,)
    return (free,) if options.current == "free" or assume == "flight" else (pulse, free)


def make_plan(sighting: Sighting, options: Options) -> Plan:
    event, method, notes = sighting.event, options.method, []
    assume, network = _network(event, options)
    if method == "npe" and options.current == "free":
        notes.append("The method npe needs a current of given edges, so auto was used.")
        method = "auto"
    if method == "npe":
        default = presets.for_event(assume, event, options.pulse(), options.assumptions).prior
        if network is not None and network.recipe.flight == (assume == "flight"):
            stated = event_entries(event, options.assumptions) if assume == "flight" else {}
            default = network.prior.updated({"arrival": default["arrival"].to_entry(), **stated})
        prior = options.chosen_prior(default)
        if not (reason := _obstacle(network, assume, default, prior)):
            return Plan(sighting, options, method, assume, network, (), default, prior, ())
        method = "auto"
        notes.append(f"The network {reason}, so auto was used.")
    importlib.import_module(f"elvesjax.inference.{method}")  # start-up, and not on the clock
    if assume == "flight" and method != "kinematic":
        sighting = sighting._replace(event=sighting.with_other_light())
    models = _models(sighting.event, assume, options, network)
    default = presets.for_event(
        assume,
        event,
        None if models[0].waveform.label == "free" else options.pulse(),
        options.assumptions,
    ).prior
    return Plan(
        sighting, options, method, assume, network, models, default, models[0].prior, tuple(notes)
    )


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
    legacy = plan.network is not None and plan.network.recipe.legacy
    if plan.assume == "flight" and not legacy:  # its bank has the diffuse light
        plan = plan._replace(
            sighting=plan.sighting._replace(event=plan.sighting.with_other_light())
        )
    answer, pulse = ask_network(plan), plan.options.pulse()
    draws, warnings = answer.draws, answer.warnings
    if legacy:
        seed = int(plan.options.seed)
        draws, notes = with_allowances(draws, plan.sighting.event, plan.prior, seed)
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
    """The network's draws, where it has any that a search can start from."""
    try:
        return ask_network(plan, refine=False).draws if plan.assume == "ideal" else None
    except ElvesError:
        return None


def chosen_fit(plan: Plan, start: Draws | None) -> tuple["Fit", tuple[str, ...]]:
    """The fit of the plan's model, and what to tell the user of its current."""
    from elvesjax.inference.auto import guesses_from
    from elvesjax.inference.fit import fit_model, why_free

    guesses = guesses_from(start) if start else []
    fit = fit_model(plan.models[0], plan.sighting, guesses)
    if len(plan.models) == 1 or (reason := why_free(fit, plan.models[1])) is None:
        return fit, ()
    note = (
        f"One Gaussian pulse does not fit, so the free current was used. With one pulse, {reason}."
    )
    best = fit.posterior.values_at(fit.valleys[0].point, 1)
    return fit_model(plan.models[1], plan.sighting, [best]), (note,)


def _from_fit(plan: Plan) -> Result:
    from elvesjax.inference.auto import network_offset, run_auto

    options, start, seed = plan.options, network_start(plan), int(plan.options.seed)
    fit, notes = chosen_fit(plan, start)
    if plan.method == "abc":
        from elvesjax.inference.abc import run_abc

        result = run_abc(fit, seed, options.beams)
    elif plan.method == "nuts":
        from elvesjax.inference.nuts import run_nuts

        result = run_nuts(fit, seed, int(options.max_gradients))
    else:
        result = run_auto(fit, seed, int(options.effective_draws))
    diagnostics = {**result.diagnostics, "start": "network" if start else "ring"}
    diagnostics |= network_offset(start, result.draws) if start else {}
    return replace(result, diagnostics=diagnostics, warnings=(*notes, *result.warnings))


def infer(plan: Plan) -> Result:
    if plan.method != "kinematic":
        return _network_result(plan) if plan.method == "npe" else _from_fit(plan)
    from elvesjax.inference.kinematic import run_kinematic

    (event, ring), options = (plan.sighting.event, plan.sighting.ring), plan.options
    changed = [name for name, _ in set(plan.prior.marginals) - set(plan.default.marginals)]
    settings = int(options.seed), options.peak_offset
    result = run_kinematic(plan.models[0], event, ring, *settings, sorted(changed))
    return replace(result, current="none", prior=plan.prior)
