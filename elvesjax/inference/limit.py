"""The Cramér–Rao limit: the least scatter that an unbiased estimate can have."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from elvesjax.model import presets
from elvesjax.model.alignment import as_curves
from elvesjax.model.model import Model
from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE, Current
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.draws import Draws
from elvesjax.utils.compiling import in_float32, lean_jit

_DIFFERENCE = 0.04  # of a parameter's scale

_signal = lean_jit(Model.signal)


def _ranges(truth: dict[str, float], prior: Prior) -> dict[str, float]:
    """The quantities that the prior leaves free, each with its range."""
    ranges = {
        name: np.log(each.high / max(each.low, 1e-6))
        if DECLARATIONS[name].logarithmic
        else each.high - each.low
        for name, each in prior.marginals
        if not each.fixed and (name in truth or DECLARATIONS[name].part == "stand_in")
    }
    if "arrival" in ranges:
        ranges["t0"] = ranges.pop("arrival")
    if {"distance", "bearing"} <= ranges.keys():  # which are singular at nadir
        ranges |= dict.fromkeys(("x0", "y0"), 2 * prior["distance"].high)
        del ranges["distance"], ranges["bearing"]
    return ranges


def _moved(model: Model, truth: dict[str, float], moves: dict[str, Any]) -> dict[str, Any]:
    """The truth, with these changes in parameters or in their logarithms."""
    values: dict[str, Any] = dict(truth)
    for name in moves.keys() & truth.keys():
        logarithmic, move = DECLARATIONS[name].logarithmic, moves[name]
        values[name] = truth[name] * np.exp(move) if logarithmic else truth[name] + move
    if {"alpha0", "phi0"} <= moves.keys():  # in the plane, as an upright dipole has no azimuth
        dipole = truth["alpha0"] + moves["alpha0"] + 1j * moves["phi0"]
        values |= {"alpha0": abs(dipole), "phi0": truth["phi0"] + np.angle(dipole, deg=True)}
    if moves.keys() & {"distance", "bearing"}:
        place = complex(truth["x0"], truth["y0"])
        angle = np.angle(place) + np.deg2rad(moves.get("bearing", 0))
        place = (abs(place) + moves.get("distance", 0)) * np.exp(1j * angle)
        values |= {"x0": place.real, "y0": place.imag}
    if "arrival" in model.prior and "t0" not in moves:
        values["t0"] += float(model.passage(truth).min() - model.passage(values).min())
    return values


def _fisher(
    model: Model,
    event: Event,
    signal: Float[np.ndarray, "pixel frame"],
    slopes: Float[np.ndarray, "parameter pixel frame"],
) -> Float[np.ndarray, "parameter parameter"]:
    """Σ ∂s·∂sᵀ/variance, less what the unknown errors of each pixel's background take of it."""
    readout = model.readout
    weights = as_curves(event.valid) / (readout.variance(signal) * readout.correlation_time + 1e-12)
    offsets = readout.background_sd[..., None] * readout.offsets(model.frames)
    weighted = offsets * weights[:, None]
    shared = np.einsum("pof,npf->pon", weighted, slopes)
    own = weighted @ offsets.swapaxes(1, 2) + np.eye(offsets.shape[1])
    flat = (slopes * np.sqrt(weights)).reshape(len(slopes), -1)
    return flat @ flat.T - np.einsum("pon,pom->nm", shared, np.linalg.solve(own, shared))


def cramer_rao(
    event: Event,
    truth: Parameters,
    prior: Prior,
    current: Current = GAUSSIAN_PULSE,
    seed: int = 0,
    count: int = 500,
) -> Draws:
    """Draws around the truth from the Gaussian whose precision is the Fisher matrix there.

    That is Σ ∂s·∂sᵀ/variance over every bin of the ideal model, with no pooling. The prior says
    which parameters are free. It does not cut the draws off, but where the data say nothing, it
    holds their σ to its own range. The backgrounds are known only as well as they were measured.
    """
    elve = {name: float(np.asarray(value)) for name, value in truth._asdict().items()}
    model = presets.with_prior(presets.for_event("ideal", event, current), prior)
    bare = in_float32(replace(model, readout=None, prior=None))  # type: ignore[arg-type]
    ranges = _ranges(elve, prior)

    def moved(changes: np.ndarray) -> dict[str, Any]:
        return _moved(model, elve, dict(zip(ranges, changes, strict=True)))

    def signal(changes: np.ndarray) -> np.ndarray:
        return np.asarray(_signal(bare, in_float32(moved(changes) | {"pulses": 1})), float)

    steps = np.diag([_DIFFERENCE * DECLARATIONS[name].scale for name in ranges])
    slopes = np.array([(signal(step) - signal(-step)) / 2 for step in steps])
    precision = _fisher(model, event, signal(0 * steps[0]), slopes)  # in units of the steps
    precision += np.diag((np.diag(steps) / list(ranges.values())) ** 2)
    root = np.linalg.cholesky(np.linalg.inv(precision))
    moves = np.random.default_rng(seed).standard_normal((count, len(root))) @ root.T @ steps
    draws = [moved(move) for move in moves]
    return {name: np.array([each[name] for each in draws]) for name in model.names}
