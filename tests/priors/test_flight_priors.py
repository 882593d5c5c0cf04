from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from elvesjax.cli.main import main
from elvesjax.errors import UsageError
from elvesjax.instrument.camera import Calibration
from elvesjax.instrument.distortion import residual_sd, sight_line_shifts
from elvesjax.instrument.presets import IDEAL, MINI_EUSO, TUS
from elvesjax.model.presets import for_event
from elvesjax.options import Options
from elvesjax.physics.current import GAUSSIAN_PULSE
from elvesjax.priors.flight import FLIGHT_NAMES, Assumptions, assumed, doubts
from elvesjax.priors.prior import Prior
from elvesjax.reconstruct import reconstruct
from elvesjax.recording.clean import clean
from elvesjax.recording.recording import Recording


@cache
def sky_event():
    counts = np.random.default_rng(0).poisson(2.0, (16, 48, 48))
    return clean(Recording(counts, MINI_EUSO, ideal=False))


def prior_of(given=None, **known):
    event = replace(sky_event(), **known)
    return for_event("flight", event, GAUSSIAN_PULSE, Assumptions(**given or {})).prior


@pytest.mark.parametrize(
    ("pixel", "theta", "phi"),
    [((0, 0), 0.492078, 0.785398), ((2, 0), 0.479267, 0.823307)],  # G. Romoli's table, radians
)
def test_shifted_pixels_look_along_the_published_sight_lines(pixel, theta, phi):
    published = -205 * np.tan(theta) * np.array([np.cos(phi), np.sin(phi)])
    centre = MINI_EUSO.centres[pixel]
    assert np.abs(centre - published).min() > 0.7
    assert centre + sight_line_shifts(MINI_EUSO)[pixel] == pytest.approx(published, abs=0.03)


def test_the_distortion_has_the_tables_size_and_symmetry():
    shifts = sight_line_shifts(replace(MINI_EUSO, name="mine", tilt=(1.0, 2.0)))
    assert np.degrees(np.sqrt((shifts**2).sum(-1).mean()) / 205) == pytest.approx(0.0913, abs=5e-4)
    assert shifts == pytest.approx(-shifts[::-1, ::-1])
    assert shifts[..., 0] == pytest.approx(shifts[..., 1].T)


def test_other_pixels_get_no_distortion():
    measured = replace(MINI_EUSO, centres=MINI_EUSO.centres + sight_line_shifts(MINI_EUSO))
    for camera in (TUS, measured):
        assert not sight_line_shifts(camera).any() and residual_sd(camera) == (0, 0)
        assert prior_of(camera=camera)["distortion"].fixed
    assert not prior_of()["distortion"].fixed


@pytest.mark.parametrize(
    ("ideal", "given", "checkpoint", "expected"),
    [
        (True, {}, False, "ideal"),
        (False, {}, False, "flight"),
        (False, {}, True, "ideal"),
        (False, {"assume": "ideal"}, False, "ideal"),
        (True, {"assume": "flight"}, True, "flight"),
        (True, {"tilt_sd": 1}, False, "flight"),
        (True, {"tilt": (1, 2), "tilt_sd": 0}, False, "ideal"),
    ],
)
def test_what_is_assumed(ideal, given, checkpoint, expected):
    assert assumed(replace(sky_event(), ideal=ideal), Assumptions(**given), checkpoint) == expected


def test_the_defaults_of_flight():
    prior = prior_of()
    assert all(name in prior for name in FLIGHT_NAMES) and prior["layer_sigma"].high == 6
    assert (prior["tilt_y"].normal, prior["orbit"].normal) == ((0, 3), (420, 7))
    assert prior_of(orbit_known=True)["orbit"].normal == (420, 0.5)
    tus = prior_of(camera=TUS)
    assert (tus["tilt_x"].normal, tus["orbit"].normal) == ((0, 1), (475, 20))
    assert tus["halo_width"].high == pytest.approx(0.3 * prior["halo_width"].high)
    assert prior_of(camera=IDEAL)["halo"].high == 0


def test_a_flag_overrides_the_calibration_which_overrides_the_file():
    camera = replace(MINI_EUSO, tilt=(1.0, -2.0), calibration=Calibration(0.2, clock_sd=0.01))
    assert prior_of(camera=camera)["tilt_y"].normal == (-2, 0.2)
    assert prior_of({"tilt": (0, 4)}, camera=camera)["tilt_y"].normal == (4, 3)
    assert prior_of({"tilt_sd": 0}, camera=camera).to_entries()["tilt_y"] == -2
    event = replace(sky_event(), clock_sd=0.5)
    assert doubts(event, Assumptions()).clock == 0.5
    assert doubts(replace(event, camera=camera), Assumptions()).clock == 0.01
    assert doubts(replace(event, camera=camera), Assumptions(clock_sd=0)).clock == 0


def test_the_fall_off_is_trusted_only_where_no_flat_field_touched_it():
    assert prior_of(flat_fielded=False)["flattening"].normal == (0, 0.15)
    given = replace(MINI_EUSO, sensitivity=np.linspace(0.6, 1, 48) * np.ones((48, 1)))
    for known in ({"flat_fielded": True}, {}, {"flat_fielded": False, "camera": given}):
        assert prior_of(**known)["flattening"].normal == (0.6, 0.45)


def test_the_names_of_flight_can_be_fixed_under_flight_alone():
    options = Options(fix={"tilt_x": 2}, prior={"h_prime": {"normal": [85, 1]}})
    chosen = options.chosen_prior(prior_of())
    assert (chosen["tilt_x"].high, chosen["h_prime"].normal) == (2, (85, 1))
    with pytest.raises(UsageError, match=r"no tilt_x or h_prime\. Give --assume flight"):
        options.chosen_prior(Prior.default(MINI_EUSO))


def test_a_whole_default_prior_does_not_thin_the_layer_of_flight():
    whole = Prior.default(MINI_EUSO).updated({"he": 90})
    chosen = Options(prior=whole).chosen_prior(prior_of())
    assert (chosen["he"].low, chosen["layer_sigma"].high) == (90, 6)
    assert Options(prior={"layer_sigma": 0}).chosen_prior(prior_of())["layer_sigma"].high == 0


@pytest.mark.parametrize("command", ["reconstruct", "compare"])
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--tilt-sd -1", "--tilt-sd -1.0 is impossible"),
        ("--clock-sd nan", "--clock-sd nan is impossible"),
        ("--orbit-sd inf", "0 to 100 km"),
        ("--tilt 0 95", "-30 to 30 degrees"),
        ("--tilt 1 2 --attitude day.csv", "Keep one"),
        ("--tle missing.txt", "cannot read the elements"),
        ("--heading 999", "heading 999 is impossible"),
        ("--assume ideal --heading-sd 2", "--heading-sd has no place"),
        ("--assume ideal --fix halo=0.2", "--assume flight"),
        ("--fix halo=2", "between 0 and 0.9"),
        ("--fix tiltx=2", "Did you mean 'tilt_x'"),
    ],
)
def test_a_bad_flag_is_refused_before_any_file_is_opened(command, flags, words, capsys):
    assert main([command, "missing.h5", *flags.split()]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("given", [{"tilt": 3}, {"tilt": "12"}, {"tilt_sd": "1"}, {"assume": "x"}])
def test_a_bad_keyword_is_refused(given):
    with pytest.raises(UsageError):
        Assumptions(**given)


def test_a_tilt_that_looks_past_the_limb_is_refused():
    high = Recording(np.zeros((16, 48, 48)), replace(MINI_EUSO, orbit=1500.0))
    with pytest.raises(UsageError, match="the limb"):
        reconstruct(high, tilt=(25, 0))
