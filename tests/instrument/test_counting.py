from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

from elvesjax.errors import ElvesError
from elvesjax.instrument.counting import largest_mean_count, pile_up, record, undo_pile_up
from elvesjax.instrument.poisson import poisson
from elvesjax.instrument.presets import IDEAL, MINI_EUSO, TUS
from elvesjax.instrument.readout import Adc


@pytest.mark.parametrize("neighbours", [0.0, 2.0, 40.0])
@pytest.mark.parametrize("mean", [0.02, 1.0, 4.0, 9.99, 10.01, 150.0])
def test_counts_are_poisson_whatever_their_neighbours(mean, neighbours):
    means = np.tile([mean, neighbours], 200_000)
    counts = poisson(means, np.random.default_rng(1))[::2]
    low, high = stats.poisson.ppf([1e-4, 1 - 1e-4], mean).astype(int)
    seen = np.bincount(np.clip(counts, low, high) - low, minlength=high - low + 1)
    expected = np.diff([0, *stats.poisson.cdf(np.arange(low, high), mean), 1]) * len(counts)
    assert stats.chisquare(seen, expected).pvalue > 1e-3


def test_counts_are_independent_between_bins_and_frames():
    counts = record(np.zeros((128, 48, 48)), 2.0, MINI_EUSO, 0).ravel()
    spectrum = np.abs(np.fft.rfft(counts - counts.mean())) ** 2
    correlation = np.fft.irfft(spectrum)
    assert np.abs(correlation[1:] / correlation[0]).max() < 8 / np.sqrt(counts.size)


def test_pile_up_tops_out_at_184_and_can_be_undone():
    photons = np.linspace(0, 490, 50)
    assert pile_up(100.0, MINI_EUSO) == pytest.approx(100 * np.exp(-0.2))
    assert largest_mean_count(MINI_EUSO) == pytest.approx(184, abs=0.1)
    np.testing.assert_allclose(undo_pile_up(pile_up(photons, MINI_EUSO), MINI_EUSO), photons, 1e-5)
    assert undo_pile_up(np.full(300, 255, np.uint8), MINI_EUSO) == pytest.approx(500)
    assert jax.jit(jax.grad(pile_up), static_argnums=1)(250.0, MINI_EUSO) == pytest.approx(
        0.5 * np.exp(-0.5)
    )


def test_counts_follow_the_piled_up_signal_and_the_background_map():
    sensitivity = np.ones((48, 48))
    sensitivity[3, 4] = 0
    background = np.where(np.arange(48)[:, None] < 24, 1.0, 20.0) * np.ones(48)
    camera = replace(MINI_EUSO, sensitivity=sensitivity)
    counts = record(np.full((64, 48, 48), 30.0), background, camera, 0)
    assert counts.dtype == np.uint8
    assert not counts[:, 3, 4].any()
    assert counts[:, 4:24].mean() == pytest.approx(31 * np.exp(-31 / 500), rel=0.003)
    assert counts[:, 24:].mean() == pytest.approx(50 * np.exp(-50 / 500), rel=0.003)


@pytest.mark.parametrize(("pixels", "switches"), [(2, False), (3, True)])
def test_three_dazzled_pixels_switch_their_block_from_the_next_frame(pixels, switches):
    signal = np.zeros((20, 48, 48))
    signal[5, 17, 33 : 33 + pixels] = 400
    counts = record(signal, 4.0, MINI_EUSO, 0)
    assert counts[5, 17, 33] > 100
    blocks = counts[6:].reshape(-1, 3, 16, 3, 16).mean(axis=(0, 2, 4))
    assert (blocks < 0.1).tolist() == [[False] * 3, [False, False, switches], [False] * 3]
    assert counts[:5, 16:32, 32:].mean() == pytest.approx(4, rel=0.05)


def test_adc_has_gain_baseline_shot_noise_and_its_own_noise():
    camera = replace(TUS, readout=Adc(gain=2.0, baseline=50.0, noise=3.0, full_scale=1023))
    codes = record(np.full((512, 16, 16), 20.0), 5.0, camera, 0)
    assert codes.mean() == pytest.approx(50 + 2 * 25, rel=0.002)
    assert codes.var() == pytest.approx(4 * 25 + 9 + 1 / 12, rel=0.015)
    assert (record(np.full((2, 16, 16), 1e4), 0.0, camera, 0) == 1023).all()


def test_a_counter_without_pile_up_does_not_wrap_around():
    assert record(np.full((1, 160, 160), 1e5), 0.0, IDEAL, 0).mean() == pytest.approx(1e5, 1e-4)


def test_the_seed_decides_the_counts():
    first, again, other = (record(np.ones((4, 48, 48)), 1.0, MINI_EUSO, s) for s in (7, 7, 8))
    assert (first == again).all()
    assert (first != other).any()


def test_a_signal_that_is_not_finite_is_refused():
    with pytest.raises(ElvesError, match="not finite"):
        record(np.full((1, 48, 48), np.nan), 1.0, MINI_EUSO, 0)
