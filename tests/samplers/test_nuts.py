"""NUTS and its maps, on densities whose posterior is known."""

import re
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from elvesjax.samplers.mixing import measure_mixing
from elvesjax.samplers.nuts import NutsSettings, begin, extend, segments, until_mixed
from elvesjax.samplers.transport import fit_transports, laplace_transports, stacked
from tests.samplers import toys
from tests.samplers.toys import LOG_MASSES, RIDGE, SIZE, VALLEYS, WIDTH

SETTINGS = NutsSettings(effective_draws=2000)


def log_density(which, point, label):
    """One compiled program for both toys."""
    return jnp.where(which, *(toy.log_density(point, label, jnp) for toy in (VALLEYS, RIDGE)))


def sampled(toy, transports, starts, budget=10**6):
    drawn = segments(
        log_density, toy is VALLEYS, transports, starts, SETTINGS, np.random.default_rng(0)
    )
    return until_mixed(drawn, lambda points, _: dict(enumerate(points.T)), budget, SETTINGS)


@cache
def ridge_pilot():
    random = np.random.default_rng(0)
    first = 0.7 * random.normal(size=500)  # narrower than the posterior
    points = np.column_stack([first, toys.floor(first) + WIDTH * random.normal(size=(500, 3))])
    starts = points, np.ones(500, int)
    return fit_transports(RIDGE.valleys(), *starts, 500, random), starts


def test_a_map_straightens_a_ridge_and_has_the_inverse_and_the_jacobian_that_it_states():
    (transport,), (points, _) = ridge_pilot()
    positions = np.array([transport.position(point) for point in points])
    np.testing.assert_allclose(np.cov(positions.T), np.eye(SIZE), atol=0.05)
    assert transport.sd[1:].max() < 1.1 * WIDTH < points[:, 1].std() / 2
    point = jax.device_put(transport).point
    np.testing.assert_allclose(jax.jit(jax.vmap(point))(positions), points, atol=1e-5)
    volume = np.linalg.det(jax.jit(jax.jacfwd(point))(positions[0]))
    assert volume == pytest.approx(transport.sd.prod(), rel=1e-3)


@pytest.mark.slow
def test_a_curved_ridge_has_its_length_and_its_width():
    found = sampled(RIDGE, *ridge_pilot())
    assert not found.mixing.failed and found.mixing.divergences < 0.02 * len(found.points)
    assert found.points[:, 0].std() == pytest.approx(toys.ridge_truth()[1], rel=0.05)
    across = found.points[:, 1:] - toys.floor(found.points[:, 0])
    np.testing.assert_allclose(across.std(axis=0), WIDTH, rtol=0.05)


@pytest.mark.slow
def test_valleys_and_labels_get_their_mass_from_maps_that_have_it_wrong():
    valleys = VALLEYS.valleys()
    transports = [
        each._replace(log_share=np.log(share), sd=stretch * each.sd)
        for each, share, stretch in zip(
            laplace_transports(valleys), (0.1, 0.2, 0.7), (0.8, 1.0, 1.3), strict=True
        )
    ]
    found = sampled(VALLEYS, transports, (valleys[2].point[None], np.ones(1, int)))
    shares = toys.valley_shares(found.points, found.labels)
    np.testing.assert_allclose(shares, softmax(LOG_MASSES), atol=0.035)


@pytest.mark.slow
def test_two_maps_of_one_valley_do_not_double_its_mass():
    valleys = VALLEYS.valleys()
    twin = valleys[2]._replace(point=valleys[2].point + 0.03)
    starts = twin.point[None], np.ones(1, int)
    found = sampled(VALLEYS, laplace_transports([*valleys, twin]), starts)
    shares = toys.valley_shares(found.points, found.labels)
    np.testing.assert_allclose(shares, softmax(LOG_MASSES), atol=0.035)


@pytest.mark.slow
def test_a_budget_that_ends_in_the_warm_up_says_so_and_no_chain_has_left_the_ridge():
    found = sampled(RIDGE, *ridge_pilot(), budget=1)
    assert not found.warmed and len(found.points) == SETTINGS.chains * SETTINGS.segment
    assert np.abs(found.points[:, 1:] - toys.floor(found.points[:, 0])).max() < 5 * WIDTH


@pytest.mark.slow
def test_a_whole_segment_lowers_for_cuda():
    step = partial(extend, log_density, SETTINGS, False, stacked(ridge_pilot()[0]))
    chain = begin(0, jnp.zeros(SIZE), jax.random.PRNGKey(0), SETTINGS)
    exported = jax.export.export(jax.jit(step), platforms=["cuda"])(chain)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_chains_that_disagree_or_stand_still_have_failed():
    even, chain = np.random.default_rng(0).normal(size=400), np.repeat(np.arange(4), 100)

    def failed(**draws):
        return measure_mixing(draws, np.zeros(400, bool), 4).failed

    assert not failed(x=even, fixed=0 * even)
    assert failed(x=even + chain) and failed(x=even, label=chain.clip(max=1)) and failed(x=0 * even)
