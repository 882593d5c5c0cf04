"""The free current and `compare`, on events from the brute-force integral."""

import json
from functools import cache

import numpy as np
import pytest

import elvesjax
from elvesjax import Parameters, Recording
from elvesjax.cli.main import main
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.results.summary import check_against
from elvesjax.validation.flaws import flawed_case
from tests.brute_force import brute_force
from tests.recordings import save_hdf5

ELVE = Parameters(-190, 120, 6, 88, 35, 80, 10, 16, -1505, 0.8, 0.0, 25, 2.0)
TRAIN = ((0, 0.6), (65, 1.0), (110, 0.7))


@cache
def recording(truth=ELVE, rise="gaus", decay="gaus", pulses=((0, 1),)):
    signal = brute_force(truth._asdict(), rise=rise, decay=decay, pulses=pulses, cells=300)
    return Recording(record(signal, 1.5, MINI_EUSO, 0), MINI_EUSO)


def test_auto_goes_on_to_the_free_current_and_finds_the_pulses(tmp_path):
    result = elvesjax.reconstruct(recording(ELVE, "exp", "lin", TRAIN), effective_draws=100)
    assert (result.status, result.current) == ("ok", "free")
    assert "so the free current was used" in result.warnings[0]
    assert not {"tau_r", "tau_d"} & result.draws.keys()
    strongest = ELVE._replace(t0=ELVE.t0 + 65)
    for name, check in check_against(result.draws, strongest._asdict()).items():
        assert abs(check.error) < 3.5 * check.sd, name
    assert result.summary()["x0"]["sd"] < 1.5
    # Each draw has a peak of its own: a tiled few would repeat where the others do not.
    pairs = set(zip(result.draws["x0"], result.draws["peak"], strict=True))
    assert len(set(result.draws["peak"])) > 0.98 * len(pairs) > 100

    times, power, pulses = result.waveform
    assert [pulse.time for pulse in pulses] == pytest.approx([-65, 0, 45], abs=2)
    assert [pulse.energy for pulse in pulses] == pytest.approx([0.6, 1, 0.7], abs=0.1)
    assert power.min() >= 0 and abs(times[np.median(power, axis=0).argmax()]) < 6
    result.save(tmp_path / "free.nc")
    assert elvesjax.load_result(tmp_path / "free.nc").waveform.pulses == pulses


def test_sharp_pulses_without_an_echo_leave_the_height_open():
    # An echo on the ring would fit as well, and would pin the source to the ground.
    truth = Parameters(x0=140, y0=-60, tau_r=6, tau_d=15, t0=-1400)
    sharp = recording(truth, "lin", "exp", ((0, 1), (60, 1)))
    result = elvesjax.reconstruct(sharp, current="free", effective_draws=100)
    checks = check_against(result.draws, truth._asdict())
    assert checks["h0"].sd > 1
    for name in ("x0", "y0", "h0", "he"):
        assert abs(checks[name].error) < 3 * checks[name].sd, name


def test_a_wrong_shape_that_is_insisted_on_is_a_poor_fit():
    wrong = recording(ELVE, "exp", "lin", TRAIN)
    result = elvesjax.reconstruct(wrong, current="gaus,gaus", effective_draws=50)
    assert result.status == "poor_fit" and result.diagnostics["unexplained"] > 0.1


@pytest.mark.parametrize(
    ("cause", "truth", "shape"),
    [
        ("edges", ELVE._replace(tau_r=18.0, tau_d=28.0, layer_sigma=0.0), ()),
        ("reflection", ELVE._replace(h0=16.0, reflection=0.8, layer_sigma=0.0), ("exp", "exp")),
        ("pulses", ELVE, ("exp", "lin", TRAIN)),
    ],
)
def test_compare_names_the_cause_of_the_rings(cause, truth, shape, tmp_path, capsys):
    save_hdf5(tmp_path / "rings.h5", recording(truth, *shape).values)
    assert main(["compare", str(tmp_path / "rings.h5"), "--assume", "ideal", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["verdict"], found["status"]) == (cause, "ok")
    assert sum(found["probabilities"].values()) == pytest.approx(1)
    if cause == "reflection":
        assert found["h0"]["median"] == pytest.approx(16, abs=0.5)
        assert found["probability_high"] > 0.99
    if cause == "pulses":
        assert found["pulse_delays"] == pytest.approx([0, 65, 110], abs=2)


def test_compare_says_when_there_is_no_elve_or_no_file(tmp_path, capsys):
    save_hdf5(tmp_path / "sky.h5", record(np.zeros((128, 48, 48)), 1.0, MINI_EUSO, 0))
    assert main(["compare", str(tmp_path / "sky.h5"), "missing.h5", "--json"]) == 1
    statuses = [json.loads(line)["status"] for line in capsys.readouterr().out.splitlines()]
    assert statuses == ["no_elve", "error"]


def test_a_flawed_event_claims_to_be_from_the_nominal_camera():
    plain, tilted = (flawed_case(flaw, 0, 0) for flaw in ("none", "tilt"))
    assert plain.truth == tilted.truth and tilted.recording.camera is MINI_EUSO


@pytest.mark.slow
def test_the_wrong_model_study_shows_what_a_tilt_costs(capsys):
    words = "validate --study wrong-model --flaws tilt --events 1 --workers 1 --json"
    assert main(words.split()) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [row["method"] for row in rows] == ["npe", "auto"]
    # The whole scene turns by 0.5° about the camera, which is 420 km above the discharge.
    for row in rows:
        assert row["bias"]["x0"] == pytest.approx(-420 * np.deg2rad(0.5), abs=1)
