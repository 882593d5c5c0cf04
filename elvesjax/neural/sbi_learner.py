"""Train sbi's estimator on its NPE loss.

sbi's own trainer wants the whole bank in memory, and can only be saved by pickle. So its loss goes
through the same loop as the Flax network's.
"""

from typing import Any

import numpy as np
import torch

from elvesjax.neural.examples import FAMILIAR
from elvesjax.neural.lessons import Lessons
from elvesjax.neural.recipe import Recipe
from elvesjax.neural.sbi_density import build_flow, condition, load_weights


def _loss(flow: Any, lessons: Lessons) -> torch.Tensor:
    given = condition(lessons.features, np.asarray(lessons.edges))
    losses = flow.loss(torch.tensor(np.asarray(lessons.points[:, 0])), given)
    return torch.where(torch.tensor(lessons.novelty == FAMILIAR), losses, 0.0).mean()


class SbiLearner:
    def __init__(self, recipe: Recipe) -> None:
        self._flow = build_flow(recipe)
        self._optimiser = torch.optim.AdamW(
            self._flow.parameters(), betas=(0.9, 0.98), weight_decay=recipe.training.weight_decay
        )

    def step(self, lessons: Lessons, rate: float) -> float:
        self._optimiser.param_groups[0]["lr"] = rate
        self._optimiser.zero_grad()
        loss = _loss(self._flow, lessons)
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(self._flow.parameters(), 1.0).isfinite():
            self._optimiser.step()
        return loss.item()

    def loss(self, lessons: Lessons) -> float:
        with torch.no_grad():
            return _loss(self._flow, lessons).item()

    def finished(self, weights: dict[str, np.ndarray], held_out: Lessons) -> dict[str, np.ndarray]:
        return weights

    def weights(self) -> dict[str, np.ndarray]:
        return {name: value.numpy().copy() for name, value in self._flow.state_dict().items()}

    def memory(self) -> dict[str, np.ndarray]:
        state = self._optimiser.state_dict()["state"]
        return {f"{n}/{name}": value.numpy() for n in state for name, value in state[n].items()}

    def restore(self, weights: dict[str, np.ndarray], memory: dict[str, np.ndarray]) -> None:
        load_weights(self._flow, weights)
        state: dict[int, dict[str, torch.Tensor]] = {}
        for key, value in memory.items():
            number, name = key.split("/")
            state.setdefault(int(number), {})[name] = torch.tensor(value)
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": state})
