"""What was learnt of a population."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float

from elvesjax.hierarchy.members import HEIGHT_EDGES, HIGH
from elvesjax.results.strict_json import strict_json
from elvesjax.results.summary import Estimate, aligned, highest_density_interval, table_row
from elvesjax.utils.terminal import printable

# Each quantity's unit and meaning.
QUANTITIES = {
    "he_mean": ("km", "mean height of the layer"),
    "he_scatter": ("km", "its standard deviation from elve to elve"),
    "several_pulses": ("", "share of elves with several pulses"),
    "high_sources": ("", f"share of sources above {HEIGHT_EDGES[HIGH]:g} km"),
    "peak_current_median": ("kA", "median peak current"),
    "peak_current_scatter": ("", "standard deviation of ln(peak current)"),
}
_TOUCHING = 0.02  # of an interval's width


def estimate(draws: Float[np.ndarray, " draw"], share: bool = False) -> Estimate:
    """A share's interval is carried to 0 or 1 if it all but touches it, since no draw can."""
    low, high = highest_density_interval(draws)
    if share:
        near = _TOUCHING * (high - low)
        low, high = 0.0 if low < near else low, 1.0 if 1 - high < near else high
    return Estimate(median=float(np.median(draws)), sd=float(draws.std()), hdi=[low, high])


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """The posterior of a population. Print it, or work with its `draws`.

    `draws` has the keys of `QUANTITIES`, but for those that the results cannot tell. `h0_shares`
    and `peak_current_shares` are [draw, bin], between the `edges` of `h0` and of `peak_current`.
    With `corrected` it is the population before the selection, and else that of the detected elves.
    """

    events: int
    corrected: bool
    draws: Mapping[str, np.ndarray]
    edges: Mapping[str, Float[np.ndarray, " edge"]]
    event_layers: Float[np.ndarray, "event 2"]  # each event's own median and σ of he
    diagnostics: Mapping[str, Any]
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Estimate]:
        """The median, standard deviation and 95% HDI of each quantity."""
        return {
            name: estimate(self.draws[name], name in ("several_pulses", "high_sources"))
            for name in QUANTITIES
            if name in self.draws
        }

    def bins(self, name: str) -> list[dict[str, Any]]:
        """The distribution of `h0` or `peak_current`: each bin's ends, and its share."""
        pairs = zip(
            pairwise(self.edges[name].tolist()), self.draws[f"{name}_shares"].T, strict=True
        )
        return [{"from": a, "to": b, "share": estimate(each, True)} for (a, b), each in pairs]

    def to_json(self) -> str:
        """The object that `elvesjax population --json` prints."""
        known = self.summary()
        entry: dict[str, Any] = {"events": self.events, "corrected": self.corrected}
        entry["he"] = {part: known[f"he_{part}"] for part in ("mean", "scatter")}
        entry |= {name: known.get(name) for name in ("several_pulses", "high_sources")}
        entry |= {name: {"bins": self.bins(name)} for name in self.edges}
        if "peak_current" in entry:
            parts = {part: known[f"peak_current_{part}"] for part in ("median", "scatter")}
            entry["peak_current"] = parts | entry["peak_current"]
        return strict_json(entry | {"diagnostics": self.diagnostics, "warnings": self.warnings})

    def rows(self) -> list[tuple[str, ...]]:
        """Each quantity's name, rounded median, σ and interval, unit and meaning."""
        estimates = self.summary().items()
        return [(*table_row(name, each)[:4], *QUANTITIES[name]) for name, each in estimates]

    def __repr__(self) -> str:
        how = "corrected" if self.corrected else "as detected, with no correction"
        title = f"The population of {self.events} elves, {how} for the detection efficiency"
        table = aligned([("", "median", "sd", "95% HDI", "", ""), *self.rows()], "<>>><<")
        return printable("\n".join([title, *table, *(f"warning: {w}" for w in self.warnings)]))
