"""A real analogue read-out: what cleaning learns of it, and what the search says it saw."""

from dataclasses import replace

import numpy as np
import pytest

from elvesjax.detection.search import elve_events
from elvesjax.errors import NoElveError
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.recording.clean import clean
from elvesjax.recording.recording import Recording, warnings_in
from tests import recordings, tus_sky
from tests.tus_sky import GAINS, OFFSETS, PULSE, TAIL, TIME, elve, flash, recording, shower, track


def seen(recorded):
    try:
        elve_events(recorded)
    except NoElveError as error:
        return error.seen
    return "elve"


@pytest.mark.parametrize("sky", [4, 25])
def test_gains_are_learnt_from_the_noise_within_their_stated_error(sky):
    event = clean(recording(sky=sky))
    live = event.valid.any(axis=0)
    assert not live[GAINS == 0].any()
    assert live[15, 8]  # a steady offset is no fault
    assert event.background[15, 8] == pytest.approx(80 + sky, abs=1.5)
    misses = np.log(event.camera.sensitivity[live] / GAINS[live])
    assert np.std(np.log(GAINS[live])) > 0.45
    assert np.std(misses) < 0.15
    assert (np.abs(misses - misses.mean()) < 2 * event.gain_error[live]).all()
    assert event.correlation_time == pytest.approx((1 + TAIL) / (1 - TAIL), abs=0.12)


def test_light_is_linear_in_channels_that_are_often_cut_off_at_zero():
    light = 20.0 * (TIME >= 170)
    gains = []
    for seed in range(6):
        event = clean(recorded := recording(light, seed=seed))
        cut = event.valid.all(axis=0) & (np.mean(recorded.values[:170] == 0, axis=0) > 0.35)
        gains += [*(event.excess[175:].mean(axis=0)[cut] / (20 * GAINS[cut]))]
        assert np.allclose(event.values, (event.excess + event.background) * event.valid, atol=1e-4)
    assert np.mean(gains) == pytest.approx(1, abs=0.02)


def test_the_stated_variance_is_that_of_the_residuals():
    event = clean(recording(elve()))
    signal = GAINS * elve()
    variance = event.noise**2 + event.shot_noise * signal
    squares = (event.excess - signal) ** 2 / variance
    assert squares[event.valid & (signal < 1)].mean() == pytest.approx(1, abs=0.1)
    assert squares[event.valid & (signal > 30)].mean() == pytest.approx(1, abs=0.25)
    own = 2 * PULSE * (1 - TAIL) / (1 + TAIL) * np.median(GAINS[event.valid.any(axis=0)])
    assert event.variance_per_signal == pytest.approx(own, rel=0.2)


def test_saturation_is_masked_without_keeping_the_low_fluctuations():
    recorded, signal = recording(elve(peak=1500)), GAINS * elve(peak=1500)
    (found,) = elve_events(recorded)
    valid = found.event.valid
    assert np.count_nonzero(recorded.values == 1023) > 300
    assert not valid[recorded.values == 1023].any()
    assert not valid[signal + OFFSETS > 1023].any()
    bright = valid & (signal > 600)
    assert found.event.excess[bright].sum() == pytest.approx(signal[bright].sum(), rel=0.015)


def test_the_stated_read_out_keeps_even_gains_and_its_codes_over_1023():
    values = record(elve(peak=2000), 1.0, TUS, 0)
    (found,) = elve_events(Recording(values, TUS))
    assert values.max() > 1900
    assert found.event.valid.all()
    assert found.event.gain_error is None
    assert np.ptp(found.event.camera.sensitivity) == 0


def test_a_flat_field_replaces_the_learnt_gains():
    given = GAINS * np.random.default_rng(0).lognormal(0, 0.25, GAINS.shape)
    event, plain = clean(recording(), flat_field=given), clean(recording())
    assert np.allclose(event.camera.sensitivity, given)
    assert event.gain_error.max() < plain.gain_error.min()


@pytest.mark.parametrize("sky", [3, 20])
@pytest.mark.parametrize(
    ("light", "name"),
    [
        (lambda: 0.0, "sky"),
        (lambda: flash(8, 8, 60, 3), "flash"),
        (lambda: flash(2, 11, 40, 70, start=80, rise=10), "flash"),
        (lambda: flash(15, -9, 90, 600, start=0, rise=400), "flash"),
        (lambda: flash(9, 6, 1.5, 300, start=180, rise=300), "flash"),
        (lambda: flash(10, 12, 4, 2000, rise=40), "flash"),
        (lambda: track((6, 2), (14, 9), 300), "track"),
        (lambda: track((9, 3), (9, 6), 3000, frame=150, decay=8), "track"),
        (lambda: shower((7, 5), (11, 8), 150), "spot"),
    ],
)
def test_what_was_seen_is_named(light, name, sky):
    assert seen(recording(light(), sky)) == name


def test_a_point_of_light_in_channels_that_cleaning_masks_is_still_seen():
    masked = ~clean(recording()).valid.any(axis=0)
    assert seen(recording(shower((7, 5), (11, 8), 150) * masked)) == "spot"


@pytest.mark.parametrize("peak", [30, 300])
def test_an_elve_alone_is_found_and_nothing_is_taken_off(peak):
    (found,) = elve_events(recording(elve(peak=peak)))
    assert (found.ring.x0, found.ring.y0) == pytest.approx((150, -70), abs=25)
    assert not warnings_in(found.event.decisions)


@pytest.mark.parametrize(("peak", "start", "rise"), [(25, 20, 60), (150, 90, 50), (200, 0, 300)])
def test_a_flash_that_fills_the_view_is_taken_off_an_elve(peak, start, rise):
    glow = flash(3, 12, 40, peak, start, rise)
    (found,) = elve_events(recording(elve() + glow))
    event = found.event
    parts = np.stack([(GAINS * part)[event.valid] for part in (elve(), glow)], axis=1)
    shares = np.linalg.lstsq(parts, event.excess[event.valid])[0]
    assert shares == pytest.approx([1, 0], abs=0.05)
    assert "flash" in warnings_in(event.decisions)[0]


def test_a_frame_of_a_few_live_channels_gets_a_verdict():
    values = tus_sky.codes(flash(8, 8, 60, 30))
    values[:, 1:] = 0
    assert seen(replace(recording(), values=values)) in ("flash", "spot")


def rising(x, y, width, peak, start, power):
    """A flash of Mini-EUSO that is at its brightest in the last frame."""
    curve = (np.maximum(np.arange(128) - start, 0) / (127 - start)) ** power
    return peak * curve[:, None, None] * recordings.spot(x, y, width)


@pytest.mark.parametrize(("start", "power"), [(60, 1), (60, 4), (105, 2)])
@pytest.mark.parametrize("peak", [15, 90, 300])
@pytest.mark.parametrize("width", [2, 4, 12])
def test_a_flash_that_is_still_rising_is_a_flash(width, peak, start, power):
    light = rising(34, 26, width, peak, start, power)
    assert seen(Recording(recordings.counts(light), MINI_EUSO)) == "flash"


@pytest.mark.parametrize(("width", "peak"), [(1.5, 80), (3, 10), (3, 80)])
def test_an_elve_is_found_beside_a_flash_that_is_still_rising(width, peak):
    light = recordings.elve() + rising(32, 20, width, peak, 50, 2)
    (found,) = elve_events(Recording(recordings.counts(light), MINI_EUSO))
    assert (found.ring.x0, found.ring.y0) == pytest.approx((60, -25), abs=3)


@pytest.mark.parametrize(
    "shape", [(1.7, 12.3, 9.2, 3500, 31, 83), (13.3, 13.8, 3.8, 3500, 178, 132)]
)
def test_the_spreading_edge_of_a_saturated_flash_is_no_ring(shape):
    assert seen(recording(flash(*shape), seed=7)) == "flash"
