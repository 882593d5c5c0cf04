"""Each method of inference, on events from the brute-force integral."""

import json
import re
from dataclasses import replace
from functools import cache, partial

import arviz
import jax
import numpy as np
import pytest

import elvesjax
from elvesjax import Current, ElvesError, Parameters, Prior, Recording
from elvesjax.inference.fit import fit_model
from elvesjax.inference.limit import cramer_rao
from elvesjax.instrument.camera import pixel_delays
from elvesjax.instrument.counting import record, undo_pile_up
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.model import presets
from elvesjax.model.posterior import evaluate_batch
from elvesjax.results.summary import check_against, estimates
from tests.brute_force import TUS_OPTICS, brute_force

TRUTH = Parameters(70, -30, 12, 90, 55, 130, 9, 22, -1350, 0.8, 0.7, 30)
# Every third pixel: a camera that has no network, and is quick to simulate.
SPARSE = replace(
    MINI_EUSO,
    name="sparse",
    **{name: getattr(MINI_EUSO, name)[1::3, 1::3] for name in ("centres", "widths", "sensitivity")},
)


@cache
def recording(camera=MINI_EUSO, truth=TRUTH):
    signal = brute_force(truth._asdict())
    signal = signal[:, 1::3, 1::3] if camera is SPARSE else signal
    return Recording(record(signal * truth.peak / signal.max(), 1.0, camera, 0), camera)


def reconstruct(film, **options):
    return elvesjax.reconstruct(film, **{"effective_draws": 200} | options)


@cache
def result_of(method="auto", camera=SPARSE):
    return reconstruct(recording(camera), method=method)


def worst_pull(result, truth=TRUTH):
    checks = check_against(result.draws, truth._asdict())
    return max(abs(check.error) / check.sd for check in checks.values() if check.sd > 1e-4)


def assert_agree(result, reference, shift, widths):
    for name, expected in reference.summary().items():
        own = result.summary()[name]
        assert abs(own["median"] - expected["median"]) < shift * expected["sd"], name
        assert widths[0] < own["sd"] / expected["sd"] < widths[1], name


@cache
def widths_over_limit(camera):
    result = result_of("auto", camera)
    limits = estimates(cramer_rao(result.event, TRUTH, result.prior, count=4000))
    return {name: each["sd"] / limits[name]["sd"] for name, each in result.summary().items()}


@pytest.mark.parametrize(
    ("camera", "start"),
    [pytest.param(MINI_EUSO, "network", marks=pytest.mark.slow), (SPARSE, "ring")],
)
def test_auto_recovers_the_truth_at_the_cramer_rao_limit(camera, start):
    result = result_of("auto", camera)
    assert (result.status, result.current, result.diagnostics["start"]) == (
        "ok",
        "gaus,gaus",
        start,
    )
    assert result.diagnostics["effective_sample_size"] >= 200
    assert worst_pull(result) < 3.5
    ratios = {name: each for name, each in widths_over_limit(camera).items() if name != "peak"}
    assert ratios == pytest.approx(dict.fromkeys(ratios, 1), abs=0.2)


@pytest.mark.xfail(strict=True, reason="the draws of peak follow the pools' nodes, not the pixels")
def test_the_width_of_the_peak_is_at_the_limit_too():
    assert widths_over_limit(SPARSE)["peak"] == pytest.approx(1, abs=0.2)


def test_the_limit_holds_what_the_prior_fixes_and_stays_finite_where_the_data_are_silent():
    prior = Prior.default(SPARSE).updated({"he": 90, "distance": np.hypot(70, 30)})
    silent = TRUTH._replace(alpha0=0.0, reflection=0.0)
    draws = cramer_rao(result_of().event, silent, prior, count=2000)
    assert set(draws["he"]) == {90} and draws["x0"].std() > 0
    np.testing.assert_allclose(np.hypot(draws["x0"], draws["y0"]), np.hypot(70, 30))
    assert draws["reflection"].std() == pytest.approx(1, abs=0.1)
    assert draws["alpha0"].min() > 0 and np.median(draws["alpha0"]) < 5


@cache
def fitted():
    (sighting,) = elvesjax.find_elves(recording(SPARSE))
    return fit_model(presets.for_event("ideal", sighting.event, Current()), sighting)


@pytest.mark.slow
def test_the_posterior_is_a_pure_function_for_jit_vmap_and_grad():
    posterior, valley = fitted().posterior, fitted().valleys[0]
    own = posterior.coordinates.indices("x0", "y0", "he", "tau_d", "peak")
    steps = np.eye(len(valley.point))[own] * np.diag(valley.precision)[own, None] ** -0.5
    point = valley.point + 3 * steps.sum(axis=0)

    def log_density(point):
        return posterior.pooled.evaluate(point, 1).log_density

    value, slope = jax.jit(jax.value_and_grad(log_density))(point)
    around = point + np.vstack([steps, -steps, 0 * point])
    heights = posterior.evaluate(around, np.ones(len(around))).log_density
    assert heights[-1] == pytest.approx(float(value), abs=0.02) and np.isfinite(slope).all()
    assert np.abs(steps @ slope).max() > 1
    np.testing.assert_allclose(steps @ slope, (heights[:5] - heights[5:10]) / 2, atol=0.05)


def test_the_step_that_the_search_and_the_sampler_share_lowers_for_cuda():
    points = np.tile(fitted().valleys[0].point, (256, 1)).astype(np.float32)
    step = jax.jit(partial(evaluate_batch, fitted().posterior.pooled))
    exported = jax.export.export(step, platforms=["cuda"])(points, np.ones(256, np.int32))
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_the_same_seed_gives_the_same_answer():
    again, other = (reconstruct(recording(SPARSE), seed=seed) for seed in (0, 1))
    np.testing.assert_array_equal(again.draws["x0"], result_of().draws["x0"])
    assert not np.array_equal(other.draws["x0"], again.draws["x0"])
    gap = other.diagnostics["log_evidence"] - again.diagnostics["log_evidence"]
    assert abs(gap) < 5 * again.diagnostics["log_evidence_error"]


@pytest.mark.slow
def test_nuts_agrees_with_auto():
    result = result_of("nuts")
    assert (result.status, result.method) == ("ok", "nuts")
    about = result.diagnostics
    assert about["r_hat"] < 1.03 and about["divergences"] < 10 and about["chains"] == 4
    assert about["effective_sample_size"] >= 300 and about["draws_used"] == len(result.draws["x0"])
    assert_agree(result, result_of(), 0.35, (0.8, 1.25))


@pytest.mark.slow
def test_a_spent_budget_is_a_poor_fit_that_begins_with_the_likeliest_cause():
    result = reconstruct(recording(SPARSE), method="nuts", max_gradients=1000)
    assert result.status == "poor_fit" and result.diagnostics["gradient_calls"] < 4000
    cause, rest = result.message.split(". ", 1)
    assert "fix what is known" in cause and "--max-gradients" in rest


@pytest.mark.slow
def test_nuts_takes_the_free_current():
    result, reference = (
        reconstruct(recording(SPARSE), method=each, current="free") for each in ("nuts", "auto")
    )
    assert (result.status, result.method, result.current) == ("ok", "nuts", "free")
    assert result.diagnostics["pulses"] == reference.diagnostics["pulses"] == 1
    assert_agree(result, reference, 1.0, (0.65, 1.5))


@pytest.mark.slow
def test_a_smooth_pattern_of_brightness_is_a_poor_fit_of_the_ideal_model():
    signal = brute_force(TRUTH._asdict())[:, 1::3, 1::3]
    wave = np.sin(np.linspace(0, 3 * np.pi, 16))
    signal = signal * (1 + 0.3 * np.outer(wave, wave))
    result = reconstruct(Recording(record(signal * 60 / signal.max(), 1.0, SPARSE, 0), SPARSE))
    assert result.status == "poor_fit" and result.diagnostics["gain_sd"] < 0.05


@pytest.mark.parametrize("peak_offset", [False, True])
@pytest.mark.slow
def test_the_kinematic_model_finds_the_place_though_there_are_two_rings(peak_offset):
    result = reconstruct(recording(), method="kinematic", fix={"he": 90}, peak_offset=peak_offset)
    summary = result.summary()
    assert ("peak_offset" in result.diagnostics) == peak_offset
    assert result.status == "ok" and "alpha0" not in summary and summary["he"]["sd"] == 0
    assert np.hypot(summary["x0"]["median"] - 70, summary["y0"]["median"] + 30) < 3
    about = result.diagnostics
    assert about["widening"] == 1 and about["regional_sd"] > 0
    assert 0.05 < about["second_ring_share"] < 0.5 and 40 < about["second_ring_gap"] < 90


@pytest.mark.slow
def test_the_kinematic_model_finds_the_place_from_the_ground():
    """Each pixel has one pulse at the time that the geometry gives."""
    camera, truth = elvesjax.load_camera("auger-4-4"), Parameters(x0=500.0, y0=-90.0, h0=0.0)
    delays = np.asarray(pixel_delays(truth, camera))
    times = (np.arange(1000) + 0.5) * camera.frame_length
    lags = times[:, None, None] - 350 - (delays - delays.min())
    values = 40 * np.exp(-((lags / 6) ** 2) / 2) + np.random.default_rng(0).normal(size=lags.shape)
    film = Recording(values.astype(np.float32), camera)
    result = reconstruct(film, method="kinematic", fix={"he": 90, "h0": 0}, assume="ideal")
    assert result.status == "ok"
    for name, check in check_against(result.draws, {"x0": 500.0, "y0": -90.0}).items():
        assert abs(check.error) < 3.5 * check.sd < 3.5, name


@pytest.mark.slow
def test_corrected_counts_give_the_answer_of_raw_ones():
    corrected = undo_pile_up(recording(SPARSE).values, SPARSE).astype(np.float32)
    result = reconstruct(Recording(corrected, SPARSE))
    assert (result.status, result.diagnostics["likelihood"]) == ("ok", "pooled_gaussian")
    assert_agree(result, result_of(), 1.5, (0.8, 1.3))


@pytest.mark.slow
def test_a_prior_is_honoured_even_if_the_method_has_to_change(tmp_path):
    (tmp_path / "prior.toml").write_text("h0 = { uniform = [2, 11.9] }\n")
    result = reconstruct(
        recording(),
        method="npe",
        fix={"he": 90},
        prior=tmp_path / "prior.toml",
        effective_draws=100,
    )
    assert result.method == "auto" and "so auto was used" in " ".join(result.warnings)
    assert set(result.draws["he"]) == {90} and result.draws["h0"].max() <= 11.9
    assert "h0 presses on the edge" in " ".join(result.warnings)


def test_what_the_data_leave_open_is_said():
    upright = TRUTH._replace(alpha0=0.0, reflection=0.0)
    result = reconstruct(recording(SPARSE, upright))
    assert "phi0" in result.summary().unconstrained and "x0" not in result.summary().unconstrained
    assert "h0 and he move together" in " ".join(result.warnings)


def test_a_result_is_saved_whole_and_opens_in_arviz(tmp_path):
    result = result_of()
    result.save(tmp_path / "result.nc")
    loaded = elvesjax.load_result(tmp_path / "result.nc")
    assert json.loads(loaded.to_json()) == json.loads(result.to_json())
    assert loaded.prior == result.prior
    np.testing.assert_array_equal(loaded.event.values, result.event.values)
    posterior = arviz.from_netcdf(tmp_path / "result.nc").posterior
    np.testing.assert_array_equal(posterior["x0"][0], result.draws["x0"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "nuts"),
        ({"current": "gaus"}, "two edges"),
        ({"current": "free", "fix": {"tau_r": 9}}, "cannot honour a prior on tau_r"),
        ({"fix": {"he": 900}}, "he must stay"),
        ({"beams": 10**6}, "for the method abc"),
    ],
)
def test_impossible_options_are_refused(options, message):
    with pytest.raises(ElvesError, match=message):
        reconstruct(recording(SPARSE), **options)


UNEVEN_TRUTH = Parameters(143, -9, 15, 92, 77, 103, 5, 6, -1761, 0.25, 0.7, 800)


@cache
def uneven_tus():
    tubes = np.kron([[0.2, -0.1], [-0.2, 0.1]], np.ones((8, 8)))
    gains = np.exp(tubes + 0.25 * np.random.default_rng(0).normal(size=TUS.shape))
    signal = gains * brute_force(UNEVEN_TRUTH._asdict(), optics=TUS_OPTICS, frames=256)
    return Recording(record(signal, 5.0, TUS, 0), TUS)


@pytest.mark.slow
def test_very_uneven_gains_keep_the_simple_current_and_bring_a_warning():
    result = reconstruct(uneven_tus(), effective_draws=100)
    assert (result.status, result.current) == ("ok", "gaus,gaus")
    assert "hides much of the dipole" in " ".join(result.warnings)
    assert worst_pull(result, UNEVEN_TRUTH) < 3.5


@pytest.mark.slow
def test_very_uneven_gains_do_not_absorb_the_free_current():
    result = reconstruct(uneven_tus(), current="free", effective_draws=100)
    assert result.status == "ok"
    assert result.summary()["x0"]["median"] == pytest.approx(UNEVEN_TRUTH.x0, abs=1)
