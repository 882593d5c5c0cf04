import csv

import h5py
import numpy as np
import pytest

import elvesjax
from elvesjax.cli.main import main
from elvesjax.forward.waveform_file import read_waveform
from tests.brute_force import brute_force, relative_error

SIGNAL = "pdm_2d_rot_global"


def simulate(out, words=""):
    assert main(["simulate", "--out", str(out), *words.split()]) == 0


def test_without_noise_it_writes_the_expected_signal_and_the_truth(tmp_path):
    simulate(tmp_path / "a.h5", "--noise none --set x0=-210 y0=180 --set reflection=0.7 peak=7")
    with h5py.File(tmp_path / "a.h5") as file:
        cube, attributes = file[SIGNAL][()], dict(file.attrs)
        assert file["unixtime_dbl_global"].shape == (128,)
    assert (attributes["camera"], attributes["x0"], attributes["rise"]) == (
        "mini-euso",
        -210,
        "gaus",
    )
    truth = brute_force({name: attributes[name] for name in elvesjax.Parameters._fields})
    assert relative_error(cube, truth) < 0.003
    assert cube.max() == pytest.approx(7)
    assert cube[0].max() < 0.01 < 1 < cube[32].max()


def test_the_command_and_the_python_call_give_the_same_counts(tmp_path):
    simulate(tmp_path / "a.h5", "--seed 5 --background 2.5 --orbit 410 --set alpha0=30")
    stored = elvesjax.read(tmp_path / "a.h5")
    direct = elvesjax.simulate_recording({"alpha0": 30}, background=2.5, orbit=410, seed=5)
    assert (stored.values == direct.values).all()
    assert (stored.truth, stored.kind, stored.camera.orbit) == (direct.truth, "counts", 410)
    assert stored.values[:4].mean() == pytest.approx(2.5, rel=0.03)


def test_beams_replace_the_integral(tmp_path):
    simulate(tmp_path / "a.h5", "--noise none --beams 1e6")
    stored = elvesjax.read(tmp_path / "a.h5")
    smooth = elvesjax.simulate_recording(noise=False)
    assert stored.truth["beams"] == 10**6
    assert 0.2 < relative_error(stored.values, smooth.values) < 0.4


@pytest.mark.slow
def test_a_database_follows_its_prior_and_its_seed(tmp_path):
    (tmp_path / "prior.toml").write_text("distance = { uniform = [100, 120] }\npsf = 1")
    common = f"--prior {tmp_path / 'prior.toml'} --set he=88.3 --noise none --seed 3"
    simulate(tmp_path / "folder", f"--count 2 {common}")
    simulate(tmp_path / "all.h5", f"--count 3 {common}")
    with (tmp_path / "folder" / "truth.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 2
    with h5py.File(tmp_path / "all.h5") as file:
        assert len(set(file["truth/x0"])) == 3
        for number, row in enumerate(rows):
            event = elvesjax.read(tmp_path / "folder" / row["file"])
            values = {name: event.truth[name] for name in elvesjax.Parameters._fields}
            assert values["x0"] == float(row["x0"]) == file["truth/x0"][number]
            assert 100 <= np.hypot(values["x0"], values["y0"]) <= 120
            assert values["he"] == 88.3
            assert (event.values == file[SIGNAL][128 * number : 128 * (number + 1)]).all()
            assert relative_error(event.values, brute_force(values)) < 0.01
    assert main(["simulate", "--out", str(tmp_path / "folder"), "--count", "1"]) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--set alpha=3", "Did you mean 'alpha0'"),
        ("--set tau_r=-2", "tau_r = -2 is impossible"),
        ("--set x0=nan", "x0 = nan is impossible"),
        ("--set x0", "NAME=NUMBER"),
        ("--set t0=0", "no light of this elve falls in the 128 frames"),
        ("--camera hubble", "unknown camera"),
        ("--frames 0", "number of frames"),
        ("--frames 1e10", "GB of memory"),
        ("--count 1e9", "GB of disk"),
        ("--beams 0.5", "not a whole number"),
        ("--seed -1", "the seed"),
        ("--background -1", "the background"),
        ("--orbit 50", "orbit 50 is impossible"),
        ("--channel-length 3", "Give a number of beams"),
        ("--beams 10 --channel-speed 0.3", "--channel-length"),
        ("--beams 10 --rise instant --response-exponent 3", "no finite field"),
        ("--pulse-delays 0,50 --pulse-powers 1", "one power for each"),
        ("--pulse-powers 0", "pulse powers"),
        ("--waveform absent.csv", "cannot read absent.csv"),
        ("--prior prior.toml", "--count"),
    ],
)
def test_a_wrong_call_gets_one_line_and_no_file(tmp_path, capsys, words, message):
    assert main(["simulate", "--out", str(tmp_path / "a.h5"), *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_an_input_is_not_overwritten(tmp_path, capsys):
    camera = tmp_path / "camera.toml"
    camera.write_text('base = "tus"')
    assert main(["simulate", "--camera", str(camera), "--out", str(camera)]) == 2
    assert "is an input" in capsys.readouterr().err
    assert camera.read_text() == 'base = "tus"'


@pytest.mark.parametrize(
    "text",
    [
        "-2 0\n0 40\n8 0\n",
        "time (µs),current (kA)\r\n-2,0\r\n0,4e4\r\n8,0",
        "current,time\n0,-2\n40,0\n0,8",
        "time (ms),current\n-0.002,0\n0,40\n0.008,0",
        "# I(t) [kA]   t [ns]\n0 -2000\n40 0\n0 8000",
        "t_s,I(t)\n-2e-6,0\n0,40\n8e-6,0",
        "y,time\nkA,ms\n0,-0.002\n40,0\n0,0.008",
        "# a stroke's current\n-2 0\n0 40\n8 0\n",
        "# current against time\n-2 0\n0 40\n8 0\n",
        "t;I\n-2,0;0\n0;0,4\n8;0",
    ],
)
def test_a_waveform_is_read_in_any_unit_and_dialect(tmp_path, text):
    (tmp_path / "current.csv").write_text(text, encoding="utf-8")
    waveform = read_waveform(tmp_path / "current.csv")
    assert waveform.times == pytest.approx([-2, 0, 8])
    np.testing.assert_allclose(waveform.power, [1 / 4, 1 / 64])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0\n1e-5 1\n2e-5 0", "must be µs"),
        ("0 0\n5 1\n5 0", "row 3"),
        ("time (ticks),current\n0,0\n5,1", "has 'ticks' in its header"),
        ("time,dI/dt\n0,0\n5,1", "has 'di/dt' in its header"),
        ("0 1\n5 1", "never changes"),
        ("0 1 2\n5 1 2", "3 columns"),
    ],
)
def test_a_bad_waveform_is_explained(tmp_path, text, message):
    (tmp_path / "current.txt").write_text(text)
    with pytest.raises(elvesjax.ElvesError, match=message):
        read_waveform(tmp_path / "current.txt")
