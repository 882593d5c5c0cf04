"""`elvesjax.abc` on programs whose posteriors are known, none of which is an elve."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

import elvesjax
from elvesjax.samplers.abc_program import Simulator
from elvesjax.samplers.abc_proposal import normalised
from elvesjax.samplers.abc_smc import Settings, smc_abc

pytestmark = pytest.mark.filterwarnings("error:ABC stalled")

VALUES = np.random.default_rng(0).normal(3, 2, 20)


class NoDensity(dist.Normal):
    def log_prob(self, value):
        raise AssertionError("the likelihood was evaluated")


def unknown_mean_and_variance():
    variance = sample("variance", dist.InverseGamma(3, 4))
    mean = sample("mean", dist.Normal(0, 3 * jnp.sqrt(variance)))
    return sample("values", NoDensity(mean, jnp.sqrt(variance)).expand([20]))


def shifted():
    return sample("y", dist.Normal(sample("x", dist.Uniform(0, 1)), 0.1).expand([3]))


def assert_follows(draws, exact):
    """The distribution functions agree to 0.06 everywhere, as for a shift of 0.15σ."""
    assert stats.kstest(draws, exact.cdf).statistic < 0.06


@pytest.mark.parametrize("misled", [False, True])
def test_a_normal_sample_gives_the_conjugate_posterior_even_from_a_wrong_start(misled):
    rng = np.random.default_rng(1)
    start = {"mean": rng.normal(4, 0.1, 500), "variance": rng.uniform(1, 1.2, 500)}
    draws = elvesjax.abc(
        unknown_mean_and_variance,
        VALUES,
        summary=lambda values: jnp.array([1e6 * values.mean(), 1e-6 * values.std()]),
        start=start if misled else None,
    )
    precision = 1 / 9 + 20
    centre = VALUES.sum() / precision
    scale = 4 + ((VALUES**2).sum() - precision * centre**2) / 2
    assert set(draws) == {"mean", "variance"}
    assert_follows(draws["variance"], stats.invgamma(13, scale=scale))
    assert_follows(draws["mean"], stats.t(26, centre, np.sqrt(scale / 13 / precision)))


@pytest.mark.slow
def test_counts_give_the_dirichlet_posterior():
    def program():
        return sample("counts", dist.Multinomial(100, sample("p", dist.Dirichlet(jnp.ones(4)))))

    counts = np.array([50, 30, 18, 2])
    shares = elvesjax.abc(program, counts)["p"]
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-5)
    for share, count in zip(shares.T, counts, strict=True):
        assert_follows(share, stats.beta(count + 1, 103 - count))


@pytest.mark.slow
def test_a_parameter_of_unknown_sign_keeps_both_modes_though_the_start_has_one():
    def program():
        root = sample("root", dist.Uniform(-5, 5))
        return root**2 + 0.1 * jax.random.normal(numpyro.prng_key())

    start = {"root": np.random.default_rng(0).normal(2, 0.03, 300)}
    root = elvesjax.abc(program, 4.0, start=start)["root"]
    assert (root > 0).mean() == pytest.approx(0.5, abs=0.06)
    assert_follows(np.abs(root), stats.norm(2, 0.025))


@pytest.mark.slow
def test_a_discrete_parameter_and_a_bound_that_depends_on_it():
    def program():
        sides = sample("sides", dist.DiscreteUniform(1, 4))
        return sample("y", dist.Normal(sample("x", dist.Uniform(0, sides)), 0.05))

    draws = elvesjax.abc(program, 1.5)
    exact = np.array([0, 0, 1 / 2, 1 / 3, 1 / 4]) * 12 / 13
    np.testing.assert_allclose(np.bincount(draws["sides"]) / 2000, exact, atol=0.05)
    assert draws["x"].mean() == pytest.approx(1.5, abs=0.01)
    assert draws["x"].std() == pytest.approx(0.05, rel=0.2)


def test_one_compilation_serves_many_regressions_and_lowers_for_a_gpu():
    traced = []

    def program(design):
        traced.append(True)
        slopes = sample("slopes", dist.Normal(0, 10).expand([8]))
        return design @ slopes + sample("errors", dist.Normal(0, 0.3).expand([30]))

    rng = np.random.default_rng(2)
    simulator = Simulator(program, lambda values, _: values, np.zeros((30, 8)))
    traces = []
    for _ in range(2):
        design = rng.normal(0.5, 1, (30, 8))
        values = design @ rng.normal(0, 5, 8) + rng.normal(0, 0.3, 30)
        draws, log_weights, facts = smc_abc(
            simulator, values, design, settings=Settings(simulations=5000)
        )
        covariance = np.linalg.inv(design.T @ design / 0.09 + np.eye(8) / 100)
        errors = draws["slopes"] - covariance @ design.T @ values / 0.09
        errors /= np.sqrt(np.diag(covariance))
        np.testing.assert_allclose(normalised(log_weights) @ errors, 0, atol=0.3)
        np.testing.assert_allclose(np.sqrt(normalised(log_weights) @ errors**2), 1, atol=0.12)
        assert not facts.stalled
        assert facts.simulator_calls == 5000 * facts.generations
        traces.append(len(traced))
    assert traces[0] == traces[1]

    inputs = np.zeros((100, 2), np.uint32), np.zeros((100, 8)), np.zeros(100, bool), design
    exported = jax.export.export(simulator.simulate, platforms=["cuda"])(*inputs)
    assert "callback" not in exported.mlir_module()


def test_data_that_the_program_cannot_make_stall_the_run_and_a_seed_repeats_it():
    with pytest.warns(RuntimeWarning, match="stalled.*no simulation comes near"):
        runs = [elvesjax.abc(shifted, [5.0, 5.0, 5.0], simulations=1000) for _ in range(2)]
    np.testing.assert_array_equal(runs[0]["x"], runs[1]["x"])


@pytest.mark.parametrize(
    ("program", "observed", "options", "message"),
    [
        (shifted, np.zeros(4), {}, r"shape \(3,\), but the observed data have shape \(4,\)"),
        (shifted, [0, np.nan, 0], {}, "observed data have values that are not finite"),
        (shifted, {"y": 1}, {}, "must be numbers"),
        (shifted, np.zeros(3), {"summary": jnp.log}, "summary of the observed data is not finite"),
        (shifted, np.zeros(3), {"simulations": 3}, "500 or more"),
        (shifted, np.zeros(3), {"start": {"z": np.ones(9)}}, "parameters are x"),
        (shifted, np.zeros(3), {"start": {"x": np.ones((9, 2))}}, r"needs \(9,\)"),
        (shifted, np.zeros(3), {"start": {"x": np.arange(2.0, 9)}}, "inside the prior's bounds"),
        (lambda: jnp.log(shifted()), np.zeros(3), {}, "simulations .* not finite .* at x = "),
        (lambda: sample("y", dist.Normal(), obs=1.0), 0.0, {}, "'y' is an observation"),
        (lambda: sample("y", dist.Normal()), 0.0, {}, "no parameters"),
        (lambda: [shifted(), None][1], 0.0, {}, "returns nothing"),
    ],
)
def test_a_wrong_call_names_its_cause(program, observed, options, message):
    with pytest.raises(elvesjax.ElvesError, match=message):
        elvesjax.abc(program, observed, **options)
