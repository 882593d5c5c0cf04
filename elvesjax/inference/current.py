"""Choose between one pulse and the free current, and fit the event with that."""

from elvesjax.detection.search_verdict import Sighting
from elvesjax.errors import UsageError
from elvesjax.inference.auto import guesses_from
from elvesjax.inference.fit import best_fit
from elvesjax.models.problem import make_problem
from elvesjax.models.valleys import Fit
from elvesjax.options import Options
from elvesjax.priors.prior import Prior
from elvesjax.pulses.need import why_free
from elvesjax.results.draws import Draws


def chosen_fit(
    sighting: Sighting, options: Options, default: Prior, network: Draws | None
) -> tuple[Fit, tuple[str, ...]]:
    """The best fit, and what to tell the user of its current.

    With `auto`, a real elve gets the free current at once, and an ideal one if a pulse fails.
    """
    event, ring, guesses = sighting.event, sighting.ring, guesses_from(network) if network else []
    free_prior, obstacle = None, None
    if options.current in ("auto", "free"):
        try:
            free_prior = options.free_prior(default)
        except UsageError as error:
            obstacle = error
    if free_prior is not None and (options.current == "free" or "orbit" in free_prior):
        return best_fit(make_problem(event, free_prior, None), ring, guesses), ()

    problem = make_problem(event, options.chosen_prior(default), options.pulse())
    fit = best_fit(problem, ring, guesses)
    poor = fit.reference.misfit.reason
    if obstacle and poor:
        return fit, (f"The simple current was kept, as {obstacle}",)
    if free_prior is None or (options.method != "auto" and not poor):
        return fit, ()
    if (reason := why_free(fit, not free_prior["layer_sigma"].fixed)) is None:
        return fit, ()
    note = (
        f"One Gaussian pulse does not fit, so the free current was used. With one pulse, {reason}."
    )
    return best_fit(make_problem(event, free_prior, None), ring, fit.elves()[:1]), (note,)
