"""Which parameters the data constrain, and which only repeat their prior."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from elvesjax.parameters.declarations import DECLARATIONS

_NARROW = 0.5  # of the default prior's range, which a constrained 95% interval stays below
_MOSTLY_LINEAR = 0.5  # beyond it the glow follows the paper's law, which has no current in it
_WARNED = re.compile(r"([\w, ]+) (?:is|are) not constrained")
_PLACE = ("x0", "y0")
_DERIVED_FROM = {"z0": ("h0",), "latitude": _PLACE, "longitude": _PLACE}
_RANGES = {"x0": 1200.0, "y0": 1200.0, "t0": 500.0}  # whose priors are stated through others


def constrained(entry: Mapping[str, Any]) -> dict[str, bool]:
    """Whether the data constrain each parameter in `entry`, a line of `reconstruct --json`.

    A fixed parameter is not constrained by the data. A parameter is left out where the result
    does not say. Results from before release 0.3 said so in their warnings.
    """
    parameters = entry.get("parameters", {})
    marks = entry.get("diagnostics", {}).get("constrained")
    marks = dict(marks or _judged(parameters, entry.get("warnings", ())))
    marks |= {name: False for name, estimate in parameters.items() if estimate["sd"] == 0}
    for name, sources in _DERIVED_FROM.items():
        if marks.keys() >= set(sources):
            marks.setdefault(name, all(marks[each] for each in sources))
    return {name: bool(marks[name]) for name in parameters if name in marks}


def _judged(parameters: Mapping[str, Any], warnings: Sequence[str]) -> dict[str, bool]:
    marks = {
        name: share < _NARROW
        for name, estimate in parameters.items()
        if (share := _share_of_default_prior(name, *estimate["hdi"])) is not None
    }
    if (parameters.get("linearity", {}).get("median") or 0) > _MOSTLY_LINEAR:
        marks |= dict.fromkeys(("peak_current", "h_prime", "beta"), False)
    for warning in filter(None, map(_WARNED.match, warnings)):
        marks |= dict.fromkeys(warning[1].split(", "), False)
    return marks


def _share_of_default_prior(name: str, low: float | None, high: float | None) -> float | None:
    """The user's own prior is no yardstick: widening it would make anything look constrained."""
    if low is None or high is None:
        return None
    if name in _RANGES:
        return (high - low) / _RANGES[name]
    match DECLARATIONS[name].prior if name in DECLARATIONS else None:
        case {"uniform": [least, most]}:
            return (high - low) / min(most - least, 180)  # an axis has 180° of azimuth
        case {"log_uniform": [least, most]} if low > 0:
            return math.log(high / low) / math.log(most / least)
        case {"normal": [_, sd]}:
            return (high - low) / (4 * sd)
    return None
