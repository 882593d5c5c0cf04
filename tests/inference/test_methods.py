"""Each method of inference, on events from the brute-force integral."""

import json
import re
from dataclasses import replace
from functools import cache, partial

import arviz
import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import elvesjax
from elvesjax import Current, ElvesError, Parameters, Prior, Recording
from elvesjax.inference import auto
from elvesjax.inference.fit import best_fit
from elvesjax.inference.limit import cramer_rao
from elvesjax.instrument.counting import record, undo_pile_up
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.models.problem import make_problem
from elvesjax.results.summary import check_against, estimates
from elvesjax.samplers.chains import begin_chains, extend_chain
from elvesjax.samplers.density import evaluate_batch, host_space
from elvesjax.samplers.nuts import Whitened
from elvesjax.samplers.nuts import log_density as whitened_density
from elvesjax.samplers.ridge import find_ridge, ridge_step
from elvesjax.samplers.transport import fit_transport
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
    return elvesjax.reconstruct(film, **{"effective_draws": 400} | options)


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
    assert result.diagnostics["effective_sample_size"] >= 400
    assert worst_pull(result) < 3.5
    limits = estimates(cramer_rao(result.event, TRUTH, result.prior, count=4000))
    for name, estimate in result.summary().items():
        assert estimate["sd"] / limits[name]["sd"] == pytest.approx(1, abs=0.2), name


@cache
def fitted():
    (sighting,) = elvesjax.find_elves(recording(SPARSE))
    return best_fit(make_problem(sighting.event, Prior.default(SPARSE), Current()), sighting.ring)


@pytest.mark.slow
def test_the_posterior_is_a_pure_function_for_jit_vmap_and_grad():
    posterior, optimum = fitted().reference.posterior, fitted().optima[0]
    own = [posterior.chart.index(name) for name in ("x0", "y0", "he", "tau_d", "peak")]
    steps = np.eye(len(optimum.point))[own] * np.diag(optimum.fisher())[own, None] ** -0.5
    point = optimum.point + 3 * steps.sum(axis=0)
    value, slope = jax.jit(jax.value_and_grad(posterior.log_density))(point)
    around = point + np.vstack([steps, -steps, 0 * point])
    heights = jax.jit(jax.vmap(posterior.log_density))(around)
    assert heights[-1] == pytest.approx(float(value), abs=0.02) and np.isfinite(slope).all()
    assert np.abs(steps @ slope).max() > 1
    np.testing.assert_allclose(steps @ slope, (heights[:5] - heights[5:10]) / 2, atol=0.05)


@pytest.mark.parametrize("sampler", ["fit", "ridge", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_whole_step_of_each_sampler_lowers_for_cuda(sampler):
    """Importance sampling and ABC both take the ridge's step."""
    posterior, random = fitted().reference.posterior, np.random.default_rng(0)
    space, ridge = host_space(posterior), find_ridge(posterior, fitted().optima[0], random)
    points = random.uniform(0.1, 0.9, (512, len(space.low)))
    step, given = partial(evaluate_batch, posterior), points
    if sampler == "ridge":
        step = partial(ridge_step, posterior, [ridge.rows])
    if sampler == "nuts":
        transport, starts = fit_transport(points, 0 * points[0], 0 * points[0] + 1, ~ridge.stiff)
        whitened = Whitened(posterior, transport)
        step = partial(extend_chain, whitened_density, whitened, warmup=40, count=1)
        given = begin_chains(starts, 0, 40)[0]
    exported = jax.export.export(jax.jit(step), platforms=["cuda"])(given)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_the_same_seed_gives_the_same_answer():
    again, other = (reconstruct(recording(SPARSE), seed=seed) for seed in (0, 1))
    np.testing.assert_array_equal(again.draws["x0"], result_of().draws["x0"])
    assert not np.array_equal(other.draws["x0"], again.draws["x0"])
    gap = other.diagnostics["log_evidence"] - again.diagnostics["log_evidence"]
    assert abs(gap) < 5 * again.diagnostics["log_evidence_error"]


@pytest.mark.slow
def test_auto_falls_back_to_nuts_which_agrees_with_it(monkeypatch):
    reference = result_of()
    sample = auto.weighted_draws
    monkeypatch.setattr(auto, "weighted_draws", lambda *a: sample(*a)._replace(effective_size=9))
    result = reconstruct(recording(SPARSE))
    assert (result.status, result.method) == ("ok", "nuts")
    assert "NUTS was used instead" in " ".join(result.warnings)
    assert result.diagnostics["r_hat"] < 1.03 and result.diagnostics["divergences"] < 10
    assert_agree(result, reference, 0.35, (0.8, 1.25))


def test_abc_agrees_with_the_likelihood():
    result = result_of("abc")
    assert result.status == "ok" and worst_pull(result) < 3.5
    assert_agree(result, result_of(), 1.0, (0.8, 1.5))


@pytest.mark.slow
def test_the_noise_of_few_beams_widens_abc():
    result = reconstruct(recording(SPARSE), method="abc", beams=100_000)
    assert (result.status, result.diagnostics["simulator"]) == ("ok", "beams")
    assert worst_pull(result) < 3.5
    assert result.summary()["x0"]["sd"] > 1.1 * result_of("abc").summary()["x0"]["sd"]


@pytest.mark.slow
def test_a_spent_budget_is_a_poor_fit_that_begins_with_the_likeliest_cause():
    result = reconstruct(recording(SPARSE), method="nuts", max_gradients=1000)
    assert result.status == "poor_fit" and result.diagnostics["gradient_calls"] < 4000
    cause, rest = result.message.split(". ", 1)
    assert "fix what is known" in cause and "--max-gradients" in rest


@pytest.mark.slow
@pytest.mark.parametrize("method", ["abc", "nuts"])
def test_every_sampler_takes_the_free_current(method):
    result, reference = (
        reconstruct(recording(SPARSE), method=each, current="free") for each in (method, "auto")
    )
    assert (result.status, result.method, result.current) == ("ok", method, "free")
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


@pytest.mark.slow
def test_corrected_counts_get_the_student_t():
    corrected = undo_pile_up(recording(SPARSE).values, SPARSE).astype(np.float32)
    result = reconstruct(Recording(corrected, SPARSE), effective_draws=200)
    assert (result.status, result.diagnostics["likelihood"]) == ("ok", "student_t")
    assert_agree(result, result_of(), 1.5, (0.8, 1.3))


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
    result = reconstruct(recording(SPARSE, upright), effective_draws=200)
    assert "phi0 is not constrained" in " ".join(result.warnings)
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


def test_the_numpyro_model_prefers_the_truth():
    event, prior = result_of().event, Prior.default(SPARSE)
    prior = prior.updated(
        {name: {"uniform": [-1000, 100]} for name in ("x0", "y0")} | {"t0": -1350}
    )

    def height(**changes):
        values = {name: float(value) for name, value in TRUTH._replace(**changes)._asdict().items()}
        return float(log_density(elvesjax.numpyro_model, (event, prior), {}, values)[0])

    assert height() > max(height(x0=72), height(alpha0=65), height(tau_r=11)) + 20


def test_the_numpyro_model_prefers_the_true_free_waveform():
    prior = Prior.default(SPARSE).updated(
        {name: {"uniform": [-1000, 100]} for name in ("x0", "y0")} | {"t0": TRUTH.t0}
    )
    times = np.arange(-77.5, 240, 5)

    def height(tau_r, tau_d):
        # The power is the square of the slope of a current with Gaussian edges.
        taus = np.where(times < 0, tau_r, tau_d)
        power = (times / taus**2 * np.exp(-((times / taus) ** 2) / 2)) ** 2
        values = {name: float(value) for name, value in TRUTH._asdict().items()}
        values["waveform_steps"] = np.diff(np.log(power + 1e-4 * power.max())) / 0.7
        given = (result_of().event, prior, "free")
        site = log_density(elvesjax.numpyro_model, given, {}, values)[1]["values"]
        return float(site["fn"].log_prob(site["value"]))

    assert height(9, 22) > max(height(22, 9), height(9, 30), height(13, 22)) + 20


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
