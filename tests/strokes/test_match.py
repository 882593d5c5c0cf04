"""Matching and calibration on model nights, in Python and from the command line."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from pymap3d.vincenty import vreckon

from elvesjax import ElvesError, calibrate, load_camera, load_result, match
from elvesjax.cli.main import main
from elvesjax.instrument.camera import Calibration
from elvesjax.results.result import Result
from elvesjax.strokes.strokes import make_strokes, merged
from elvesjax.utils.files import checksum
from tests.nights import model_night, on_map, write_list


@pytest.fixture(scope="module")
def night():
    return model_night(3, 10, offset=0.4, missed=0, rate=0.02, currents=True)


@pytest.fixture(scope="module")
def matches(night):
    return match(night.results, night.strokes, clock_sd=1)


def assert_all_found(matches, night):
    for each, time, listed, offset in zip(matches, *night[2:5], strict=True):
        assert each.sure == listed
        if listed:
            assert abs(each.stroke.time - time) < 2e-4
            assert abs(each.clock_offset - offset) < min(1e-3, 4 * each.clock_offset_sd)


@pytest.mark.parametrize("looked_up", [True, False])
def test_a_clock_ten_minutes_off_is_found_unasked_and_missed_strokes_stay_missing(looked_up):
    night = model_night(8, 7, offset=-600, rate=0.3, looked_up=looked_up)
    assert 3 < night.listed.sum() < 7
    matches = match(night.results, night.strokes)
    assert_all_found(matches, night)
    assert {each.moved for each in matches} == {looked_up}


def test_a_calibrated_clock_does_not_move_the_camera_twice():
    night = model_night(4, 4, offset=200, missed=0, rate=0.02)
    known = Calibration(clock_offset=200.0, clock_sd=1.0)
    results = [
        replace(r, event=replace(r.event, camera=replace(r.event.camera, calibration=known)))
        for r in night.results
    ]
    assert_all_found(match(results, night.strokes), night)


def test_sure_matches_settle_a_doubtful_one():
    night = model_night(2, 6, missed=0, rate=2)
    (alone,) = match(night.results[2], night.strokes, clock_sd=300)
    assert alone.stroke is None
    assert_all_found(match(night.results, night.strokes, clock_sd=300), night)


def test_storms_without_the_strokes_give_no_sure_match_even_if_an_elve_is_given_twice():
    night = model_night(6, 4, missed=1, rate=1)
    assert not any(each.sure for each in match(2 * night.results, night.strokes, clock_sd=300))


def moved(result, km=0.0, seconds=0.0, **changes):
    draws = {
        **result.draws,
        "x0": result.draws["x0"] + km,
        "t0": result.draws["t0"] + 1e6 * seconds,
    }
    return replace(result, draws=draws, **changes)


@pytest.mark.parametrize("order", [1, -1])
def test_two_results_of_one_elve_are_each_matched_on_their_own_merits(order, night):
    right, wrong = night.results[0], moved(night.results[0], km=320)
    found = match([right, wrong][::order], night.strokes, clock_sd=1)[::order]
    assert abs(found[0].stroke.time - night.true_times[0]) < 2e-4 and found[1].stroke is None


def test_two_elves_in_one_window_each_get_their_own_stroke(night):
    first, second = night.results[0], moved(night.results[0], km=-250, seconds=3e-4)
    state = (*first.event.sub_satellite, first.event.heading)
    place = on_map(np.mean(second.draws["x0"]), np.mean(second.draws["y0"]), *state)
    added = make_strokes("ENTLN", [night.true_times[0] + 3e-4], *np.c_[[*place]], 150, to_ground=0)
    found = match([first, second], merged([night.strokes, added]), clock_sd=1)
    assert [each.stroke.to_ground for each in found if each.sure] == [None, False]
    assert found[1].entry()["stroke"]["to_ground"] is False


def test_a_list_from_another_day_is_no_missed_stroke(night, tmp_path):
    def shifted(days):
        return night.strokes._replace(time=night.strokes.time + 86400 * days)

    around = write_list(tmp_path / "joined.txt", merged([shifted(-1), shifted(1)]))
    (tmp_path / "empty.txt").touch()
    for strokes in (shifted(1), around, tmp_path / "empty.txt"):
        (found,) = match(night.results[4], strokes, clock_sd=1)
        assert "No list reaches" in found.entry()["message"] and not found.failed
    elsewhere = night.strokes._replace(
        latitude=-night.strokes.latitude, longitude=0 * night.strokes.time
    )
    (missed,) = match(night.results[4], elsewhere, clock_sd=1)
    assert missed.stroke is None and "message" not in missed.entry()


def test_old_elements_leave_room_for_a_stroke_along_the_track(night):
    first = night.results[0]
    off = replace(first, draws={**first.draws, "y0": first.draws["y0"] + 150})  # +y is forward
    assert not match(off, night.strokes, clock_sd=1)[0].sure
    (found,) = match(
        replace(off, event=replace(off.event, track_sd=100.0)), night.strokes, clock_sd=1
    )
    assert found.sure and found.disagreement is None
    assert np.median(found.updated().draws["latitude"]) == pytest.approx(
        found.stroke.latitude, abs=0.06
    )


def test_a_camera_on_the_ground_needs_no_orbit_and_no_heading(night):
    camera, first = load_camera("auger-4-4"), night.results[0]
    # 850 km due east of the site, on the ellipsoid; the decoy is 60 km nearer.
    site = camera.site.latitude, camera.site.longitude
    places = np.array([vreckon(*site, 1e3 * km, 90) for km in (850, 790)])
    noise = np.random.default_rng(0).normal(size=(3, 1000))
    draws = {"x0": 6371 * np.sin(850 / 6371) + 10 * noise[0], "y0": noise[1], "t0": noise[2]}
    unplaced = {"sub_satellite": None, "heading": None, "ground_track": None}
    event = replace(first.event, camera=camera, start_time=1.6e9, **unplaced)
    result = Result("ok", "auto", draws, {"clock_sd": 0.01}, event=event, assume="flight")
    strokes = make_strokes("GLD360", 1.6e9 + np.array([-4e-3, 2e-3]), *places.T)
    (found,) = match(result, strokes)
    assert found.sure and found.clock_offset == pytest.approx(4e-3, abs=1e-5) and not found.moved
    assert found.entry()["distance"] < 1.5
    updated = found.updated().draws
    assert updated["x0"].std() < 3
    assert np.median(updated["longitude"]) == pytest.approx(places[0, 1] - 360, abs=0.02)


def test_a_stroke_narrows_its_result_about_the_truth_and_leaves_the_first_alone(matches):
    far = max(matches, key=lambda each: each.elve.places.std(axis=0).sum())
    first = far.result.summary()
    updated = far.updated().summary()
    assert far.result.summary() == first and far.updated().summary() == updated
    for name in ("he", "peak_current", "latitude"):
        assert updated[name]["sd"] < 0.9 * first[name]["sd"]
    for name in ("latitude", "longitude"):
        assert updated[name]["median"] == pytest.approx(getattr(far.stroke, name), abs=0.06)


def test_a_stroke_that_contradicts_its_result_does_not_sharpen_it(matches):
    each = matches[0]
    outwards = each.elve.places.mean(axis=0) * 1.4
    wrong = replace(each, elve=each.elve._replace(places=each.elve.places + outwards))
    updated = wrong.updated()
    assert each.disagreement is None and updated.status == "poor_fit"
    assert np.array_equal(updated.draws["he"], each.result.draws["he"])
    assert np.median(updated.draws["latitude"]) == pytest.approx(each.stroke.latitude, abs=0.01)


def test_ten_elves_fix_the_attitude_and_write_a_camera_file(night, matches, tmp_path):
    found = calibrate(matches)
    summary = found.summary()
    for name, true in zip(("tilt_x", "tilt_y", "heading_offset"), night.attitude, strict=True):
        assert summary[name]["hdi"][0] < true < summary[name]["hdi"][1]
    assert summary["tilt_x"]["sd"] < 0.2 and summary["tilt_y"]["sd"] < 0.2
    found.save(tmp_path / "camera.toml")
    camera = load_camera(tmp_path / "camera.toml")
    assert camera.tilt == pytest.approx(night.attitude[:2], abs=0.4)
    known = camera.calibration
    assert abs(night.offsets - known.clock_offset).max() < 2 * known.clock_sd < 3


def test_elves_without_strokes_give_the_tilt_alone(night):
    found = calibrate(night.results)
    assert found.draws.keys() == {"tilt_x", "tilt_y", "scatter"}
    assert found.camera.tilt == pytest.approx(night.attitude[:2], abs=0.4)
    with pytest.raises(ElvesError, match="no elve"):
        calibrate([Result("no_elve", "auto")])


@pytest.fixture
def files(night, tmp_path):
    for number, result in enumerate(night.results[:2]):
        replace(result, file=f"={number}<b>.h5").save(tmp_path / f"results/{number}.nc")
    return str(tmp_path / "results"), str(write_list(tmp_path / "list.txt", night.strokes))


def test_the_command_prints_a_line_for_each_event_and_a_bad_one_stops_no_other(
    night, files, capsys
):
    results, strokes = files
    assert main(["match", results, strokes, "--strokes", strokes, "--json"]) == 1
    first, _, bad = map(json.loads, capsys.readouterr().out.splitlines())
    assert first["file"] == "=0<b>.h5" and first["probability"] > 0.9
    assert first["clock_offset"] == pytest.approx(night.offsets[0], abs=1e-3)
    assert first["stroke"].keys() >= {"utc", "latitude", "longitude", "peak_current"}
    assert bad["stroke"] is None and "not a result" in bad["message"]
    assert main(["match", results, "--strokes", strokes, "--clock-sd", "-1"]) == 2
    assert main(["calibrate", results, "--strokes", strokes, "--out", strokes]) == 2
    assert "is an input" in capsys.readouterr().err


@pytest.mark.slow
def test_the_folder_keeps_the_first_results_and_text_stays_text(files, tmp_path, capsys):
    results, strokes = files
    folder, call = tmp_path / "results", ["match", results, "--strokes", strokes]
    before = checksum(folder / "0.nc")
    assert main([*call, "--out", results]) == 0
    assert checksum(folder / "0.nc") == before
    assert load_result(folder / "0-matched.nc").diagnostics["stroke"]["probability"] > 0.9
    rows = list(csv.DictReader((folder / "matches.csv").read_text().splitlines()))
    assert rows[0]["file"] == "'=0<b>.h5" and float(rows[0]["stroke_peak_current"]) < 0
    page = (folder / "index.html").read_text()
    assert "<b>" not in page and all(f'id="{n}"' in page for n in ("map", "heights", "currents"))
    first = capsys.readouterr().out
    assert main(call) == 0 and capsys.readouterr().out == first  # no update is matched again


@pytest.mark.parametrize(
    ("to_ground", "share", "expected", "warned"),
    [
        (True, 0.5, 0.9, False),
        (False, 0.5, 0.1, False),
        (None, 0.5, 0.5, False),
        (True, 0, 0, True),
    ],
)
def test_a_strokes_type_weighs_the_class_of_ground_strokes(
    to_ground, share, expected, warned, matches
):
    first = matches[0].result
    # Heaps so narrow that each draw's class is certain.
    heaps = {
        "h0": {"uniform": [0, 24], "near_low": [0.45, 0.01]},
        "alpha0": {"uniform": [0, 90], "near_low": [0.7, 5]},
    }
    draws = {name: np.tile(values, 10) for name, values in first.draws.items()}
    draws["h0"] = np.repeat(12.0 * (np.arange(10) >= 10 * share), len(first.draws["h0"]))
    draws["alpha0"] = np.zeros_like(draws["h0"])
    about = {**first.diagnostics, "ground_stroke_probability": share, "verdict": "reflection"}
    result = replace(first, draws=draws, diagnostics=about, prior=first.prior.updated(heaps))
    stroke = matches[0].stroke._replace(to_ground=to_ground)
    updated = replace(matches[0], source=result, stroke=stroke).updated()
    assert updated.diagnostics["ground_stroke_probability"] == pytest.approx(expected, abs=0.02)
    assert np.mean(updated.draws["h0"] == 0) == pytest.approx(expected, abs=0.02)
    assert ("verdict" in updated.diagnostics) == (share == expected)
    assert updated.diagnostics["stroke"]["type_used"] == (to_ground is not None)
    assert any("speaks against" in warning for warning in updated.warnings) == warned
