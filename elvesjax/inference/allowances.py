"""Doubts that neither the likelihood nor a network's bank holds, added to the draws of `flight`."""

import numpy as np

from elvesjax.models.gains import BLINDING_GAIN_SD
from elvesjax.models.nuisance import known_gain_sd
from elvesjax.physics.glow import CURRENT_ERROR
from elvesjax.priors.prior import Prior
from elvesjax.priors.quantiles import quantile_draws
from elvesjax.recording.event import Event
from elvesjax.results.draws import Draws, Values

_OPEN_DIPOLES = 0.3  # share of the draws
_OPEN_DIPOLE_NOTE = (
    "The gains are known too poorly to be sure of the dipole, so alpha0 and phi0 come from their "
    f"prior in {_OPEN_DIPOLES:.0%} of the draws. A flat field (--flat-field) would help."
)


def _open_dipoles(draws: Draws, prior: Prior, random: np.random.Generator) -> Draws:
    """The ε-contaminated axis, (1 − ε)·posterior + ε·prior.

    With open gains, many dipoles and glows fit, and a method can settle on one of them.
    """
    count = len(draws["alpha0"])
    chosen = random.random(count) < _OPEN_DIPOLES
    return {
        name: np.where(chosen, quantile_draws(prior[name], count, random), draws[name])
        for name in ("alpha0", "phi0")
    }


def with_allowances(
    draws: Draws, event: Event, prior: Prior, random: np.random.Generator
) -> tuple[dict[str, Values], tuple[str, ...]]:
    """With the glow law's error in the current, and an open dipole where the gains are poor."""
    if "peak_current" in draws and np.ptp(current := draws["peak_current"]):
        errors = CURRENT_ERROR * random.standard_normal(len(current))
        draws = {**draws, "peak_current": current * np.exp(errors)}
    if np.median(known_gain_sd(event)) <= BLINDING_GAIN_SD or prior["alpha0"].fixed:
        return dict(draws), ()
    return {**draws, **_open_dipoles(draws, prior, random)}, (_OPEN_DIPOLE_NOTE,)
