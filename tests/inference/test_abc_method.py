"""The method `abc`, against `auto` and the truth, on one event of a small camera."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import elvesjax
from elvesjax import Parameters, Recording
from elvesjax.inference import abc
from elvesjax.inference.auto import run_auto
from elvesjax.inference.fit import fit_model
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.model import presets
from elvesjax.model.likelihood import Likelihood
from elvesjax.physics.current import GAUSSIAN_PULSE
from elvesjax.results.draws import tidy_draws
from tests.brute_force import brute_force

pytestmark = pytest.mark.slow

TRUTH = Parameters(70, -30, 12, 90, 55, 130, 9, 22, -1350, 0.8, 0.7, 30)
MAPS = ("centres", "widths", "sensitivity")
SPARSE = replace(
    MINI_EUSO, name="sparse", **{name: getattr(MINI_EUSO, name)[1::3, 1::3] for name in MAPS}
)


@cache
def fit():
    signal = brute_force(TRUTH._asdict())[:, 1::3, 1::3]
    recording = Recording(record(signal * TRUTH.peak / signal.max(), 1.0, SPARSE, 0), SPARSE)
    (sighting,) = elvesjax.find_elves(recording)
    return fit_model(presets.for_event("ideal", sighting.event, GAUSSIAN_PULSE), sighting)


@cache
def reference():
    return tidy_draws(run_auto(fit(), 0, 400).draws)


def assert_agrees(result, shift, widths):
    assert result.status == "ok", result.message
    draws = tidy_draws(result.draws)
    for name in ("x0", "y0", "h0", "he", "alpha0", "phi0", "tau_r", "tau_d", "reflection", "psf"):
        own, exact = draws[name], reference()[name]
        assert abs(np.median(own) - np.median(exact)) < shift * own.std(), name
        assert widths[0] < own.std() / exact.std() < widths[1], name
        assert abs(np.median(own) - getattr(TRUTH, name)) < 3.5 * own.std(), name


def test_it_agrees_with_auto_and_its_programs_have_no_likelihood(monkeypatch):
    fit(), reference()  # compiled before the likelihood is taken away
    with monkeypatch.context() as patch:
        answer = abc.answer
        patch.delattr(Likelihood, "log_likelihood")
        patch.setattr(abc, "answer", lambda *a, **k: patch.undo() or answer(*a, **k))
        result = abc.run_abc(fit(), 0)
    assert_agrees(result, 0.5, (0.8, 1.5))
    about = result.diagnostics
    assert (result.method, about["simulator"]) == ("abc", "integral")
    assert about["simulator_calls"] > 1000 * about["generations"] > 0
    assert about["effective_sample_size"] > 100
    assert about["tolerance"] > 0
    assert 12 <= about["summaries"] <= 18


def test_a_run_that_stalls_is_a_poor_fit(monkeypatch):
    monkeypatch.setattr(abc, "_OF_ELVE", replace(abc._OF_ELVE, most_generations=1))
    result = abc.run_abc(fit(), 0)
    assert result.status == "poor_fit"
    assert result.message.startswith("ABC stalled")


def test_the_generator_itself_gives_the_same_elve():
    result = abc.run_abc(fit(), 0, beams=100_000)
    assert result.diagnostics["simulator"] == "beams"
    assert_agrees(result, 1.0, (0.8, np.inf))
    assert result.draws["tau_r"].std() > 1.1 * reference()["tau_r"].std()
