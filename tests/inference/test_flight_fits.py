"""Fits under `flight`, of model events that the ideal model gets wrong."""

import json

import numpy as np
import pytest

import elvesjax
from elvesjax.generate.event import simulate_event
from elvesjax.generate.flight import simulate_flight
from elvesjax.generate.injection import inject, sky_of
from elvesjax.generate.study import Study
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.results.summary import check_against
from tests import tus_sky

pytestmark = pytest.mark.slow


def pulls(result, truth, *names):
    checks = check_against(result.draws, {name: truth[name] for name in names})
    return np.array([checks[name].error / checks[name].sd for name in names])


def tilted_recording():
    elve = {"x0": 150, "y0": -60, "h0": 8, "alpha0": 50, "tau_r": 8, "tau_d": 18, "peak": 30}
    return simulate_flight(Study(MINI_EUSO, 128), elve | {"tilt_x": 2.0, "tilt_y": -1.5})


def test_a_tilted_and_flawed_camera_is_covered():
    recording = tilted_recording()
    result = elvesjax.reconstruct(recording, effective_draws=200)
    assert (result.status, result.assume, result.current) == ("ok", "flight", "free")
    names = ("x0", "y0", "he", "alpha0", "tilt_x", "tilt_y")
    assert np.abs(pulls(result, recording.truth, *names)).max() < 3
    # Taken as level, the camera would put it 18 km off.
    assert result.summary()["x0"]["sd"] < 8


def test_a_full_wave_stroke_comes_out_upright_and_in_place():
    stroke = {"x0": 230, "y0": -110, "peak_current": 180, "peak": 40}
    recording = elvesjax.simulate_full_wave(stroke, cell=0.25)
    result = elvesjax.reconstruct(recording, tilt_sd=0, effective_draws=200)
    assert (result.status, result.assume) == ("ok", "flight")
    assert np.abs(pulls(result, recording.truth, "x0", "y0", "he", "peak_current")).max() < 3
    x0, y0, h0, alpha0 = (result.draws[name] for name in ("x0", "y0", "h0", "alpha0"))
    assert np.hypot(np.median(x0) - 230, np.median(y0) + 110) < 3
    assert np.quantile(alpha0, 0.025) < 6 and np.median(alpha0) < 15 and np.median(h0) < 10
    (pulse,) = json.loads(result.to_json())["pulses"]
    assert pulse["peak_current"] == pytest.approx(np.median(result.draws["peak_current"]), rel=0.02)


def test_the_echo_of_a_far_cloud_pulse_is_not_taken_for_a_second_pulse():
    pulse = {"x0": 215, "y0": 100, "h0": 13, "peak_current": 150, "peak": 45}
    recording = elvesjax.simulate_full_wave(pulse, "cloud", cell=0.25)
    result = elvesjax.reconstruct(recording, tilt_sd=0, effective_draws=200)
    assert result.status == "ok"
    assert np.quantile(result.draws["h0"], [0.05, 0.95]) == pytest.approx(13, abs=1.5)
    comparison = elvesjax.compare(result)
    assert comparison.verdict == "reflection" and len(result.waveform.pulses) == 1
    assert comparison.probabilities["pulses"] == pytest.approx(
        1 - result.diagnostics["pulse_probabilities"][0]
    )
    assert result.diagnostics["ground_stroke_probability"] < 0.01


def test_tus_without_a_flat_field_is_covered():
    place = {"x0": 150, "y0": -70, "peak": 300}
    model = simulate_event(Study(TUS, 256, noise=False), place, 0.0)
    recording = inject(sky_of(tus_sky.recording()), model, gains=tus_sky.GAINS)
    result = elvesjax.reconstruct(recording, effective_draws=100)
    assert np.abs(pulls(result, place, "x0", "y0")).max() < 3
    assert abs(pulls(result, {"alpha0": 90.0}, "alpha0")[0]) < 3
