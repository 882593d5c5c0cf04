"""Upright strokes to the ground, as one class of the prior."""

from typing import Any, NamedTuple

import numpy as np

from elvesjax.priors.marginal import Marginal
from elvesjax.priors.prior import Prior

# In real air the prior of the echo is weighted by _WEAK_ECHOES + 3·reflection².
_WEAK_ECHOES, _MEAN_SQUARE = 1.0, 0.855  # the second is the mean of 3·reflection² by default


class _Heap(NamedTuple):
    """The half-Gaussian at zero in a marginal."""

    share: Any
    odds: Any  # its density over the uniform part's, at zero
    sd: Any

    @classmethod
    def of(cls, marginal: Marginal) -> "_Heap":
        assert marginal.near_low is not None
        shape = marginal.shape()
        return cls(marginal.near_low[0], shape.height / shape.flat, shape.sd)

    def chance(self, value: Any, library: Any) -> Any:
        """That a value came from the heap."""
        odds = self.odds * library.exp(-((value / self.sd) ** 2) / 2)
        return odds / (1 + odds)


class GroundStrokes(NamedTuple):
    """Every source in the heap of `h0` at the ground is also in the heap of `alpha0` at upright.

    The rest of the heap of `alpha0` is upright sources in the cloud. Both marginals stay as stated.
    """

    height: _Heap
    tilt: _Heap
    open_echo: Any  # 1 where `reflection` has its default prior, with a heap at no echo; else 0

    @classmethod
    def of(cls, prior: Prior) -> "GroundStrokes | None":
        """None for a prior without such heaps, whose marginals are then independent."""
        h0, alpha0 = prior["h0"], prior["alpha0"]
        echo = float("reflection" in prior and prior["reflection"].near_low is not None)
        if not (h0.near_low and alpha0.near_low) or h0.low or alpha0.low:
            return None
        return (
            cls(_Heap.of(h0), _Heap.of(alpha0), echo)
            if alpha0.near_low[0] > h0.near_low[0]
            else None
        )

    def _densities(self, h0: Any, alpha0: Any, library: Any) -> tuple[Any, Any]:
        """Of strokes and of other sources, over the product of the marginals."""
        low, upright = self.height.chance(h0, library), self.tilt.chance(alpha0, library)
        ground, share = self.height.share, self.tilt.share
        in_cloud = (share - ground) / (1 - ground)
        others = in_cloud * upright / share + (1 - in_cloud) * (1 - upright) / (1 - share)
        return low * upright / share, (1 - low) * others

    def log_factor(self, h0: Any, alpha0: Any, library: Any = np) -> Any:
        """ln of the joint prior over the product of its marginals."""
        return library.log(sum(self._densities(h0, alpha0, library)))

    def log_coupling(self, h0: Any, alpha0: Any, reflection: Any, real: Any, library: Any) -> Any:
        """ln of the factor on the marginals, for the share `real` of real air in the glow.

        Real ground conducts, so a strong echo is the likelier. The paper's glow stands for no real
        lightning, so with it the echo is as free as its marginal says, and there are no heaps.
        """
        conducting = (_WEAK_ECHOES + 3 * reflection**2) / (_WEAK_ECHOES + _MEAN_SQUARE)
        of_air = library.exp(self.log_factor(h0, alpha0, library))
        of_air *= 1 + self.open_echo * (conducting - 1)
        of_paper = 1.0
        for heap, value in ((self.height, h0), (self.tilt, alpha0)):
            of_paper *= (1 - heap.chance(value, library)) / (1 - heap.share)
        real = library.clip(real, 0, 1)
        return library.log(real * of_air + (1 - real) * of_paper)

    def probability(self, h0: Any, alpha0: Any) -> Any:
        """That a source of this height and tilt is a stroke to the ground."""
        strokes, others = self._densities(h0, np.minimum(alpha0, 180 - alpha0), np)
        return strokes / (strokes + others)
