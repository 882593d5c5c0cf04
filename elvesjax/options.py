"""How the user wants events reconstructed, checked before any recording is opened."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from elvesjax.errors import UsageError, unknown_name
from elvesjax.instrument.presets import MINI_EUSO
from elvesjax.neural.estimator import load_network
from elvesjax.parameters.declarations import DECLARATIONS, check_values, names_of
from elvesjax.physics.current import GAUSSIAN_PULSE, Current
from elvesjax.priors.flight import Assumptions
from elvesjax.priors.prior import Prior
from elvesjax.utils.files import PathLike, read_toml

METHODS = ("auto", "npe", "nuts", "abc", "kinematic")
MAX_GRADIENTS = 16_000

PriorLike = Prior | Mapping[str, Any] | PathLike

_OF_PARTS, _UNREPORTED = names_of("optics", "ionosphere", "glow", "air"), names_of("train", "glow")
_TO_FLIGHT = "Give --assume flight, or state the camera with --tilt and --orbit."
_OF_PULSE = ("tau_r", "tau_d", "t0", "peak")


@dataclass(frozen=True)
class Options:
    """The keywords of `reconstruct`. Those that no recording could make right raise an error."""

    method: str = "auto"
    fix: Mapping[str, float] | None = None
    prior: PriorLike | None = None
    current: str = "auto"
    checkpoint: PathLike | None = None
    seed: int = 0
    effective_draws: int = 1000
    beams: int | None = None
    peak_offset: bool = False
    assumptions: Assumptions = field(default_factory=Assumptions)
    max_gradients: int = MAX_GRADIENTS

    def __post_init__(self) -> None:
        method, seed = self.method, self.seed
        if method not in METHODS:
            raise UsageError(unknown_name("method", str(method), METHODS))
        if isinstance(seed, bool) or not hasattr(seed, "__index__") or not 0 <= seed < 2**31:
            raise UsageError(f"the seed must be a whole number from 0 to {2**31 - 1}.")
        if not 50 <= self.effective_draws <= 100_000:
            raise UsageError("ask for 50 to 100,000 effective draws.")
        if not 1000 <= self.max_gradients <= 10**8:
            raise UsageError("give NUTS a budget of 1,000 to 100,000,000 gradients.")
        if self.beams is not None and (method != "abc" or self.beams < 1000):
            raise UsageError("beams are for the method abc, which needs at least 1000 of them.")
        if self.peak_offset and method != "kinematic":
            raise UsageError("the peak offset is for the method kinematic.")
        if self.checkpoint is not None:
            load_network(self.checkpoint)
        self.pulse()
        default = Prior.default(MINI_EUSO)
        if self.assumptions.assume != "ideal":  # the recording may call for flight
            default = default.updated({name: DECLARATIONS[name].low for name in _OF_PARTS})
        if all(each.fixed for _, each in self.chosen_prior(default).marginals):
            raise UsageError("every parameter is fixed, so there is nothing to infer. Free one.")
        if self.current == "free" and method == "kinematic":
            raise UsageError("the kinematic model has no current. Use the method auto.")

    def pulse(self) -> Current:
        """The simple current to fit. For `auto` and `free` it is the first step."""
        if self.current in ("auto", "free"):
            return GAUSSIAN_PULSE
        edges = [edge.strip() for edge in str(self.current).split(",")]
        if len(edges) != 2:
            raise UsageError(
                f"the current is auto, free or two edges, such as lin,exp; not {self.current!r}."
            )
        if "instant" in edges:
            raise UsageError("a flash without duration cannot be fitted. Fix short edges instead.")
        return Current(*edges)  # type: ignore[arg-type]

    def chosen_prior(self, default: Prior) -> Prior:
        """`default`, which is a model's own prior, with the user's changes."""
        try:
            fixed = {name: float(value) for name, value in (self.fix or {}).items()}
        except (AttributeError, TypeError, ValueError):
            raise UsageError("fix takes names and numbers, such as {'he': 90}.") from None
        # A result's prior may be given again, for a method or a current that has fewer parameters.
        entries = {n: e for n, e in self._entries.items() if n in default or n not in _UNREPORTED}
        if foreign := [n for n in _OF_PARTS if n in entries | fixed and n not in default]:
            cure = "Leave it out." if "linearity" in default else _TO_FLIGHT
            model = "this model" if "linearity" in default else "the ideal model"
            raise UsageError(f"{model} has no {' or '.join(foreign)}. {cure}")
        known = dict.fromkeys([*names_of("elve"), *dict(default.marginals)])
        check_values({n: value for n, value in fixed.items() if n not in default}, known)
        # A whole prior that was built on `Prior.default` has a thin layer without asking for one.
        if (
            isinstance(self.prior, Prior)
            and not entries.get("layer_sigma")
            and "linearity" not in entries
        ):
            entries.pop("layer_sigma", None)
        return default.updated(entries).updated(fixed)

    def free_prior(self, default: Prior, of_train: Mapping[str, Any]) -> Prior:
        """The free current's prior. `default` is that of one pulse, and `of_train` changes it."""
        free = default.updated(of_train)
        chosen, usual = self.chosen_prior(free), (set(default.marginals), set(free.marginals))
        changed = [
            n
            for n in _OF_PULSE
            if n in chosen and all((n, chosen[n]) not in each for each in usual)
        ]
        if "arrival" in chosen and chosen["arrival"].fixed:
            changed.append("arrival")
        if changed:
            raise UsageError(
                f"the free current cannot honour a prior on {', '.join(changed)}. Leave that out, "
                "or name the current's edges."
            )
        return chosen.updated(
            {name: entry for name, entry in of_train.items() if name in _OF_PULSE}
        )

    @cached_property
    def _entries(self) -> Mapping[str, Any]:
        if isinstance(self.prior, Prior):
            return self.prior.to_entries()
        if self.prior is None or isinstance(self.prior, Mapping):
            return self.prior or {}
        return read_toml(self.prior, "prior file")
