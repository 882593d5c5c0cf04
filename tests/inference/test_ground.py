"""A full-wave elve filmed from the ground, and a steep view from orbit."""

import json
from dataclasses import replace

import numpy as np
import pytest

import elvesjax
from elvesjax.cli.main import main
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.results.summary import check_against

pytestmark = pytest.mark.slow


def test_an_elve_from_the_ground_gets_its_place_on_the_map_and_a_report(tmp_path, capsys):
    film, camera = str(tmp_path / "ground.h5"), ["--camera", "auger-4-4"]
    elve = ["--set", "x0=480", "y0=-110", "peak=2000", "--frames", "300", "--cell", "0.25"]
    assert main(["simulate", "--full-wave", *camera, *elve, "--out", film]) == 0
    capsys.readouterr()
    words = ["reconstruct", film, *camera, "--effective-draws", "100", "--json"]
    assert main([*words, "--out", str(tmp_path / "results")]) == 0
    entry, truth = json.loads(capsys.readouterr().out), elvesjax.read(film).truth
    assert (entry["status"], entry["assume"], len(entry["pulses"])) == ("ok", "flight", 1)
    for name in ("x0", "y0", "he"):
        estimate = entry["parameters"][name]
        assert abs(estimate["median"] - truth[name]) < 3 * estimate["sd"], name
    assert entry["parameters"]["x0"]["sd"] < 20 and "optical_depth" in entry["parameters"]
    assert entry["parameters"]["longitude"]["median"] == pytest.approx(-64.27, abs=0.4)
    assert len(list((tmp_path / "results").glob("*.html"))) == 2
    assert main(["reconstruct", film, *camera, "--method", "npe", "--json"]) == 1
    assert "no network" in json.loads(capsys.readouterr().out)["message"]


@pytest.mark.parametrize(("camera", "tilt", "x0"), [(MINI_EUSO, 38.5, 330.0), (TUS, 58.0, 800.0)])
def test_a_steep_view_from_orbit_is_reconstructed(camera, tilt, x0):
    steep, truth = replace(camera, tilt=(tilt, 0.0)), {"x0": x0, "y0": 40.0, "alpha0": 10.0}
    elve = truth | {
        "tau_r": 8,
        "tau_d": 16,
        "psf": 0.6 * camera.psf,
        "peak": 60 if camera is MINI_EUSO else 300,
    }
    recording = elvesjax.simulate_recording(elve, camera=steep, frames=256)
    prior = {"distance": {"uniform": [0, 1000]}}
    result = elvesjax.reconstruct(recording, prior=prior, current="gaus,gaus", effective_draws=100)
    assert result.status == "ok"
    assert np.all(
        [abs(each.error) < 3.5 * each.sd for each in check_against(result.draws, truth).values()]
    )
