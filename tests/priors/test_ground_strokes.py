import numpy as np
import pytest

from elvesjax import Prior
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.model import presets
from elvesjax.priors.ground_strokes import GroundStrokes
from elvesjax.priors.quantiles import quantiles


def test_the_class_keeps_both_marginals_and_has_its_stated_share():
    prior, levels = presets.flight(MINI_EUSO).prior, (np.arange(2000) + 0.5) / 2000
    h0, alpha0 = quantiles(prior["h0"], levels)[:, None], quantiles(prior["alpha0"], levels)
    strokes = GroundStrokes.of(prior)
    factor = np.exp(strokes.log_factor(h0, alpha0))
    for axis in (0, 1):
        np.testing.assert_allclose(factor.mean(axis=axis), 1, atol=2e-3)
    assert np.mean(factor * strokes.probability(h0, alpha0)) == pytest.approx(0.35, abs=2e-3)
    assert strokes.probability(0.5, 2.0) > 0.9 > 0.01 > strokes.probability(0.5, 40.0)


def test_a_prior_without_both_heaps_has_no_such_class():
    assert GroundStrokes.of(Prior.default(MINI_EUSO)) is None
    assert GroundStrokes.of(presets.flight(MINI_EUSO).prior.updated({"h0": 0})) is None
