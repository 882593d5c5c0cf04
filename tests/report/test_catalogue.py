"""The catalogue, its short form, the summary and a report's words, on results made by hand."""

import argparse
import csv
import io
import json
import shlex
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from PIL import Image

from elvesjax import ElvesError, load_result, match, plots
from elvesjax.cli.main import main
from elvesjax.report import page, reproducing, words
from elvesjax.report.catalogue import catalogue_csv
from elvesjax.report.short_catalogue import short_csv, short_latex
from elvesjax.results.commands import as_flags, shell_line
from elvesjax.results.constraints import constrained
from elvesjax.results.result import Pulse, RecoveredWaveform, Result
from tests.nights import model_night

ODD_NAME = r"=1_a&b%c$d#e{f}~^\input--<g>.h5"


def draws(**medians_and_sds):
    unit = np.linspace(-1, 1, 401)
    return {name: mean + sd * unit / unit.std() for name, (mean, sd) in medians_and_sds.items()}


TWO_PULSES = Result(
    "ok",
    "auto",
    draws(psf=(0.5, 0.1), he=(88.123, 0.456), x0=(-150.04, 2.34), y0=(9, 2), h0=(9, 5), z0=(7, 5)),
    {
        "pulses": 2,
        "pulse_probabilities": [0.04, 0.9, 0.06],
        "verdict": "pulses",
        "ring_probabilities": {"edges": 0.001, "reflection": 0.002, "pulses": 0.997},
        "significance": 41.5,
        "misfit_sigma": 0.7,
        "likelihood_check": 0.034,
        "constrained": {"x0": True, "y0": True, "he": True, "h0": False, "psf": True},
        "utc": "2020-09-13T12:26:39.998562Z",
        "utc_sd_us": 5e5,
    },
    file=ODD_NAME,
    frames=(0, 128),
    waveform=RecoveredWaveform(
        np.arange(3.0), np.ones((2, 3)), (Pulse(0.0, 0.5, 1.0), Pulse(-55.4, 1.0, 0.6))
    ),
)
EVENTS = [
    json.loads(each.to_json())
    for each in (
        Result("no_elve", "auto", file="sky.h5", seen="sky"),
        TWO_PULSES,
        replace(TWO_PULSES, status="poor_fit"),
    )
]


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_catalogue_has_the_pulses_the_verdict_and_the_marks():
    sky, row, _ = rows(catalogue_csv(EVENTS))
    expected = {
        "file": f"'{ODD_NAME}",
        "pulses": "2",
        "pulses_probability": "0.9",
        "gap_1": "55.4",
        "pulse_1_energy": "0.6",
        "verdict": "pulses",
        "verdict_pulses_probability": "0.997",
        "significance": "41.5",
        "misfit_sigma": "0.7",
        "he_constrained": "true",
        "h0_constrained": "false",
        "z0_constrained": "false",
    }
    assert {name: row[name] for name in expected} == expected
    assert (sky["seen"], sky["pulses"], sky["he_constrained"]) == ("sky", "", "")


def test_an_old_result_is_judged_by_the_default_prior_and_its_warnings():
    wide = draws(peak_current=(250, 100), he=(90, 1), beta=(0.5, 0.01), h0=(0, 0), tilt_x=(0, 1))
    old = Result("ok", "auto", wide, warnings=("h_prime, beta are not constrained by the data.",))
    marks = constrained(json.loads(old.to_json()))
    assert marks == {"peak_current": False, "he": True, "beta": False, "h0": False}


def test_the_short_form_is_rounded_and_quotes_only_what_was_measured():
    (row,) = rows(short_csv(EVENTS))
    assert (row["number"], row["recording"]) == ("2", f"'{ODD_NAME}")
    assert [row[name] for name in ("x0 (km)", "x0_sd (km)", "he (km)")] == [
        "-150.0",
        "2.3",
        "88.12",
    ]
    assert (row["utc"], row["gaps (us)"]) == ("2020-09-13 12:26:39.9", "55")
    assert "h0 (km)" not in row
    latex = short_latex(EVENTS)
    assert r"$88.12 \pm 0.46$" in latex and r"\input" not in latex and "left out: 1" in latex


def test_latex_prints_a_users_text_as_it_is(tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("LaTeX is not installed")
    head = r"\documentclass{article}\usepackage{longtable}\begin{document}\tiny\tt"
    (tmp_path / "paper.tex").write_text(f"{head}\n{short_latex(EVENTS)}\\end{{document}}")
    run = {"cwd": tmp_path, "check": True, "capture_output": True, "text": True}
    subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper.tex"], **run)
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], **run).stdout
    assert all(part in text for part in ("a&b%c$d#e{f}", r"\input--<g>.h5"))


def test_the_summary_starts_with_the_discharge_and_keeps_nuisance_parameters_for_a_request():
    lines = str(TWO_PULSES.summary()).splitlines()
    assert [line[:4].strip() for line in lines[2:7]] == ["x0", "y0", "h0 *", "he", "z0 *"]
    assert "The source had 2 pulses (probability 90%), 55 µs apart." in lines
    assert "psf" not in str(TWO_PULSES) and "psf" in str(TWO_PULSES.summary(nuisance=True))
    assert TWO_PULSES.summary()["psf"]["median"] == 0.5


def test_a_report_says_in_words_what_to_trust_and_quotes_nothing_that_is_open():
    trust, answer = (" ".join(part(TWO_PULSES)) for part in (words.trust, words.answer))
    assert "do not constrain h0 and z0" in trust and "0.034" not in trust
    assert "88.12" in answer and "altitude" not in answer and "over 99%" in answer
    assert words.trust(replace(TWO_PULSES, status="poor_fit", message="stray.")) == ["Stray."]


def test_a_saved_result_keeps_its_version_and_every_command(tmp_path):
    first = ("elvesjax", "reconstruct", "a b.h5", "--tle", "iss.tle")
    second = ("elvesjax", "match", "results", "--strokes", "list.txt")
    replace(TWO_PULSES, commands=(first, second), version="0.2.9").save(tmp_path / "a.nc")
    saved = load_result(tmp_path / "a.nc")
    recipe = reproducing.recipe(saved, matched=True)
    assert [tuple(shlex.split(line)) for line in recipe.lines] == [first, second]
    assert (saved.version, recipe.exact, recipe.lacks_match) == ("0.2.9", True, False)
    assert reproducing.recipe(TWO_PULSES, matched=True)[1:] == (False, True)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(-90, 90).map(lambda value: round(value, 12)))
def test_a_recorded_number_is_read_back_as_the_same_number_and_never_as_a_flag(value):
    parser = argparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--tilt", nargs=2, type=float)
    line = shell_line(as_flags({"tilt": [value, -1e-5], "mask": None}))
    assert parser.parse_args(shlex.split(line)).tilt == [value, -1e-5]


def test_write_page_takes_its_result_by_either_name(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "page_html", lambda source, *_: source.file.encode())
    for name in ("result", "source"):
        path = plots.write_page(**{name: TWO_PULSES}, path=tmp_path / f"{name}.html")
        assert path.read_text() == ODD_NAME


def test_the_figures_of_a_night_come_from_python_and_as_files(tmp_path):
    night = model_night(3, 3, offset=0.4, missed=0, rate=0.02, currents=True)
    matches = match(night.results, night.strokes, clock_sd=1)
    ax = plots.peak_currents(matches, ax=Figure().subplots())
    drawn = sorted(x for line in ax.lines[:-1] for x in line.get_xdata())
    assert drawn == sorted(abs(each.stroke.peak_current) for each in matches)
    with pytest.raises(ElvesError, match="sure stroke"):
        plots.peak_currents(night.results)
    for number, result in enumerate(night.results):
        result.save(tmp_path / f"results/{number}.nc")
    call = ["plot", str(tmp_path / "results"), "--out", str(tmp_path / "figures")]
    assert (main(call), main(call)) == (0, 0)
    assert Image.open(tmp_path / "figures/map.png").width > 1000
    Image.new("L", (1, 1)).save(tmp_path / "figures/heights.png")
    assert main(call) == 2
