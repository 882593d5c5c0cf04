"""The shipped networks on events from the brute-force integral, and their density's pieces."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.numpy import load_file, save_file
from scipy.stats import multivariate_normal

from elvesjax import ElvesError, Parameters, Prior, load_network
from elvesjax.cli.main import main
from elvesjax.detection.summary import Frame
from elvesjax.generate.population import ZONES, benchmark_events
from elvesjax.inference.limit import cramer_rao
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import IDEAL, MINI_EUSO, TUS
from elvesjax.neural.estimator import network_for
from elvesjax.neural.mixture import Mixture
from elvesjax.neural.targets import Targets
from elvesjax.neural.widening import honest_widening
from elvesjax.recording.clean import clean
from elvesjax.recording.recording import Recording
from elvesjax.results.summary import check_against
from elvesjax.validation.cases import recipe_cases
from tests.brute_force import TUS_OPTICS, brute_force

SHIPPED = Path(__file__).parents[2] / "checkpoints" / "mini-euso.safetensors"
TARGETS = Targets.of(Prior.default(MINI_EUSO), MINI_EUSO)
FRAME = Frame(*np.float32([150, -70, 82, 89, -0.4, 420, 90, -50, -1400, 20, 1, 1, 0.1, 0]))
EDGE_ELVE = Parameters(150, -70, 8, 91, 50, 200, 8, 20, -1412, 0.7, 0.0, 30)
encode, decode = jax.jit(TARGETS.encode), jax.jit(TARGETS.decode)


def event_of(truth, background=1.0, camera=MINI_EUSO, **options):
    signal = brute_force(truth._asdict(), **options)
    return clean(Recording(record(signal, background, camera, 0), camera))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(0.5, 89.5), st.floats(1, 359), st.floats(100, 200), st.floats(0.5, 19.5))
def test_both_points_of_an_elve_decode_to_it(alpha0, phi0, x0, h0):
    truth = EDGE_ELVE._replace(alpha0=alpha0, phi0=phi0, x0=x0, h0=h0, reflection=0.3)
    for point in encode(Parameters(*map(float, truth)), FRAME):
        decoded, allowed = decode(point, FRAME)
        assert allowed
        np.testing.assert_allclose(decoded, truth, atol=5e-3)


def test_a_mixture_samples_the_density_that_it_states():
    random = np.random.default_rng(0)
    mean, log_scale = random.normal(size=(2, 2, 3)) * [[[1.0]], [[0.3]]]
    coupling = np.tril(random.normal(size=(2, 3, 3)), -1)
    weights = np.array([0.3, 0.7])
    mixture = Mixture(np.log(weights), mean, log_scale, coupling)
    roots = (np.eye(3) + coupling) / np.exp(log_scale)[:, None]
    covariances = np.linalg.inv(roots.swapaxes(1, 2) @ roots)
    point = np.array([0.2, -0.4, 0.5])
    expected = [
        sum(
            w * multivariate_normal(m[:n], c[:n, :n]).pdf(point[:n])
            for w, m, c in zip(weights, mean, covariances, strict=True)
        )
        for n in (1, 2, 3)
    ]
    np.testing.assert_allclose(
        np.exp(jax.jit(mixture.leading_log_probs)(point)), expected, rtol=1e-4
    )
    on_host = mixture.gaussians().leading_log_probs(point[None])[0]
    np.testing.assert_allclose(np.exp(on_host), expected, rtol=1e-4)
    draws = mixture.sample(random, 200_000)
    second = np.einsum("k,kij->ij", weights, covariances + mean[:, :, None] * mean[:, None])
    np.testing.assert_allclose(draws.T @ draws / len(draws), second, rtol=0.03, atol=0.03)


def test_a_mixture_that_is_too_sure_is_widened():
    events, size = 4000, TARGETS.size
    factors, zeros = np.resize([1.3, 0.8], size), np.zeros((events, 1, size))
    coupling = np.tile(0.75 * np.eye(size, k=-1), (events, 1, 1, 1))
    stated = Mixture(np.zeros((events, 1)), zeros, zeros - 1.5, coupling)
    one = Mixture(*(part[0] for part in stated))
    points = factors * one.sample(np.random.default_rng(0), events)
    assert np.exp(honest_widening(stated, points, TARGETS)) == pytest.approx(factors, rel=0.05)


@pytest.mark.slow
def test_the_mini_euso_network_is_accurate_and_honest():
    network, misses, inside = load_network("mini-euso"), {zone: [] for zone in ZONES}, []
    for zone in ZONES:
        for truth, background in benchmark_events(zone, 5, seed=12):
            answer = network.posterior(event_of(truth, background))
            checks = check_against(answer.draws, truth._asdict())
            misses[zone].append(np.hypot(checks["x0"].error, checks["y0"].error))
            inside += [check.inside for check in checks.values()]
            for name in ("h0", "he", "tau_r", "tau_d", "psf", "reflection", "peak", "alpha0"):
                marginal, values = network.prior[name], answer.draws[name]
                assert marginal.low - 1e-6 <= values.min() < values.max() <= marginal.high + 1e-6
    assert np.median(misses["central"]) < 0.25
    assert np.median(misses["far"]) < 1.5
    assert np.mean(inside) > 0.9


@pytest.mark.slow
def test_the_refinement_brings_the_median_widths_near_the_limit():
    network, ratios = load_network("mini-euso"), []
    for truth, background in (e for zone in ZONES for e in benchmark_events(zone, 8, seed=12)):
        event = event_of(truth, background)
        limit = cramer_rao(event, truth, network.prior, count=4000)
        answers = (network.posterior(event, refine=flag).draws for flag in (False, True))
        ratios.append(
            [[own[n].std() / limit[n].std() for n in ("x0", "y0", "alpha0")] for own in answers]
        )
    first, refined = np.median(ratios, axis=0)
    assert (refined > 0.9).all() and (refined < 1.4).all() and (first > 1.4).all()


@pytest.mark.slow
def test_the_tus_network_is_accurate_and_honest():
    # Intervals hold over the prior, not for one elve, so the elves are drawn from it.
    network, misses, places = network_for(TUS), [], []
    for recording, truth, (rise, decay), _ in recipe_cases(network.recipe, range(30), seed=22):
        optics = replace(TUS_OPTICS, orbit=recording.camera.orbit)
        options = {"optics": optics, "frames": 256, "rise": rise, "decay": decay}
        event = event_of(truth, 5.0, recording.camera, **options)
        checks = check_against(network.posterior(event).draws, truth._asdict())
        misses.append(np.hypot(checks["x0"].error, checks["y0"].error) / np.hypot(*truth[:2]))
        places += [checks["x0"], checks["y0"]]
    assert np.median(misses) < 0.03
    assert np.mean([check.inside for check in places]) > 0.85
    assert 0.65 < np.sqrt(np.mean([(check.error / check.sd) ** 2 for check in places])) < 1.35


def test_the_seed_fixes_the_draws_and_the_density_follows_them():
    network, event = load_network("mini-euso"), event_of(EDGE_ELVE)
    first, again, other = (network.posterior(event, seed).draws for seed in (1, 1, 2))
    assert np.array_equal(first["x0"], again["x0"]) and not np.array_equal(first["x0"], other["x0"])
    drawn = Parameters(*(first[name][0] for name in Parameters._fields))
    near = network.log_prob(event, drawn)
    assert np.isfinite(near)
    assert network.log_prob(event, drawn._replace(x0=drawn.x0 + 15)) < near - 5
    assert network.log_prob(event, drawn._replace(h0=25.0)) == -np.inf


def test_events_unlike_the_training_set_are_flagged():
    network = load_network("mini-euso")
    assert network.posterior(event_of(EDGE_ELVE)).familiar
    rings = event_of(EDGE_ELVE, pulses=((0, 1), (70, 0.8), (130, 0.9)))
    high = replace(event_of(EDGE_ELVE), camera=replace(MINI_EUSO, orbit=500.0))
    glaring = event_of(EDGE_ELVE, background=30.0)
    for event, reason in ((rings, "more rings"), (high, "orbit"), (glaring, "background")):
        answer = network.posterior(event)
        assert not answer.familiar
        assert reason in " ".join(answer.warnings)


def test_a_camera_without_a_network_gets_none():
    assert network_for(IDEAL) is None
    assert network_for(replace(MINI_EUSO, tilt=(2.0, 0.0))) is None
    with pytest.raises(ElvesError, match=r"for the camera mini-euso.*number of pixels"):
        network_for(TUS, SHIPPED)


def test_damaged_and_newer_checkpoints_are_refused(tmp_path):
    whole = SHIPPED.read_bytes()
    flipped = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
    for name, content in (("empty", b""), ("cut", whole[: len(whole) // 2]), ("flipped", flipped)):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ElvesError, match="damaged"):
            load_network(tmp_path / name)
    with safe_open(SHIPPED, "numpy") as stored:
        header = json.loads(stored.metadata()["elvesjax"]) | {"format_version": 99}
    save_file(load_file(SHIPPED), tmp_path / "newer", {"elvesjax": json.dumps(header)})
    with pytest.raises(ElvesError, match=r"format 99.*Upgrade"):
        load_network(tmp_path / "newer")
    save_file({"a": np.zeros(1)}, tmp_path / "foreign")
    with pytest.raises(ElvesError, match="not an elvesjax checkpoint"):
        load_network(tmp_path / "foreign")


@pytest.mark.slow
def test_validate_writes_its_figures_and_plots(tmp_path, capsys):
    assert (
        main(
            ["validate", "--checkpoint", "tus", "--events", "12", "--json", "--out", str(tmp_path)]
        )
        == 0
    )
    figures = json.loads(capsys.readouterr().out)
    assert figures["events"] + figures["unanswered"] == 12
    assert figures["coverage"]["95%"]["x0"] > 0.7
    assert any(
        zone["limit"] and zone["limit"]["location"] > 0 for zone in figures["zones"].values()
    )
    assert {path.name for path in tmp_path.iterdir()} == {
        "network.json",
        "accuracy.png",
        "calibration.png",
    }


def test_reconstruction_needs_no_torch_and_changes_no_jax_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import elvesjax;"
        "elvesjax.load_network('mini-euso'); import elvesjax.reconstruct;"
        "assert callable(elvesjax.reconstruct) and 'torch' not in sys.modules;"
        "assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
