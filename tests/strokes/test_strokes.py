"""Every network's list gives the same strokes, however it was saved, or a message."""

import gzip
from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from elvesjax import ElvesError, read_strokes
from elvesjax.strokes.strokes import Stroke

TIME = datetime(2020, 9, 23, 7, 15, 2, 250114, UTC).timestamp()
UALF = "0 2020 9 23 7 15 2 250114000 -4.12 -61.5031 -182 1 7 9 30.0 2.4 1.2 1.1 5 20 3 0 1 0 1"
ENTLN = "type,timestamp,latitude,longitude,peakcurrent,icheight,numbersensors,majoraxis,minoraxis,bearing"  # noqa: E501
LISTS = [
    ("WWLLN", None, "2020/9/23,07:15:02.250114, -4.1200, -061.5031, 14.0, 7"),
    ("WWLLN", None, "2020/9/23,07:15:02.250114, -4.1200, -061.5031, 14.0, 7, 0.0, 0.0, 0"),
    ("GLD360", -182, "2020-09-23 07:15:02.250114 -4.1200 -61.5031 -182.0 kA"),
    ("UALF", -182, UALF),
    ("ENTLN", -182, f"{ENTLN}\n0,2020-09-23T07:15:02.250114,-4.12,-61.5031,-182000,0,9,2.4,1.2,30"),
    ("table", None, f"lon,lat,time\n298.4969,-4.12,{TIME:.6f}"),
    ("table", -182, "A\n\nTime;Lat;Lon;Ip (kA)\n23.09.2020 07:15:02,250114;-4,12;-61,5031;-182"),
    ("table", None, 't,lat,lon,note\n2020-09-23T10:15:02.250114+03:00,4.12 S,61.5031 W,"=a,b"'),
]  # fmt: skip


def strokes_of(text, folder, encoding="utf-8"):
    (folder / "list").write_bytes(text.encode(encoding))
    return read_strokes(folder / "list")


@pytest.mark.parametrize(("network", "current", "text"), LISTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_each_layout_gives_the_same_stroke_once(network, current, text, encoding, tmp_path):
    twice = f"{text}\n{text.splitlines()[-1]}\n".replace("\n", "\r\n")
    strokes = strokes_of(twice, tmp_path, encoding)
    stroke = Stroke.of(strokes, 0)
    assert len(strokes.time) == 1 and stroke.time == pytest.approx(TIME, abs=1e-6, rel=0)
    assert stroke[1:3] == pytest.approx((-4.12, -61.5031))
    assert (stroke.network, stroke.peak_current) == (network, current)


def test_a_fifty_percent_ellipse_becomes_its_sigmas(tmp_path):
    strokes = strokes_of(UALF, tmp_path)
    ellipse = np.ravel([strokes.major_sd, strokes.minor_sd, strokes.angle])
    assert ellipse == pytest.approx([2.4 / 1.1774, 1.2 / 1.1774, 30], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2020-09-23 07:15:02.25,-4.12,-61.5", "cannot be told apart"),
        ("time,latitude,longitude\n2020-09-23 07:15:02.25,101.4,-7.2", "swapped"),
        ("time,lat,lon\n03/09/2020 07:15:02.25,-4.12,-61.5", "day, month, year or month"),
        ("time,lat,lon\n15:02.3,-4.12,-61.5", "spreadsheet may have cut"),
        ("time (local),lat,lon\n2020-09-23 07:15:02.25,-4.12,-61.5", "not in UTC"),
        (f"{LISTS[2][2]}\n{LISTS[2][2].replace('-4.1200', 'south')}\n", "line 2"),
        ("PK\3\4", "workbook"),
    ],
)
def test_what_cannot_be_told_is_never_guessed(text, cause, tmp_path):
    with pytest.raises(ElvesError, match=cause):
        strokes_of(text, tmp_path)


@pytest.mark.parametrize("text", ["", "time,latitude,longitude\n"])
def test_an_empty_list_has_no_strokes(text, tmp_path):
    assert strokes_of(text, tmp_path).time.size == 0


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 10**11), st.integers(-9000, 9000), st.integers(-17999, 18000)),
        min_size=1,
        max_size=6,
        unique_by=lambda row: row[0],
    ),
    order=st.permutations(range(3)),
    separator=st.sampled_from(",;\t "),
)
def test_a_named_table_is_read_in_any_order(rows, order, separator, tmp_path_factory):
    table = np.array(rows) / [1e6, 100, 100] + [TIME, 0, 0]
    stamps = (
        datetime.fromtimestamp(time, UTC).isoformat("T", "microseconds") for time in table[:, 0]
    )
    lines = [("UTC", "Lat", "Lon"), *zip(stamps, *table.T[1:], strict=True)]
    text = "\n".join(separator.join(str(line[column]) for column in order) for line in lines)
    path = tmp_path_factory.mktemp("list") / "list.gz"
    path.write_bytes(gzip.compress(f"{text}\n".encode()))
    found = np.transpose(read_strokes(path)[:3])
    assert found == pytest.approx(table[np.argsort(table[:, 0])], abs=1e-6, rel=0)


def test_glm_offsets_are_unsigned_and_in_their_stated_units(tmp_path):
    with h5py.File(tmp_path / "glm.nc", "w") as file:
        file["group_time_offset"] = np.array([100, 60000], np.uint16).view(np.int16)
        units = "seconds since 2020-09-23 07:15:00.000"
        packing = {"scale_factor": 25 / 65535, "add_offset": -5.0, "_Unsigned": "true"}
        file["group_time_offset"].attrs.update(units=units, **packing)
        file["group_lat"], file["group_lon"] = [-4.0, 5.0], [-61.0, -70.0]
    expected = int(TIME) - 2 - 5 + 25 / 65535 * np.array([100, 60000])
    assert read_strokes(tmp_path / "glm.nc").time == pytest.approx(expected, abs=1e-5, rel=0)


def test_lis_times_lose_their_ten_leap_seconds_and_matlab_lists_open(tmp_path):
    with h5py.File(tmp_path / "lis.nc", "w") as file:
        file["lightning_group_TAI93_time"] = [
            TIME - datetime(1993, 1, 1, tzinfo=UTC).timestamp() + 10
        ]
        file["lightning_group_lat"], file["lightning_group_lon"] = [-4.0], [-61.0]
    savemat(tmp_path / "A.mat", {"data": [[2020, 9, 23, 7, 15, 2.250114, -5, -62, 14, 7]]})
    assert read_strokes(tmp_path).time == pytest.approx([TIME, TIME], abs=1e-6, rel=0)
