"""Importance weights."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import genpareto

from elvesjax.samplers.weights import effective_size, pareto_smoothed, resample, tempered


def test_tempering_flattens_a_few_heavy_weights_and_leaves_even_ones_alone():
    even = np.random.default_rng(0).normal(size=2000)
    assert tempered(even, 80) is even
    assert effective_size(20 * even) < 5
    assert 80 <= effective_size(tempered(20 * even, 80)) < 100


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_smoothing_finds_the_shape_of_the_tail_as_arviz_does(shape):
    from arviz_stats.base import array_stats

    # A square number, as the two round the tail's length of 3√n differently.
    raw = np.log(genpareto.rvs(shape, size=400**2, random_state=0))
    smoothed, k = pareto_smoothed(raw)
    theirs, their_k = array_stats.psislw(-raw)  # it takes a log likelihood, and inverts it
    assert k == pytest.approx(shape, abs=0.12) and k == pytest.approx(float(their_k), abs=1e-3)
    np.testing.assert_allclose(smoothed - logsumexp(smoothed), theirs, atol=1e-2)


def test_resampling_gives_each_draw_its_share_to_within_one():
    random = np.random.default_rng(0)
    log_weights = 2 * random.normal(size=300)
    counts = np.bincount(resample(log_weights, 1000, random), minlength=300)
    assert np.abs(counts - 1000 * softmax(log_weights)).max() < 1
