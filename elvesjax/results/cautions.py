"""Warnings that call for a change of the prior. What the data leave open is in `constraints`."""

import numpy as np

from elvesjax.parameters.declarations import DECLARATIONS, names_of
from elvesjax.priors.marginal import Marginal
from elvesjax.priors.prior import Prior
from elvesjax.results.draws import Draws, Values

_PRESSED = 0.45  # of the draws within one σ of an edge; a Gaussian cut at its top has this
_LOOSE_HEIGHT = 0.7  # km; an echo fixes h0 far better
_NATURAL_EDGES = {"alpha0": (0, 90, 180)}
# Nuisance parameters, and those whose ranges are the ones over which the glow's law holds.
_UNJUDGED = (*names_of("optics", "ionosphere"), "layer_sigma")


def _pressed_edge(name: str, values: Values, marginal: Marginal) -> float | None:
    natural = _NATURAL_EDGES.get(name, DECLARATIONS[name][2:4])
    if name in ("phi0", "bearing"):
        if marginal.high - marginal.low >= 360:
            return None
        values = marginal.low + (values - marginal.low) % 360
    scale = np.log if marginal.logarithmic else np.asarray
    edges = (edge for edge in (marginal.low, marginal.high) if edge not in natural)
    own = scale(values)
    return next((e for e in edges if np.mean(abs(own - scale(e)) < np.std(own)) > _PRESSED), None)


def cautions(draws: Draws, prior: Prior) -> list[str]:
    """What to do before quoting these tidy draws."""
    x0, y0 = draws["x0"], draws["y0"]
    quantities = {**draws, "distance": np.hypot(x0, y0), "bearing": np.rad2deg(np.arctan2(y0, x0))}
    unjudged = (*_UNJUDGED, *(("tau_r", "tau_d", "psf") if "decay_light" in prior else ()))
    warnings = [
        f"{name} presses on the edge of its prior at {edge:g}. Widen that with --prior."
        for name, values in quantities.items()
        if name in prior and name not in unjudged and not prior[name].fixed
        if (edge := _pressed_edge(name, values, prior[name])) is not None
    ]
    height = draws["he"] - draws["h0"]
    if np.std(draws["h0"]) > max(_LOOSE_HEIGHT, 1.3 * np.std(height)):
        warnings.append(
            "Without a clear echo, h0 and he move together. The data fix he − h0 = "
            f"{np.median(height):.2f} ± {np.std(height):.2f} km; --fix he=90 turns that into h0."
        )
    return warnings
