"""The population of results whose posteriors are exact."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import elvesjax
from elvesjax.cli.main import main
from elvesjax.hierarchy.efficiency import Conditions, load_efficiency
from elvesjax.hierarchy.members import read_members
from elvesjax.results.result import Result
from tests.example_results import made_up_waveform
from tests.hierarchy.missions import PRIOR, chance, efficiency, measured

EVENTS = 200


def off_by(estimate, truth):
    return abs(estimate["median"] - truth) / estimate["sd"]


@pytest.fixture
def few():
    random = np.random.default_rng(0)
    return [replace(measured(random, 88.0), file=f"{n}.h5") for n in range(3)]


@pytest.mark.slow
def test_each_prior_is_divided_out_and_measurement_error_is_not_scatter():
    random = np.random.default_rng(1)
    layers, high = random.normal(87, 1.5, EVENTS), np.arange(EVENTS) % 10 < 3
    results = [
        measured(random, he, 12 if up else 0.5, several=n % 4 == 0, he_prior=(91, 3))
        for n, (he, up) in enumerate(zip(layers, high, strict=True))
    ]
    found = elvesjax.population(results)
    summary = found.summary()
    # The prior pulls the events' own medians up by 0.8 km, which is 5σ of the mean.
    assert found.event_layers[:, 0].mean() > layers.mean() + 0.6
    assert off_by(summary["he_mean"], layers.mean()) < 2
    assert summary["he_mean"]["sd"] == pytest.approx(np.hypot(1.5, 1.5) / EVENTS**0.5, rel=0.3)
    for name, truth in {"he_scatter": 1.5, "several_pulses": 0.25, "high_sources": 0.3}.items():
        assert off_by(summary[name], truth) < 2, name
    assert summary["several_pulses"]["sd"] < 0.05
    assert summary["peak_current_median"]["median"] == pytest.approx(150, rel=0.05)
    assert not any("mixed poorly" in warning for warning in found.warnings)


@pytest.mark.slow
def test_the_efficiency_removes_the_bias_of_a_selection():
    random = np.random.default_rng(2)
    current = np.exp(random.normal(np.log(110), 0.4, 5000))
    current = current[(current > 50) & (current < 450)]
    he, distance = random.normal(88, 2, len(current)), 450 * random.random(len(current)) ** 0.5
    several = random.random(len(current)) < expit(2 * np.log(current / 110) - 1)
    seen = np.flatnonzero(random.random(len(current)) < chance(distance, current, he))[:EVENTS]
    results = [measured(random, he[n], 0.5, current[n], several[n], distance[n]) for n in seen]
    truth = {"he_mean": 88, "he_scatter": 2, "several_pulses": several.mean()}
    truth["peak_current_median"] = np.median(current)

    plain = elvesjax.population(results).summary()
    found = elvesjax.population(results, efficiency=efficiency(random))
    corrected = found.summary()
    assert not any("mixed poorly" in warning for warning in found.warnings)
    assert off_by(plain["he_mean"], 88) > 4
    assert off_by(plain["peak_current_median"], truth["peak_current_median"]) > 3
    for name, value in truth.items():
        assert off_by(corrected[name], value) < 2.5, name


@pytest.mark.slow
def test_the_command_prints_and_writes_and_names_an_outlier(tmp_path, capsys):
    random = np.random.default_rng(3)
    results = [measured(random, 88.0) for _ in range(5)]
    # Its prior is so narrow that one draw in its tail would carry all the weight.
    prior = PRIOR.updated({"he": {"normal": [95, 0.2], "within": [80, 100]}})
    draws = {**results[0].draws, "he": np.append(random.normal(95, 0.2, 399), 94.0)}
    results.append(replace(results[0], prior=prior, draws={n: v[:400] for n, v in draws.items()}))
    for number, result in enumerate(results):
        result.save(tmp_path / f"{number}.nc")
    for _ in range(2):  # the second run replaces the first one's files
        assert main(["population", str(tmp_path), "--json", "--out", str(tmp_path / "out")]) == 0
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    assert first == second == json.loads((tmp_path / "out" / "population.json").read_text())
    assert first["events"] == 6
    assert first["he"]["mean"].keys() == first["several_pulses"].keys() == {"median", "sd", "hdi"}
    assert any("draws carry the weight" in w and "5.nc" in w for w in first["warnings"])
    assert "mean height of the layer" in (tmp_path / "out" / "population.tex").read_text()


def test_unusable_and_repeated_results_are_left_out_by_name(few):
    fixed = replace(few[0], file="fixed.h5", prior=PRIOR.updated({"he": 90}))
    poor = replace(few[0], file="poor.h5", status="poor_fit")
    second_elve = replace(few[0], draws={**few[0].draws, "x0": few[0].draws["x0"] + 100})
    members, warnings = read_members([*few, fixed, poor, few[1], second_elve])
    assert len(members) == 4
    assert [warning.split(":")[0] for warning in warnings] == [
        f"Left out {name}.h5" for name in ("fixed", "poor", "1")
    ]


def test_a_matched_result_replaces_its_original(few):
    draws = {**few[0].draws, "he": few[0].draws["he"] + 1}
    matched = replace(few[0], draws=draws, diagnostics={"stroke": {}})
    for results in ([*few, matched], [matched, *few]):
        members, warnings = read_members(results)
        assert (len(members), warnings) == (3, [])
        assert members[0].he.draws.mean() == pytest.approx(draws["he"].mean(), abs=0.1)


def test_an_older_result_gives_its_count_of_pulses_unless_its_method_counts_none(few):
    old = replace(few[0], diagnostics={}, file=None)
    counted = replace(old, method="auto")
    members, _ = read_members([old, counted, replace(counted, waveform=made_up_waveform())])
    assert [member.pulses for member in members] == [None, (1, 0), (0, 1)]


def test_a_flight_fit_that_was_held_to_one_pulse_counts_none(few):
    held = replace(few[0], method="auto", diagnostics={"likelihood": "pooled_gaussian"}, file=None)
    assert [member.pulses for member in read_members([held, held])[0]] == [None, None]


def test_the_prior_of_each_height_bin_has_the_strokes_to_the_ground(few):
    prior = few[0].prior.updated({"h0": {"uniform": [0, 24], "near_low": [0.45, 1]}})
    members, _ = read_members([replace(each, prior=prior) for each in few])
    expected = 0.45 * np.array([0.6827, 0.3173, 0, 0, 0]) + 0.55 * np.array([1, 4, 5, 5, 9]) / 24
    assert members[0].heights.prior == pytest.approx(expected, abs=1e-4)


def test_what_cannot_be_pooled_is_refused(few, tmp_path):
    injected = efficiency(np.random.default_rng(0), 300)
    no_current = [replace(each, prior=PRIOR.updated({"peak_current": 100})) for each in few]
    (tmp_path / "other.json").write_text("[1]")
    for results, given, message in [
        (tmp_path, None, "holds no results"),
        ([Result("no_elve", "auto", file="a.h5")], None, "at least 2.*a.h5: the status is no_elve"),
        ([*few[:2], replace(few[2], assume="ideal")], None, "cannot be pooled"),
        (few, replace(injected, camera="tus"), "that of tus"),
        (few, replace(injected, detected=np.ones(300, bool)), "20 missed"),
        (no_current, injected, "no inferred peak current"),
        (few, tmp_path / "other.json", "not an efficiency file"),
        (few, tmp_path / "missing.json", "cannot read"),
    ]:
        with pytest.raises(elvesjax.ElvesError, match=message):
            elvesjax.population(results, efficiency=given)


def test_a_saved_efficiency_gives_back_the_chance_of_detection(tmp_path):
    efficiency(np.random.default_rng(0)).save(path := tmp_path / "efficiency.json")
    path.write_text(path.read_text(), encoding="utf-16")  # as Windows may save it again
    distance, current = np.array([[100.0], [350.0]]), np.array([70.0, 150.0, 300.0])
    fitted = load_efficiency(path).chance(Conditions(distance, current, 1.0, 88.0, 0, 0))
    np.testing.assert_allclose(fitted, chance(distance, current, 88.0), atol=0.07)
