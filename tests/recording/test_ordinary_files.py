"""A recording as people really save it gives the same frames as a clean one, or its true cause."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest

from elvesjax.cli.inputs import recordings_in
from elvesjax.errors import ElvesError, UsageError
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.recording import contents, formats
from elvesjax.recording.packets import split_packets
from elvesjax.recording.pixel_maps import flat_field_for, mask_for
from elvesjax.recording.read import read
from elvesjax.recording.recording import warnings_in
from elvesjax.recording.timing import check_pace
from elvesjax.utils import text_rows
from elvesjax.utils.files import decode_text
from tests.recordings import START, WRITERS, clock, save_hdf5, sky

SKY = sky(10)


def front(frames=256):
    """Faint light that crosses TUS along x, with even gains: the hardest case to turn right."""
    frame, x, _ = np.indices((frames, 16, 16))
    light = 30 * np.exp(-(((frame - 15 * x) / 20) ** 2))
    return np.rint(np.random.default_rng(0).normal(30 + light, 5)).astype(np.int16)


def write_rows(path, rows, separator=" "):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))


@pytest.mark.parametrize("origin", [0, int(START)])
@pytest.mark.parametrize(("values", "step"), [(sky(256), 2500), (front(512), 800)])
@pytest.mark.parametrize(("unit", "whole"), [(1, True), (1, False), (10**3, True), (10**6, False)])
def test_a_clock_may_count_in_any_unit(unit, whole, values, step, origin, tmp_path):
    index, half = np.arange(len(values)), len(values) // 2
    nanoseconds = origin * 10**9 + index * step + 1_300_000_000 * (index >= half)
    save_hdf5(tmp_path / "a", values, nanoseconds // unit if whole else nanoseconds / unit)
    recording = read(tmp_path / "a")
    check_pace(recording)
    np.testing.assert_allclose(recording.times[1:], nanoseconds[1:] / 1e9, rtol=0, atol=1.3e-6)
    assert split_packets(recording) == [(0, half, False), (half, 2 * half, False)]


def test_frame_numbers_are_no_clock_and_dates_are_one(tmp_path):
    np.savez(tmp_path / "a.npz", data0=SKY, time=np.arange(10))
    assert read(tmp_path / "a.npz").times is None
    dates = np.datetime64(int(START), "s") + np.arange(10) * np.timedelta64(2500, "ns")
    np.savez(tmp_path / "a.npz", data0=SKY, time=dates)
    np.testing.assert_array_equal(read(tmp_path / "a.npz").times, clock(10))


@pytest.mark.parametrize("frames", [143, 256])
@pytest.mark.parametrize("index", ["none", "number", "pair", "name", "times above"])
def test_a_channel_may_have_a_row(index, frames, tmp_path):
    values = front(frames)
    rows = values.reshape(frames, 256).T.tolist()
    labels = {
        "number": lambda n: [n + 1],
        "pair": lambda n: divmod(n, 16),
        "name": lambda n: [f"ch{n}"],
    }
    if index in labels:
        rows = sorted(([*labels[index](n), *row] for n, row in enumerate(rows)), key=str)
    elif index == "times above":
        rows.insert(0, (0.8 * np.arange(frames)).round(1))
    write_rows(tmp_path / "a", rows, ",")
    np.testing.assert_array_equal(read(tmp_path / "a").values, values)


def test_labelled_columns_may_come_in_any_order(tmp_path):
    values = front(20)
    rows = [["x", "y", *(f"f{n}" for n in range(20))]]
    rows += [[x, y, *values[:, x, y]] for x, y in np.ndindex(16, 16)]
    for table in ([row[::-1] for row in rows], [[y, x, *rest] for x, y, *rest in rows]):
        write_rows(tmp_path / "a", table, ",")
        np.testing.assert_array_equal(read(tmp_path / "a").values, values)
    write_rows(tmp_path / "a", [*rows[:-1], rows[1]], ",")
    with pytest.raises(ElvesError, match="name each pixel once"):
        read(tmp_path / "a")
    rows = [[*(f"ch{n}" for n in range(256)), "Time (us)"]]
    rows += [[*frame.ravel(), 0.8 * n] for n, frame in enumerate(values)]
    write_rows(tmp_path / "a", rows, ",")
    np.testing.assert_array_equal(read(tmp_path / "a").values, values)
    np.testing.assert_allclose(read(tmp_path / "a").times, 0.8e-6 * np.arange(20))
    write_rows(tmp_path / "a", [row[1:] for row in rows], ",")
    with pytest.raises(ElvesError, match=r"\(20, 255\)"):  # and its time is not a channel
        read(tmp_path / "a")


@pytest.mark.parametrize("values", [front(), sky(256, np.linspace(0.6, 4, 48))])
def test_a_table_of_ambiguous_shape_is_turned_by_its_values(values, tmp_path):
    for table in (values.reshape(256, -1), values.reshape(256, -1).T):
        np.save(tmp_path / "a.npy", table)
        recording = read(tmp_path / "a.npy")
        np.testing.assert_array_equal(recording.values, values)
        assert "change least from frame to frame" in recording.decisions[1]


def test_frames_last_are_read_where_x_can_be_told_from_y(tmp_path):
    long = np.tile(SKY, (600, 1, 1))  # as frames first, it would have too many pixels
    save_hdf5(tmp_path / "a.h5", long.T, clock(len(long)))
    np.testing.assert_array_equal(read(tmp_path / "a.h5").values, long)
    assert "--axes x,y,frame" in warnings_in(read(tmp_path / "a.h5").decisions)[0]
    assert not warnings_in(read(tmp_path / "a.h5", axes="y,x,frame").decisions)
    np.save(tmp_path / "a.npy", SKY.T)
    np.testing.assert_array_equal(read(tmp_path / "a.npy").values, SKY)
    np.save(tmp_path / "a.npy", np.moveaxis(SKY, 0, -1))
    with pytest.raises(ElvesError, match="--axes x,y,frame"):
        read(tmp_path / "a.npy")
    np.testing.assert_array_equal(read(tmp_path / "a.npy", axes="x, y, frame").values, SKY)
    with pytest.raises(UsageError, match="unknown axes"):
        read(tmp_path / "a.npy", axes="xyz")


@pytest.mark.parametrize("separator", [" ", ",", ";"])
@pytest.mark.parametrize("between", [None, "", "{}", "# {}", "Frame {} at 12.5 s"])
def test_frames_may_be_blocks(between, separator, tmp_path):
    rows = []
    for number, frame in enumerate(SKY):
        rows += [*frame] if between is None else [[between.format(number)], *frame]
    write_rows(tmp_path / "a.txt", rows, separator)
    write_rows(tmp_path / "flat.txt", np.ones((48, 48)))
    (found,) = recordings_in([str(tmp_path)])
    np.testing.assert_array_equal(read(found).values, SKY)
    write_rows(tmp_path / "a.txt", rows[:-5], separator)
    with pytest.raises(ElvesError, match=r"43 rows|part of the file is lost"):
        read(found)


@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
@pytest.mark.parametrize(
    "remarks", [["ok"] * 10, [""] * 4 + ["see run 7, page 2; odd"] * 2 + [""] * 4]
)
def test_a_column_of_remarks_is_left_out(remarks, separator, tmp_path):
    rows = [[*frame.ravel(), remark] for frame, remark in zip(front(10), remarks, strict=True)]
    write_rows(tmp_path / "a", [[*(f"ch{n}" for n in range(256)), "remark"], *rows], separator)
    np.testing.assert_array_equal(read(tmp_path / "a").values, front(10))


@pytest.mark.parametrize("run", [1, 8, 48])
def test_a_mask_may_be_runs_of_digits(run, tmp_path):
    mask = SKY[0] > 2
    digits = mask.astype(int).astype(str).reshape(48, -1, run)
    write_rows(tmp_path / "a", [["Bad pixels"], *(map("".join, row) for row in digits)])
    np.testing.assert_array_equal(mask_for(tmp_path / "a", MINI_EUSO), mask)


def test_a_map_may_have_numbered_rows_and_columns(tmp_path):
    gains = 1.0 + SKY[0]
    rows = [["", *range(48)], *([x, *row] for x, row in enumerate(gains))]
    write_rows(tmp_path / "a", rows, ",")
    np.testing.assert_array_equal(flat_field_for(tmp_path / "a", MINI_EUSO), gains / 2)


def zipped(path, raw):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("night/a", raw)
        archive.writestr("__MACOSX/night/._a", b"\0")


PACKERS = {
    "gz": lambda path, raw: path.write_bytes(gzip.compress(raw)),
    "xz": lambda path, raw: path.write_bytes(lzma.compress(raw, preset=0)),
    "bz2": lambda path, raw: path.write_bytes(bz2.compress(raw)),
    "zip": zipped,
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("name", ["text", "hdf5", "root", "npy", "matlab-5"])
def test_a_compressed_file_is_read_within_the_limits(name, packer, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_LOADED_WHOLE", 0)
    WRITERS[name](tmp_path / "plain", SKY, clock(10))
    PACKERS[packer](path := tmp_path / f"a.{packer}", (tmp_path / "plain").read_bytes())
    assert recordings_in([str(tmp_path)]) == [str(path)]
    np.testing.assert_array_equal(read(path).values, SKY)
    with monkeypatch.context() as patch:
        patch.setattr(formats, "MOST_BYTES_AT_ONCE", 1000)
        patch.setattr(text_rows, "_LARGEST_FILE", 1000)
        with pytest.raises(ElvesError, match="the limit"):
            read(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ElvesError, match=rf"a\.{packer} is damaged or cut off"):
        read(path)


def test_a_virtual_dataset_is_read_and_a_missing_source_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_LOADED_WHOLE", 0)
    layout = h5py.VirtualLayout(SKY.shape, SKY.dtype)
    for start in (0, 5):
        save_hdf5(tmp_path / f"{start}.h5", SKY[start : start + 5], names=["part"])
        layout[start : start + 5] = h5py.VirtualSource(f"{start}.h5", "part", (5, 48, 48))
        with h5py.File(tmp_path / f"up to {start + 5}", "w") as file:
            file.create_virtual_dataset("data0", layout)
    np.testing.assert_array_equal(read(tmp_path / "up to 10").values, SKY)
    with pytest.raises(ElvesError, match="no source for 11,520"):
        read(tmp_path / "up to 5")
    save_hdf5(tmp_path / "5.h5", SKY[:3], names=["part"])
    with pytest.raises(ElvesError, match=r"more of 'part' from .*5\.h5"):
        read(tmp_path / "up to 10")
    (tmp_path / "5.h5").unlink()
    with pytest.raises(ElvesError, match=r"source file 5\.h5 is missing"):
        read(tmp_path / "up to 10")


@pytest.mark.parametrize("number", [32001, 411])
def test_a_filter_that_is_not_installed_is_named(number, tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        more = {"chunks": SKY.shape, "compression": number, "allow_unknown_filter": True}
        signal = file.create_dataset("data0", SKY.shape, SKY.dtype, **more)
        signal.id.write_direct_chunk((0, 0, 0), SKY.tobytes())
    with pytest.raises(ElvesError, match=rf"filter {number}.*not installed.*hdf5plugin"):
        read(tmp_path / "a")


def test_a_file_that_its_writer_holds_is_not_called_damaged(tmp_path):
    save_hdf5(tmp_path / "a", SKY)
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'a', locking=True); print(); input()"
    call = [sys.executable, "-u", "-c", hold, tmp_path / "a"]
    with subprocess.Popen(call, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        for reader in (read, formats.holds):
            with pytest.raises(ElvesError, match="locked by a program"):
                reader(tmp_path / "a")
        writer.communicate(b"\n")


@pytest.mark.parametrize(("name", "page"), [("Камера ТУС", "cp1251"), ("Caméra – créée", "cp1252")])
def test_a_name_survives_a_legacy_code_page(name, page):
    assert decode_text(f'name = "{name}"'.encode(page)) == f'name = "{name}"'
