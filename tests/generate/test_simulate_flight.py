from dataclasses import replace

import numpy as np
import pytest

import elvesjax
from elvesjax.cli.main import main
from elvesjax.generate.flight import gain_errors
from elvesjax.instrument.distortion import sight_line_shifts
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.priors.flight import Assumptions, assumed
from elvesjax.recording.clean import clean
from tests.brute_force import MINI_EUSO_OPTICS, TUS_OPTICS, brute_force, relative_error
from tests.brute_force_flaws import Flaws, flawed_brute_force


def simulated(folder, words):
    out = folder / "a.h5"
    assert main(["simulate", "--assume", "flight", "--out", str(out), *words.split()]) == 0
    return elvesjax.read(out)


def judged(recording, optics, offsets=0.0, **changes):
    truth = recording.truth | changes
    optics = replace(optics, orbit=truth["true_orbit"], tilt=(truth["tilt_x"], truth["tilt_y"]))
    flaws = Flaws(*(truth[n] for n in ("halo", "halo_width", "psf_growth", "flattening")), offsets)
    elve = {name: truth[name] for name in elvesjax.Parameters._fields}
    return flawed_brute_force(elve, flaws, optics, len(recording.values), cells=300, sheets=5)


def test_the_two_judges_agree_on_a_halo():
    elve = elvesjax.Parameters(x0=-150, y0=90, t0=-1500, psf=0.7, reflection=0.5)._asdict()
    optics = replace(MINI_EUSO_OPTICS, tilt=(2, -3))
    spots = (0.75, 0, 0, 1), (0.25, 0, 0, 1.6 / 0.7)
    flawed = flawed_brute_force(elve, Flaws(halo=0.25), optics, 64, cells=300)
    plain = brute_force(elve, replace(optics, spots=spots), 64, cells=250)
    assert relative_error(flawed, plain) < 0.002


@pytest.mark.slow
def test_tus_gets_flaws_that_its_file_does_not_state(tmp_path):
    words = "--camera tus --frames 256 --set x0=120 y0=-60 peak=200 psf=0.25 --seed 3"
    recording = simulated(tmp_path, f"{words} --noise none --flat-error 0 --set linearity=1")
    truth = recording.truth
    assert relative_error(recording.values, judged(recording, TUS_OPTICS)) < 0.01
    assert (recording.camera.tilt, recording.camera.orbit) == ((0, 0), 475)
    assert truth["tilt_x"] != 0 and truth["true_orbit"] != 475

    recording = simulated(tmp_path, f"{words} --orbit 480")
    assert (recording.kind, recording.flat_fielded, recording.orbit_known) == ("adc", False, True)
    assert (recording.truth["true_orbit"], recording.truth["tilt_x"]) == (480, truth["tilt_x"])
    assert assumed(clean(recording), Assumptions()) == "flight"

    beams = simulated(tmp_path, f"{words} --noise none --flat-error 0 --beams 3e6")
    assert relative_error(beams.values.sum(0), judged(beams, TUS_OPTICS).sum(0)) < 0.03


@pytest.mark.slow
def test_the_glow_is_real_and_its_height_follows_the_ionosphere(tmp_path):
    words = "--camera tus --frames 256 --noise none --set x0=220 y0=0 alpha0=0 psf=0.25"
    real = simulated(tmp_path, f"{words} h_prime=82")
    assert (real.truth["linearity"], real.truth["he"]) == pytest.approx((0, 86), abs=1.5)
    papers = simulated(tmp_path, f"{words} he={real.truth['he']} linearity=1")
    assert papers.truth["h_prime"] == pytest.approx(82, abs=0.2)
    ratio = real.values.sum(axis=(0, 2)) / papers.values.sum(axis=(0, 2))
    assert ratio[0] < 0.7 * ratio[-1]  # it fades faster with range


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--assume flight", "--full-wave --cell 0.5"])
def test_a_camera_on_the_ground_films_an_elve_in_its_view(tmp_path, flags):
    words = f"simulate --camera auger-4-4 --set peak=3000 tau_r=5 tau_d=12 {flags} --out"
    assert main([*words.split(), str(tmp_path / "a.h5")]) == 0
    recording = elvesjax.read(tmp_path / "a.h5")
    (found,) = elvesjax.find_elves(recording)
    miss = np.hypot(found.ring.x0 - recording.truth["x0"], found.ring.y0 - recording.truth["y0"])
    assert miss < 80
    assert ("optical_depth" in recording.truth) == bool(flags)


@pytest.mark.slow
def test_an_elve_laid_on_a_ground_cameras_sky_droops(tmp_path):
    sky, out = str(tmp_path / "sky.h5"), str(tmp_path / "a.h5")
    assert main(["simulate", "--camera", "auger-4-4", "--set", "peak=0", "--out", sky]) == 0
    elve = ["peak=3000", "tau_r=5", "tau_d=12"]
    assert main(["simulate", "--into", sky, "--out", out, "--set", *elve]) == 0
    added = elvesjax.read(out).values - elvesjax.read(sky).values
    assert np.nanmin(added) < -0.005 * np.nanmax(added) < -10


@pytest.mark.slow
def test_each_of_mini_eusos_flaws_is_the_judges(tmp_path):
    words = "--set x0=-170 y0=90 psf=0.55 halo=0.3 tilt_x=4 tilt_y=-2 orbit=411 peak=30 linearity=1"
    recording = simulated(tmp_path, f"{words} --noise none --flat-error 0")
    cube, shifts = np.asarray(recording.values), sight_line_shifts(MINI_EUSO)
    assert cube.max() == pytest.approx(30)
    error = relative_error(cube, judged(recording, MINI_EUSO_OPTICS, shifts))
    assert error < 0.01
    for offsets, flawless in ((0, {}), (shifts, {"psf_growth": 1}), (shifts, {"flattening": 0})):
        without = judged(recording, MINI_EUSO_OPTICS, offsets, **flawless)
        assert relative_error(cube, without) > 3 * error

    noisy = simulated(tmp_path, f"{words} --background 3")
    assert (noisy.kind, noisy.flat_fielded, noisy.orbit_known) == ("corrected", True, False)
    gains = (noisy.values[20:].sum(0) - 108 * 3) / cube[20:].sum(0).clip(1)
    assert np.median(gains[cube.sum(0) > 100]) == pytest.approx(1, abs=0.15)
    sky = noisy.values[:16].mean(0)
    assert (sky[:8, :8].mean(), sky[20:28, 20:28].mean()) == pytest.approx((3, 3), rel=0.06)


def test_half_of_the_flat_fields_error_is_smooth():
    own, smooth = np.log(gain_errors(MINI_EUSO, 0.05, np.random.default_rng(0)))
    assert (own.std(), smooth.std()) == pytest.approx([0.05 / 2**0.5] * 2, rel=0.05)
    assert np.diff(smooth).std() < 0.15 * np.diff(own).std()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--set tilt_x=2", "Add --assume flight"),
        ("--set h_prime=84", "Add --assume flight"),
        ("--assume flight --beams 10 --set beta=0.5", "the beams have the paper's glow"),
        ("--assume flight --set optical_depth=1", "for a camera on the ground"),
        ("--assume flight --camera auger-4-4 --set orbit=400", "has no orbit"),
        ("--camera auger-4-4 --beams 10", "for cameras in orbit"),
        ("--flat-error 0.1", "Add --assume flight"),
        ("--assume flight --flat-error nan", "outside 0 to 0.3"),
        ("--assume flight --set halo=2", "halo = 2 is impossible"),
        ("--assume flight --set tiltx=2", "Did you mean 'tilt_x'"),
        ("--assume flight --set tilt_x=30 tilt_y=30 orbit=900", "the limb"),
        ("--assume flight --camera tus --set flattening=1", "Leave flattening out"),
        ("--assume flight --camera tus --set distortion=1", "Leave distortion out"),
        ("--full-wave --flat-error 0.1", "--flat-error does not go with --full-wave"),
    ],
)
def test_a_bad_flag_is_refused(flags, words, tmp_path, capsys):
    assert main(["simulate", "--out", str(tmp_path / "a.h5"), *flags.split()]) == 2
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
