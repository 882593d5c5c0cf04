"""`find`, `info` and `reconstruct` as users call them.

Most of these stand a quick estimate from the ring in for the inference, which has its own tests.
"""

import csv
import json

import numpy as np
import pytest

from elvesjax.cli import batch
from elvesjax.cli.main import main
from tests.cli import quick_command
from tests.recordings import WRITERS, clock, counts, elve, flash, save_hdf5, save_root, sky


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A run with two elves and a flash, a night sky, and a cut-off file."""
    monkeypatch.chdir(tmp_path)
    packets = [counts(elve()), counts(flash(9, 9, 3, 30)), counts(elve(), seed=1)]
    save_root(tmp_path / "run.root", np.concatenate(packets), clock(384, [128, 256]))
    save_hdf5(tmp_path / "sky.h5", sky(), clock(128))
    (tmp_path / "cut.h5").write_bytes((tmp_path / "sky.h5").read_bytes()[:9000])
    return tmp_path


@pytest.fixture
def fitted(monkeypatch):
    """The frames of each event that reaches the inference."""
    calls = []

    def from_ring(sighting, options):
        calls.append(sighting.frames)
        return quick_command.from_ring(sighting, options)

    quick_command.stand_in(monkeypatch.setattr)
    monkeypatch.setattr(batch, "reconstruct_event", from_ring)
    return calls


def lines(capsys, *words, code=0):
    assert main([*map(str, words), "--json"]) == code
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def catalogue(folder):
    with (folder / "out" / "catalogue.csv").open(newline="") as stream:
        return list(csv.DictReader(stream))


def test_find_lists_a_folders_elves_and_says_what_else_it_met(folder, capsys):
    (folder / "notes.txt").write_text("run 7, 2020\n")
    found = lines(capsys, "find", ".", "--all", code=1)
    assert [(each["file"], each["frames"], each["status"]) for each in found] == [
        ("cut.h5", None, "error"),
        ("run.root", [0, 128], "ok"),
        ("run.root", [128, 256], "no_elve"),
        ("run.root", [256, 384], "ok"),
        ("sky.h5", None, "no_elve"),
    ]
    assert "lightning" in found[2]["message"] and found[1]["significance"] > 50
    assert main(["find", "run.root"]) == 0
    assert "256:384  2020-09-13T12:26:42.60" in capsys.readouterr().out


def test_one_event_gives_one_answer_in_every_format(tmp_path, capsys, fitted):
    for name, write in WRITERS.items():
        write(tmp_path / name, counts(elve()), clock(128))
    first, *others = lines(capsys, "reconstruct", *(tmp_path / name for name in WRITERS))
    assert first["parameters"]["x0"]["median"] == pytest.approx(60, abs=3)
    assert first["parameters"]["y0"]["median"] == pytest.approx(-25, abs=3)
    assert [each["parameters"] for each in others] == [first["parameters"]] * (len(WRITERS) - 1)


def test_one_bad_file_does_not_stop_the_others(folder, capsys, fitted):
    found = lines(capsys, "reconstruct", "missing.h5", "cut.h5", "sky.h5", "run.root", code=1)
    assert [each["status"] for each in found] == ["error", "error", "no_elve", "ok", "ok"]
    assert all(each["message"] and "parameters" not in each for each in found[:3])
    assert lines(capsys, "reconstruct", "sky.h5")[0]["status"] == "no_elve"
    assert lines(capsys, "reconstruct", "sky.h5", "--frames", "0:999", code=1)


@pytest.mark.parametrize(
    "words",
    [
        "--frames 9:3",
        "--fix hee=90",
        "--fix he=900",
        "--fix he",
        "--camera mini",
        "--orbit -1",
        "--heading nan",
        "--sub-satellite 91 0",
        "--mask missing.npy",
        "--prior missing.toml",
        "--out sky.h5",
        "--workers 0",
    ],
)
def test_a_wrong_call_gets_one_line_and_exit_code_2(words, folder, capsys, fitted):
    assert main(["reconstruct", "run.root", "--json", *words.split()]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n"), fitted) == ("", 1, [])


def test_files_of_one_name_keep_their_own_results_and_names_stay_text(folder, capsys, fitted):
    for name in ("=1+1.h5", "=1+1.npy"):
        save_hdf5(folder / name, counts(elve()))
        lines(capsys, "reconstruct", name, "--out", "out")
    rows = catalogue(folder)
    assert [row["file"] for row in rows] == ["'=1+1.h5", "'=1+1.npy"]
    assert len(list((folder / "out").glob("*.nc"))) == 2


def test_an_input_is_never_overwritten(folder, capsys, fitted):
    WRITERS["text"](folder / "catalogue.csv", sky(8), None)
    before = (folder / "catalogue.csv").read_bytes()
    assert main(["reconstruct", "catalogue.csv", "--out", "."]) == 2
    assert (folder / "catalogue.csv").read_bytes() == before


def test_a_heading_and_a_position_put_the_discharge_on_the_map(folder, capsys, fitted):
    place = ("--sub-satellite", "-10", "-60", "--heading", "0", "--frames", "0:128")
    (found,) = lines(capsys, "reconstruct", "run.root", *place, "--out", "out")
    assert found["parameters"]["latitude"]["median"] == pytest.approx(-10 + 60 / 110.6, abs=0.03)
    assert found["parameters"]["longitude"]["median"] == pytest.approx(-60 + 25 / 109.7, abs=0.03)
    assert catalogue(folder)[0]["utc"].startswith("2020-09-13T12:26:39.998")


def test_info_tells_recordings_from_results(folder, capsys, fitted):
    lines(capsys, "reconstruct", "run.root", "--frames", "0:128", "--out", "out")
    run, result = lines(capsys, "info", "run.root", "out/run_0-128.nc", "cut.h5", code=1)
    assert (run["holds"], run["frames"], run["time_gaps"]) == ("recording", 384, 2)
    assert (result["holds"], result["recording"]) == ("result", "run.root")
    assert main(["info", "run.root"]) == 0
    assert "raw counts (uint8)" in capsys.readouterr().out
