"""Model events that break one assumption of the fitted model at a time."""

from dataclasses import replace
from typing import Any

import numpy as np

from elvesjax.generate.event import simulate_recording
from elvesjax.generate.population import benchmark_events
from elvesjax.instrument.camera import BlurSpot
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.parameters.elve import Parameters
from elvesjax.physics.current import EDGE_PAIRS, Current
from elvesjax.recording.recording import Recording
from elvesjax.reference.emission import Response, TransmissionLine
from elvesjax.validation.cases import Case

FLAWS = {
    "none": "nothing wrong",
    "edges": "other edges",
    "pulses": "2 to 5 pulses",
    "layer": "a thick layer, σ 1 to 4 km",
    "line": "a transmission line, 1 to 4 km",
    "response": "a glow as the field cubed",
    "blur": "a blur with a halo",
    "gains": "10% gain errors",
    "tilt": "a 0.5° tilt towards +x",
    "orbit": "an orbit 2 km higher",
}
NEAR_ZONES = ("central", "edge", "far")
PEAK = 25.0

_BEAMS = 50_000_000  # their noise then adds about 2% to the counts' variance
_HALO = (BlurSpot(0.7, width=0.6), BlurSpot(0.3, width=1.58))  # the same rms as the Gaussian


def near_event(number: int, seed: int) -> tuple[Parameters, float]:
    """A benchmark event up to 350 km away, and its background. The zones take turns."""
    index, zone = divmod(number, len(NEAR_ZONES))
    return benchmark_events(NEAR_ZONES[zone], index + 1, seed)[index]


def any_edges(random: np.random.Generator, first: int = 0) -> Current:
    """One of the nine pairs. From `first` = 1 on, the Gaussian pulse is left out."""
    rise, decay = EDGE_PAIRS[random.integers(first, len(EDGE_PAIRS))]
    return Current(rise, decay)


def several_pulses(random: np.random.Generator, shortest_gap: float) -> Current:
    later = int(random.integers(1, 5))
    delays, powers = (
        np.cumsum(random.uniform(shortest_gap, 100, later)),
        random.uniform(0.3, 1, later),
    )
    return replace(
        any_edges(random),
        pulse_delays=(0.0, *delays.tolist()),
        pulse_powers=(1.0, *powers.tolist()),
    )


def flawed_case(flaw: str, number: int, seed: int) -> Case:
    """The same discharge for each flaw. The recording claims to be the nominal camera's."""
    truth, background = near_event(number, seed)
    random = np.random.default_rng([seed, number, list(FLAWS).index(flaw)])
    truth = truth._replace(peak=PEAK, layer_sigma=random.uniform(1, 4) * (flaw == "layer"))
    gains = 1 + 0.1 * random.standard_normal(MINI_EUSO.shape)
    wrong: dict[str, dict[str, Any]] = {
        "edges": {"current": any_edges(random, first=1)},
        "pulses": {"current": several_pulses(random, 25.0)},
        "line": {"line": TransmissionLine(random.uniform(1, 4)), "beams": _BEAMS},
        "response": {"response": Response(exponent=3.0), "beams": _BEAMS},
        "blur": {"camera": replace(MINI_EUSO, blur=_HALO)},
        "gains": {"camera": replace(MINI_EUSO, sensitivity=gains)},
        "tilt": {"camera": replace(MINI_EUSO, tilt=(0.5, 0.0))},
        "orbit": {"orbit": float(np.asarray(MINI_EUSO.orbit)) + 2},
    }
    noise_seed = int(random.integers(2**31))
    made = simulate_recording(truth, background=background, seed=noise_seed, **wrong.get(flaw, {}))
    return Case(Recording(made.values, MINI_EUSO), truth)
