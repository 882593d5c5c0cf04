from dataclasses import replace

import numpy as np
import pytest

from elvesjax.errors import ElvesError, NoElveError, UsageError
from elvesjax.instrument.counting import record
from elvesjax.instrument.presets import MINI_EUSO, TUS
from elvesjax.instrument.readout import Adc
from elvesjax.recording.clean import clean
from elvesjax.recording.pixel_maps import flat_field_for, mask_for
from elvesjax.recording.recording import Recording
from tests.brute_force import TUS_OPTICS, brute_force
from tests.recordings import OFF_CENTRE, counts, elve, sky


def cleaned(values, camera=MINI_EUSO, **options):
    return clean(Recording(values, camera), **options)


@pytest.mark.parametrize("unevenness", [0, 0.25])
@pytest.mark.parametrize(("peak", "tau_r", "tau_d"), [(3, 12, 22), (30, 12, 22), (100, 35, 50)])
def test_the_elve_does_not_bias_the_background(peak, tau_r, tau_d, unevenness):
    signal = elve(tau_r=tau_r, tau_d=tau_d, peak=1) * peak
    truth = 1.3 * np.exp(unevenness * np.random.default_rng(0).normal(size=(48, 48)))
    event = cleaned(counts(signal, truth))
    error = event.background - truth
    assert abs(np.average(error, weights=signal.sum(axis=0))) < 0.035
    assert np.sqrt(np.mean(error**2)) < (0.25 if unevenness else 0.02)
    if unevenness:
        assert np.std(error / event.background_error) == pytest.approx(1, abs=0.12)
    assert event.valid.all()


def test_pile_up_is_undone_for_raw_counts():
    signal = elve(peak=1) * 90
    values, bright = counts(signal), signal > 25
    assert (values - 1)[bright].sum() < 0.93 * signal[bright].sum()
    assert cleaned(values).excess[bright].sum() == pytest.approx(signal[bright].sum(), rel=0.01)


def test_bad_pixels_and_values_are_masked_and_nothing_else():
    values = counts(elve()).astype(np.float32) * 1.1
    expected = np.ones(values.shape, bool)
    values[:, 8:16, 24:32], values[:, 3, 3], values[:, 40, 9] = 0, 7, sky(background=40)[:, 0, 0]
    values[5, 1, 2], values[70, 30, 20], values[9, 9, 9] = np.nan, np.inf, -999
    expected[:, 8:16, 24:32] = expected[:, 3, 3] = expected[:, 40, 9] = False
    expected[5, 1, 2] = expected[70, 30, 20] = expected[9, 9, 9] = False
    event = cleaned(values)
    np.testing.assert_array_equal(event.valid, expected)
    assert np.isfinite(event.excess).all()
    assert not event.excess[~expected].any() and not event.values[~expected].any()
    for decision in ("65 dead pixels", "1 hot pixels", "3 non-finite"):
        assert any(decision in each for each in event.decisions)


def test_saturated_values_are_masked():
    values = sky()
    values[40:44, 5, 6] = 255
    np.testing.assert_array_equal(cleaned(values).valid, values < 255)


@pytest.mark.parametrize("subtracted", [False, True])
@pytest.mark.parametrize("frame", [0, 50])
def test_a_block_is_masked_from_the_frame_in_which_it_switches_off(frame, subtracted):
    rate = elve() + 1
    rate[frame:, 32:, 16:32] *= 0.01
    values = counts(rate, background=0)
    event = cleaned(values - 1.0 if subtracted else values)
    expected = np.ones(values.shape, bool)
    expected[frame:, 32:, 16:32] = False
    np.testing.assert_array_equal(event.valid, expected)


def test_a_bright_elve_is_masked_only_where_it_really_switched_a_block():
    signal = elve(peak=1) * 170
    switched = counts(signal)
    dazzled = (switched > 100).reshape(128, 3, 16, 3, 16).sum(axis=(2, 4)) >= 3
    off = np.cumsum(dazzled, axis=0) - dazzled > 0
    assert off.any()
    np.testing.assert_array_equal(cleaned(switched).valid, ~off.repeat(16, 1).repeat(16, 2))
    unprotected = np.random.default_rng(0).poisson(signal + 1)
    assert cleaned(unprotected).valid.all()


def test_the_noise_of_scaled_and_subtracted_values_is_measured():
    values = np.random.default_rng(0).poisson(elve() + 2) * 1.5
    for event in (cleaned(values), cleaned(values - 3)):
        assert event.noise.mean() == pytest.approx(1.5 * np.sqrt(2), rel=0.03)
        assert event.variance_per_signal == pytest.approx(1.5, rel=0.1)
        assert event.excess.sum() == pytest.approx(1.5 * elve().sum(), rel=0.03)


def test_the_baseline_noise_and_gain_of_an_adc_are_measured():
    source = OFF_CENTRE._replace(t0=-1480.0, psf=0.3, peak=80)._asdict()
    signal = brute_force(source, TUS_OPTICS, frames=256, cells=100)
    values = record(signal, 0, replace(TUS, readout=Adc(gain=3, baseline=50, noise=4)), 0)
    event = cleaned(values, TUS)
    assert event.kind == "adc"
    assert event.background.mean() == pytest.approx(50, abs=0.2)
    assert event.noise.mean() == pytest.approx(4, rel=0.05)
    assert event.variance_per_signal == pytest.approx(3, rel=0.1)


def test_an_expected_signal_without_noise_is_left_as_it_is():
    event = cleaned(elve())
    assert event.valid.all()
    np.testing.assert_allclose(event.excess, elve(), atol=1e-5)


def test_a_flat_field_and_a_mask_from_files(tmp_path):
    gains = np.linspace(1, 3, 48)[:, None] * np.ones(48)
    gains[4, 7] = 0
    np.savetxt(tmp_path / "flat.csv", gains, delimiter=",")
    np.save(tmp_path / "mask.npy", np.arange(48 * 48).reshape(48, 48) == 100)
    flat_field = flat_field_for(tmp_path / "flat.csv", MINI_EUSO)
    event = cleaned(sky(), flat_field=flat_field, mask=mask_for(tmp_path / "mask.npy", MINI_EUSO))
    np.testing.assert_allclose(event.camera.sensitivity, gains / 2, rtol=0.02)
    assert np.argwhere(~event.valid[0]).tolist() == [[2, 4], [4, 7]]
    with pytest.raises(UsageError, match="1 for each pixel"):
        mask_for(gains, MINI_EUSO)
    with pytest.raises(ElvesError, match=r"\(16, 16\) pixels"):
        flat_field_for(gains, TUS)


def test_windows_that_cannot_be_cleaned():
    with pytest.raises(NoElveError, match="blank"):
        cleaned(np.zeros((128, 48, 48), np.uint8))
    with pytest.raises(ElvesError, match="has 128"):
        cleaned(sky(), frames=(100, 200))
    with pytest.raises(ElvesError, match="at least 8"):
        cleaned(sky(), frames=(0, 3))
