"""Measure the detection efficiency: lay model elves on recorded skies, and look for them."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvesjax.detection.search import find_elves
from elvesjax.errors import ElvesError
from elvesjax.generate.injection import Sky, inject
from elvesjax.generate.real_glow import draw_discharge, effective_area, film_discharge
from elvesjax.generate.study import check_whole_number
from elvesjax.hierarchy.efficiency import Conditions, Efficiency
from elvesjax.reconstruct import reconstruct
from elvesjax.recording.recording import Recording
from elvesjax.results.summary import aligned
from elvesjax.utils.cluster import ordered_map
from elvesjax.validation.injection_skies import Skies

MOST_INJECTIONS = 200_000
_DISTANCES, _CURRENTS, _LAYERS = (0.0, 600.0), (50.0, 450.0), (80.0, 96.0)  # km, kA and km
_DISTANCE_BINS, _CURRENT_BINS = np.linspace(*_DISTANCES, 7), np.array([50, 80, 120, 180, 280, 450])


class _Trials(NamedTuple):
    """What all injections share."""

    gains: Float[np.ndarray, "x y"] | None
    area: float
    method: str | None
    seed: int


def _trial(shared: _Trials, job: tuple[int, Sky]) -> tuple[Conditions, bool]:
    number, sky = job
    random = np.random.default_rng([shared.seed, number, 3])
    distance, he = random.uniform(*_DISTANCES), random.uniform(*_LAYERS)
    current = float(np.exp(random.uniform(*np.log(_CURRENTS))))
    high, many = (random.random(2) < 0.5).tolist()
    source = draw_discharge(random, distance, he, current, high, many)
    model = Recording(shared.area * film_discharge(source, sky.camera, sky.frames)[0], sky.camera)
    recording = inject(sky, model, gains=shared.gains, seed=int(random.integers(2**31)))
    try:
        if shared.method is None:
            detected = bool(find_elves(recording))
        else:
            detected = reconstruct(recording, method=shared.method, seed=number).status == "ok"
    except ElvesError:  # a recording that cannot be used gives no result either
        detected = False
    background = float(np.median(sky.event.background[sky.event.valid.any(axis=0)]))
    return Conditions(distance, current, background, he, high, many), detected


def measure_efficiency(
    skies: Skies,
    count: int = 1000,
    *,
    area: float | None = None,
    method: str | None = None,
    seed: int = 0,
    workers: int = 1,
) -> Efficiency:
    """Inject `count` elves with the real glow, spread evenly over distance, ln(current) and he.

    An elve counts as detected if it is found, or with a `method` if that gives it the status `ok`.
    """
    check_whole_number("the number of injections", count, 1, MOST_INJECTIONS)
    check_whole_number("the seed", seed, 0, 2**32 - 1)
    camera = skies.quiet[0].camera
    shared = _Trials(skies.gains, effective_area(camera, area), method, seed)
    jobs = [(number, skies.quiet[number % len(skies.quiet)]) for number in range(count)]
    trials = ordered_map(partial(_trial, shared), jobs, workers=workers, label="injections")
    conditions, detected = zip(*trials, strict=True)
    columns = Conditions(*np.array(conditions, float).T)
    return Efficiency(columns, np.array(detected), camera.name, shared.area, method)


def _share(detected: np.ndarray) -> str:
    return f"{detected.sum()}/{len(detected)}"


def _labels(edges: Sequence[float] | np.ndarray) -> list[str]:
    return [f"{low:.3g}–{high:.3g}" for low, high in pairwise(edges)]


def efficiency_table(efficiency: Efficiency) -> str:
    """The detected and the injected elves, by current and distance, and by background."""
    injections, detected = efficiency.injections, efficiency.detected
    far = np.digitize(np.asarray(injections.distance), _DISTANCE_BINS[1:-1])
    strong = np.digitize(np.asarray(injections.peak_current), _CURRENT_BINS[1:-1])
    rows = [["kA \\ km", *_labels(_DISTANCE_BINS)]]
    for row, label in enumerate(_labels(_CURRENT_BINS)):
        cells = (detected[(strong == row) & (far == n)] for n in range(len(_DISTANCE_BINS) - 1))
        rows.append([label, *map(_share, cells)])
    edges = np.quantile(injections.background, [0, 1 / 3, 2 / 3, 1])
    bright = np.digitize(np.asarray(injections.background), edges[1:-1])
    by_sky = (
        f"{_share(detected[bright == n])} at {label}"
        for n, label in enumerate(_labels(edges))
        if (bright == n).any()
    )
    return "\n".join(
        [
            f"Detected/injected model elves, for an effective area of {efficiency.area:g} m²:",
            *aligned(rows, "<" + ">" * (len(_DISTANCE_BINS) - 1)),
            f"By background per pixel and frame: {'; '.join(by_sky)}.",
        ]
    )
