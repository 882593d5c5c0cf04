"""Simulation-based calibration of `auto` under `flight` (Talts et al. 2018, arXiv:1804.06788).

Events are drawn from the model's own prior, with its discrepancy and its other light. If the
inference is right, each true value's rank among the draws is uniform.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np
from scipy.stats import kstest

from elvesjax.instrument.camera_file import load_camera
from elvesjax.instrument.readout import Adc, PhotonCounter
from elvesjax.model import presets
from elvesjax.model.model import Model
from elvesjax.priors.flight import UNFLATTENED
from elvesjax.reconstruct import reconstruct
from elvesjax.recording.recording import Recording
from elvesjax.validation.tables import markdown

NAMES = ("x0", "y0", "h0", "he", "alpha0", "tilt_x", "tilt_y", "peak_current")

_FRAMES, _EFFECTIVE_DRAWS = 256, 200
_PEAKS = (10.0, 60.0)  # in σ of a quiet frame
_ARRIVALS = (0.15, 0.3)  # shares of the window

Trial = dict[str, Any]


@cache
def _model(camera_name: str) -> Model:
    """The brightness and the arrival, whose priors are flat, are kept to those of a usable elve."""
    camera = load_camera(camera_name)
    model = presets.flight(camera, _FRAMES)
    noise, window = (
        float(np.sqrt(model.readout.quiet_variance.mean())),
        _FRAMES * camera.frame_length,
    )
    entries = {
        "peak": {"log_uniform": [noise * each for each in _PEAKS]},
        "arrival": {"uniform": [window * each for each in _ARRIVALS]},
    }
    raw = {"flattening": UNFLATTENED} if "flattening" in model.names else {}
    return replace(model, prior=model.prior.updated(entries | raw))


@cache
def _simulator(camera_name: str) -> Any:
    model = _model(camera_name)

    def simulate(key: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
        of_values, of_noise = jax.random.split(key)
        values = model.draw(of_values)
        return values, model.simulate(of_noise, values)

    return jax.jit(simulate)


def prior_event(camera_name: str, seed: int, number: int) -> Recording:
    """A model recording from the prior of `flight`, with its `truth`."""
    camera = _model(camera_name).camera
    values, curves = _simulator(camera_name)(jax.random.fold_in(jax.random.key(seed), number))
    cube = np.asarray(curves).T.reshape(-1, *camera.shape)
    kinds = {PhotonCounter: "counts", Adc: "adc"}
    kind = kinds.get(type(camera.readout), "subtracted")
    cube = cube if kind == "subtracted" else np.rint(cube.clip(0)).astype(np.int32)
    truth = {name: float(value) for name, value in values.items()}
    return Recording(cube, camera, kind=kind, truth=truth, ideal=False, flat_fielded=False)


def try_prior_event(seed: int, job: tuple[str, int]) -> list[Trial]:
    camera_name, number = job
    recording = prior_event(camera_name, seed, number)
    result = reconstruct(recording, seed=number, effective_draws=_EFFECTIVE_DRAWS)
    if not result.draws:
        return [{"status": result.status}]
    draws = dict(result.draws)
    draws["alpha0"] = 90 - np.abs(90 - draws["alpha0"])  # as the prior has it, and not folded
    ranks = {name: float(np.mean(draws[name] < recording.truth[name])) for name in NAMES}
    return [{"status": result.status, "ranks": ranks}]


def calibration_figures(trials: Sequence[Trial]) -> dict[str, Any]:
    """For each parameter, Kolmogorov's test of its ranks, and what central intervals cover."""
    statuses, ranked = [each["status"] for each in trials], [t for t in trials if "ranks" in t]
    parameters = {}
    for name in NAMES if ranked else ():
        ranks = np.array([trial["ranks"][name] for trial in ranked])
        parameters[name] = {
            "p_value": float(kstest(ranks, "uniform").pvalue),
            **{f"covers_{n}": float(np.mean(abs(ranks - 0.5) < n / 200)) for n in (68, 95)},
        }
    return {
        "statuses": {s: statuses.count(s) for s in sorted(set(statuses))},
        "parameters": parameters,
    }


def calibration_text(figures: dict[str, Any]) -> str:
    rows = [
        [name, f"{own['p_value']:.3f}", f"{own['covers_68']:.0%}", f"{own['covers_95']:.0%}"]
        for name, own in figures["parameters"].items()
    ]
    table = markdown(["parameter", "p of uniform ranks", "68% covers", "95% covers"], rows)
    counts = ", ".join(f"{count} {status}" for status, count in figures["statuses"].items())
    return f"{table}\n\nOf the model events, {counts}. All that have draws are ranked."
