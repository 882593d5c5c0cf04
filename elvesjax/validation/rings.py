"""How often `compare` names the true cause of rings that are over 30 µs apart."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from elvesjax.compare import compare
from elvesjax.errors import NoElveError
from elvesjax.forward.integral import expected_signal
from elvesjax.generate.event import simulate_recording
from elvesjax.inference.pulses import CANNOT_TELL
from elvesjax.instrument.camera import pixel_delays
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import GAUSSIAN_PULSE
from elvesjax.recording.recording import Recording
from elvesjax.validation.flaws import any_edges, near_event, several_pulses
from elvesjax.validation.tables import markdown

CAUSES = ("edges", "reflection", "pulses")

_GAP = 30.0  # µs
_PEAKS = (10.0, 50.0)


def _echo_gap(elve: Parameters) -> float:
    light = np.asarray(expected_signal(elve, MINI_EUSO)).max(axis=0)
    image = elve._replace(h0=-np.asarray(elve.h0))
    return np.average(pixel_delays(image, MINI_EUSO) - pixel_delays(elve, MINI_EUSO), weights=light)


def ringed_event(cause: str, number: int, seed: int) -> tuple[Recording, Parameters]:
    """The first of a stream of benchmark events in which this cause makes a wide enough gap."""
    random = np.random.default_rng([seed, number, CAUSES.index(cause)])
    for attempt in count():
        elve, background = near_event(number + attempt, int(random.integers(2**31)))
        echo = random.uniform(0.3, 1) * (cause == "reflection")
        elve = elve._replace(peak=float(np.exp(random.uniform(*np.log(_PEAKS)))), reflection=echo)
        if cause == "pulses":
            current = several_pulses(random, _GAP)
        elif cause == "edges" and np.add(elve.tau_r, elve.tau_d) > _GAP:
            current = GAUSSIAN_PULSE
        elif cause == "reflection" and _echo_gap(elve) > _GAP:
            current = any_edges(random)
        else:
            continue
        break
    noise_seed = int(random.integers(2**31))
    return simulate_recording(elve, current=current, background=background, seed=noise_seed), elve


def try_cause(seed: int, job: tuple[str, int]) -> list[dict[str, Any]]:
    cause, number = job
    recording, truth = ringed_event(cause, number, seed)
    trial = {"cause": cause, "number": number}
    try:
        found = compare(recording, seed=number)
    except NoElveError:
        return [trial | {"verdict": CANNOT_TELL}]
    return [trial | {"verdict": found.verdict, "h0_error": found.h0["median"] - truth.h0}]


def rings_figures(trials: Sequence[dict[str, Any]]) -> dict[str, dict[str, int]]:
    """For each true cause, how often each verdict was given."""
    pairs = [(trial["cause"], trial["verdict"]) for trial in trials]
    verdicts = (*CAUSES, CANNOT_TELL)
    return {cause: {each: pairs.count((cause, each)) for each in verdicts} for cause in CAUSES}


def rings_table(figures: dict[str, dict[str, int]]) -> str:
    rows = [[cause, *verdicts.values()] for cause, verdicts in figures.items()]
    return markdown(["true cause", *(f"called {name}" for name in CAUSES), CANNOT_TELL], rows)
