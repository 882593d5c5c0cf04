import json
from dataclasses import replace

import numpy as np
import pytest

from elvesjax.instrument.camera import Calibration
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.priors.flight import Assumptions
from elvesjax.recording.clean import clean
from elvesjax.recording.recording import Recording
from elvesjax.results.geolocation import geolocate, on_the_map
from elvesjax.results.result import Result
from tests.recordings import clock, sky


@pytest.mark.parametrize(
    ("start", "heading", "x", "y", "expected"),
    [
        # A degree of WGS 84 is 110.574 km of latitude and 111.320 km of longitude at the equator,
        # and 111.132 km of latitude at 45°.
        ((0, 10), 0, 110.574, 0, (1, 10)),
        ((0, 10), 0, 0, 111.320, (0, 9)),
        ((0, 10), 90, 111.320, 0, (0, 11)),
        ((0, 10), 90, 0, 110.574, (1, 10)),
        ((44.5, -70), 180, -111.132, 0, (45.5, -70)),
        ((0, 179.5), 90, 111.320, 0, (0, -179.5)),
    ],
)
def test_a_step_of_one_degree(start, heading, x, y, expected):
    place = on_the_map(*np.array([[x], [y], [0.0]]), sub_satellite=start, heading=heading)
    assert np.ravel(place) == pytest.approx(expected, abs=2e-4)


def test_draws_stay_together_across_the_date_line():
    x = np.linspace(-5, 5, 11)
    _, longitude = on_the_map(x, 0 * x, 0 * x, sub_satellite=(0, 180), heading=90)
    assert np.ptp(longitude) < 0.1


def test_a_place_needs_the_heading_and_the_sub_satellite_point_but_the_time_does_not():
    event = clean(Recording(sky(16), MINI_EUSO, clock(16)))
    spread = np.array([-1.0, 0, 1])
    draws = {"x0": 100 + spread, "y0": spread, "h0": 5 + spread, "t0": -1300 + spread}

    def located(**known):
        return geolocate(Result("ok", "npe", draws, event=replace(event, **known)))

    unturned = located(sub_satellite=(0, 0))
    assert "latitude" not in unturned.draws
    assert unturned.diagnostics["utc"] == "2020-09-13T12:26:39.998700Z"
    assert "--sub-satellite" in located(heading=0).warnings[0]
    latitude = located(sub_satellite=(0, 0), heading=0).draws["latitude"]
    assert latitude == pytest.approx(draws["x0"] / 110.574, rel=2e-3)


NORTHWARD = {"sub_satellite": (0.0, 20.0), "ground_track": (0.0, 7.0)}


def in_flight(given=None, draws=None, **known):
    """A discharge exactly 200 km along +x, unless `draws` say otherwise."""
    event = replace(clean(Recording(sky(16), MINI_EUSO, clock(16))), **known)
    exact = {"x0": 200.0, "y0": 0.0, "h0": 0.0, "t0": -1300.0}
    draws = {name: np.full(4000, value) for name, value in exact.items()} | (draws or {})
    result = Result("ok", "auto", draws, event=event, assume="flight")
    return geolocate(result, Assumptions(**given or {}))


def east_and_north(result):
    return (result.draws["longitude"] - 20) * 111.32, result.draws["latitude"] * 110.574


def test_a_known_track_gives_a_place_with_no_flag():
    result = in_flight(**NORTHWARD, clock_sd=0.5)
    east, north = east_and_north(result)
    assert (np.median(east), np.median(north)) == pytest.approx((199.5, 0), abs=0.5)
    assert north.std() == pytest.approx(np.sqrt(17.45**2 + 3.5**2 + 1), rel=0.02)
    assert result.error_budget == pytest.approx(
        {"counting": 0, "pointing": 0, "orbit": 1.41, "heading": 17.42, "clock": 3.5}, abs=0.01
    )
    total = np.linalg.norm(list(result.error_budget.values()))
    assert np.hypot(east.std(), north.std()) == pytest.approx(total, rel=0.02)
    told = [result.diagnostics[name] for name in ("heading", "heading_sd", "clock_sd", "utc_sd_us")]
    assert told == [90, 5, 0.5, 500_000]


def test_the_clock_moves_the_place_along_the_track_alone():
    east, north = east_and_north(in_flight({"heading_sd": 0, "clock_sd": 2}, **NORTHWARD))
    assert (east.std(), north.std()) == pytest.approx((1, 14.04), rel=0.02)


def test_without_a_track_the_clock_moves_the_place_every_way():
    result = in_flight({"heading_sd": 0, "clock_sd": 10}, sub_satellite=(0, 20), heading=90)
    assert np.std(east_and_north(result), axis=1) == pytest.approx([49.5, 49.5], rel=0.02)
    assert "--clock-sd" in result.warnings[0]


def test_a_calibration_turns_the_heading_and_takes_back_a_fast_clock():
    calibration = Calibration(None, -90, 0.0, clock_offset=10, clock_sd=0.0)
    result = in_flight(**NORTHWARD, camera=replace(MINI_EUSO, calibration=calibration))
    assert np.median(east_and_north(result), axis=1) == pytest.approx([0, 200 - 70], abs=0.7)
    assert result.diagnostics["utc"] == "2020-09-13T12:26:29.998700Z"


def test_the_heading_of_tus_is_never_guessed():
    result = in_flight(**NORTHWARD, camera=TUS)
    assert "latitude" not in result.draws and "--heading" in result.warnings[0]


def test_the_budget_recovers_the_causes_that_were_put_in():
    tilt_x, tilt_y, orbit, own = np.random.default_rng(0).normal(size=(4, 4000))
    draws = {"x0": 200 + 3 * tilt_x + 2 * orbit + own, "y0": 4 * tilt_y}
    result = in_flight(draws=draws | {"tilt_x": tilt_x, "tilt_y": tilt_y, "orbit": 420 + orbit})
    expected = {"counting": 1, "pointing": 5, "orbit": 2}
    assert json.loads(result.to_json())["error_budget"] == pytest.approx(expected, rel=0.05)
    assert "σ of 5.5 km: counting 0.99, pointing 5, orbit 2." in str(result.summary())
    held = in_flight(draws=draws | {"tilt_x": 0 * own, "tilt_y": 0 * own}).error_budget
    assert held == pytest.approx({"counting": 30**0.5, "pointing": 0, "orbit": 0}, rel=0.05)
