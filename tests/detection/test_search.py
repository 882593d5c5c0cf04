import numpy as np
import pytest

from elvesjax.detection.search import elve_events, find_elves
from elvesjax.errors import NoElveError
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.parameters.elve import Parameters
from elvesjax.recording.recording import Recording
from tests.brute_force import brute_force
from tests.recordings import clock, counts, elve, flash, meteor, sky, track

FAR = {"x0": -210.0, "y0": 180.0, "alpha0": 15.0, "t0": -1500.0}


def recording(values, times=None):
    return Recording(values, MINI_EUSO, times)


def run_file():
    """Seven packets: sky, a flash, an elve over two, sky, an elve cut short, and sky."""
    packets = [sky(), counts(flash(9, 9, 3, 30)), counts(elve(256, **FAR), 1.2), sky(seed=2)]
    packets += [counts(elve(), 0.8, seed=3), sky(background=2, seed=4)]
    return np.concatenate(packets), clock(896, gaps=[128, 256, 512, 640, 768])


@pytest.mark.parametrize("times", ["fine", "none", "whole seconds", "partly invalid"])
def test_each_elve_of_a_run_is_found_in_its_own_packets(times):
    values, fine = run_file()
    clocks = {
        "fine": fine,
        "none": None,
        "whole seconds": np.floor(fine),
        "partly invalid": np.where(np.arange(896) // 128 == 3, np.nan, fine),
    }
    far, near = find_elves(recording(values, clocks[times]))
    assert (far.frames, near.frames) == ((256, 512), (640, 768))
    assert (far.ring.x0, far.ring.y0) == pytest.approx((-210, 180), abs=15)
    assert (near.ring.x0, near.ring.y0) == pytest.approx((60, -25), abs=3)
    if times == "fine":
        assert far.utc.startswith("2020-09-13T12:26:42.600")


def test_an_elve_in_an_unbroken_stream_is_found_once():
    values = np.concatenate([sky(400), counts(elve(640, **FAR, peak=60)), sky(240, seed=2)])
    (found,) = find_elves(recording(values, clock(len(values))))
    assert found.frames == (384, 768)


@pytest.mark.parametrize("frames", [100, 128, 200, 384])
def test_a_short_recording_is_one_event(frames):
    values = counts(elve(384)[:frames])
    for times in (None, clock(frames)):
        assert [each.frames for each in find_elves(recording(values, times))] == [(0, frames)]


def test_frames_that_were_asked_for_are_kept_unless_a_gap_cuts_them():
    run = recording(*run_file())
    assert [each.frames for each in elve_events(run, (270, 425))] == [(270, 425)]
    (cut,) = elve_events(run, (600, 790))
    assert cut.frames == (640, 768)
    assert "gap in time" in cut.event.decisions[-1]
    with pytest.raises(NoElveError, match="night sky"):
        elve_events(run, (0, 128))


@pytest.mark.parametrize(
    ("light", "reason"),
    [
        (lambda: np.zeros((128, 48, 48)), "night sky"),
        (lambda: flash(20, 30, 3, 30), r"around pixel \(20, 30\).*lightning"),
        (lambda: flash(2, 30, 6, 200), "lightning"),
        (lambda: flash(20, 30, 100, 5), "whole view.*lightning"),
        (lambda: track(50, (3, 4), (30, 20), 40), "frame 50.*particle track"),
        (lambda: meteor(10, 10, 30, 0), "meteor"),
        (lambda: meteor(10, 10, 30, 0.15), "meteor"),
    ],
)
def test_other_light_is_no_elve_and_says_why(light, reason):
    with pytest.raises(NoElveError, match=reason):
        elve_events(recording(counts(light())))


def test_a_blank_recording_is_not_called_a_night_sky():
    with pytest.raises(NoElveError, match="dead or masked"):
        elve_events(recording(np.zeros((128, 48, 48), np.uint8)))


@pytest.mark.parametrize(
    "stray",
    [
        lambda: flash(32, 20, 2, 3),
        lambda: flash(32, 20, 2, 60),
        lambda: flash(32, 20, 4, 30, start=5),
        lambda: track(10, (3, 4), (30, 40), 80),
    ],
)
def test_an_elve_is_found_beside_stray_light_which_is_masked(stray):
    light = stray()
    (found,) = elve_events(recording(counts(elve() + light)))
    assert (light * found.event.valid).sum() < 0.03 * light.sum()
    assert found.event.valid[light.max(axis=0)[None].repeat(128, 0) < 1e-3].mean() > 0.995
    assert (found.ring.x0, found.ring.y0) == pytest.approx((60, -25), abs=3)
    assert "masked" in found.event.decisions[-1]


@pytest.mark.parametrize(
    "changes",
    [
        {"peak": 2},
        {"peak": 90, "tau_r": 2.0, "tau_d": 4.0, "psf": 0.3},
        {"peak": 90, "tau_r": 38.0, "tau_d": 58.0},
        {"peak": 60, "alpha0": 0.0},
        {"peak": 60, "h0": 18.0, "reflection": 1.0, "t0": -1280.0},
        {"peak": 60, "t0": -1100.0},
        {"peak": 60, "t0": -1500.0},
        {**FAR, "t0": -1400.0},
    ],
)
def test_an_elves_own_light_is_never_masked(changes):
    (found,) = elve_events(recording(counts(elve(**changes))))
    assert found.event.valid.all()


def test_the_night_sky_raises_no_alarm():
    backgrounds = np.random.default_rng(0).uniform(0.6, 4, (30, 48, 48))
    values = np.concatenate([sky(128, each, seed) for seed, each in enumerate(backgrounds)])
    assert find_elves(recording(values, clock(len(values), range(128, 3840, 128)))) == []


def test_a_long_train_of_pulses_near_a_corner_is_not_taken_for_a_glow():
    truth = Parameters(110, -116, 4, 87, 85, 194, 27, 45, -1390, 0.9, 0, 40)
    pulses = ((0, 1), (39, 0.45), (81, 0.4), (133, 0.7), (178, 0.8))
    signal = brute_force(truth._asdict(), rise="exp", pulses=pulses, cells=200)
    (found,) = find_elves(Recording(counts(signal), MINI_EUSO))
    assert (found.ring.x0, found.ring.y0) == pytest.approx((110, -116), abs=5)
