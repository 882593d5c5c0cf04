"""`info` tells a list, an orbit and an attitude from their content, and says what it understood."""

import json

from elvesjax.cli.main import main
from tests.recording.test_orbit_files import OMM, STATION

FILES = {
    "table": "id,time (JST),lon (°W),lat,current\n7,2020-09-03 16:15:02.25,61.5,-4.2,-182000\n",
    "wwlln": "2020 9 3 7 15 2.25 131.5 -4.25 25.1 10\n",
    "unknown": "2020-09-03 07:15:02.25,-4.2,-61.5\n",
    "two lines": STATION,
    "omm": json.dumps(OMM),
    "rates": "gps_unix,yaw_rate,yaw,pitch,roll\n1600000018,0.1,-4,-3,0.5\n",
    "bare": "2020_257:12:26:57,-4,-3,0.5\n",
}


def test_each_column_s_meaning_and_unit_and_those_left_out(tmp_path, capsys):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert main(["info", "--json", *(str(tmp_path / name) for name in FILES)]) == 1
    out, error = capsys.readouterr()
    table, wwlln, lines, omm, rates, bare = facts = list(map(json.loads, out.splitlines()))
    assert "`time,latitude,longitude`" in error
    assert [each["holds"] for each in facts] == 2 * ["strokes"] + 2 * ["orbit"] + 2 * ["attitude"]
    assert table["first"] == wwlln["first"] == "2020-09-03T07:15:02.250000Z"
    assert table["columns"]["time (JST)"].endswith("UTC+09:00") and table["left_out"] == ["id"]
    assert table["columns"]["lon (°W)"] == "longitude, in degrees west"
    assert table["columns"]["current"] == "peak current, in A, by the size of the values"
    assert wwlln["columns"]["column 7"].startswith("longitude")
    assert lines["first"][:23] == omm["first"][:23] and omm["left_out"] == ["OBJECT_NAME"]
    assert rates["left_out"] == ["yaw_rate"] and "GPS" in bare["columns"]["column 1"]

    assert main(["info", "--holds", "strokes", str(tmp_path / "bare")]) == 1
    assert "stroke list" in capsys.readouterr().err
