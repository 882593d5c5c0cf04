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
from elvesjax.priors.flight import FLIGHT_NAMES, Assumptions
from elvesjax.priors.prior import Prior
from elvesjax.utils.files import PathLike, read_toml

METHODS = ("auto", "npe", "nuts", "abc", "kinematic")
MAX_GRADIENTS = 16_000

PriorLike = Prior | Mapping[str, Any] | PathLike

_THICKNESS = {"layer_sigma": DECLARATIONS["layer_sigma"].broad_prior}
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
            default = default.updated({name: DECLARATIONS[name].low for name in FLIGHT_NAMES})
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
        """`default` with the user's changes. Under `flight`, `default` has that model's names."""
        try:
            fixed = {name: float(value) for name, value in (self.fix or {}).items()}
        except (AttributeError, TypeError, ValueError):
            raise UsageError("fix takes names and numbers, such as {'he': 90}.") from None
        entries = dict(self._entries)
        if foreign := [n for n in FLIGHT_NAMES if n in entries | fixed and n not in default]:
            raise UsageError(
                f"the ideal model has no {' or '.join(foreign)}. Give --assume flight, or state "
                "the camera with --tilt and --orbit."
            )
        known = dict.fromkeys([*names_of("elve"), *dict(default.marginals)])
        check_values({n: value for n, value in fixed.items() if n not in default}, known)
        # A whole prior that was built on `Prior.default` has a thin layer without asking for one.
        whole, flight = isinstance(self.prior, Prior), FLIGHT_NAMES[0] in default
        if whole and flight and FLIGHT_NAMES[0] not in entries and not entries.get("layer_sigma"):
            entries.pop("layer_sigma", None)
        return default.updated(entries).updated(fixed)

    def free_prior(self, default: Prior) -> Prior:
        """The free current's prior, in which the layer has a thickness unless the user says no."""
        chosen = self.chosen_prior(default)
        changed = [
            n for n in _OF_PULSE if n in chosen and chosen[n] != dict(default.marginals).get(n)
        ]
        if "arrival" in chosen and chosen["arrival"].fixed:
            changed.append("arrival")
        if changed:
            raise UsageError(
                f"the free current cannot honour a prior on {', '.join(changed)}. Leave that out, "
                "or name the current's edges."
            )
        if isinstance(self.prior, Prior) and self.prior["layer_sigma"] == default["layer_sigma"]:
            return chosen if "layer_sigma" in (self.fix or {}) else chosen.updated(_THICKNESS)
        return self.chosen_prior(default.updated(_THICKNESS))

    @cached_property
    def _entries(self) -> Mapping[str, Any]:
        if isinstance(self.prior, Prior):
            return self.prior.to_entries()
        if self.prior is None or isinstance(self.prior, Mapping):
            return self.prior or {}
        return read_toml(self.prior, "prior file")
