"""The networks for flight data, on events of the brute-force integral and of an analogue camera."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import elvesjax
from benchmarks.flight_events import make_event, stored_case
from elvesjax.detection.summary import Frame
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.neural.flight_examples import bank_model
from elvesjax.neural.flight_targets import Origin, targets_of
from elvesjax.neural.mixture import Gaussians
from elvesjax.neural.pointing import Pointing, Stated
from elvesjax.neural.recipe import load_recipe
from elvesjax.parameters.flight import Ionosphere
from elvesjax.physics.current import EDGE_PAIRS
from elvesjax.results.summary import check_against
from elvesjax.validation.network import score_network
from tests.brute_force import MINI_EUSO_OPTICS, first_arrival
from tests.brute_force_flaws import Flaws, flawed_brute_force

STORED = Path(__file__).parents[1] / "stored"
TARGETS = targets_of(load_recipe(Path(__file__).parents[2] / "training/mini-euso-flight.toml"))
ORIGIN = Origin(
    Frame(*np.float32([150, -70, 82, 89, -0.4, 420, 90, -50, -1400, 20, 1, 1, 0.1, 0])),
    Stated(1.0, -2.0, 3.0, 7.0, 0.6, 0.45),
    Pointing(np.linspace(-2, 2, 8), np.linspace(2, 1, 8), None, None),
)
encode, decode = jax.jit(TARGETS.encode), jax.jit(TARGETS.decode)


@cache
def flawed(number):
    """A recording through a camera with every flaw, and its true parameters."""
    with TemporaryDirectory() as folder:
        np.savez(Path(folder, f"{number:03d}.npz"), **make_event(number, 0, None))
        recording, truth = stored_case(folder, number)
    return recording, {name: value for name, value in truth.items() if isinstance(value, float)}


def npe(recording, **given):
    return elvesjax.reconstruct(recording, method="npe", **given)


def spread(result):
    return np.hypot(result.draws["x0"].std(), result.draws["y0"].std())


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.floats(-2, 2), min_size=TARGETS.size, max_size=TARGETS.size))
def test_a_point_is_one_of_the_two_of_the_elve_that_it_decodes_to(coordinates):
    point = np.float32(coordinates)
    values, _ = decode(point, ORIGIN)
    assert np.abs(encode(values, ORIGIN) - point).max(axis=1).min() < 0.01


def test_a_mixture_given_a_value_is_the_slice_of_its_draws():
    random = np.random.default_rng(0)
    mixture = Gaussians(
        np.log([0.3, 0.7]), random.normal(size=(2, 3)), random.normal(size=(2, 3, 3))
    )
    draws = mixture.sample(random, 600_000)
    near = draws[abs(draws[:, 1] - 0.4) < 0.03]
    held = mixture.given({1: 0.4})[0].sample(random, 20_000)
    np.testing.assert_allclose(held[:, 1], 0.4)
    np.testing.assert_allclose(held.mean(0), near.mean(0), atol=0.06)
    np.testing.assert_allclose(held.std(0), near.std(0), atol=0.06)
    assert mixture.given({1: 40})[1] > 10


@pytest.mark.slow
def test_the_banks_signal_agrees_with_brute_force():
    optics = replace(MINI_EUSO_OPTICS, orbit=414.0, tilt=(2.0, -3.0))
    elve = elvesjax.Parameters(210.0, -90.0, 9.0, 88.0, 40.0, 120.0, 6.0, 15.0, 0.0, 0.5, 0.6, 1.0)
    elve = elve._replace(t0=100 - first_arrival(elve._asdict(), optics), layer_sigma=2.0)
    blur = {"halo": 0.2, "halo_width": 1.6, "psf_growth": 1.5, "flattening": 1.0}
    model = bank_model(MINI_EUSO, 128)
    values = dict.fromkeys(model.names, 0.0) | Ionosphere(linearity=1.0)._asdict() | blur
    values |= elve._asdict() | {"tilt_x": 2.0, "tilt_y": -3.0, "orbit": 414.0}
    values |= {"pulses": 2.0, "gap_2": 40.0, "energy_2": 0.5}
    values["edges"] = EDGE_PAIRS.index(("lin", "exp"))
    quick = np.asarray(jax.jit(model.signal)(values)).T.reshape(128, 48, 48)
    current = {"rise": "lin", "decay": "exp", "pulses": ((0, 1), (40, 0.5))}
    exact = flawed_brute_force(
        elve._asdict(), Flaws(**blur), optics, **current, cells=360, sheets=5
    )
    assert np.linalg.norm(quick / quick.sum() * exact.sum() - exact) < 0.03 * np.linalg.norm(exact)


def test_npe_gives_the_flight_parameters_too():
    recording, truth = flawed(1)
    result = npe(recording)
    assert (result.method, result.assume, result.status) == ("npe", "flight", "ok")
    assert result.diagnostics["network"] == "mini-euso-flight"
    assert {"draws", "familiarity"} <= result.diagnostics.keys()
    wanted = {*elvesjax.Parameters._fields, "tilt_x", "orbit", "halo", "peak_current", "h_prime"}
    assert wanted <= result.summary().keys()
    checks = check_against(result.draws, truth)
    assert all(checks[name].sd < 1.5 for name in ("tilt_x", "tilt_y"))
    assert all(abs(checks[n].error) < 3 * checks[n].sd for n in ("x0", "y0", "tilt_x", "tilt_y"))
    np.testing.assert_array_equal(npe(recording).draws["x0"], result.draws["x0"])


@pytest.mark.slow
def test_only_a_network_of_format_2_gets_the_allowances():
    recording = elvesjax.read(STORED / "event-1.h5")
    for name, widened in (("checkpoint-2-flight", True), ("checkpoint-3", False)):
        result = npe(recording, checkpoint=STORED / f"{name}.safetensors")
        network = elvesjax.load_network(STORED / f"{name}.safetensors")
        own = network.posterior(result.event, prior=result.prior).draws["peak_current"]
        errors = np.log(result.draws["peak_current"] / own)
        assert errors.std() == pytest.approx(0.12 * widened, abs=0.01)


def test_a_measured_tilt_and_orbit_narrow_the_place():
    recording, truth = flawed(1)
    placed = replace(recording, camera=replace(recording.camera, orbit=truth["orbit"]))
    result = npe(placed, tilt=(truth["tilt_x"], truth["tilt_y"]), tilt_sd=0, orbit_sd=0)
    assert result.method == "npe" and set(result.draws["tilt_x"]) == {truth["tilt_x"]}
    assert spread(result) < 0.5 * spread(npe(recording))
    checks = check_against(result.draws, truth)
    assert all(abs(checks[name].error) < 3 * checks[name].sd for name in ("x0", "y0"))


@pytest.mark.slow
def test_a_fixed_layer_conditions_the_answer_as_a_narrow_prior_does():
    recording, _ = flawed(1)
    fixed = npe(recording, fix={"he": 88})
    narrow = npe(recording, prior={"he": {"uniform": [87.7, 88.3]}})
    assert fixed.method == narrow.method == "npe" and set(fixed.draws["he"]) == {88}
    assert 87.7 <= narrow.draws["he"].min() < narrow.draws["he"].max() <= 88.3
    for name in ("x0", "h0", "t0"):
        one, other = fixed.draws[name], narrow.draws[name]
        assert one.mean() == pytest.approx(other.mean(), abs=0.2 * other.std())
        assert one.std() == pytest.approx(other.std(), rel=0.2)


def test_a_fixed_value_that_the_event_rules_out_is_a_poor_fit():
    result = npe(flawed(1)[0], fix={"peak": 140})
    assert result.status == "poor_fit" and "disagrees with the fixed peak" in result.message


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ({"x0": 100, "y0": 0}, "x0"),
        ({"alpha0": 0}, "a fixed alpha0"),
        ({"h0": {"uniform": [0, 40]}}, "h0 outside 0 to 20"),
        ({"tilt_x": {"normal": [0, 9]}}, "in the tilt"),
    ],
)
def test_a_prior_that_the_network_cannot_honour_is_named(prior, words):
    network = elvesjax.load_network("mini-euso-flight")
    usual = network.prior.updated(ORIGIN.stated.entries(420))
    assert network.obstacle(usual) is None
    assert words in network.obstacle(usual.updated(prior))


def test_a_stated_tilt_that_the_ring_rules_out_is_a_poor_fit():
    recording, truth = flawed(1)
    result = npe(recording, tilt=(truth["tilt_x"] - 4, truth["tilt_y"] + 4), tilt_sd=0.1)
    assert result.status == "poor_fit" and "the stated tilt" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_glaring_sky_is_a_poor_fit_and_turned_tubes_are_not_ok():
    recording, _ = flawed(1)
    values = recording.values
    glaring = 3 * values + np.random.default_rng(0).poisson(25, values.shape).astype("f4")
    result = npe(replace(recording, values=glaring))
    assert result.status == "poor_fit" and "training set" in result.message
    turned = np.rot90(values.reshape(-1, 6, 8, 6, 8), 2, (2, 4)).reshape(values.shape)
    assert npe(replace(recording, values=turned)).status in ("poor_fit", "no_elve")


def test_a_flight_checkpoint_is_not_for_the_ideal_model():
    with pytest.raises(elvesjax.ElvesError, match="is for flight"):
        npe(flawed(1)[0], checkpoint="mini-euso-flight", assume="ideal")


@pytest.mark.slow
def test_the_mini_euso_network_is_honest_on_events_of_another_simulator():
    checks = [check_against(npe(flawed(n)[0]).draws, flawed(n)[1]) for n in range(8)]
    names = ("x0", "y0", "h0", "he", "alpha0", "tilt_x", "tilt_y")
    assert np.mean([own[name].inside for own in checks for name in names]) > 0.85
    assert np.median([np.hypot(own["x0"].error, own["y0"].error) for own in checks]) < 15


@pytest.mark.slow
@pytest.mark.xfail(reason="its bank had smaller errors than the Model", raises=AssertionError)
def test_the_tus_network_is_honest_on_fresh_events_of_its_recipe():
    scores = score_network("tus-flight", "recipe", 40, seed=3, workers=1)
    names = ("x0", "y0", "h0", "he", "alpha0")
    assert np.mean([each.inside[0.95][name] for each in scores for name in names]) > 0.88
    assert np.median([each.errors.location / each.distance for each in scores]) < 0.1
