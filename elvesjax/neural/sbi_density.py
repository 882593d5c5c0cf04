"""sbi's neural spline flow as a density, on an embedding laid out like the Flax network's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from sbi.neural_nets import ZukoNSFConfig
from torch import nn
from torch.nn.functional import silu

from elvesjax.detection.summary import AZIMUTHS, RADII
from elvesjax.neural.features import CELL_FEATURES, COEFFICIENTS, OVERALL_FEATURES, Features
from elvesjax.neural.lessons import Lessons
from elvesjax.neural.recipe import Recipe
from elvesjax.neural.targets import Targets
from elvesjax.physics.current import EDGE_PAIRS

_CELLS = RADII * AZIMUTHS
_PARTS = (_CELLS * CELL_FEATURES, COEFFICIENTS * _CELLS, OVERALL_FEATURES, len(EDGE_PAIRS))
_CHANNELS = 24


def condition(features: Features, edges: Int[np.ndarray, " event"]) -> torch.Tensor:
    """A batch's features as the one flat tensor that sbi expects."""
    parts = [np.reshape(each, (len(edges), -1)) for each in features]
    flat = np.concatenate([*parts, np.eye(len(EDGE_PAIRS))[edges]], axis=1, dtype=np.float32)
    return torch.from_numpy(flat)


class _Embedding(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        narrow = width // 4
        self.context = nn.Sequential(
            nn.Linear(OVERALL_FEATURES, width // 2), nn.SiLU(), nn.Linear(width // 2, narrow)
        )
        self.cell_in, self.cell_out = nn.Linear(CELL_FEATURES, narrow), nn.Linear(narrow, _CHANNELS)
        self.radius = nn.Linear(AZIMUTHS * _CHANNELS, narrow)
        self.gather = nn.Linear(RADII * narrow + COEFFICIENTS * _CHANNELS + sum(_PARTS[2:]), width)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU(), nn.Linear(width, width)
            )
            for _ in range(3)
        )

    def forward(self, flat: torch.Tensor) -> torch.Tensor:
        cells, regression, overall, edges = flat.split(_PARTS, dim=1)
        cells = self.cell_in(cells.unflatten(1, (_CELLS, -1))) + self.context(overall)[:, None]
        cells = self.cell_out(silu(cells))
        radii = silu(self.radius(cells.reshape(len(flat), RADII, -1)))
        fitted = regression.unflatten(1, (COEFFICIENTS, -1)) @ cells
        state = self.gather(torch.cat([radii.flatten(1), fitted.flatten(1), overall, edges], dim=1))
        for block in self.blocks:
            state = state + block(state)
        return state


def build_flow(recipe: Recipe) -> Any:
    """An untrained estimator. The features and coordinates are of order 1 as they come."""
    size = Targets.of(recipe.prior, recipe.camera).size
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        config = ZukoNSFConfig(
            embedding_net=_Embedding(recipe.training.width),
            hidden_features=recipe.training.width // 4,
            num_transforms=4,
            z_score_input="none",
            z_score_condition="none",
        )
        return config.build(torch.randn(4, size), torch.randn(4, sum(_PARTS)))


def load_weights(flow: Any, weights: Mapping[str, np.ndarray]) -> None:
    try:
        flow.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
    except RuntimeError as error:
        raise ValueError("its weights do not fit its recipe") from error


class SbiDensity:
    def __init__(self, recipe: Recipe, weights: Mapping[str, np.ndarray]) -> None:
        self._flow = build_flow(recipe).eval()
        load_weights(self._flow, weights)

    def sample(
        self, features: Features, edges: int, seed: int, count: int
    ) -> Float[np.ndarray, "count coordinate"]:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return self._flow.sample((count,), condition(features, np.array([edges])))[:, 0].numpy()

    def log_prob(self, lessons: Lessons) -> Float[np.ndarray, "event 2"]:
        points = torch.tensor(np.asarray(lessons.points)).swapaxes(0, 1)
        with torch.no_grad():
            given = condition(lessons.features, np.asarray(lessons.edges))
            return self._flow.log_prob(points, given).numpy().T

    def gaussians(self, features: Features, edges: int) -> None:
        """A flow is no mixture."""

    def novelty(self, features: Features) -> None:
        """sbi's estimator is a density alone, and has no opinion on this."""
