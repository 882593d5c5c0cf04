"""Medians and highest-density intervals, as data and as a table."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from elvesjax.parameters.declarations import DECLARATIONS
from elvesjax.results.draws import Draws, Values, tidy_draws, truth_beside
from elvesjax.utils.terminal import printable

UNCONSTRAINED = "* Not constrained by the data: the numbers mostly repeat the prior."

_TOUCHING = 0.01  # of an interval's width


class Estimate(TypedDict):
    median: float
    sd: float
    hdi: list[float]


def highest_density_interval(values: Values, mass: float = 0.95) -> tuple[float, float]:
    """The shortest interval that holds `mass` of the draws.

    It is ArviZ's `hdi`, whose import would take longer than the method `npe`.
    """
    ordered = np.sort(values)
    span = min(math.floor(mass * len(ordered)), len(ordered) - 1)
    first = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    return float(ordered[first]), float(ordered[first + span])


def interval_of(name: str, values: Values, mass: float = 0.95) -> tuple[float, float]:
    """The highest-density interval, carried to a physical bound that it all but touches.

    No draw lies exactly at α0 = 0 or h0 = 0, where a vertical stroke from the ground does.
    """
    low, high = highest_density_interval(values, mass)
    if name not in DECLARATIONS or DECLARATIONS[name].low != 0:
        return low, high
    near, most = _TOUCHING * (high - low), float(DECLARATIONS[name].high)
    return 0.0 if 0 < low < near else low, most if 0 < most - high < near else high


def estimates(draws: Draws) -> dict[str, Estimate]:
    """Each parameter's median, standard deviation and 95% HDI, with the dipole as an axis."""
    return {
        name: Estimate(
            median=float(np.median(values)),
            sd=float(np.std(values)) if np.ptp(values) else 0.0,
            hdi=list(interval_of(name, values)),
        )
        for name, values in tidy_draws(draws).items()
    }


class Check(NamedTuple):
    """One parameter's draws against its true value."""

    truth: float  # folded and unwrapped as the draws are
    error: float  # the median less the truth
    sd: float
    rank: float  # the share of draws below the truth
    inside: bool  # whether the highest-density interval holds the truth


def check_against(draws: Draws, truth: Mapping[str, float], mass: float = 0.95) -> dict[str, Check]:
    """Compare draws with the truth of a model event, for each parameter that both have."""
    tidy, checks = tidy_draws(draws), {}
    for name, true in truth_beside(tidy, truth).items():
        values = tidy[name]
        low, high = interval_of(name, values, mass)
        error, rank = float(np.median(values)) - true, float(np.mean(values < true))
        checks[name] = Check(true, error, float(np.std(values)), rank, low <= true <= high)
    return checks


def table_row(name: str, estimate: Estimate) -> tuple[str, ...]:
    meaning, unit = DECLARATIONS[name][:2] if name in DECLARATIONS else ("", "")
    if estimate["sd"] == 0:
        return name, f"{estimate['median']:g}", "fixed", "", unit, meaning
    # Two digits of the error.
    decimals = min(max(1 - math.floor(math.log10(estimate["sd"])), 0), 6)
    numbers = (estimate["median"], estimate["sd"], *estimate["hdi"])
    median, sd, low, high = (f"{number:z.{decimals}f}" for number in numbers)
    return name, median, sd, f"{low} to {high}", unit, meaning


def aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """The lines of a table. `sides` has < or > for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in rows]


class Summary(dict[str, Estimate]):
    """Estimates by name, as in `summary["x0"]["median"]`. It prints as a table.

    The table leaves out the `hidden` names, and marks the `unconstrained` ones that are not fixed.
    """

    def __init__(
        self,
        parameters: Mapping[str, Estimate],
        title: str = "",
        notes: Sequence[str] = (),
        *,
        hidden: Collection[str] = (),
        unconstrained: Collection[str] = (),
    ) -> None:
        super().__init__(parameters)
        self.title, self.notes, self.hidden = title, tuple(notes), frozenset(hidden)
        self.unconstrained = frozenset(name for name in unconstrained if self[name]["sd"])

    def __repr__(self) -> str:
        shown = [name for name in self if name not in self.hidden]
        rows = [
            (name + " *" * (name in self.unconstrained), *table_row(name, self[name])[1:])
            for name in shown
        ]
        if rows:
            rows.insert(0, ("", "median", "sd", "95% HDI", "", ""))
        table = aligned(rows, "<>>><<")
        if self.unconstrained.intersection(shown):
            table.append(UNCONSTRAINED)
        return printable("\n".join(line for line in (self.title, *table, *self.notes) if line))
