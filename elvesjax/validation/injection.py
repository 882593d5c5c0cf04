"""Model elves laid on real skies: how many are found, and how well they are recovered."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.detection.search import find_elves
from elvesjax.errors import ElvesError
from elvesjax.generate.event import simulate_event
from elvesjax.generate.flight import simulate_real_glow
from elvesjax.generate.injection import Sky, inject
from elvesjax.generate.study import Study
from elvesjax.instrument.readout import Adc
from elvesjax.reconstruct import reconstruct
from elvesjax.recording.recording import Recording
from elvesjax.results.summary import check_against
from elvesjax.validation.tables import markdown

Trial = dict[str, Any]

CHECKED = ("x0", "y0", "h0", "he", "alpha0")
_UNIFORM = {
    "distance": (50, 350),
    "bearing": (0, 2 * np.pi),
    "h0": (0.5, 19),
    "he": (83, 94),
    "alpha0": (0, 90),
    "phi0": (0, 360),
    "reflection": (0, 1),
    "blur": (0.6, 1.2),  # of the camera's own
}
_LOG_UNIFORM = {"tau_r": (4, 35), "tau_d": (8, 50)}
_CURRENTS, _BETAS = (80, 300), (0.4, 0.8)  # kA and 1/km
_PEAK_CODES, _PEAK_COUNTS = (50, 1500), (4, 50)
_EFFECTIVE_DRAWS = 400


class Injections(NamedTuple):
    """What all events of a study share."""

    gains: Float[np.ndarray, "x y"] | None = None
    gains_from: str = ""
    seed: int = 0
    assume: str | None = None
    fit: bool = True  # without it, only the finder runs
    method: str = "auto"


def injected(study: Injections, number: int, sky: Sky) -> Recording:
    """The study's elve of this number, on this sky. Its glow is real unless `ideal` is assumed."""
    random = np.random.default_rng([study.seed, number])
    peak = _PEAK_CODES if isinstance(sky.camera.readout, Adc) else _PEAK_COUNTS
    values = {name: random.uniform(*ends) for name, ends in _UNIFORM.items()}
    for name, ends in (_LOG_UNIFORM | {"peak": peak}).items():
        values[name] = np.exp(random.uniform(*np.log(ends)))
    place = values.pop("distance") * np.exp(1j * values.pop("bearing"))
    psf = values.pop("blur") * float(sky.camera.psf)
    values |= {"x0": place.real, "y0": place.imag, "psf": psf}
    seed, plain = int(random.integers(2**31)), Study(sky.camera, sky.frames, noise=False)
    if study.assume == "ideal":
        model = simulate_event(plain, values, 0.0)
    else:
        current, beta = np.exp(random.uniform(*np.log(_CURRENTS))), random.uniform(*_BETAS)
        model = simulate_real_glow(plain, values | {"peak_current": current, "beta": beta})
    return inject(sky, model, gains=study.gains, gains_from=study.gains_from, seed=seed)


def try_injection(study: Injections, job: tuple[int, Sky]) -> Trial:
    """Inject one elve, and fit it with no flat field."""
    number, sky = job
    recording = injected(study, number, sky)
    truth = {name: value for name, value in recording.truth.items() if isinstance(value, float)}
    top = getattr(recording.camera.readout, "full_scale", np.inf)
    values = np.asarray(recording.values)
    trial: Trial = {"number": number, "sky": sky.recording.path, "truth": truth}
    trial |= {"gains": recording.truth["gains"], "saturated": bool(values.max() >= top)}
    if not study.fit:
        return trial | {"status": "found" if find_elves(recording) else "no_elve"}
    try:
        settings: dict[str, Any] = {"method": study.method, "assume": study.assume}
        result = reconstruct(recording, seed=number, effective_draws=_EFFECTIVE_DRAWS, **settings)
    except ElvesError as error:
        return trial | {"status": "error", "message": str(error)}
    trial |= {"status": result.status, "seconds": result.seconds, "warnings": result.warnings}
    if result.draws:
        checks = check_against(result.draws, truth)
        miss = np.hypot(checks["x0"].error, checks["y0"].error)
        trial["relative_miss"] = float(miss / np.hypot(truth["x0"], truth["y0"]))
        # The true peak is for a gain of 1, and the fitted one includes the gains.
        trial["checks"] = {
            name: {"error": float(check.error), "sd": check.sd, "inside": bool(check.inside)}
            for name, check in checks.items()
            if name != "peak"
        }
    return trial


def _accuracy(trials: Sequence[Trial]) -> dict[str, Any]:
    fitted = [trial for trial in trials if "checks" in trial]
    if not fitted:
        return {"events": 0, "coverage": {}, "relative_miss": None}
    inside = {
        name: [trial["checks"][name]["inside"] for trial in fitted if name in trial["checks"]]
        for name in CHECKED
    }
    return {
        "events": len(fitted),
        "coverage": {name: float(np.mean(hits)) for name, hits in inside.items() if hits},
        "relative_miss": float(np.median([trial["relative_miss"] for trial in fitted])),
    }


def injection_figures(trials: Sequence[Trial]) -> dict[str, Any]:
    """The figures of all fitted events, flagged or not, then of those that are ok or saturate."""
    statuses = Counter(trial["status"] for trial in trials)
    return {
        **_accuracy(trials),
        "events": len(trials),
        "fitted": sum("checks" in trial for trial in trials),
        "skies": len({trial["sky"] for trial in trials}),
        "gains": sorted({trial["gains"] for trial in trials}),
        "detected": 1 - statuses["no_elve"] / len(trials),
        "status": dict(statuses),
        "ok": _accuracy([trial for trial in trials if trial["status"] == "ok"]),
        "saturated": _accuracy([trial for trial in trials if trial["saturated"]]),
        "trials": list(trials),
    }


def injection_table(figures: dict[str, Any]) -> str:
    statuses = ", ".join(f"{count} {status}" for status, count in figures["status"].items())
    opening = (
        f"Of {figures['events']} model elves on {figures['skies']} recorded skies, "
        f"{figures['detected']:.0%} were detected: {statuses}.\n"
        f"They were injected with {'; or with '.join(figures['gains'])}."
    )
    groups = {"all fitted": figures | {"events": figures["fitted"]}}
    groups |= {name: figures[name] for name in ("ok", "saturated")}
    rows = [
        [
            label,
            group["events"],
            *(f"{group['coverage'].get(name, np.nan):.0%}" for name in CHECKED),
            f"{group['relative_miss']:.1%}",
        ]
        for label, group in groups.items()
        if group["events"]
    ]
    header = ["", "events", "95% covers x0", "y0", "h0", "he", "α0", "median miss / distance"]
    return f"{opening}\n\n{markdown(header, rows)}" if rows else opening
