"""The samplers on densities whose posterior and evidence are known in closed form."""

from itertools import islice
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import genpareto

from elvesjax.samplers.copula import fit_copula
from elvesjax.samplers.density import Evaluation, Space
from elvesjax.samplers.importance import ImportanceSettings, importance_sample
from elvesjax.samplers.levenberg_marquardt import FitSettings, levenberg_marquardt
from elvesjax.samplers.nuts import NutsSettings, nuts_segments
from elvesjax.samplers.smc_abc import AbcSettings, smc_abc
from elvesjax.samplers.transport import carry_all, fit_transport, position_of, unbounded
from elvesjax.samplers.weights import effective_size, pareto_smoothed, resample, tempered

WIDTH = 20.0  # of the box, in each of the four coordinates
_RANDOM = np.random.default_rng(1)
DESIGN = _RANDOM.normal(size=(40, 4)) @ (np.eye(4) + 0.6 * _RANDOM.normal(size=(4, 4)))
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN)
SD = np.sqrt(np.diag(COVARIANCE))


class Banana(NamedTuple):
    """A Gaussian about `best` in a flat box, once the first coordinate's square is sheared out.

    The shear keeps volumes, so the evidence is the Gaussian's. A `twin` mirrors it in the first.
    """

    space: Space
    best: np.ndarray
    bend: float
    twin: float

    def straight(self, points):
        first = jnp.where(self.twin, 10 + jnp.abs(points[..., 0] - 10), points[..., 0])
        offsets = jnp.asarray(points).at[..., 0].set(first) - self.best
        return offsets.at[..., 1].add(-self.bend * (offsets[..., 0] / SD[0]) ** 2 * SD[1])

    def evaluate(self, point):
        return Evaluation(DESIGN @ self.straight(point), -4 * jnp.log(WIDTH), point)


def banana(first=9.0, bend=0.0, twin=0.0):
    ones = np.ones(4, np.float32)
    bounds = (0 * ones, WIDTH * ones, 5 * ones, WIDTH / 2 * ones, ones / WIDTH**2)
    space = Space(*bounds, -np.inf * ones, np.arange(4) == 0)
    return Banana(space, np.float32([first, 8, 12, 10]), bend, twin)


def optima_of(density):
    starts = np.array([[12.0, 9, 9, 9], [8, 9, 9, 9]])[: 1 + int(density.twin)]
    return levenberg_marquardt(density, starts, FitSettings(iterations=40, tolerance=1e-4))


def assert_gaussian(density, points, log_weights, shift, width):
    offsets, weights = np.asarray(density.straight(points)), softmax(log_weights)
    assert np.abs(weights @ offsets / SD).max() < shift
    np.testing.assert_allclose(np.sqrt(weights @ offsets**2), SD, rtol=width)


def test_levenberg_marquardt_follows_a_curved_valley_to_its_top():
    density = banana(bend=0.1)
    (optimum,) = optima_of(density)
    assert np.abs((optimum.point - density.best) / SD).max() < 0.05
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(optimum.fisher()))), SD, rtol=0.02)


def test_levenberg_marquardt_stops_at_a_bound_with_the_rest_at_their_best():
    density = banana(first=-1.0)
    (optimum,) = optima_of(density)
    exact = density.best + COVARIANCE[0] / COVARIANCE[0, 0]
    assert np.abs((optimum.point - exact) / SD).max() < 0.05


@pytest.mark.parametrize(
    ("density", "copies"),
    [(banana(), 1.0), (banana(bend=0.5), 1.0), (banana(0.0), 0.5), (banana(14.0, twin=1.0), 2.0)],
    ids=["straight", "bent", "cut in half", "two valleys"],
)
def test_importance_sampling_finds_the_evidence_of_a_gaussian_in_a_box(density, copies):
    random = np.random.default_rng(1)
    weighted = importance_sample(density, optima_of(density), random, ImportanceSettings(1500))
    exact = np.log(copies * (2 * np.pi) ** 2 * np.sqrt(np.linalg.det(COVARIANCE)) / WIDTH**4)
    assert weighted.effective_size >= 1500 and weighted.sound
    assert weighted.log_evidence == pytest.approx(exact, abs=0.06)
    assert 0 < weighted.log_evidence_error < 0.04
    # Cut at its centre or not, a Gaussian has the same mean square about that centre.
    squares = softmax(weighted.log_weights) @ np.asarray(density.straight(weighted.points)) ** 2
    np.testing.assert_allclose(squares, SD**2, rtol=0.12)


class Funnel(NamedTuple):
    """The first coordinate is flat over the box, and the others' σ grows fivefold along it."""

    space: Space

    def evaluate(self, point):
        sd = 0.1 * 5 ** (point[0] / WIDTH)
        # The optimum, which knows only the residuals, is pulled to the narrow end.
        pull = (point[:1] - 1) / 8
        log_prior = jnp.sum(pull**2) / 2 - 3 * jnp.log(jnp.sqrt(2 * np.pi) * sd) - np.log(WIDTH)
        return Evaluation(jnp.append(pull, (point[1:] - 10) / sd), log_prior, point)


def test_importance_sampling_reaches_the_wide_end_of_a_funnel():
    """With the optimum's Jacobian alone, the wide end would get a fraction of its weight."""
    density, random = Funnel(banana().space), np.random.default_rng(0)
    optima = levenberg_marquardt(density, np.array([[3.0, 9, 9, 9]]), FitSettings(40, 1e-4))
    weighted = importance_sample(density, optima, random, ImportanceSettings(2000))
    assert weighted.ridge.stiff.sum() == 3 and weighted.calls < 20_000
    assert weighted.log_evidence == pytest.approx(0, abs=0.06)
    quarters = np.histogram(
        weighted.points[:, 0], 4, (0, WIDTH), weights=softmax(weighted.log_weights)
    )
    np.testing.assert_allclose(quarters[0], 0.25, atol=0.035)


def test_dropping_light_draws_early_leaves_the_evidence_unbiased():
    """One part cannot follow two valleys, so many of its draws are light."""
    density = banana(14.0, twin=1.0)
    optima, settings = optima_of(density), ImportanceSettings(3000, 60_000, parts=1)
    weighted = importance_sample(density, optima, np.random.default_rng(0), settings)
    exact = np.log(2 * (2 * np.pi) ** 2 * np.sqrt(np.linalg.det(COVARIANCE)) / WIDTH**4)
    assert len(weighted.points) < 0.9 * weighted.drawn
    assert weighted.log_evidence == pytest.approx(exact, abs=0.04)


def test_a_copula_takes_up_a_heap_and_its_density_is_that_of_its_draws():
    random = np.random.default_rng(0)
    points = random.normal(size=(3000, 2)) * np.where(random.random((3000, 2)) < 0.4, 0.05, 1)
    copula = fit_copula(points, np.zeros(len(points)), 1, random)
    drawn = copula.sample(200_000, random)[0]
    assert np.mean(abs(drawn) < 0.1) > 0.25  # 0.43 are, and a Gaussian would put 0.1 there
    # By importance sampling, the area of a square.
    inside = np.all(abs(drawn) < 1.5, axis=1)
    assert np.mean(inside * np.exp(-copula.log_density(drawn))) == pytest.approx(9, rel=0.03)


def test_importance_sampling_goes_on_past_its_limit_only_while_it_has_too_few_draws():
    density = banana(bend=0.5)
    optima, random = optima_of(density), np.random.default_rng(1)
    calls = [
        importance_sample(density, optima, random, ImportanceSettings(10**5, 1500, fewest)).calls
        for fewest in (0, 10**5)
    ]
    assert calls[1] > 2 * calls[0]


def test_tempering_flattens_a_few_heavy_weights_and_leaves_even_ones_alone():
    even = np.random.default_rng(0).normal(size=2000)
    assert tempered(even, 80) is even
    assert effective_size(20 * even) < 5
    assert 80 <= effective_size(tempered(20 * even, 80)) < 100


@pytest.mark.parametrize("density", [banana(), banana(14.0, twin=1.0)], ids=["one", "two valleys"])
def test_smc_abc_finds_the_posterior(density):
    found = smc_abc(density, optima_of(density), np.random.default_rng(0), AbcSettings())
    assert_gaussian(density, found.points, found.log_weights, 0.15, 0.1)
    share = softmax(found.log_weights) @ (found.points[:, 0] > 12)
    assert share == pytest.approx(density.twin / 2, abs=0.05)
    assert found.tolerances[-1] <= 1


@pytest.mark.slow
def test_nuts_samples_two_bent_valleys_evenly_from_a_lopsided_pilot():
    density, random = banana(14.0, bend=0.3, twin=1.0), np.random.default_rng(0)
    pilot = importance_sample(density, optima_of(density), random, ImportanceSettings(300))
    pilot = pilot._replace(log_weights=pilot.log_weights + (pilot.points[:, 0] > 10))
    segments = islice(nuts_segments(density, pilot, 0, NutsSettings()), 2, 102)
    points = np.concatenate([each.positions for each in segments], axis=1).reshape(-1, 4)
    assert_gaussian(density, points, np.zeros(len(points)), 0.15, 0.1)
    assert np.mean(points[:, 0] > 10) == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
def test_the_first_step_of_nuts_does_not_throw_a_chain_out_of_its_valley():
    density = banana(14.0, bend=0.3, twin=1.0)
    for seed in range(3):
        random = np.random.default_rng(seed)
        pilot = importance_sample(density, optima_of(density), random, ImportanceSettings(300))
        first = next(nuts_segments(density, pilot, seed, NutsSettings())).positions
        assert np.sum((np.asarray(density.straight(first)) @ DESIGN.T) ** 2, axis=-1).max() < 30


def test_a_transport_can_be_undone():
    random, low, high = np.random.default_rng(0), np.array([0, -np.inf]), np.array([1, np.inf])
    along = random.uniform(size=300)
    points = np.column_stack([along, 5 * along**2 + 0.1 * random.normal(size=300)])
    transport, positions = fit_transport(points, low, high, np.array([True, False]))
    np.testing.assert_allclose(carry_all(transport, positions)[0], points, atol=1e-4)
    undone = [position_of(transport, free) for free in unbounded(points, low, high)]
    np.testing.assert_allclose(undone, positions, atol=1e-3)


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
