import json
from dataclasses import replace

import numpy as np
import pymap3d
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st
from sgp4.api import Satrec

from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.camera import Calibration, sight_line
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.recording.clean import clean
from elvesjax.recording.orbit_attitude import Attitude, with_attitude
from elvesjax.recording.orbit_attitude_files import read_attitude
from elvesjax.recording.orbit_element_files import read_elements
from elvesjax.recording.orbit_elements import EARTH_SPIN, ElementFile, propagate, with_elements
from elvesjax.recording.orbit_files import OrbitFiles
from elvesjax.recording.pixel_maps import load_map
from elvesjax.recording.recording import Recording, warnings_in
from elvesjax.results.geolocation import geolocate
from elvesjax.results.result import Result
from elvesjax.utils.tables import read_table
from tests.recordings import clock, sky

# The station's elements of 2014-01-20, which Skyfield's manual works through.
STATION = """ISS (ZARYA)
1 25544U 98067A   14020.93268519  .00009878  00000-0  18200-3 0  5082
2 25544  51.6498 109.4756 0003572  55.9686 274.8005 15.49815350868473
"""
WHEN = 1390475887.0  # 2014-01-23 11:18:07 UTC
NOW = 1.6e9  # the start of `clock`


def written(folder, text):
    (folder / "file.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "file.txt"


def recording_at(time, **known):
    return Recording(sky(16), MINI_EUSO, time + 2.5e-6 * np.arange(16), **known)


@pytest.fixture
def station(tmp_path):
    return read_elements(written(tmp_path, STATION))


def test_the_station_is_where_skyfield_puts_it(station):
    event = clean(with_elements(recording_at(WHEN), station))
    assert event.sub_satellite == pytest.approx((50.2437, -86.3898), abs=0.005)
    assert event.orbit_known and event.camera.orbit == pytest.approx(420.874, abs=0.01)
    (start, end), _ = propagate(station.sets[0], WHEN + np.array([-0.5, 0.5]))
    east, north, _ = pymap3d.geodetic2enu(*end[:2], 0, *start[:2], 0)
    expected = np.degrees(np.arctan2(east, north)) % 360, np.hypot(east, north) / 1000
    assert event.ground_track == pytest.approx(expected, rel=3e-3)


def test_a_given_orbit_stays_and_a_loose_clock_leaves_the_height_in_doubt(station):
    assert clean(with_elements(recording_at(WHEN, orbit_known=True), station)).camera.orbit == 420
    loose = recording_at(WHEN, clock_sd=100.0)
    assert not clean(with_elements(loose, station)).orbit_known
    assert clean(with_elements(loose, station, clock_sd=0.5)).orbit_known


def test_a_clock_offset_of_minutes_follows_the_orbit(station):
    camera = replace(MINI_EUSO, calibration=Calibration(clock_offset=258.0, clock_sd=0.0))
    event = clean(with_elements(replace(recording_at(WHEN + 258), camera=camera), station))
    under = {name: np.zeros(500) for name in ("x0", "y0")}
    draws = geolocate(Result("ok", "auto", under, event=event, assume="flight")).draws
    true = propagate(station.sets[0], np.array([WHEN]))[0][0]
    place = np.median(draws["latitude"]), np.median(draws["longitude"])
    assert pymap3d.geodetic2aer(*place, 0, *true[:2], 0)[2] < 5000  # of 1,800 km


@pytest.mark.parametrize(
    "text",
    [
        STATION.replace("\n", " \r\n\r\n").encode("utf-16"),
        "# from the archive\n" + STATION.partition("\n")[2].rstrip(),
        "".join(f'"{line}",,\n' for line in STATION.splitlines()),
    ],
)
def test_elements_as_people_save_them(text, tmp_path, station):
    assert read_elements(written(tmp_path, text)) == station


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STATION.replace("51.6498", "51.6598"), "line 3 .* checksum"),
        (STATION.replace("  ", " "), "line 2 .* fixed columns"),
        (STATION.rpartition("2 25544")[0], "line 2 .* lacks its other line"),
        ("", "no two-line elements"),
    ],
)
def test_spoilt_elements_are_refused(text, words, tmp_path):
    with pytest.raises(UsageError, match=words):
        OrbitFiles.read(written(tmp_path, text), None)


def test_elements_must_suit_the_recording(station):
    for recording, words in (
        (recording_at(WHEN + 86400), "3.5 days"),
        (recording_at(0.0), "no date"),
        (replace(recording_at(WHEN), camera=TUS), "flew on 41464"),
    ):
        with pytest.raises(ElvesError, match=words):
            with_elements(recording, station)


OMM = {"OBJECT_NAME": "ISS", "EPOCH": "2014-01-20T22:23:04.000416", "MEAN_MOTION": 15.49815350}
OMM |= {"ECCENTRICITY": 0.0003572, "INCLINATION": 51.6498, "RA_OF_ASC_NODE": 109.4756}
OMM |= {"ARG_OF_PERICENTER": 55.9686, "MEAN_ANOMALY": 274.8005, "NORAD_CAT_ID": 25544}
OMM |= {"BSTAR": 0.000182}


def as_csv(*messages):
    return "".join(",".join(map(str, row)) + "\n" for row in (OMM, *map(dict.values, messages)))


@pytest.mark.parametrize(
    "text",
    [
        as_csv(OMM | {"NORAD_CAT_ID": 270123, "BSTAR": "?"}, OMM),
        as_csv(OMM).replace(",", ";").replace(".", ","),
        json.dumps([OMM]),
        "<omm xmlns='urn:a'><body><segment><data>{}</data></segment></body></omm>".format(
            "".join(f"<{key}>{value}</{key}>" for key, value in OMM.items())
        ),
        "".join(f"{key} = {value} [unit]\n" for key, value in OMM.items()),
        STATION.replace("25544", "25545").replace(" 18200-3", "18200-10")
        + "1 00005U 5\n"
        + STATION,
    ],
)
def test_an_omm_gives_the_same_place_and_another_satellite_spoils_nothing(text, tmp_path):
    placed = OrbitFiles.read(written(tmp_path, text), None).placed(recording_at(WHEN))
    assert placed.positions[0] == pytest.approx((50.2437, -86.3898, 420.874), abs=0.005)
    assert not any("left out" in each for each in placed.decisions)


def test_a_spoilt_set_of_the_camera_s_own_gets_a_warning(tmp_path):
    files = OrbitFiles.read(
        written(tmp_path, STATION + STATION.replace("51.6498", "51.6598")), None
    )
    assert "line 6" in warnings_in(files.placed(recording_at(WHEN)).decisions)[-1]


def test_the_doubt_along_the_track_grows_with_age(station):
    fresh, old = (with_elements(recording_at(time), station) for time in (WHEN - 2.3 * 86400, WHEN))
    assert 1 < fresh.track_sd < 1.5 and not warnings_in(fresh.decisions)
    assert 1.645 * clean(old).track_sd == pytest.approx(32, abs=2)
    assert "2.5 days" in warnings_in(old.decisions)[0]


@pytest.mark.parametrize("degrees", [0.0, 2.0])
def test_sets_on_either_side_that_disagree_get_a_warning_and_a_sigma_that_covers_both(
    degrees, station
):
    (first,) = station.sets
    time = first.epoch + 3600
    # The same orbit two hours on, by the secular rates of SGP4, and then so much further ahead.
    own = Satrec.twoline2rv(*STATION.splitlines()[1:])
    later = first._replace(
        epoch=first.epoch + 7260,
        ascending_node=own.nodeo + 121 * own.nodedot,
        perigee=own.argpo + 121 * own.argpdot,
        mean_anomaly=own.mo + 121 * own.mdot + np.radians(degrees),
    )
    placed = with_elements(recording_at(time), ElementFile((later, first)))
    apart = 6790 * np.radians(degrees)
    assert placed.track_sd == pytest.approx(max(apart / np.sqrt(2), 1), rel=0.02)
    assert ["disagree" in each for each in warnings_in(placed.decisions)] == [True] * bool(degrees)


@pytest.mark.parametrize(
    "text",
    [
        "# epoch roll pitch yaw\n1600000017 0.5 -3 -4\n1600000019 0.5 -2 -5\n",
        "time yaw pitch roll\n2020-09-13 12:26:57 -4 -3 .5\n2020-09-13 12:26:59 -5 -2 .5\n",
        "date,UTC,yaw,pitch,roll\n2020-09-13,12:26:39,-4,-3,.5\n2020-09-13,12:26:41,-5,-2,.5\n",
        "t,yaw_rate,yaw (rate),yaw,pitch,roll\n1600000017,1,1,-4,-3,.5\n1600000019,1,1,-5,-2,.5\n",
        "t,yaw,pitch,roll\n1600000017,-4,-3,.5\nt,roll,pitch,yaw\n1600000019,.5,-2,-5\n",
        "# t roll pitch yaw, in degrees\n1600000017 .5 -3 -4\n1600000019 .5 -2 -5\n",
        "# t roll pitch yaw flag\n1600000017 .5 -3 -4\n1600000019 .5 -2 -5\n",
        "# GPS time, 18 s ahead of UTC\n1600000017 -4 -3 .5\n1600000019 -5 -2 .5\n",
        "# Time series of attitude\n1600000017 -4 -3 .5\n1600000019 -5 -2 .5\n",
        "1600000017,-4,-3,.5\n1600000018,-999,-999,-999\n1600000019,-5,-2,.5\n",
        "gps_unix,yaw,pitch,roll\n1600000017,-4,-3,0.5\n1600000019,-5,-2,0.5\n",
        "Attitude\nRoll (deg);Pitch;Yaw;GPS_unix\n0,5;-2;-5;1600000019\n0,5;-3;-4;1600000017\n",
        "2020_257:12:26:57.000,-4,-3,0.5\n2020_257:12:26:59.000,-5,-2,0.5\n",
        "time yaw pitch roll\n2020-09-13T12:26:57Z -4 -3 .5\n2020-09-13T12:26:59 -5 -2 .5\n",
        "time,yaw,pitch,roll\n2020/09/13 12:26:57,-4,-3,.5\n2020/09/13 12:26:59,-5,-2,.5\n",
        None,
    ],
)
def test_attitude_files(text, tmp_path):
    path = written(tmp_path, text or "")
    if text is None:
        columns = {"gps_unix": NOW + np.array([17, 19]), "yaw": [-4.0, -5], "pitch": [-3.0, -2]}
        with uproot.recreate(path) as file:
            file.mktree("att", dict.fromkeys([*columns, "roll"], float))
            file["att"].extend(columns | {"roll": [0.5, 0.5]})
    times, angles = read_attitude(path).attitude
    assert (times.tolist(), angles.tolist()) == ([NOW - 1, NOW + 1], [[-4, -3, 0.5], [-5, -2, 0.5]])


@pytest.mark.parametrize(
    "text",
    [
        "# angles in radians\nt,yaw,pitch,roll\n{}\n",
        "# yaw, pitch and roll are in rad\n{}\n",
        "# t,yaw,pitch,roll\n# units: rad\n{}\n",
        "# t yaw pitch roll, in radians\n{}\n",
        "t,yaw,pitch,roll,unit\n{},rad\n",
    ],
)
def test_radians_count_wherever_they_are_stated(text, tmp_path):
    path = written(tmp_path, text.format("1600000018,-0.0698132,-0.0523599,0.0087266"))
    assert read_attitude(path).attitude.angles[0] == pytest.approx([-4, -3, 0.5], abs=1e-5)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("# t R P Y", "may be a header"),
        ("# the angles are roll pitch yaw", "may be a header"),
        ("t yaw rate pitch rate roll rate", "may be a header"),
        ("# angles in mrad", "is not understood"),
    ],
)
def test_the_station_s_layout_is_not_assumed_against_a_header(header, cause, tmp_path):
    with pytest.raises(UsageError, match=cause):
        read_attitude(written(tmp_path, f"{header}\n1600000018 0.5 -3 -4\n"))


def test_attitude_in_radians(tmp_path):
    text = "t,yaw_rad,pitch [radians],roll (rad)\n1600000018,-0.0698132,-0.0523599,0.0087266\n"
    angles = read_attitude(written(tmp_path, text)).attitude.angles
    assert angles[0] == pytest.approx([-4, -3, 0.5], abs=1e-5)
    for label, cause in (("roll", "'roll' has no unit"), ("roll (mrad)", "is not understood")):
        with pytest.raises(UsageError, match=cause):
            read_attitude(written(tmp_path, text.replace("roll (rad)", label)))


@pytest.mark.parametrize(
    ("read", "cure"),
    [
        (read_attitude, "64 MiB.* rows of the nights"),
        (read_elements, "32 MiB.* the camera's satellite"),
        (lambda path: load_map(path, "flat field"), "8 MiB.* one number for each pixel"),
        (read_table, "16 MiB.* the right file"),
    ],
)
def test_each_kind_of_file_has_a_limit_and_a_cure_of_its_own(read, cure, tmp_path):
    with written(tmp_path, "1600000017,-4,-3,.5\n" * 300).open("r+b") as stream:
        stream.truncate(200 * 2**20)
    with pytest.raises(ElvesError, match=cure):
        read(tmp_path / "file.txt")


def test_a_date_that_could_be_either_way_round_is_refused(tmp_path):
    with pytest.raises(UsageError, match="day, month, year or month, day, year"):
        read_attitude(written(tmp_path, "time,yaw,pitch,roll\n01/02/2020 12:26:57,-4,-3,0.5\n"))


def pointed(rows, times=(NOW - 1, NOW + 1)):
    """Over the equator, in an orbit that runs due north."""
    west = EARTH_SPIN * 6371
    track = np.degrees(np.arctan2(-west, 7)), np.hypot(west, 7)
    event = clean(Recording(sky(16), MINI_EUSO, clock(16)))
    event = replace(event, sub_satellite=(0.0, 0.0), ground_track=track)
    return with_attitude(event, Attitude(np.array(times), np.array(rows, float)))


def test_a_nose_down_station_looks_behind_and_a_right_roll_looks_left():
    event = pointed([[-4, -2, 0], [-4, -4, 0]])
    assert (*event.camera.tilt, event.heading) == pytest.approx((0, -3, 86), abs=1e-3)
    event = pointed([[179, 0, 2], [-179, 0, 2]])
    assert (*event.camera.tilt, event.heading) == pytest.approx((-2, 0, 270), abs=1e-3)
    with pytest.raises(ElvesError, match="that day's file"):
        pointed([[0, 0, 0]], [NOW - 500])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-180, 180), st.floats(-20, 20), st.floats(-20, 20))
def test_a_pixel_looks_where_the_station_turns_it(yaw, pitch, roll):
    event = pointed([[yaw, pitch, roll]], [NOW])
    x, y, z = map(float, sight_line(event.camera, 40.0, -70.0)[0])
    across = (x - 1j * y) * np.exp(1j * np.radians(event.heading))  # north + i·east
    ray = np.array([-70.0, 40, 205])  # forward, starboard, down
    for angle, (a, b) in ((roll, (1, 2)), (pitch, (2, 0)), (yaw, (0, 1))):
        turned = (ray[a] + 1j * ray[b]) * np.exp(1j * np.radians(angle))
        ray[a], ray[b] = turned.real, turned.imag
    assert [across.real, across.imag, -z] == pytest.approx(ray / np.linalg.norm(ray), abs=1e-5)
