"""The proposal that follows a ridge."""

import numpy as np
import pytest
from scipy.stats import multivariate_t

from elvesjax.samplers.ridge import STIFF_FREEDOM, around, locate, soft_coordinates
from tests.samplers.toys import RIDGE, SIZE, VALLEYS, WIDTH, floor


def test_only_the_coordinate_along_the_ridge_is_soft():
    assert soft_coordinates(RIDGE.valleys()).tolist() == [True, False, False, False]


def test_the_ridge_is_found_far_from_its_anchor_and_offsets_from_it_are_kept():
    points, labels = np.zeros((9, SIZE)), np.ones(9, int)
    points[:, 0] = np.linspace(-2, 2, 9)
    proposal = around(RIDGE.valleys())
    centres = locate(RIDGE, proposal, points, labels, 0 * points).points
    np.testing.assert_allclose(centres[:, 1:], floor(points[:, 0]), atol=0.1 * WIDTH)
    offsets = np.random.default_rng(0).normal(size=points.shape) * [0, 1, 1, 1]
    placed = locate(RIDGE, proposal, points, labels, offsets)
    again = locate(RIDGE, proposal, placed.points, labels)
    np.testing.assert_allclose(again.offsets, offsets, atol=1e-6)
    np.testing.assert_allclose(again.log_proposal, placed.log_proposal, atol=1e-6)


@pytest.mark.parametrize("toy", [RIDGE, VALLEYS], ids=["ridge", "valleys"])
def test_the_proposal_is_a_density_of_unit_mass(toy):
    """By quadrature along the soft coordinate. Across it, the proposal is a Student-t."""
    proposal, total = around(toy.valleys()), 0.0
    points = np.outer(np.linspace(-3.6, 3.6, 3601), [1, 0, 0, 0])
    root = proposal.roots[0, 1:, 1:]
    volume = 1 / multivariate_t(shape=root @ root.T, df=STIFF_FREEDOM).pdf(np.zeros(SIZE - 1))
    for label in {label for _, label in toy.starts}:
        located = locate(toy, proposal, points, np.full(len(points), label), 0 * points)
        total += volume * np.trapezoid(np.exp(located.log_proposal), points[:, 0])
    assert total == pytest.approx(1, abs=0.01)
