"""Sequential Monte Carlo, on densities whose posterior and evidence are known."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from elvesjax.samplers.smc import SmcSettings, smc
from tests.samplers import toys
from tests.samplers.toys import LOG_MASSES, RIDGE, SIZE, VALLEYS, WIDTH, Toy


def sampled(toy, valleys=None, draws=2000, seed=0):
    valleys, random = valleys or toy.valleys(), np.random.default_rng(seed)
    return smc(toy, valleys, np.ones(SIZE, bool), SmcSettings(draws), random)


def test_a_curved_ridge_has_its_length_its_width_and_its_evidence():
    found, (evidence, sd) = sampled(RIDGE), toys.ridge_truth()
    assert found.effective_size >= 2000 and found.r_hat < 1.1 and found.pareto_k < 0.7
    assert found.points[:, 0].std() == pytest.approx(sd, rel=0.05)
    across = found.points[:, 1:] - toys.floor(found.points[:, 0])
    np.testing.assert_allclose(across.std(axis=0), WIDTH, rtol=0.05)
    assert found.log_evidence == pytest.approx(evidence, abs=0.04)
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_error < 0.1
    np.testing.assert_array_equal(found.derived, 2 * found.points)


@pytest.mark.parametrize("error", [0.0, 6.0])
def test_valleys_and_labels_get_their_mass_whatever_the_optimiser_made_of_it(error):
    *others, last = VALLEYS.valleys()
    found = sampled(VALLEYS, [*others, last._replace(log_density=last.log_density + error)])
    shares = toys.valley_shares(found.points, found.labels)
    np.testing.assert_allclose(shares, softmax(LOG_MASSES), atol=0.035)
    assert found.log_evidence == pytest.approx(logsumexp(LOG_MASSES), abs=0.04)


def test_the_wide_end_of_a_funnel_gets_its_mass():
    """The first coordinate is a standard normal, and the others' σ grows along it."""

    def width(z):
        return 0.03 * np.exp(0.4 * z[..., :1])

    funnel = Toy(
        lambda z, *_: z[..., 1:] / width(z),
        ((0.0, 1),),
        lambda z, *_: -3 * toys.log_mass(0, width(z)[..., 0]),
    )
    first = sampled(funnel).points[:, 0]
    assert abs(first.mean()) < 0.1 and first.std() == pytest.approx(1, abs=0.07)


def test_the_effective_size_tells_how_the_mean_scatters_between_seeds():
    valleys = RIDGE.valleys()
    runs = [sampled(RIDGE, valleys, 200, seed) for seed in range(12)]
    pulls = [run.points[:, 0].mean() * run.effective_size**0.5 for run in runs]
    assert np.sqrt(np.mean(np.square(pulls))) < 1.6 * toys.ridge_truth()[1]


def test_a_density_that_cannot_be_sampled_has_a_high_r_hat():
    assert sampled(toys.ROUGH, draws=100).r_hat > SmcSettings().unmixed


def test_a_density_that_is_zero_everywhere_is_refused():
    with pytest.raises(FloatingPointError, match="zero"):
        sampled(RIDGE._replace(log_factor=lambda *_: -np.inf), RIDGE.valleys())
