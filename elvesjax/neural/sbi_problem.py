"""The prior and the simulator in the form that sbi's own methods take."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from elvesjax.errors import UsageError
from elvesjax.forward.integral import expected_signal
from elvesjax.instrument.camera import Camera
from elvesjax.instrument.camera_file import load_camera
from elvesjax.instrument.counting import record
from elvesjax.priors.prior import Prior, to_parameters
from elvesjax.utils.files import PathLike

if TYPE_CHECKING:
    from torch import Tensor
    from torch.distributions import Distribution


class SbiProblem(NamedTuple):
    prior: "Distribution"
    simulator: Callable[["Tensor"], "Tensor"]  # [batch, name] to [batch, frame, x, y]
    names: tuple[str, ...]


def sbi_problem(
    camera: Camera | PathLike = "mini-euso",
    *,
    frames: int = 128,
    prior: Prior | None = None,
    background: float = 1.0,
) -> SbiProblem:
    """A torch prior over `names`, and a batched simulator of raw recordings.

    It needs the sbi extra. Both take their randomness from torch, so its seed fixes them.
    """
    try:
        import torch

        from elvesjax.neural.torch_prior import TorchPrior, torch_seed
    except ModuleNotFoundError as error:
        raise UsageError(
            f"sbi_problem needs {error.name}. Install the extra: pip install '.[sbi]'."
        ) from error
    loaded = load_camera(camera)
    prior = prior or Prior.default(loaded, frames)
    fixed = {name: marginal.low for name, marginal in prior.marginals if marginal.fixed}
    free = Prior(tuple(pair for pair in prior.marginals if pair[0] not in fixed))
    names = tuple(name for name, _ in free.marginals)

    @jax.jit
    def signal(row: jax.Array) -> jax.Array:
        quantities = fixed | dict(zip(names, row, strict=True))
        return expected_signal(to_parameters(quantities, loaded), loaded, frames)

    def simulator(theta: torch.Tensor) -> torch.Tensor:
        rows = torch.atleast_2d(torch.as_tensor(theta)).detach().numpy()
        cubes = [record(signal(row), background, loaded, torch_seed()) for row in rows]
        return torch.tensor(np.stack(cubes).astype(np.float32))

    return SbiProblem(TorchPrior(free), simulator, names)
