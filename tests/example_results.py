"""Results made by hand about a model event, so that tests of figures need no inference."""

from dataclasses import replace
from functools import cache

import numpy as np

from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.parameters.elve import Parameters
from elvesjax.priors.prior import Prior
from elvesjax.recording.clean import clean
from elvesjax.recording.recording import Recording
from elvesjax.results.result import Pulse, RecoveredWaveform, Result
from tests.brute_force import MINI_EUSO_OPTICS, TUS_OPTICS, brute_force

CENTRAL = Parameters()
UPRIGHT = Parameters(alpha0=0.0)
FAR = Parameters(-210, 180, 3, 88, 15, 70, 9, 25, -1545.0, 0.6, 0.7, 25)
SEEN_BY_TUS = Parameters(120, -90, 4, 90, 10, 0, 8, 18, -1704.0, 0.3, 0.6, 200)

_ERRORS = Parameters(0.1, 0.15, 0.8, 0.8, 0.5, 1.0, 0.2, 0.4, 0.3, 0.01, 0, 0.2, 0)


@cache
def model_recording(truth=CENTRAL, frames=128):
    """The expected signal alone, from the brute-force integral."""
    camera, optics = (TUS, TUS_OPTICS) if truth == SEEN_BY_TUS else (MINI_EUSO, MINI_EUSO_OPTICS)
    signal = brute_force(truth._asdict(), optics, frames, cells=250).astype(np.float32)
    return Recording(signal, camera, kind="subtracted", truth=truth._asdict())


def made_up_result(truth=CENTRAL, frames=128, **changes):
    """Gaussian draws about the truth, with the true signal as the model."""
    model = model_recording(truth, frames)
    event = clean(Recording(record(model.values, 1.0, model.camera, 0), model.camera))
    noise = np.random.default_rng(0).normal(size=(len(truth), 1000))
    noise[3] = 0.98 * noise[2] + 0.2 * noise[3]  # he follows h0
    draws = dict(zip(truth._fields, (truth + noise.T * _ERRORS).T, strict=True))
    # As a method gives them: every dipole pointing up.
    down = draws["alpha0"] > 90
    draws["alpha0"] = np.abs(np.where(down, 180 - draws["alpha0"], draws["alpha0"]))
    draws["phi0"] = (draws["phi0"] + 180 * down) % 360
    prior = Prior.default(model.camera, frames)
    result = Result("ok", "auto", draws, {"ess": 1000.0}, file="event.h5", frames=event.frames)
    return replace(result, prior=prior, event=event, model=model.values, **changes)


def made_up_waveform():
    times = np.arange(-40.0, 160.0, 2.0)
    shape = np.exp(-((times / 8) ** 2)) + 0.6 * np.exp(-(((times - 55) / 8) ** 2))
    power = np.abs(shape + np.random.default_rng(0).normal(0, 0.02, (100, len(times))))
    return RecoveredWaveform(times, power, (Pulse(0.0, 0.5, 1.0), Pulse(55.0, 1.0, 0.6)))
