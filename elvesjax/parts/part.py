"""What the parts of a model have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax

from elvesjax.instrument.camera import Camera
from elvesjax.parameters.declarations import DECLARATIONS

Values = Mapping[str, Any]  # a scalar for each parameter of the model, by name
Entries = dict[str, Any]  # marginal priors by name, as a prior file writes them
Shapes = dict[str, tuple[int, ...]]  # of latent variables, which are all standard normal

_Instance = TypeVar("_Instance")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: type[_Instance]) -> type[_Instance]:
    """Make a frozen dataclass whose fields JAX can trace."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


class Part:
    """A piece of the physics or of the instrument. `names` are the parameters that it reads."""

    names: ClassVar[tuple[str, ...]] = ()

    def priors(self, camera: Camera) -> Entries:
        """What this part adds to the paper's default prior, or changes in it."""
        declared = {name: DECLARATIONS[name] for name in self.names}
        return {
            name: each.prior
            for name, each in declared.items()
            if each.part != "elve" and each.prior is not None
        }
