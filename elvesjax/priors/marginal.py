"""The prior of one quantity: a few shapes that can be written in a file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvesjax.errors import UsageError, unknown_name
from elvesjax.utils.files import is_number

if TYPE_CHECKING:
    import numpyro.distributions

_KEYS = ("uniform", "log_uniform", "normal", "within", "near_low")


class Shape(NamedTuple):
    """Any marginal as numbers, so that compiled code serves every prior. Fields may be arrays.

    Between `low` and `high`, p(x) = `flat`·x^(−`power`) + `height`·exp(−(x − `mean`)²/2`sd`²).
    """

    low: ArrayLike
    high: ArrayLike
    flat: ArrayLike = 0.0
    power: ArrayLike = 0.0
    height: ArrayLike = 0.0
    mean: ArrayLike = 0.0
    sd: ArrayLike = 1.0

    def log_density(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        inside = (self.low <= value) & (value <= self.high)
        value = jnp.where(inside, value, self.high)
        flat = jnp.log(self.flat) - jnp.log(jnp.where(self.power, value, 1.0))
        bell = jnp.log(self.height) - ((value - self.mean) / self.sd) ** 2 / 2
        return jnp.where(inside, jnp.logaddexp(flat, bell), -jnp.inf)


@dataclass(frozen=True)
class Marginal:
    """A bounded distribution, or a fixed value where `low` equals `high`.

    `normal` is the mean and σ of a Gaussian cut off at the bounds. `near_low` is the share and σ
    of a half-Gaussian at the lower bound, mixed into a uniform distribution.
    """

    low: float
    high: float
    logarithmic: bool = False
    normal: tuple[float, float] | None = None
    near_low: tuple[float, float] | None = None

    @property
    def fixed(self) -> bool:
        return self.low == self.high

    def distribution(self) -> "numpyro.distributions.Distribution":
        import numpyro.distributions as dist  # slow to import, and only sampling needs it

        if self.fixed:
            return dist.Delta(self.low)
        if self.logarithmic:
            return dist.LogUniform(self.low, self.high)
        if self.normal:
            return dist.TruncatedNormal(*self.normal, low=self.low, high=self.high)
        flat = dist.Uniform(self.low, self.high)
        if not self.near_low:
            return flat
        share, width = self.near_low
        heap = dist.TruncatedNormal(self.low, width, low=self.low, high=self.high)
        choice = dist.Categorical(jnp.array([1 - share, share]))
        return dist.MixtureGeneral(choice, [flat, heap], support=flat.support)

    def shape(self) -> Shape:
        """A fixed value has the density 1 everywhere, so that it drops out of a product."""
        low, high = self.low, self.high
        if self.fixed:
            return Shape(-1e30, 1e30, flat=1.0)
        if self.logarithmic:
            return Shape(low, high, flat=1 / math.log(high / low), power=1.0)
        share, mean, sd = 0.0, low, high - low
        if self.normal:
            share, (mean, sd) = 1.0, self.normal
        elif self.near_low:
            share, sd = self.near_low
        near, far = sorted(((low - mean) / sd / 2**0.5, (high - mean) / sd / 2**0.5), key=abs)
        side = math.copysign(1, far)
        area = sd * math.sqrt(math.pi / 2) * (math.erfc(side * near) - math.erfc(side * far))
        return Shape(low, high, (1 - share) / (high - low), 0.0, share / max(area, 1e-30), mean, sd)

    def log_density(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.shape().log_density(value)

    def to_entry(self) -> float | dict[str, list[float]]:
        """The form that `parse_marginal` reads."""
        bounds = [self.low, self.high]
        if self.fixed:
            return self.low
        if self.normal:
            return {"normal": list(self.normal), "within": bounds}
        heap = {"near_low": list(self.near_low)} if self.near_low else {}
        return {"log_uniform" if self.logarithmic else "uniform": bounds, **heap}


def parse_marginal(name: str, entry: Any, possible: tuple[float, float]) -> Marginal:
    """Read a number or a table such as `{ uniform = [0, 20] }`, within the `possible` values."""
    if is_number(entry):
        marginal = Marginal(float(entry), float(entry))
    elif isinstance(entry, Mapping):
        marginal = _parse_table(name, entry, possible)
    else:
        raise UsageError(f"give {name} a number, or a table such as {{ uniform = [0, 20] }}.")
    if marginal.low < possible[0] or marginal.high > possible[1]:
        raise UsageError(f"{name} must stay between {possible[0]:g} and {possible[1]:g}.")
    return marginal


def _parse_table(name: str, entry: Mapping[str, Any], possible: tuple[float, float]) -> Marginal:
    pairs = {}
    for key, pair in entry.items():
        if key not in _KEYS:
            raise UsageError(f"in the prior of {name}: {unknown_name('key', key, _KEYS)}")
        if not (isinstance(pair, list | tuple) and len(pair) == 2 and all(map(is_number, pair))):
            raise UsageError(f"{name}.{key} takes two numbers, such as [0, 20].")
        pairs[key] = (float(pair[0]), float(pair[1]))

    if set(pairs) in ({"uniform"}, {"uniform", "near_low"}):
        marginal = Marginal(*pairs["uniform"], near_low=pairs.get("near_low"))
    elif set(pairs) == {"log_uniform"}:
        marginal = Marginal(*pairs["log_uniform"], logarithmic=True)
    elif set(pairs) in ({"normal"}, {"normal", "within"}):
        mean, sd = pairs["normal"]
        if sd <= 0:
            raise UsageError(f"{name}.normal is [mean, σ], and σ must be above 0.")
        reach = (max(mean - 5 * sd, possible[0]), min(mean + 5 * sd, possible[1]))
        marginal = Marginal(*pairs.get("within", reach), normal=(mean, sd))
    else:
        raise UsageError(f"give {name} exactly one of uniform, log_uniform and normal.")

    if marginal.low >= marginal.high:
        raise UsageError(f"the prior of {name} is empty. Give its lower bound first.")
    if marginal.logarithmic and marginal.low <= 0:
        raise UsageError(f"{name}.log_uniform needs a lower bound above 0.")
    if marginal.near_low and not (0 < marginal.near_low[0] < 1 and marginal.near_low[1] > 0):
        raise UsageError(f"{name}.near_low is [share between 0 and 1, σ above 0].")
    return marginal
