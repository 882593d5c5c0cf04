import pickle
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from elvesjax.errors import ElvesError, NoElveError, UsageError
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.recording import contents
from elvesjax.recording.clean import clean
from elvesjax.recording.hdf5 import write_hdf5
from elvesjax.recording.read import read
from elvesjax.recording.recording import Recording
from elvesjax.recording.timing import check_pace
from tests.recordings import START, WRITERS, clock, save_hdf5, save_root, sky

CODES = np.random.default_rng(0).integers(10, 900, (12, 16, 16)).astype(np.int16)
CODE_TIMES = clock(12, step=0.8)


def _write_own(path, values, times):
    write_hdf5(path, Recording(values, TUS, times, "adc", truth={"x0": 1.0, "rise": "gaus"}))


ALL_WRITERS = WRITERS | {"own": _write_own}


@pytest.mark.parametrize("frames", [48, 50])  # with 48, only the format tells the axes apart
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_frames_whatever_the_file_is_called(name, frames, tmp_path):
    values, path = sky(frames), tmp_path / "a: b.unknown"
    WRITERS[name](tmp_path / "plain", values, clock(frames))
    recording = read((tmp_path / "plain").rename(path))
    np.testing.assert_array_equal(recording.values, values)
    assert (recording.camera.name, recording.kind) == ("mini-euso", "counts")
    if name not in ("npy", "text"):
        np.testing.assert_array_equal(recording.times, clock(frames))


@pytest.mark.parametrize("name", ["hdf5", "root", "rntuple", "npy"])
def test_a_long_file_is_read_as_it_is_sliced(name, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_LOADED_WHOLE", 0)
    values = np.tile(sky(127), (48, 1, 1))
    WRITERS[name](tmp_path / "long", values, clock(len(values)))
    read(tmp_path / "long")  # so that importing its reader is not counted
    tracemalloc.start()
    stored = read(tmp_path / "long").values
    for index in (np.s_[1000:1128], np.s_[-5:], np.s_[7], np.s_[3:9:2, 4], np.s_[5:5]):
        np.testing.assert_array_equal(stored[index], values[index])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * values.nbytes
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stored)), values)


def test_an_own_camera_and_the_truth_survive_the_round_trip(tmp_path):
    camera = replace(TUS, name="mine", frame_length=2.0, orbit=500.0, sensitivity=CODES[0] / 500)
    truth = {"x0": 3.5, "rise": "lin", "pulse_delays": [0, 40]}
    write_hdf5(tmp_path / "a.h5", Recording(CODES, camera, clock(12, step=2), "adc", truth=truth))
    back = read(tmp_path / "a.h5")
    assert (back.camera.name, back.camera.frame_length, back.camera.orbit) == ("mine", 2.0, 500.0)
    np.testing.assert_array_equal(back.camera.sensitivity, camera.sensitivity)
    assert (back.truth, back.kind) == (truth, "adc")
    with pytest.raises(UsageError, match="is an input"):
        write_hdf5(tmp_path / "a.h5", back)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ElvesError, match=r"version 99.*Upgrade"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (sky(16).astype(float), "counts"),
        (sky(16) * 1.07, "corrected"),
        (sky(16) - 1.0, "subtracted"),
        (np.where(np.eye(48), -1, sky(16).astype(int)), "counts"),
        (CODES, "adc"),
        (CODES - 400.5, "subtracted"),
    ],
)
def test_the_kind_is_told_from_the_values(values, kind, tmp_path):
    np.save(tmp_path / "a.npy", values)
    assert read(tmp_path / "a.npy").kind == kind
    assert read(tmp_path / "a.npy", kind="corrected").kind == "corrected"


@pytest.mark.parametrize(
    ("name", "dtype", "branches"),
    [
        ("a.root", np.float32, {}),
        ("old_l1_v11r2.root", np.uint8, {}),
        ("renamed.root", np.float32, {"photon_count_data_orig": sky(16)}),
    ],
)
def test_level_1_is_never_corrected_for_pile_up_again(name, dtype, branches, tmp_path):
    values = sky(16, background=60).astype(dtype)
    save_root(tmp_path / name, values, clock(16), **branches)
    event = clean(read(tmp_path / name))
    assert event.kind == "corrected"
    np.testing.assert_allclose(event.excess + event.background, values, atol=1e-3)


@pytest.mark.parametrize("unit", [1, 1000])
def test_the_position_is_that_of_the_events_own_frames(unit, tmp_path):
    later = np.arange(32) >= 16
    place = {"lat": 10.0 + later, "lon": -70.0 + later, "alt": (410.0 + 5 * later) * unit}
    branches = {f"positionISS_{name}": column for name, column in place.items()}
    save_root(tmp_path / "a.root", sky(32) * np.float32(1.1), clock(32, [16]), **branches)
    event = clean(read(tmp_path / "a.root"), (16, 32))
    assert (event.sub_satellite, event.camera.orbit) == ((11, -69), 415)
    assert event.start_time == pytest.approx(START + 1.3, abs=1e-3)
    told = clean(read(tmp_path / "a.root", orbit=400, sub_satellite=(1, 2)), (16, 32))
    assert (told.sub_satellite, told.camera.orbit) == ((1, 2), 400)


def test_one_time_a_packet_is_spread_over_its_frames(tmp_path):
    names = ("data0", "unixtime_global")
    save_hdf5(tmp_path / "a.h5", sky(256), np.array([START, START + 1.3 + 320e-6]), names)
    np.testing.assert_allclose(read(tmp_path / "a.h5").times, clock(256, [128]), rtol=0, atol=1e-6)


def test_the_time_step_must_suit_the_camera(tmp_path):
    save_hdf5(tmp_path / "other.h5", CODES, clock(12, step=2.5))
    with pytest.raises(ElvesError, match=r"pixels of tus, but frames .* not 0.8"):
        read(tmp_path / "other.h5")
    assert read(tmp_path / "other.h5", camera="tus").camera.name == "tus"
    save_hdf5(tmp_path / "slow.h5", CODES, clock(12, step=1000))
    with pytest.raises(NoElveError, match="1 ms apart, too slow"):
        check_pace(read(tmp_path / "slow.h5"))
    save_root(tmp_path / "slow.root", sky(8), clock(8, step=320), tree="tevent_1st_integral")
    with pytest.raises(NoElveError, match="too slow"):
        read(tmp_path / "slow.root")


def _huge(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("data0", (10**9, 48, 48), "u1", chunks=(128, 48, 48))


def _linked(path):
    save_hdf5(path.with_name("other"), CODES)
    with h5py.File(path, "w") as file:
        file["data0"] = h5py.ExternalLink(path.with_name("other"), "pdm_2d_rot_global")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "a folder"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_bytes(bytes.fromhex("55AA55AA01430143")), "Convert it to ROOT"),
        (lambda path: path.write_bytes(bytes(range(256))), "begins with the bytes 00 01"),
        (lambda path: path.write_text("Dear all,\n"), "not a table of numbers"),
        (lambda path: save_hdf5(path, CODES[:, 1:]), r"shape \(12, 15, 16\)"),
        (lambda path: save_hdf5(path, CODES[:0]), "no frames"),
        (lambda path: save_hdf5(path, CODES, CODE_TIMES[:5]), r"times of shape \(5,\)"),
        (lambda path: save_hdf5(path, CODES, CODES, ("a", "b")), r"'a' \(12, 16, 16\), 'b'"),
        (lambda path: save_root(path, CODES, CODE_TIMES, tree="oak"), r"oak \(TTree\)"),
        (_huge, "limits are 2,000,000 frames"),
        (_linked, "no arrays"),
    ],
)
def test_an_unusable_file_gets_one_line_that_says_what_was_found(make, message, tmp_path):
    make(tmp_path / "a")
    with pytest.raises(ElvesError, match=message) as caught:
        read(tmp_path / "a")
    assert "\n" not in str(caught.value)


def test_a_wrong_camera_or_orbit_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", CODES)
    with pytest.raises(ElvesError, match="48 × 48"):
        read(tmp_path / "a.npy", camera=MINI_EUSO)
    with pytest.raises(UsageError, match="orbit 420000 is impossible"):
        read(tmp_path / "a.npy", orbit=420_000)


@pytest.mark.parametrize("name", ["npy", "npz"])
def test_nothing_is_unpickled(name, tmp_path):
    marker = tmp_path / "unpickled"

    class Telltale:
        def __reduce__(self):
            return marker.touch, ()

    WRITERS[name](tmp_path / "a", np.full((12, 16, 16), Telltale()), CODE_TIMES)
    with pytest.raises(ElvesError, match="type object"):
        read(tmp_path / "a")
    assert not marker.exists()


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for name, write in ALL_WRITERS.items():
        write(folder / name, CODES, CODE_TIMES)
    return folder


def _read_or_refuse(folder, raw):
    (folder / "damaged").write_bytes(raw)
    try:
        return np.asarray(read(folder / "damaged").values)
    except ElvesError as error:
        assert "\n" not in str(error)
        return None


_SEEDED = settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


@pytest.mark.parametrize("name", ALL_WRITERS)
@settings(_SEEDED, max_examples=25)
@given(share=st.floats(0, 0.999))
def test_a_cut_off_file_is_refused(originals, name, share):
    raw = (originals / name).read_bytes()
    values = _read_or_refuse(originals, raw[: int(share * len(raw))])
    if values is not None:
        # Text cut at the end of a row is a shorter table.
        assert name == "text" or len(values) == len(CODES)
        np.testing.assert_array_equal(values.ravel()[:-1], CODES[: len(values)].ravel()[:-1])


@pytest.mark.parametrize("name", ALL_WRITERS)
@settings(_SEEDED, max_examples=40)
@given(seed=st.integers(0, 2**32))
def test_a_mangled_file_is_refused_or_read_right(originals, name, seed):
    random = np.random.default_rng(seed)
    raw = bytearray((originals / name).read_bytes())
    for _ in range(3):
        raw[int(len(raw) * random.random() ** 2)] = random.integers(256)
    values = _read_or_refuse(originals, raw)
    if values is not None:
        # Without a checksum, a changed byte of a value is simply another value.
        changeable = 3 if name in ("npy", "text", "matlab-5-plain") else 0
        assert values.shape == CODES.shape
        assert np.count_nonzero(values != CODES) <= changeable


@settings(_SEEDED, max_examples=40)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    mark=st.sampled_from(".,"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    header=st.sampled_from([None, "ch{}", "{}", '"pixel {} (µA)"']),
    extras=st.sets(st.sampled_from(["title", "comment", "blank", "index", "time", "trailing"])),
)
def test_text_is_read_however_it_was_saved(
    originals, separator, mark, line_end, encoding, header, extras
):
    values = CODES / 4
    rows = [[f"{value:g}" for value in frame.ravel()] for frame in values]
    labels = [str(header).format(channel) for channel in range(256)]
    for name, column in (("time", CODE_TIMES), ("index", range(12))):
        if name in extras:
            rows = [[str(first), *row] for first, row in zip(column, rows, strict=True)]
            labels = [name, *labels]
    quote = '"' if mark in separator else ""
    rows = [[quote + cell.replace(".", mark) + quote for cell in row] for row in rows]
    lines = [separator.join(row) for row in [labels] * (header is not None) + rows]
    lines = [line + separator * ("trailing" in extras) for line in lines]
    lines[5:5] = ["", "  "] * ("blank" in extras) + ["# 1 2 3"] * ("comment" in extras)
    lines = ["Événement 7, TUS"] * ("title" in extras) + lines
    (originals / "table").write_bytes((line_end.join(lines) + line_end).encode(encoding))
    recording = read(originals / "table")
    np.testing.assert_array_equal(recording.values, values)
    assert (recording.times is not None) == ("time" in extras)


@pytest.mark.parametrize(
    ("cell", "message"), [("1,234", "line 3 .*thousands"), ("x7", "line 3 .*'x7' in column 6")]
)
def test_a_doubtful_cell_is_named(cell, message, tmp_path):
    rows = CODES.reshape(12, -1).astype(str)
    rows[2, 5] = cell
    np.savetxt(tmp_path / "a", rows, fmt="%s", delimiter="\t")
    with pytest.raises(ElvesError, match=message):
        read(tmp_path / "a")
