"""A folder of results loses nothing and keeps nothing stale, with real processes and signals."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from elvesjax import load_camera, load_result
from elvesjax.cli import batch
from elvesjax.cli.main import main
from elvesjax.report import page
from elvesjax.results.folder import saved_results
from elvesjax.strokes.strokes import make_strokes
from tests.cli import quick_command
from tests.nights import model_night, write_list
from tests.recordings import clock, counts, elve, save_hdf5, sky

OUT = Path("out")


@pytest.fixture(autouse=True)
def fits(tmp_path, monkeypatch):
    """Work in a new folder with `a.h5`, and list the frames that this process fits."""
    monkeypatch.chdir(tmp_path)
    quick_command.stand_in(monkeypatch.setattr)
    save_hdf5("a.h5", counts(elve()), clock(128))
    calls = []

    def counted(sighting, options):
        calls.append(sighting.frames)
        return quick_command.from_ring(sighting, options)

    monkeypatch.setattr(batch, "reconstruct_event", counted)
    return calls


def reconstruct(*words):
    return main(["reconstruct", *map(str, words), "--out", "out"])


def start(fault, *words):
    return launch(fault, "reconstruct", *words, "--out", "out")


def launch(fault, *words):
    program = f"import sys, {quick_command.__name__} as quick; sys.exit(quick.run(*sys.argv[1:]))"
    call = [sys.executable, "-c", program, fault, *words]
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(call, env=os.environ | root, text=True, **pipes)


def ending(process):
    """Its exit code and its standard error."""
    try:
        errors = process.communicate(timeout=150)[1]
    finally:
        process.kill()
    assert "Traceback" not in errors, errors
    return process.returncode, errors


@pytest.fixture(params=["here", pytest.param("apart", marks=pytest.mark.slow)])
def command(request, capsys):
    """Run a command in this process or in its own, for its exit code, its output and its errors."""

    def run(*words):
        if request.param == "here":
            capsys.readouterr()
            return main(words), *capsys.readouterr()
        with launch("none", *words) as process:
            output, errors = process.communicate(timeout=150)
        assert "Traceback" not in errors, errors
        return process.returncode, output, errors

    return run


def table(name="catalogue.csv", folder=OUT):
    with (folder / name).open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def agreed():
    """Each result's x0, to 100 km, once its file, its page, its row and the index agree on it."""
    rows, index = [row for row in table() if row["result"]], (OUT / "index.html").read_text()
    for suffix in ("*.nc", "*-*.html"):
        assert {path.stem for path in OUT.glob(suffix)} == {row["result"][:-3] for row in rows}
    assert index.count('.html">') == len(rows)
    for row in rows:
        saved = OUT / row["result"]
        x0 = np.median(load_result(saved).draws["x0"])
        assert float(row["x0"]) == float(saved.with_suffix(".html").read_text()) == x0
        assert f"{x0:.0f}" in index or f"{x0:.1f}" in index or f"{x0:.2f}" in index
    return [round(float(row["x0"]), -2) for row in rows]


def two_elves(path):
    save_hdf5(path, np.concatenate([counts(elve()), counts(elve(), seed=1)]), clock(256, [128]))


@pytest.mark.slow
def test_two_commands_at_once_keep_both_results_of_files_of_one_name():
    Path("other").mkdir()
    save_hdf5("other/a.h5", counts(elve(), seed=1), clock(128))
    both = [start("WAIT@page:1", "a.h5"), start("WAIT@page:1", "other/a.h5", "--seed", "1")]
    assert [ending(each)[0] for each in both] == [0, 0]
    assert sorted(agreed()) == [100, 400]
    assert {row["file"] for row in table()} == {"a.h5", "other/a.h5"}


@pytest.mark.slow
def test_a_rerun_that_is_killed_at_its_page_leaves_the_first_result(fits):
    reconstruct("a.h5")
    assert ending(start("KILL@page:1", "a.h5", "--seed", "1"))[0] == -signal.SIGKILL
    assert agreed() == [100]
    assert (reconstruct("a.h5"), agreed(), len(fits)) == (0, [100], 1)


@pytest.mark.slow
def test_a_rerun_that_is_killed_among_its_renames_is_not_taken_for_the_first(fits):
    reconstruct("a.h5")
    assert ending(start("KILL@rename:5", "a.h5", "--seed", "1"))[0] == -signal.SIGKILL
    assert (len(saved_results(OUT)), agreed()) == (1, [400])
    assert (reconstruct("a.h5"), agreed(), len(fits)) == (0, [100], 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "code", "told"),
    [("INT@fit:2", 130, "interrupted"), ("FULL@page:2", 1, "run_128-256.nc: File too large. Free")],
)
def test_a_finished_event_survives_an_interrupt_or_a_full_disk(fault, code, told, fits):
    two_elves("run.h5")
    ended, errors = ending(start(fault, "run.h5"))
    assert (ended, agreed()) == (code, [100]) and told in errors
    assert (reconstruct("run.h5"), agreed(), fits) == (0, [100, 100], [(128, 256)])


@pytest.mark.slow
def test_a_file_that_kills_its_workers_is_an_error_and_the_others_are_kept():
    Path("fatal.h5").touch()
    code, errors = ending(start("none", "a.h5", "fatal.h5", "--workers", "2"))
    assert code == 1 and "every worker that took fatal.h5 died" in errors
    assert ([row["status"] for row in table()], agreed()) == (["ok", "error"], [100])


def test_a_rerun_without_an_elve_removes_the_result_and_one_that_fails_does_not(command):
    reconstruct("a.h5")
    assert reconstruct("a.h5", "--camera", "tus") == 1
    assert ([row["status"] for row in table()], agreed()) == (["error", "ok"], [100])
    np.save("all.npy", np.ones((48, 48)) - np.eye(48)[0] * np.eye(48)[:, :1])
    assert command("reconstruct", "a.h5", "--mask", "all.npy", "--out", "out")[0] == 0
    assert ([row["status"] for row in table()], agreed()) == (["no_elve"], [])


def test_a_rerun_does_only_what_has_changed(fits, capsys):
    save_hdf5("sky.h5", sky(), clock(128))
    reconstruct("a.h5", "sky.h5", "--json")
    first = capsys.readouterr().out
    assert (reconstruct("a.h5", "sky.h5", "--json"), capsys.readouterr().out) == (0, first)
    save_hdf5("sky.h5", counts(elve(), seed=1), clock(128))
    Path("a.h5").rename("moved.h5")
    assert (reconstruct("moved.h5", "sky.h5"), agreed(), len(fits)) == (0, [100, 100], 2)
    (OUT / "sky_0-128.nc").unlink()
    assert (reconstruct("moved.h5", "sky.h5"), agreed(), len(fits)) == (0, [100, 100], 3)


@pytest.mark.parametrize("damage", [lambda b: b[:-9000], lambda b: b[:200] + bytes(900) + b[1100:]])
def test_a_damaged_result_is_named_by_match_and_made_again(damage, command):
    reconstruct("a.h5")
    saved = OUT / "a_0-128.nc"
    saved.write_bytes(damage(saved.read_bytes()))
    write_list(Path("list.txt"), make_strokes("GLD360", [1.6e9], [0.0], [0.0], -100))
    code, _, errors = command("match", "out", "--strokes", "list.txt")
    assert code == 1 and "a_0-128.nc is damaged" in errors
    assert (reconstruct("a.h5"), agreed()) == (0, [100])


def test_two_elves_in_one_window_get_a_result_and_a_row_each(monkeypatch, fits):
    def twice(*arguments, search=batch.search, **keywords):
        (first,) = search(*arguments, **keywords)
        return [first, first._replace(ring=first.ring._replace(x0=200.0))]

    monkeypatch.setattr(batch, "search", twice)
    for seed, places in ((0, [100, 200]), (0, [100, 200]), (1, [400, 500])):
        assert (reconstruct("a.h5", "--seed", seed), agreed()) == (0, places)
    assert [(row["elve"], row["result"]) for row in table()] == [
        ("1", "a_0-128.nc"),
        ("2", "a_0-128-2.nc"),
    ]
    assert len(fits) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_utf8_gets_its_result_and_its_row(command):
    name = os.fsdecode(b"caf\xe9.h5")
    Path("a.h5").rename(name)
    code = command("reconstruct", name, "--out", "out")[0]
    assert (code, agreed(), table()[0]["file"]) == (0, [100], r"caf\xe9.h5")


def test_the_users_own_files_are_never_replaced(capsys):
    OUT.mkdir()
    for name in ("index.html", "a_0-128.nc"):
        (OUT / name).write_text("mine")
    assert reconstruct("a.h5") == 2 and "index.html exists" in capsys.readouterr().err
    (OUT / "index.html").rename("index.html")
    assert (reconstruct("a.h5"), table()[0]["result"]) == (0, "a_0-128-2.nc")
    with (OUT / "catalogue.csv").open("a") as stream:
        stream.write("my remark")
    assert (reconstruct("a.h5"), len(table())) == (0, 1)
    assert (OUT / "catalogue.csv.old").read_text().endswith("my remark")
    assert (OUT / "a_0-128.nc").read_text() == "mine"


@pytest.mark.parametrize(
    "words",
    [
        "simulate --out a.h5",
        "simulate --count 2 --out a.h5",
        "simulate --count 2 --out .",
        "flatfield missing.h5 --out a.h5",
        "flatfield a.h5 --out lab.npy",
        "train missing.toml --out mine.safetensors",
        "demo --out .",
    ],
)
def test_no_command_replaces_a_file_that_it_did_not_write(words, capsys):
    np.save("lab.npy", np.ones((48, 48)))
    for name in ("truth.csv", "mine.safetensors", "strokes.txt"):
        Path(name).write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(words.split()) == 2 and "will not be overwritten" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_fault_in_a_page_loses_no_result(monkeypatch, capsys):
    monkeypatch.setattr(page, "page_html", lambda *_, **__: 1 / 0)
    assert reconstruct("a.h5") == 0 and "ZeroDivisionError" in capsys.readouterr().err
    assert load_result(OUT / table()[0]["result"]).status == "ok"


def test_a_result_whose_record_is_damaged_is_not_left_beside_its_successor():
    reconstruct("a.h5")
    next(OUT.glob(".done/*.json")).write_text("{")
    assert (reconstruct("a.h5", "--seed", "1"), agreed()) == (0, [400])


def test_a_folder_of_the_first_format_is_carried_on(results):
    (OUT / ".done").mkdir(parents=True)
    names = ["a_0-64.nc", "a_0-64.html"]
    results[0].save(OUT / names[0])
    (OUT / names[1]).write_text("old")
    entry = {"file": "a.h5", "frames": [0, 64], "status": "ok", "method": "npe"}
    record = {"source": f"{Path('a.h5').resolve()} None", "checksum": "0", "settings": "0"}
    record |= {"format_version": 1, "outcomes": [[entry, "text", names]]}
    (OUT / ".done/a.json").write_text(json.dumps(record))
    (OUT / "catalogue.csv").write_text("file,first_frame,end_frame,status,method\n")
    assert match("out") == 0 and [bool(row["probability"]) for row in table()] == [True]
    assert (reconstruct("a.h5"), agreed(), len(table())) == (0, [100], 1)


def test_a_saved_result_is_fitted_anew_without_its_recording(capsys):
    reconstruct("a.h5")
    Path("a.h5").unlink()
    assert reconstruct("out/a_0-128.nc", "--orbit", "400") == 1
    assert "Leave out --orbit" in capsys.readouterr().err
    assert (reconstruct("out/a_0-128.nc", "--seed", "1"), agreed()) == (0, [100, 400])
    refit = load_result(OUT / "a_0-128-refit.nc")
    assert refit.file == "a.h5"
    assert [words[2] for words in refit.commands] == ["a.h5", "out/a_0-128.nc"]


@pytest.fixture(scope="module")
def night():
    return model_night(3, 3, offset=0.4, missed=0, rate=0.02, currents=True)


@pytest.fixture
def results(night):
    for number, result in enumerate(night.results):
        result.save(f"results/{number}.nc")
    write_list(Path("list.txt"), night.strokes)
    return night.results


def match(results="results", strokes="list.txt", out="out"):
    return main(["match", results, "--strokes", strokes, "--clock-sd", "1", "--out", out])


def test_a_rerun_of_match_without_a_stroke_removes_the_updated_results(results, night, command):
    assert (match(), len(list(OUT.glob("*-matched.nc")))) == (0, 3)
    assert all(float(row["stroke_peak_current"]) < 0 for row in table())
    far = night.strokes._replace(longitude=night.strokes.longitude % 360 - 180)
    write_list(Path("far.txt"), far)
    code = command("match", "results", "--strokes", "far.txt", "--clock-sd", "1", "--out", "out")[0]
    assert (code, list(OUT.glob("*.nc"))) == (0, [])
    assert [row["result"] + row["stroke_utc"] for row in table("matches.csv")] == ["", "", ""]


@pytest.mark.parametrize("out", ["out", "matched"])
def test_a_stroke_joins_its_row_and_leaves_with_its_result(out, results, night, monkeypatch):
    of_file = dict(zip(("a.h5", "b.h5", "c.h5"), results, strict=True))
    for name in ("b.h5", "c.h5"):
        shutil.copy("a.h5", name)
    monkeypatch.setattr(batch, "reconstruct_event", lambda found, _: of_file[found.event.path])
    reconstruct(*of_file)
    assert match("out", out=out) == 0
    rows = table(folder=Path(out))
    assert [row["updated_result"] for row in rows] == [f"{n}_0-128-matched.nc" for n in "abc"]
    commands = load_result(Path(out, rows[0]["updated_result"])).commands
    assert [words[1] for words in commands] == ["reconstruct", "match"]
    save_hdf5("a.h5", sky(), clock(128))
    reconstruct("a.h5")
    if out != "out":
        match("out", out=out)
    assert not list(Path(out).glob("a_*"))
    assert len(table("matches.csv", Path(out))) == 2


def test_two_results_of_one_elve_are_each_matched_by_their_own_place(results, command):
    first = results[0]
    replace(first, draws=first.draws | {"x0": first.draws["x0"] + 320}).save("results/-moved.nc")
    code, output, _ = command("match", "results", "--strokes", "list.txt", "--json")
    moved, right, *_ = map(json.loads, output.splitlines())
    assert code == 0 and moved["stroke"] is None and right["probability"] > 0.9


def test_calibrate_leaves_a_recording_and_the_users_camera_as_they_are(results, command):
    Path("my.toml").write_text('base = "mini-euso"\ndead_pixels = [[3, 4]]\n')
    for path in (Path("a.h5"), Path("my.toml")):
        before = path.read_bytes()
        code, _, errors = command("calibrate", "results", "--out", path.name)
        assert (code, path.read_bytes()) == (2, before) and "will not be overwritten" in errors


@pytest.mark.parametrize("commands", [(), (("elvesjax", "reconstruct", "--camera", "my.toml"),)])
def test_calibrate_replaces_only_its_own_file_and_keeps_the_dead_pixels(commands, results):
    Path("my.toml").write_text('base = "mini-euso"\npsf = 0.6\ndead_pixels = [[3, 4]]\n')
    for number, result in enumerate(results):
        event = replace(result.event, camera=load_camera("my.toml"))
        replace(result, event=event, commands=commands).save(f"results/{number}.nc")

    def calibrate(name):
        return main(["calibrate", "results", "--out", name])

    assert [calibrate(name) for name in ("a.h5", "my.toml", "new.toml", "new.toml")] == [2, 2, 0, 0]
    camera = load_camera("new.toml")
    assert (np.argwhere(camera.sensitivity == 0).tolist(), camera.psf) == ([[3, 4]], 0.6)
    Path("new.toml").write_text(Path("new.toml").read_text().replace("tilt = [", "tilt = [ "))
    assert calibrate("new.toml") == 2
