"""Densities whose valleys, masses and evidence are known in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elvesjax.samplers.density import Evaluation, Space, Warp
from elvesjax.samplers.levenberg_marquardt import FitSettings, distinct, levenberg_marquardt

SIZE = 4
_GRID = np.linspace(-6, 6, 241)


class Toy(NamedTuple):
    """p = N(z; 0, 1)·exp(`log_factor` − |r|²/2). The optimiser knows only the residuals r."""

    residuals: Callable
    starts: tuple  # each is the first coordinate and the label
    log_factor: Callable = lambda z, label, xp: 0.0

    def log_density(self, z, label, xp=np):
        squares = xp.sum(self.residuals(z, label, xp) ** 2, axis=-1) + xp.sum(z**2, axis=-1)
        return self.log_factor(z, label, xp) - (squares + SIZE * np.log(2 * np.pi)) / 2

    def evaluate(self, points, labels):
        residuals = self.residuals(points, labels, np)
        return Evaluation(residuals, self.log_density(points, labels), 2 * points)

    def space(self, point, label):
        return Space(np.ones(SIZE, bool), np.arange(SIZE) == 0, np.ones(SIZE))

    @property
    def warp(self):
        return Warp.of(_GRID[-1], np.tile(_GRID, (SIZE, 1)))

    def weighted(self, vectors, residuals):
        return vectors, lambda rows: rows

    def valleys(self):
        starts = np.array([[first, 0, 0, 0] for first, _ in self.starts], float)
        labels = np.array([label for _, label in self.starts])
        return distinct(levenberg_marquardt(self, starts, labels, FitSettings(40, 1e-6)), 14)


def log_normal(miss, variance):
    return -(miss**2 / variance + np.log(2 * np.pi * variance)) / 2


def log_mass(mean, sd):
    """ln ∫ N(z; 0, 1)·exp(−(z − mean)²/2sd²) dz."""
    return log_normal(mean, 1 + sd**2) + np.log(2 * np.pi * sd**2) / 2


WIDTH = 0.03


def floor(first, xp=np):
    """Where the ridge lies in the other three coordinates."""
    return xp.stack([0.4 * first**2 - 0.5, 0.5 * first, 0 * first + 1], axis=-1)


def _off_ridge(z, label, xp):
    return (z[..., 1:] - floor(z[..., 0], xp)) / WIDTH


# It bends by 13 of its widths within 1σ.
RIDGE = Toy(_off_ridge, ((1.5, 1),))


def ridge_truth():
    """The evidence, and the σ of the first coordinate, by quadrature along it."""
    first = np.linspace(-6, 6, 4001)
    density = np.exp(log_normal(first, 1) + log_mass(floor(first), WIDTH).sum(axis=1))
    return np.log(np.trapezoid(density, first)), np.sqrt(density @ first**2 / density.sum())


def _off_valleys(z, label, xp):
    """Label 1 has a broad valley at −1 and a narrow one at 1, and label 2 has one at 0.5."""
    first = z[..., 0]
    own = xp.where(first < 0, (first + 1) / 0.12, (first - 1) / 0.04)
    own = xp.where(label == 1, own, (first - 0.5) / 0.06)
    return xp.concatenate([own[..., None], (z[..., 1:] - 0.3) / 0.1], axis=-1)


# The highest of them is not the heaviest.
VALLEYS = Toy(_off_valleys, ((-0.7, 1), (0.7, 1), (0.0, 2)))
LOG_MASSES = log_mass(np.array([-1, 1, 0.5]), np.array([0.12, 0.04, 0.06])) + 3 * log_mass(0.3, 0.1)


def valley_shares(points, labels):
    return np.bincount(np.where(labels == 2, 2, points[:, 0] > 0), minlength=3) / len(points)


# Wells a thousandth wide and tens of nats deep, of which the residuals say nothing.
ROUGH = Toy(
    lambda z, label, xp: z / 3,
    ((0.0, 1),),
    lambda z, label, xp: 40 * xp.sum(xp.sin(3000 * z), axis=-1),
)
