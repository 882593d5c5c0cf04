"""Systematic errors that the banks of format 2 lack, added to their networks' draws."""

import numpy as np

from elvesjax.priors.prior import Prior
from elvesjax.priors.quantiles import quantile_draws
from elvesjax.recording.event import Event
from elvesjax.results.draws import Draws, Values

_CURRENT_ERROR = 0.12  # σ of ln(the current that fits a full-wave solution/its true one)
_BLINDING_GAIN_SD = 0.25  # beyond it, the brightness hardly tells one dipole from another
_OPEN_DIPOLES = 0.3  # share of the draws
_OPEN_DIPOLE_NOTE = (
    "The gains are known too poorly to be sure of the dipole, so alpha0 and phi0 come from their "
    f"prior in {_OPEN_DIPOLES:.0%} of the draws. A flat field (--flat-field) would help."
)


def _open_dipoles(draws: Draws, prior: Prior, random: np.random.Generator) -> Draws:
    """The ε-contaminated axis, (1 − ε)·posterior + ε·prior.

    With unknown gains, many dipoles and glows fit, and a network can settle on one of them.
    """
    count = len(draws["alpha0"])
    chosen = random.random(count) < _OPEN_DIPOLES
    return {
        name: np.where(chosen, quantile_draws(prior[name], count, random), draws[name])
        for name in ("alpha0", "phi0")
    }


def with_allowances(
    draws: Draws, event: Event, prior: Prior, seed: int
) -> tuple[dict[str, Values], tuple[str, ...]]:
    """A network's `draws` for an `event` under a `prior`, widened, and what to tell the user.

    The current gets the glow law's error. Where the gains are poor, some dipoles are the prior's.
    """
    random = np.random.default_rng([seed, 1])
    if "peak_current" in draws and np.ptp(current := draws["peak_current"]):
        errors = _CURRENT_ERROR * random.standard_normal(len(current))
        draws = {**draws, "peak_current": current * np.exp(errors)}
    gain_sd = 0.0 if event.gain_error is None else np.median(event.gain_error)
    if gain_sd <= _BLINDING_GAIN_SD or prior["alpha0"].fixed:
        return dict(draws), ()
    return {**draws, **_open_dipoles(draws, prior, random)}, (_OPEN_DIPOLE_NOTE,)
