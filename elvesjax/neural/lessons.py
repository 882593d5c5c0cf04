"""Events as a network takes them, in training and in use."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int


class Lessons(NamedTuple):
    """Events as either back end learns from them."""

    features: Any  # `Features`, or the refinement's `Inputs`
    points: Float[Any, "event ... coordinate"]  # both ends of the dipole, or the nearer one
    edges: Int[Any, " event"]
    novelty: Int[Any, " event"]


def take(lessons: Lessons, rows: Int[np.ndarray, " row"] | slice) -> Lessons:
    return jax.tree.map(lambda column: np.asarray(column[rows]), lessons)
