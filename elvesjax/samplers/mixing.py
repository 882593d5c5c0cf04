"""Whether Markov chains agree, and how many independent draws they are worth."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

_UNMIXED, _ROUGH = 1.1, 1.03  # R̂
_FEWEST, _FEW = 50, 100  # effective draws


class Mixing(NamedTuple):
    chains: int
    r_hat: float  # the worst of any parameter
    effective_sample_size: float  # the least of any parameter
    divergences: int
    draws: int

    def diagnostics(self) -> dict[str, Any]:
        names = ("chains", "r_hat", "effective_sample_size", "divergences", "draws_used")
        return dict(zip(names, self, strict=True))

    @property
    def failed(self) -> bool:
        return not (self.r_hat <= _UNMIXED and self.effective_sample_size >= _FEWEST)

    def warnings(self) -> list[str]:
        warnings = []
        if _ROUGH < self.r_hat <= _UNMIXED or self.effective_sample_size < _FEW:
            warnings.append(
                f"NUTS mixed slowly (R̂ = {self.r_hat:.2f}, {self.effective_sample_size:.0f} "
                "effective draws), so the intervals are rough."
            )
        if self.divergences > 0.02 * self.draws:
            warnings.append(f"{self.divergences} of {self.draws} NUTS draws diverged.")
        return warnings


def measure_mixing(
    draws: Mapping[str, Float[np.ndarray, " draw"]], diverging: np.ndarray, chains: int
) -> Mixing:
    """Split R̂ and the effective sample size of the draws' ranks. They come chain after chain.

    See Vehtari et al. 2021, Bayesian Analysis 16, 667.
    """
    free = np.array([values for values in draws.values() if np.ptp(values)])
    if not len(free):  # no chain has moved
        return Mixing(chains, np.inf, 1.0, int(diverging.sum()), len(diverging))
    scores = ndtri((rankdata(free, axis=1) - 0.375) / (free.shape[1] + 0.25))
    scores = scores.T.reshape(chains, -1, len(free))
    with np.errstate(divide="ignore", invalid="ignore"):  # chains that each stay at one value
        r_hat, size = split_gelman_rubin(scores).max(), np.abs(effective_sample_size(scores)).min()
    return Mixing(chains, float(r_hat), float(size), int(diverging.sum()), free.shape[1])
