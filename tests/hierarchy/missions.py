"""Results made by hand, whose draws are exact posteriors of Gaussian measurements."""

import numpy as np
from scipy.special import expit

from elvesjax.hierarchy.efficiency import Conditions, Efficiency
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.priors.prior import Prior
from elvesjax.recording.event import Event
from elvesjax.results.result import Result

PRIOR = Prior.default(MINI_EUSO).updated({"peak_current": {"log_uniform": [50, 450]}})
PULSE_PRIOR = [0.7, 0.2, 0.1]
_CUBE, _IMAGE = np.zeros((1, 48, 48), np.float32), np.ones((48, 48), np.float32)
EVENT = Event(_CUBE, _CUBE, _CUBE == 0, _IMAGE, _IMAGE, _IMAGE, 1.0, "counts", MINI_EUSO, (0, 1))


def _posterior(random, grid, prior, truth, sd):
    weights = prior * np.exp(-(((grid - random.normal(truth, sd)) / sd) ** 2) / 2)
    return random.choice(grid, 500, p=weights / weights.sum())


def measured(random, he, h0=0.5, current=150.0, several=False, distance=200.0, he_prior=None):
    """he is measured to 1.5 km, h0 to 2 km and the current to 15%. `he_prior` is a mean and a σ."""
    layers, prior, density = np.linspace(80, 100, 2001)[1:-1], PRIOR, 1.0
    if he_prior:
        prior = PRIOR.updated({"he": {"normal": list(he_prior), "within": [80, 100]}})
        density = np.exp(-(((layers - he_prior[0]) / he_prior[1]) ** 2) / 2)
    currents = np.linspace(*np.log([50, 450]), 500)[1:-1]
    draws = {
        "x0": random.normal(distance, 1, 500),
        "y0": random.normal(0, 1, 500),
        "he": _posterior(random, layers, density, he, 1.5),
        "h0": _posterior(random, np.linspace(0.01, 19.99, 1000), 1.0, h0, 2.0),
        "peak_current": np.exp(_posterior(random, currents, 1.0, np.log(current), 0.15)),
    }
    # A statistic that is 0 ± 1 for one pulse, and 3 ± 1 for several.
    odds = np.array(PULSE_PRIOR) * np.exp((3 * random.normal(3 * several) - 4.5) * np.r_[0, 1, 1])
    about = {"pulse_probabilities": (odds / odds.sum()).tolist(), "pulse_prior": PULSE_PRIOR}
    return Result("ok", "npe", draws, about, prior=prior, event=EVENT, assume="flight")


def chance(distance, current, he):
    """A selection that favours near and strong strokes, and high layers."""
    return expit(2 * np.log(current / 100) - distance / 150 + 0.5 * (he - 88) + 1)


def efficiency(random, count=4000):
    distance, he = random.uniform(0, 500, count), random.uniform(80, 98, count)
    current = np.exp(random.uniform(*np.log([50, 450]), count))
    injections = Conditions(
        distance, current, np.ones(count), he, *random.integers(2, size=(2, count))
    )
    detected = random.random(count) < chance(distance, current, he)
    return Efficiency(injections, detected, "mini-euso", 4e-4)
