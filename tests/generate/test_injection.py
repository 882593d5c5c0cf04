"""Flat fields, and model elves laid on recorded skies."""

import io
import json
import sys

import numpy as np
import pytest

import elvesjax
from elvesjax.cli import validate
from elvesjax.cli.main import main
from elvesjax.generate.injection import inject, sky_of
from elvesjax.instrument.counting import pile_up
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.recording.pixel_maps import load_map
from elvesjax.recording.recording import Recording
from elvesjax.validation.injection import injection_figures, injection_table
from tests import recordings
from tests.recordings import save_hdf5, save_tus
from tests.tus_sky import GAINS, TIME, codes, elve, flash, recording, track


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Two quiet skies, two flashes, a track and a slow recording, as TUS writes them."""
    folder = tmp_path_factory.mktemp("night")
    lights = [0.0, 0.0, flash(8, 8, 200, 40), flash(0, 3, 200, 25), track((6, 2), (14, 9), 900)]
    for number, light in enumerate(lights):
        save_tus(folder / f"{number}.txt", codes(light, seed=number))
    save_tus(folder / "slow.txt", 40 * codes())
    return folder


def run(*words):
    return main([str(word) for word in words])


@pytest.mark.parametrize("suffix", ["csv", "h5", "npz"])
def test_the_flat_field_of_tus_comes_from_its_flashes(night, tmp_path, capsys, suffix):
    out = tmp_path / f"flat.{suffix}"
    assert run("flatfield", night, "--out", out) == 0
    told, flat = capsys.readouterr().err, load_map(out, "flat field")
    assert "slow.txt" in told
    assert "flashes in 2 packets" in told
    assert not flat[GAINS == 0].any()
    assert np.mean(flat[GAINS > 0] > 0) > 0.85
    assert np.std(np.log(flat[flat > 0] / GAINS[flat > 0])) < 0.08


def test_the_flat_field_of_mini_euso_ignores_a_flash_and_a_town(tmp_path):
    gains = np.random.default_rng(0).uniform(0.6, 1.4, (48, 48))
    gains[5, 7] = 0
    lights = [0.0] * 6 + [recordings.flash(20, 30, 3, 20), 3 * recordings.spot(9, 40, 2)]
    for seed, light in enumerate(lights):
        mean = pile_up(gains * (np.full((128, 1, 1), 1 + seed / 4) + light), MINI_EUSO)
        values = np.random.default_rng(seed).poisson(mean).astype(np.uint8)
        save_hdf5(tmp_path / f"{seed}.h5", values, recordings.clock(128))
    for _ in range(2):  # the second run finds its own file in the folder
        assert run("flatfield", tmp_path, "--out", tmp_path / "flat.npy") == 0
    flat = np.load(tmp_path / "flat.npy")
    assert flat[5, 7] == 0
    misses = flat[gains > 0] / gains[gains > 0] - 1
    assert np.std(misses) < 0.03  # counting alone gives 0.023
    assert np.abs(misses).max() < 0.15


def test_a_flat_field_does_not_replace_a_recording(night, capsys):
    before = (night / "0.txt").read_bytes()
    assert run("flatfield", night, "--out", night / "0.txt") != 0
    assert (night / "0.txt").read_bytes() == before


def test_an_injected_elve_is_what_the_read_out_would_have_recorded():
    sky = sky_of(recording())
    live = sky.event.valid.any(axis=0)
    scale = np.median(sky.event.camera.sensitivity[live] / GAINS[live])
    light = 60.0 * (TIME >= 128) + 0 * GAINS
    laid = inject(sky, Recording(light / scale, TUS), gains=GAINS).values.astype(float)
    real = codes(light, seed=1).astype(float)
    assert np.array_equal(laid[:128], sky.recording.values[:128])
    assert not laid[:, GAINS == 0].any()
    laid, real = laid[132:, live], real[132:, live]
    assert laid.mean() == pytest.approx(real.mean(), rel=0.01)
    assert np.median(laid.std(axis=0) / real.std(axis=0)) == pytest.approx(1, abs=0.15)


def test_injected_counts_pile_up():
    sky = sky_of(Recording(recordings.sky(), MINI_EUSO))
    laid = inject(sky, Recording(np.full((128, 48, 48), 60.0), MINI_EUSO)).values
    assert laid.mean() == pytest.approx(61 * np.exp(-61 * 0.005 / 2.5), rel=0.002)
    assert laid.var() == pytest.approx(laid.mean(), rel=0.03)


@pytest.mark.slow
def test_simulate_into_keeps_the_skys_facts_and_saturates(night, tmp_path):
    np.save(flat := tmp_path / "flat.npy", GAINS)
    words = ["--into", night / "0.txt", "--flat-field", flat, "--set", "x0=150", "y0=-70"]
    assert run("simulate", *words, "peak=1500", "--out", tmp_path / "a.h5") == 0
    laid = elvesjax.read(tmp_path / "a.h5")
    assert (laid.values.shape, laid.values.max()) == (elve().shape, 1023)
    assert (laid.camera.orbit, laid.times[0], laid.ideal) == (475.5, recordings.START, False)
    assert laid.truth["linearity"] == 0
    (found,) = elvesjax.find_elves(laid)
    assert (found.ring.x0, found.ring.y0) == pytest.approx((150, -70), abs=25)
    assert not found.event.valid[laid.values == 1023].any()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--into 0.txt --frames 100", "--sky-frames"),
        ("--into 0.txt --noise none", "does not go with --into"),
        ("--into 0.txt --count 3", "a folder"),
        ("--into 0.txt --sky-frames 100:900", "pass the end"),
        ("--into slow.txt", "slow"),
        ("--flat-field 0.txt", "goes with --into"),
        ("--into 0.txt --out 0.txt", "0.txt"),
    ],
)
def test_a_wrong_injection_is_explained(night, monkeypatch, capsys, words, message):
    monkeypatch.chdir(night)
    before = {path: path.read_bytes() for path in night.iterdir()}
    assert run("simulate", "--out", "a.h5", *words.split()) != 0
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in night.iterdir()} == before


@pytest.mark.slow
def test_the_study_injects_into_quiet_skies_alone(night, tmp_path):
    words = ["--sky", night, "--events", 3, "--find-only", "--out", tmp_path]
    assert run("validate", "--study", "injection", *words) == 0
    figures = json.loads((tmp_path / "injection.json").read_text())
    assert [trial["sky"][-5:] for trial in figures["trials"]] == ["0.txt", "1.txt", "0.txt"]
    assert figures["detected"] == 1
    assert "flashes in 2" in figures["gains"][0]


def test_the_figures_count_misses_and_flagged_fits():
    def trial(status, inside=None, miss=0.0):
        fitted = {"checks": {"x0": {"inside": inside}}, "relative_miss": miss}
        common = {"status": status, "sky": "a", "gains": "flashes", "saturated": miss > 0.1}
        return common | ({} if inside is None else fitted)

    fits = [trial("ok", True, 0.01), trial("ok", True, 0.02), trial("poor_fit", False, 0.3)]
    figures = injection_figures([*fits, trial("no_elve")])
    assert (figures["detected"], figures["relative_miss"]) == (0.75, 0.02)
    covered = [each["coverage"]["x0"] for each in (figures, figures["ok"], figures["saturated"])]
    assert covered == pytest.approx([2 / 3, 1, 0])
    assert "75% were detected" in injection_table(figures)


def test_validate_saves_before_it_prints_and_prints_anywhere(tmp_path, monkeypatch):
    class Terminal(io.TextIOWrapper):
        def write(self, text):
            assert json.loads((tmp_path / "rings.json").read_text()) == {"right": 1}
            return super().write(text)

    monkeypatch.setattr(validate, "_rings", lambda *_: ({"right": 1}, "α0 is within 2σ"))
    monkeypatch.setattr(sys, "stdout", Terminal(shown := io.BytesIO(), encoding="cp1252"))
    assert run("validate", "--study", "rings", "--out", tmp_path) == 0
    assert b"is within 2" in shown.getvalue()
