"""What a list's header says counts, and one odd line spoils no other."""
# ruff: noqa: E501

import json
import re
from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from elvesjax import ElvesError, read_strokes
from elvesjax.strokes.read import read_lists
from elvesjax.strokes.strokes import Stroke
from elvesjax.utils.text_blocks import decoded, whole_lines

TIME = datetime(2020, 9, 3, 7, 15, 2, 250114, UTC).timestamp()
AT = "2020-09-03 07:15:02.250114"
ISO = AT.replace(" ", "T")
MOSCOW = "2020-09-03 10:15:02.250114"


@pytest.fixture
def read(tmp_path):
    def reading(text):
        (tmp_path / "list").write_text(text, encoding="utf-8")
        return read_lists(tmp_path / "list")

    return reading


def only_stroke(reading):
    assert len(reading.strokes.time) == 1 and not reading.notes
    stroke = Stroke.of(reading.strokes, 0)
    assert stroke.time == pytest.approx(TIME, abs=1e-6, rel=0)
    assert stroke[1:3] == pytest.approx((-4.25, -101.5))
    return stroke


@pytest.mark.parametrize(
    "text",
    [
        f"time,lat,lat_dir,lon,lon_dir\n{AT},4.25,S,101.5,W",
        f"time,lat,lon,N/S,E/W\n{AT},4.25,101.5,south,west",
        f"time,lat_s,lon_w\n{AT},4.25,101.5",
        f"time,Latitude [deg south],Longitude (positive west)\n{AT},4.25,101.5",
        f"time,lat (+N/-S),lon (0-360)\n{AT},-4.25,258.5",
        f"time,south_latitude,W lon\n{AT},4.25,101.5",
        "time,lat,lon,utc_offset_min\n2020-09-03 12:45:02.250114,-4.25,-101.5,330",
        "time (Etc/GMT+3),lat,lon\n2020-09-03 04:15:02.250114,-4.25,-101.5",
        f"time (YYYY-MM-DDThh:mm:ss.ffffff),lat,lon\n{ISO},-4.25,-101.5",
        f"time,lats,lons\n{AT},-4.25,-101.5",
        f"time,lat (°N),lon (°E)\n{AT},S4.25,101.5 W",
        f"time,lat_rad,lon (radians)\n{AT},-0.07417649,-1.7715092",
        f"time lat lon\n{AT} 4.25 S 101.5 W",
        f"{AT} 101.5 W 4.25 S",
        f"time,lon,lat\nUTC,degrees_west,degrees_north\n{AT},101.5,-4.25",
        f"# columns: date, time, lon, lat\n# lat and lon are in degrees\n{AT} -101.5 -4.25",
        f"Strokes by time, lat and lon\n{AT} -4.25 -101.5",
        "time (UTC-3),lat,lon\n2020-09-03 04:15:02.250114,-4.25,-101.5",
        "TIME_MSK,LAT,LON\n2020-09-03 10:15:02.250114,-4.25,-101.5",
        "time (Europe/Berlin),lat,lon\n2020-09-03 09:15:02.250114,-4.25,-101.5",
        "# Time zone: UTC+05:30\ntime,lat,lon\n2020-09-03 12:45:02.250114,-4.25,-101.5",
        "time,lat,lon,utc_offset\n2020-09-02 23:15:02.250114,-4.25,-101.5,-8",
        "time,tz,lat,lon\n2020-09-03 03:15:02.250114,America/New_York,-4.25,-101.5",
        "time,lat,lon\n2020-09-03 16:15:02.250114 JST,-4.25,-101.5",
        "date time lat lon\n2020-09-03 04:15:02.250114 PM JST -4.25 -101.5",
        "year,month,day,hour (JST),min,sec,lat,lon\n2020,9,3,16,15,2.250114,-4.25,-101.5",
        f"local time,UTC,lat,lon\n2020-09-03 09:15:02.250114,{AT},-4.25,-101.5",
        f"time (local),lat,lon\n{ISO}Z,-4.25,-101.5",
        "date (dd/mm/yyyy),time,lat,lon\n03/09/2020,07:15:02.250114,-4.25,-101.5",
        "time (seconds since 2020-09-03),lat,lon\n26102.250114,-4.25,-101.5",
        f'time,lat,lon\n"{TIME:,.6f}",-4.25,-101.5\nTotal,-4.25,-101.5',
        f'"{AT} pos","-4.25","-101.5","0 str","0.00 dev"',
        f"time,timestamp,lat,lon\n{AT[:19]},{TIME:.6f},-4.25,-101.5",
        f"# All times MSK\ntime,lat,lon\n{MOSCOW},-4.25,-101.5",
        f"# times are local (UTC+3)\ntime,lat,lon\n{MOSCOW},-4.25,-101.5",
        f"# time,lat,lon\n# tz=+03:00\n{MOSCOW},-4.25,-101.5",
        f"# UTC+3\n{MOSCOW} -4.25 -101.5",
        f"# Export time: 2020-09-04 10:00:00 MSK\ntime,lat,lon\n{AT},-4.25,-101.5",
        f"# Local storms, with current in Brazil\ntime,lat,lon\n{AT},-4.25,-101.5",
        f"# time, lat and lon of strokes\n{AT} -4.25 -101.5 14.0 7",
        f"time_utc_plus_3,lat,lon\n{MOSCOW},-4.25,-101.5",
        "time (UTC\u20133),lat,lon\n2020-09-03 04:15:02.250114,-4.25,-101.5",
        f"time,lat,lon,time_system\n{MOSCOW},-4.25,-101.5,MSK",
        "year,month,day,hour_JST,min,sec,lat,lon\n2020,9,3,16,15,2.250114,-4.25,-101.5",
        json.dumps({"tz": "+03:00", "strokes": [{"time": MOSCOW, "lat": -4.25, "lon": -101.5}]}),
        f"# longitudes are degrees west\ntime,lat,lon\n{AT},-4.25,101.5",
        f"# lon in degrees west\ntime,lat,lon (°E)\n{AT},-4.25,-101.5",
        f"time,lat,lon,hemisphere,lat_min\n{AT},-4.25,-101.5,SW,-5",
    ],
)
def test_units_zones_and_hemispheres_count(text, read):
    only_stroke(read(text + "\n"))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("time (CST),lat,lon,x", r"'time \(CST\)' is not in UTC"),
        ("timeNPT,lat,lon,x", "'timeNPT' is not in UTC"),
        ("time (Moscow),lat,lon,x", "not in UTC"),
        ("Moscow time,lat,lon,x", "not in UTC"),
        ("TIME_XYT,lat,lon,x", "not in UTC"),
        ("gps_time,lat,lon,x", "not in UTC"),
        ("time,lat (arcmin),lon,x", r"unit of its column 'lat \(arcmin\)'"),
        ("time,lat,lon,current (MA)", r"unit of its column 'current \(MA\)'"),
        ("time,lat,lon (°W),x", r"'lon \(°W\)' .* all negative"),
        ("time,lat,lon,latitude", "both a latitude"),
        ("time,y,x,z", "none of its columns time, y, x, z"),
    ],
)
def test_a_label_that_is_not_understood_is_refused_by_name(header, cause, read):
    with pytest.raises(ElvesError, match=cause):
        read(f"{header}\n{AT},-4.25,-61.5,12\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"time,lat,lon,hemisphere\n{AT},4.25,61.5,SW", "'hemisphere' is not understood"),
        (f"time,lat,lat_sign,lon\n{AT},4.25,-1,61.5", "'lat_sign' is not understood"),
        (f"time,lat_deg,lat_min,lon_deg,lon_min\n{AT},-4,15,-61,30", "'lat_min' is not understood"),
        (f"time_utc3,lat,lon\n{AT},4.25,61.5", "'time_utc3' is not in UTC"),
        (f"# Moscow time\ntime,lat,lon\n{AT},4.25,61.5", "'# Moscow time' is not in UTC"),
        (f"# current in 0.1 kA\ntime,lat,lon,current\n{AT},4,61,300", "unit of its column 'current"),
        (f"time,lat,lon,current\n{AT},4,61,30 kA\n{AT},5,61,900 A", "both kA and A"),
        (f"time,lat,lon,unit,current\n{AT},4,61,kA,30\n{AT},5,61,A,900", "both A and kA"),
        (f"# time,Laenge,Breite,r,n\n{AT},61.5,4.25,14,7", "may be a header"),
        (f"time,lat,lon\n{AT},4,61\nZeit,Laenge,Breite\n{AT},61,4", "line 3 .* second header"),
    ],
)  # fmt: skip
def test_what_else_could_change_the_values_is_not_passed_over(text, cause, read):
    with pytest.raises(ElvesError, match=cause):
        read(text + "\n")


def test_a_column_that_may_be_a_zone_gets_a_warning_with_its_cure(read):
    text = f"time,offset,lat,lon\n{MOSCOW},3,-4.25,-101.5\n"
    assert "name it 'utc_offset'" in read(text).notes[0]
    only_stroke(read(text.replace("offset", "utc_offset")))


@pytest.mark.parametrize(
    "form",
    [
        "# time zone: {zone}\n# current in {unit}\ntime,lat,lon,current\n",
        "time,lat,lon,current\n{zone},deg,deg,{unit}\n",
    ],
)
def test_joined_files_with_one_header_keep_their_own_units_and_zones(form, read):
    text = form.format(zone="UTC", unit="kA") + f"{AT},4,61,-0.9\n"
    text += form.format(zone="MSK", unit="A") + f"{MOSCOW},5,61,-900\n"
    strokes = read(text).strokes
    assert strokes.time == pytest.approx([TIME] * 2, abs=1e-6, rel=0)
    assert strokes.peak_current == pytest.approx([-0.9] * 2)


def test_a_fill_value_for_a_latitude_spoils_only_its_row(read):
    reading = read(f"time,lat,lon\n{AT},-99.99,-99.99\n{AT},4,61\n")
    assert reading.strokes.latitude.tolist() == [4] and "line 2" in reading.notes[0]


def test_a_time_under_an_unknown_word_gets_a_warning(read):
    (note,) = read(f"Ortszeit,lat,lon\n{AT},-4.25,-61.5\n").notes
    assert "'Ortszeit' was taken to be in UTC" in note


PULSE = {"time": f"{ISO}000Z", "type": 1, "latitude": -4.25, "longitude": -101.5}
PULSE |= {"peakCurrent": -182000, "icHeight": 9000, "eeMajor": 2400, "eeMinor": 45, "eeBearing": 30}
FEATURE = {
    "geometry": {"type": "Point", "coordinates": [-101.5, -4.25]},
    "properties": {"time": ISO, "signalStrengthKA": -182, "cloud": False},
}
UALF = "2020 9 3 7 15 2 250114000 -4.25 -101.5"


@pytest.mark.parametrize(
    ("network", "current", "major", "to_ground", "text"),
    [
        ("Vaisala", -182, 2.4, True, "09/03/20 07:15:02.250114000 -4.25 -101.5 -182.0 kA 0 2.4 1.2 2.0 30 1.1 6 G"),
        ("Vaisala", -182, 2.4, False, f"time,longitude,latitude,signalStrengthKA,cloud,ellSemiMajM,ellSemiMinM,nsOfMs\n{ISO[:23]}Z,-101.5,-4.25,-182,true,2400,40,114000"),
        ("Vaisala", -182, None, True, json.dumps({"features": [FEATURE]}, indent=1)),
        ("ENTLN", -0.9, None, True, f"Lightning_Time,Lightning_Time_String,Latitude,Longitude,Stroke_Type,Amplitude,LastModifiedTime\n{AT[:19]},{ISO},-4.25,-101.5,0,-900,2020-09-04 00:00:01"),
        ("ENTLN", -182, 2.4, False, json.dumps(PULSE)),
        ("ENTLN", -182, 2.4, False, json.dumps([PULSE | {"latitude": 0, "pulses": [PULSE]}])),
        ("Blitzortung", None, None, None, f"{AT}000 pos;-4.250000;-101.500000;0 str;0.00 dev;5157 sta;6;2;100,107"),
        ("Blitzortung", None, None, None, '{"time":1599117302250114000,"lat":-4.25,"lon":-101.5,"mcg":99,"sig":[{"time":5,"lat":1,"lon":2}]}'),
        ("WWLLN", None, None, None, "2020  9  3  7 15  2.250114 -101.5 -4.25 25.1 10"),
        ("UALF", -182, 2.4, False, f"0 {UALF} -182 1 7 9 30 2.4 1.2 1.1 5 20 3 1 1 0 0"),
        ("UALF", -182, 2.4, True, f"2 3 {UALF} 0 0 -182 0 1 0 7 9 30 2.4 1.2 1.1 5 20 3 0 1 1 1"),
        ("table", -182, 2.4, True, f"time,lat,lon,kA,polarity,type,major (m),minor\n{AT},-4.25,-101.5,182,-,CG,2400,40"),
        ("table", -0.5, None, None, f"time,lat,lon,current,unit,type\n{AT},-4.25,-101.5,-500,A,0"),
    ],
)  # fmt: skip
def test_networks_layouts(network, current, major, to_ground, text, read):
    stroke = only_stroke(read(text + "\n"))
    assert (stroke.network, stroke.peak_current, stroke.to_ground) == (network, current, to_ground)
    assert major is None or stroke.major_sd == pytest.approx(major / 1.1774, rel=1e-4)
    assert stroke.minor_sd <= stroke.major_sd


@pytest.mark.parametrize(
    "line",
    [
        f"{AT},-4.25,-61.5",
        f"17\t{AT}\t-4.25\t-61.5\t9",
        f"{AT} -161.5 -4.25 -30.5",
        "2020 9 3 7 15 2.250114 -161.5 -4.25 25.1",
        f"{AT} -161.5 -4.25 -30.5 kA",
    ],
)
def test_a_proposed_first_line_works_as_it_is_printed(line, read):
    with pytest.raises(ElvesError) as caught:
        read(line + "\n")
    header = re.search("`(.*?)`", str(caught.value))[1]
    stroke = Stroke.of(read(f"{header}\n{line}\n").strokes, 0)
    assert stroke.time == pytest.approx(TIME, abs=1e-6, rel=0) and stroke.latitude == -4.25
    assert stroke.longitude in (-61.5, -161.5)


@pytest.mark.parametrize("separator", [" ", ","])
def test_wwlln_columns_that_could_be_either_way_round_get_a_warning_with_its_cure(separator, read):
    line = "2020 9 3 7 15 2.250114 -61.5 -4.25 25.1 10\n".replace(" ", separator)
    header = re.search("`(.*?)`", read(line).notes[0])[1]
    assert read(f"{header}\n{line}").strokes.longitude.tolist() == [-61.5]


@pytest.mark.parametrize(
    ("cells", "currents"),
    [
        ("-9999 -9999 -130", [np.nan, np.nan, -130]),
        ("-8888 -8888 -8888 -130", [np.nan] * 3 + [-130]),
        ("-8888 -7777 -130", [np.nan, np.nan, -130]),
        ("-999 999.9 -32768", [np.nan] * 3),
        ("-10000 -10000", [np.nan] * 2),
        ("-130000 -9999 21400", [-130, np.nan, 21.4]),
    ],
)
def test_fill_values_are_no_currents_and_tell_no_unit(cells, currents, read):
    rows = (f"{TIME + n:.6f},9,40,{cell}\n" for n, cell in enumerate(cells.split()))
    found = read("time,lat,lon,current\n" + "".join(rows)).strokes.peak_current
    assert found == pytest.approx(currents, nan_ok=True)


def rows(count, form="{time:.6f},9.1234,140.1234\n", first=0):
    return "".join(form.format(time=TIME + first + number) for number in range(count))


def test_each_table_of_a_joined_file_has_its_own_header(read):
    one, other = "time,lat,lon\n", "# time lon (°W) lat\n"
    text = one + rows(2) + one + rows(2, first=2) + other
    text += rows(3, "{time:.6f} 140.1234E 9.1234\n", 4) + one + rows(1, first=7)
    strokes = read(text).strokes
    assert strokes.latitude.tolist() == [9.1234] * 8 and {*strokes.longitude} == {140.1234}
    with pytest.raises(ElvesError, match="line 4 is a second header"):
        read(one + rows(2) + "time,x,y\n" + rows(2))


@pytest.mark.parametrize(
    "odd", ["1599117402.5,9.1,east", "noon,9.1,140.1", "1599117402.5;9.1234;140.1234"]
)
def test_one_unreadable_line_among_many_is_left_out_with_a_warning(odd, read):
    reading = read(f"time,lat,lon\n{rows(10)}{odd}\n{rows(10, first=10)}")
    assert len(reading.strokes.time) == 20 and "line 12" in reading.notes[0]


def test_a_list_none_of_whose_rows_can_be_read_is_not_taken_as_empty(read):
    with pytest.raises(ElvesError, match="4°07"):
        read(f"time,lat,lon\n{AT},4°07'S,40\n")


def test_stray_quotation_marks_join_no_lines(read):
    remarks = ['"big one', "x", '5" dish', '"a, b"', '"two\nlines"', 'a"b,"c', "y"]
    lines = (f"{TIME + n:.6f},9.1,40.1,{remark}\n" for n, remark in enumerate(remarks))
    assert len(read("time,lat,lon,remark\n" + "".join(lines)).strokes.time) == len(remarks)


@pytest.mark.parametrize("stamp", ["2016-12-31T23:59:60.25Z", "2017/1/1 02:59:60.25+03"])
def test_a_leap_second_is_the_second_after_it(stamp, read):
    text = f"time,lat,lon\n2016-12-31T23:59:59.5Z,1,2\n{stamp},1,2\n"
    assert read(text).strokes.time.tolist() == [1483228799.5, 1483228800.25]


@pytest.mark.parametrize(("cut", "count", "warned"), [(1, 3, 0), (7, 3, 1), (12, 2, 1), (22, 2, 1)])
def test_a_last_line_that_may_be_cut_off_gets_a_warning(cut, count, warned, read):
    reading = read(f"time,lat,lon\n{rows(3)}"[:-cut])
    assert len(reading.strokes.time) == count
    assert ["cut off" in note for note in reading.notes] == [True] * warned


def test_json_without_places_is_refused_and_an_empty_answer_has_no_strokes(read):
    with pytest.raises(ElvesError, match="none of its keys time, y, x"):
        read(json.dumps([{"time": ISO, "y": 1, "x": 2}]))
    for text in ("[]", '{"type": "FeatureCollection", "features": []}'):
        assert not len(read(text).strokes.time)


def test_a_damaged_record_of_json_is_left_out_with_a_warning(tmp_path):
    lines = [json.dumps(PULSE | {"longitude": number}) for number in range(12)]
    lines[4], lines[-1] = lines[4][:60], lines[-1][:-9]
    (tmp_path / "feed").write_text("\n".join(lines))
    with pytest.warns(UserWarning, match="left out: 2"):
        assert read_strokes(tmp_path / "feed").longitude.tolist() == [0, 1, 2, 3, *range(5, 11)]


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_duplicates_the_fuller_is_kept(order, read):
    lines = [f"{AT},9,40,,\n", f"{AT},9,40,-130,\n", f"{AT},9,40,-130,CG\n"][::order]
    strokes = read("time,lat,lon,current,type\n" + "".join(lines)).strokes
    assert (strokes.peak_current.tolist(), strokes.to_ground.tolist()) == ([-130], [1])


def test_early_glm_times_lose_the_light_s_travel_and_their_offsets_are_signed(tmp_path):
    with h5py.File(tmp_path / "glm.nc", "w") as file:
        file["group_time_offset"] = np.array([-100, 500], np.int16)
        units = "milliseconds since 2018-10-03 08:30:00.000"
        file["group_time_offset"].attrs.update(units=units, scale_factor=2.0, _Unsigned="true")
        file["group_lat"], file["group_lon"] = [0.0, 0.0], [-75.0, -15.0]
        for name, value in (("subpoint_lat", 0), ("subpoint_lon", -75), ("height", 35786)):
            file[f"nominal_satellite_{name}"] = float(value)
    # By the law of cosines, 60° along the equator.
    ranges = np.array([35786, np.sqrt(42164**2 + 6378**2 - 42164 * 6378)])
    expected = 1538555400 + np.array([-0.2, 1.0]) - ranges / 299792.458
    assert read_strokes(tmp_path / "glm.nc").time == pytest.approx(expected, abs=1e-5, rel=0)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.sampled_from(["utf-8", "utf-16"]), st.sampled_from(["\r\n", "\r"]))
def test_text_is_the_same_wherever_its_blocks_end(size, encoding, line_end):
    text = "time,lat (°N),lon\n" + rows(5) + "the end"
    raw = text.replace("\n", line_end).encode(encoding)
    parts = [raw[:4], *(raw[start : start + size] for start in range(4, len(raw), size))]
    *blocks, last = whole_lines(decoded(parts))
    assert "".join([*blocks, last]) == text and all(block.endswith("\n") for block in blocks)
