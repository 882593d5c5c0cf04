"""Model files in the layouts of TUS and of Mini-EUSO's levels, with their quirks."""

import lzma
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymap3d
import pytest
import uproot
from sgp4.api import WGS72, Satrec

from elvesjax.cli.inputs import recordings_in
from elvesjax.errors import ElvesError, NoElveError
from elvesjax.instrument.counting import undo_pile_up
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.recording import contents
from elvesjax.recording.clean import clean
from elvesjax.recording.hdf5 import write_hdf5
from elvesjax.recording.read import read
from elvesjax.recording.recording import Recording, warnings_in
from elvesjax.recording.timing import check_pace
from tests.recordings import START, clock, counts, flash, save_hdf5, save_root, save_tus, sky

STORED = Path(__file__).parents[1] / "stored"


def tus_sky(photons, gain=3.0, summed=1):
    """Codes with uneven gains. A slow mode keeps 32 times the mean of `summed` samples."""
    random = np.random.default_rng(0)
    gains = gain * random.lognormal(0, 0.5, (16, 16))
    mean = gains * random.poisson(photons * summed, (256, 16, 16)) / summed
    mean += random.normal(0, 2 / summed**0.5, mean.shape)
    return np.rint(mean.clip(0, 1023) * (32 if summed > 1 else 1)).astype(int)


def test_a_tus_file_gives_its_codes_time_and_orbit(tmp_path):
    codes = tus_sky(2)
    codes[:, 4] = -1
    save_tus(tmp_path / "plain", codes)
    (tmp_path / "a.txt.xz").write_bytes(lzma.compress((tmp_path / "plain").read_bytes(), preset=0))
    (found,) = recordings_in([str(tmp_path)])
    recording = read(found)
    np.testing.assert_array_equal(recording.values, codes.clip(0))
    np.testing.assert_allclose(recording.times, clock(256, step=0.8), rtol=0, atol=1e-6)
    assert recording.positions[0].tolist() == [0, 90, 475.5]
    assert recording.ground_tracks[0] == pytest.approx([180, 7.10], abs=0.01)
    assert (recording.kind, recording.camera.readout.full_scale) == ("adc", 1023)
    assert (recording.ideal, recording.orbit_known, recording.camera.orbit) == (False, True, 475.5)


def test_a_tus_file_that_lost_a_channel_is_refused(tmp_path):
    save_tus(tmp_path / "a", tus_sky(2))
    lines = (tmp_path / "a").read_text().splitlines(keepends=True)
    (tmp_path / "a").write_text("".join(lines[:35] + lines[36:]))
    with pytest.raises(ElvesError, match="module 2, channel 3"):
        read(tmp_path / "a")


@pytest.mark.parametrize(
    ("codes", "voltage", "slow"),
    [
        (tus_sky(0.2), 255, False),
        (tus_sky(150), 255, False),  # moonlight, with saturated channels
        (tus_sky(2000, gain=0.05), 40, False),  # daylight, at a low voltage
        # By day a slow mode stays within 10 bits, and swings every 16 samples.
        (tus_sky(2000, gain=0.05) + 90 * ((np.arange(256) + 5) // 16 % 2)[:, None, None], 40, True),
        (tus_sky(2) + 500 * (np.arange(256) // 16 == 6)[:, None, None], 255, False),  # one flash
        (tus_sky(5, summed=8192), 255, True),
        (tus_sky(0.5, summed=8192), 255, True),  # so dark that no code passes 10 bits
    ],
)
def test_a_slow_mode_of_tus_is_told_from_the_codes(codes, voltage, slow, tmp_path):
    save_tus(tmp_path / "a", codes, voltage)
    if not slow:
        np.testing.assert_array_equal(read(tmp_path / "a").values, codes)
        return
    with pytest.raises(NoElveError, match="slow mode") as caught:
        read(tmp_path / "a")
    assert caught.value.seen == "too_slow"


def test_summed_frames_without_a_clock_are_too_slow(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).poisson(128, (16, 48, 48)))
    with pytest.raises(NoElveError, match="320 µs") as caught:
        check_pace(read(tmp_path / "a.npy"))
    assert caught.value.seen == "too_slow"
    np.save(tmp_path / "a.npy", counts(flash(24, 24, 99, 90)))
    check_pace(read(tmp_path / "a.npy"))


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("low_bit", [0, 1])
def test_tubes_that_read_double_are_halved(low_bit, on_disk, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_LOADED_WHOLE", 0 if on_disk else 2**25)
    true = counts(flash(10, 10, 6, 40, start=100))
    values = true.copy()
    for tube in (values[:, 40:48, 32:40], values[:, 8:16, 8:16]):
        tube[:] = 2 * tube + np.random.default_rng(0).integers(0, 1 + low_bit, tube.shape)
    save_root(tmp_path / "a.root", values, clock(128))
    recording = read(tmp_path / "a.root")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(recording.values)), true)
    assert any("read double" in each for each in recording.decisions)


def test_a_bright_tube_is_not_halved_and_a_level_0_clock_is_doubted(tmp_path):
    background = np.ones((48, 48))
    background[8:16, 8:16] = 2
    save_root(tmp_path / "a.root", values := sky(64, background), clock(64))
    recording = read(tmp_path / "a.root")
    np.testing.assert_array_equal(recording.values, values)
    assert recording.clock_sd > 258 and "minutes fast" in warnings_in(recording.decisions)[0]


RAW = counts(flash(24, 24, 0.6, 400, start=8, rise=2, frames=16))
CORRECTED = undo_pile_up(RAW, MINI_EUSO)
WRAPPED = np.rint(CORRECTED).astype(int).astype(np.uint8)
FLAT = CORRECTED * np.linspace(0.8, 1.2, 48, dtype=np.float32)


@pytest.mark.parametrize(
    ("version", "signal", "uncorrected", "expected", "kind"),
    [
        ("v6.0", RAW, None, RAW, "counts"),
        ("v7.0", RAW, None, RAW, "counts"),
        (None, RAW, None, RAW, "counts"),
        ("v7.1", WRAPPED, RAW, RAW, "counts"),
        ("v7.1", WRAPPED, None, WRAPPED, "corrected"),
        ("v10.0", CORRECTED, RAW, RAW, "counts"),
        ("v10.0", CORRECTED, None, CORRECTED, "corrected"),
        ("v11.2", FLAT, RAW, FLAT, "corrected"),
    ],
)
def test_level_1_is_read_by_its_version(version, signal, uncorrected, expected, kind, tmp_path):
    assert RAW.max() > 154
    branches = {} if uncorrected is None else {"photon_count_data_orig": uncorrected[:, None, None]}
    save_root(tmp_path / "a_l1.root", signal, clock(16), **branches)
    if version:
        with uproot.update(tmp_path / "a_l1.root") as file:
            file.mktree("texp", {"l1_soft_vers": "string"}).extend({"l1_soft_vers": [version]})
    recording = read(tmp_path / "a_l1.root")
    np.testing.assert_array_equal(recording.values, expected)
    assert (recording.kind, recording.clock_sd) == (kind, 0.5)
    assert recording.flat_fielded == (expected is FLAT)


def station(seconds, earth_fixed=False):
    """A row of an orbit table from SGP4, `seconds` after START."""
    orbit = Satrec()
    orbit.sgp4init(WGS72, "i", 1, 25000.0, 0, 0, 0, 3e-4, 0, np.radians(51.64), 0.6, 0.06763, 1.0)
    _, place, velocity = map(np.array, orbit.sgp4_tsince(seconds / 60))
    turn = 1.0 + 7.292115e-5 * seconds
    spin = np.array([[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    if earth_fixed:
        velocity = 1000 * spin @ (velocity - np.cross([0, 0, 7.292115e-5], place))
    lat, lon, alt = pymap3d.ecef2geodetic(*1000 * spin @ place)
    row = {"timeunix": START + seconds, "lat": lat, "lon": lon, "alt": alt / 1000}
    return row | dict(zip(("vx", "vy", "vz"), velocity, strict=True))


def save_with_orbit(path, first, second):
    branches = {f"positionISS_{name}": np.repeat([first[name], second[name]], 16) for name in first}
    save_root(path, sky(32), clock(32, [16]), **branches)


@pytest.mark.parametrize(
    "rows",
    [
        [station(-20)] * 2,
        [station(20, earth_fixed=True)] * 2,
        [station(seconds) | {"vx": 0.0, "vy": 0.0, "vz": 0.0} for seconds in (-29.5, 30.5)],
    ],
)
def test_the_station_is_carried_to_the_events_time(rows, tmp_path):
    save_with_orbit(tmp_path / "a.root", *rows)
    event = clean(read(tmp_path / "a.root"), (16, 32))
    true, later = station(1.3), station(1.4)
    here = (true["lat"], true["lon"], 0)
    assert pymap3d.geodetic2aer(*event.sub_satellite, 0, *here)[2] < 400  # m, of 140 km or more
    course, _, metres = pymap3d.geodetic2aer(later["lat"], later["lon"], 0, *here)
    assert event.ground_track == pytest.approx((course, metres / 100), rel=0.003)
    assert event.camera.orbit == pytest.approx(true["alt"], abs=0.5)


def test_an_orbit_table_of_another_hour_places_nothing(tmp_path):
    save_with_orbit(tmp_path / "a.root", station(3600), station(3600))
    recording = read(tmp_path / "a.root")
    assert (recording.positions, recording.orbit_known) == (None, False)


@pytest.mark.parametrize(
    ("changes", "ideal"),
    [
        ({"truth": {"x0": 1.0}}, True),
        ({"truth": {"x0": 1.0, "assume": "flight"}}, False),
        ({"truth": {"x0": 1.0}, "ideal": False}, False),
        ({}, False),
    ],
)
def test_only_a_model_event_of_our_own_is_ideal(changes, ideal, tmp_path):
    write_hdf5(tmp_path / "a.h5", replace(Recording(sky(8), MINI_EUSO), **changes))
    back = read(tmp_path / "a.h5")
    assert (back.ideal, back.orbit_known, back.truth) == (ideal, ideal, changes.get("truth", {}))


def test_stored_files_say_what_they_are(tmp_path):
    save_hdf5(tmp_path / "a.h5", sky(8))
    assert not read(tmp_path / "a.h5").ideal and read(tmp_path / "a.h5", orbit=410).orbit_known
    assert read(STORED / "event-1.h5").ideal
    write_hdf5(tmp_path / "again.h5", read(STORED / "recording-2.h5"))
    for path in (STORED / "recording-2.h5", tmp_path / "again.h5"):
        back = read(path)
        assert (back.ideal, back.flat_fielded, back.orbit_known) == (False, True, True)
        assert (back.clock_sd, back.ground_tracks[0].tolist()) == (0.5, [191.0, 7.2])
        assert (back.camera.shape, back.values.sum()) == (TUS.shape, 8 * 256)
