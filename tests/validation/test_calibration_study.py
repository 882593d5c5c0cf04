"""The figures of the calibration study. The study itself is `elvesjax validate`'s to run."""

import numpy as np
import pytest
from scipy.stats import norm

from elvesjax.validation.calibration import NAMES, calibration_figures


@pytest.mark.parametrize(("width", "covers", "uniform"), [(1.0, 0.95, True), (0.5, 0.67, False)])
def test_intervals_that_are_too_tight_give_ranks_that_are_not_uniform(width, covers, uniform):
    ranks = norm.cdf(np.random.default_rng(0).normal(size=1000) / width)
    trials = [{"status": "ok", "ranks": dict.fromkeys(NAMES, rank)} for rank in ranks]
    figures = calibration_figures([*trials, {"status": "no_elve"}])
    assert figures["statuses"] == {"no_elve": 1, "ok": 1000}
    assert figures["parameters"]["x0"]["covers_95"] == pytest.approx(covers, abs=0.03)
    assert (figures["parameters"]["x0"]["p_value"] > 0.01) == uniform
