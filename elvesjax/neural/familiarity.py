"""Notice an event that a network was not trained for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.detection.summary import Frame
from elvesjax.errors import ElvesError
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.readout import Adc
from elvesjax.neural.examples import EXTRA_RINGS, FAMILIAR, OUTSIDE
from elvesjax.neural.recipe import Recipe

_PIXEL_TOLERANCE = 0.05  # of a pixel's width
_LEAST_FAMILIARITY = 0.4
_LEAST_ALLOWED_SHARE = 0.2  # of the draws


class NetworkAnswer(NamedTuple):
    draws: dict[str, Float[np.ndarray, " draw"]]
    diagnostics: dict[str, Any]
    warnings: tuple[str, ...]
    familiar: bool  # whether the event is like the training set


def outside_prior() -> ElvesError:
    return ElvesError(
        "the network places this elve outside its prior. Use --method nuts with a wider --prior."
    )


def camera_difference(own: Camera, other: Camera) -> str | None:
    """How `other` differs from a network's camera. Orbit, sensitivities and default psf may."""
    if own.shape != other.shape:
        return "number of pixels"
    if not np.isclose(own.frame_length, other.frame_length):
        return "frame length"
    slants, widths = (
        [np.divide(getattr(camera, name), camera.focal_length) for camera in (own, other)]
        for name in ("centres", "widths")
    )
    tolerance = _PIXEL_TOLERANCE * widths[0].mean()
    if max(np.abs(a - b).max() for a, b in (slants, widths)) > tolerance:
        return "sight lines"
    if not np.allclose(own.tilt, other.tilt, atol=0.02):
        return "tilt"
    if own.blur != other.blur:
        return "blur"
    return "readout" if type(own.readout) is not type(other.readout) else None


def doubts(
    recipe: Recipe, frame: Frame, novelty: Float[np.ndarray, " 3"] | None, allowed_share: float
) -> list[str]:
    """The ways in which an event is unlike the network's training set. Empty for most."""
    reasons = []
    if novelty is not None and novelty[FAMILIAR] < _LEAST_FAMILIARITY:
        reasons.append(
            "it seems to have more rings than one pulse and its reflection make"
            if novelty[EXTRA_RINGS] > novelty[OUTSIDE]
            else "it seems to lie outside the prior, or to come from another camera"
        )
    if allowed_share < _LEAST_ALLOWED_SHARE:
        reasons.append(f"{1 - allowed_share:.0%} of the draws fell outside the prior")
    low, high = recipe.conditions.orbit
    if not low - 5 <= frame.orbit <= high + 5:
        reasons.append(f"the orbit, {frame.orbit:.0f} km, is outside {low:g} to {high:g} km")
    peak = recipe.prior["peak"]
    # The brightness is smoothed over pixels and frames, so it lies below the peak.
    if not peak.low / 8 <= frame.brightness <= 1.1 * peak.high:
        reasons.append(
            f"its brightness, about {frame.brightness:.3g}, is outside {peak.low:g} to "
            f"{peak.high:g}"
        )
    low, high = recipe.conditions.background
    counted = not isinstance(recipe.camera.readout, Adc)
    if counted and not low / 2 <= frame.noise**2 <= 2 * high:
        reasons.append(
            f"its noise is that of a background of {frame.noise**2:.2g}, outside {low:g} to "
            f"{high:g}"
        )
    return reasons


def verdict(
    recipe: Recipe,
    draws: dict[str, Float[np.ndarray, " draw"]],
    frame: Frame,
    novelty: Float[np.ndarray, " 3"] | None,
    allowed_share: float,
    reasons: Sequence[str] = (),
    diagnostics: Mapping[str, Any] | None = None,
) -> NetworkAnswer:
    """The draws, with every reason to doubt them."""
    reasons = [*doubts(recipe, frame, novelty, allowed_share), *reasons]
    facts = {"network": recipe.name, "draws": len(draws["x0"]), **(diagnostics or {})}
    if novelty is not None:
        facts["familiarity"] = round(float(novelty[FAMILIAR]), 4)
    warnings = tuple(f"unlike the network's training set: {reason}." for reason in reasons)
    return NetworkAnswer(draws, facts, warnings, not reasons)
