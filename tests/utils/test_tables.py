import pytest

from elvesjax import ElvesError
from elvesjax.utils.tables import read_table


@pytest.mark.parametrize("cell", ["#DIV/0!", "(20)", "20-", "about 20"])
def test_a_spoilt_first_row_is_refused_and_not_skipped(cell, tmp_path):
    (tmp_path / "table.csv").write_text(f"time,current\n{cell},0\n0,30.5\n12.5,14\n40,0\n")
    with pytest.raises(ElvesError, match=r"line 2 .* column 1"):
        read_table(tmp_path / "table.csv")


@pytest.mark.parametrize("cells", [("10.5", "30,000"), ("10,5", "30.000")])
def test_thousands_are_not_taken_for_a_fraction_beside_another_decimal_mark(cells, tmp_path):
    (tmp_path / "table.csv").write_text("time;current\n0;0\n{};{}\n40;0\n".format(*cells))
    with pytest.raises(ElvesError, match=r"line 3 .* without thousands"):
        read_table(tmp_path / "table.csv")


def test_comments_titles_and_headers_are_skipped(tmp_path):
    (tmp_path / "table.csv").write_text("# 1, 2\nRun 7\ntime,current\n-20,0\n0,30.5\n40,0\n")
    table, header = read_table(tmp_path / "table.csv")
    assert (table.tolist(), header) == ([[-20, 0], [0, 30.5], [40, 0]], ["time", "current"])


@pytest.mark.parametrize("cell", ["1,400.25", "1.400,25", "1 400,25", "1'400.25"])
def test_thousands_are_read_where_they_can_be_nothing_else(cell, tmp_path):
    (tmp_path / "table.csv").write_text(f"time;current\n0;30\n12;{cell}\n40;0\n")
    assert read_table(tmp_path / "table.csv")[0][1].tolist() == [12, 1400.25]
