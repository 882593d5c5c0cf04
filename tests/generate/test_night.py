"""A model night, the real glow that it is made of, and the efficiency on its skies."""

import json

import numpy as np
import pandas as pd
import pymap3d
import pytest

import elvesjax
from elvesjax.cli.main import main
from elvesjax.generate.night import ModelPopulation
from elvesjax.generate.real_glow import Discharge, film_discharge
from elvesjax.hierarchy.efficiency import load_efficiency
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.physics.geometry import z_at_altitude


def test_the_model_population_draws_what_its_truth_says():
    random, model = np.random.default_rng(0), ModelPopulation()
    sources, truth = [model.draw(random) for _ in range(4000)], model.truth()
    several = np.mean([len(each.pulse_delays) > 1 for each in sources])
    assert several == pytest.approx(truth["several_pulses"], abs=0.02)
    median = np.median([each.peak_current for each in sources])
    assert median == pytest.approx(truth["peak_current_median"], rel=0.04)


@pytest.mark.slow
def test_the_quick_film_has_the_brightness_and_the_timing_of_a_full_wave():
    solved = elvesjax.simulate_full_wave({"x0": 200, "y0": 0, "peak": 1}, cell=0.25, noise=False)
    truth, exact = solved.truth, solved.values * solved.truth["peak_photons"]
    quick, t0 = film_discharge(Discharge(200.0, 0.0, 0.0, truth["he"], 150.0), MINI_EUSO, 128)
    # The fast glow gives a stroke half of its light, to 20% (docs/ionosphere.md).
    assert np.log(quick.sum() / exact.sum()) == pytest.approx(-0.7, abs=0.6)
    lit = (exact.sum(axis=0) > 0.2 * exact.sum(axis=0).max()) & (exact[-8:].sum(axis=0) == 0)
    times = 2.5 * np.arange(128)
    late = times @ quick[:, lit] / quick[:, lit].sum(0) - times @ exact[:, lit] / exact[:, lit].sum(
        0
    )
    assert lit.sum() > 50
    assert late.std() < 1.5
    assert abs(late.mean() - t0 + truth["t0"]) < 10


@pytest.mark.slow
def test_a_night_agrees_with_itself_and_its_skies_give_an_efficiency(tmp_path, capsys):
    night = tmp_path / "night"
    assert main(["simulate", "--night", "3", "--seed", "1", "--out", str(night)]) == 0
    strokes = elvesjax.read_strokes(night / "strokes.txt")
    offset = json.loads((night / "truth.json").read_text())["clock_offset"]
    rows = list(pd.read_csv(night / "truth.csv").itertuples())
    assert len(rows) == 3
    for row in rows:
        recording = elvesjax.read(night / row.file)
        struck = recording.times[0] - offset + 1e-6 * recording.truth["t0"]
        assert pd.Timestamp(row.utc).timestamp() == pytest.approx(struck, abs=1e-5)
        assert (np.abs(strokes.time - struck).min() < 1e-4) == row.listed
        # The camera's +y is its direction of flight. The clock's offset is 2.6 km along it.
        turn = np.radians(recording.ground_tracks[0, 0])
        across = (row.x0 + 1j * row.y0) * np.exp(-1j * turn)
        local = 1e3 * np.array([across.real, across.imag, z_at_altitude(row.x0, row.y0, row.h0)])
        place = pymap3d.enu2geodetic(*local, *recording.positions[0, :2], 0)[:2]
        assert place == pytest.approx((row.latitude, row.longitude), abs=0.04)

    out = tmp_path / "efficiency.json"
    assert main(["efficiency", str(night / "skies"), "--count", "12", "--out", str(out)]) == 1
    assert "Inject more" in capsys.readouterr().err
    efficiency = load_efficiency(out)
    ease = efficiency.injections.peak_current / (100 + efficiency.injections.distance)
    assert ease[efficiency.detected].mean() > 1.5 * ease[~efficiency.detected].mean()
    assert main(["simulate", "--night", "3", "--out", str(night)]) == 2


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        ("--night 0", "from 1 to"),
        ("--night 3 --set he=90", "--set does not go with --night"),
        ("--night 3 --camera tus", "Give --area"),
        ("--night 3 --area -1", "impossible"),
        ("--area 1", "Add --night"),
    ],
)
def test_a_wrong_night_is_refused_and_leaves_nothing(flags, cure, tmp_path, capsys):
    assert main(["simulate", *flags.split(), "--out", str(tmp_path / "night")]) == 2
    assert cure in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_database_of_flawed_cameras_has_each_ones_flaws_and_pulses(tmp_path):
    flags = "--assume flight --camera tus --count 2 --frames 64 --pulse-delays 0,20"
    fixed = "--set tau_r=8 tau_d=12 halo=0 psf_growth=1 psf=0.3"
    assert main(["simulate", *flags.split(), *fixed.split(), "--out", str(tmp_path)]) == 0
    truth = pd.read_csv(tmp_path / "truth.csv")
    assert truth.tilt_x.nunique() == truth.x0.nunique() == 2
    assert list(truth.halo) == [0, 0]
    second = elvesjax.read(tmp_path / truth.file[1])
    assert not second.ideal
    assert list(second.truth["pulse_delays"]) == [0, 20]
