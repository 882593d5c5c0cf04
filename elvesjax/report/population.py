"""A population's figure, and its files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from elvesjax.hierarchy.result import QUANTITIES, Population
from elvesjax.report.files import plate_files, write_files
from elvesjax.report.gallery import Plate
from elvesjax.report.spreadsheet import as_csv
from elvesjax.report.style import axes_or_new, roomy_layout
from elvesjax.utils.files import PathLike, atomic_path, check_replaceable
from elvesjax.utils.seals import sealed

_PANEL = (3.4, 3.0)  # inches


def _layer(found: Population, ax: Axes) -> None:
    mean, scatter = found.draws["he_mean"], found.draws["he_scatter"]
    medians, reach = found.event_layers[:, 0], 3.5 * np.median(scatter) + 2 * mean.std()
    ends = min(medians.min(), mean.mean() - reach), max(medians.max(), mean.mean() + reach)
    heights = np.linspace(*ends, 200)
    densities = norm.pdf(heights, mean[:, None], scatter[:, None])
    low, middle, high = np.quantile(densities, [0.025, 0.5, 0.975], axis=0)
    ax.hist(medians, "auto", density=True, color="0.8", label="events' medians")
    ax.fill_between(heights, low, high, color="C0", alpha=0.3, linewidth=0)
    ax.plot(heights, middle, color="C0", label="population, 95%")
    ax.set(xlabel="height of the layer (km)", ylabel="density (1/km)")
    ax.set_ylim(0, 1.35 * ax.get_ylim()[1])
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def _shares(found: Population, name: str, label: str, ax: Axes) -> None:
    bins = found.bins(name)
    ends = np.array([each["share"]["hdi"] for each in bins]).T
    places = np.arange(len(bins))
    ax.bar(places, [each["share"]["median"] for each in bins], color="C0", alpha=0.4)
    ax.vlines(places, *ends, color="C0")
    ticks = [f"{each['from']:.0f}–\n{each['to']:.0f}" for each in bins]
    if name == "h0":  # the last bin ends where the events' prior does
        ticks[-1] = f"over\n{bins[-1]['from']:.0f}"
    ax.set(xticks=places, xticklabels=ticks, xlabel=label, ylabel="share of elves, 95%")


def population(found: Population, ax: Any = None) -> Any:
    """The distributions of the layer's height, the source's height, the current and the pulses.

    Args:
        found: what `elvesjax.population` returned.
        ax: a row of axes: two, and one more each for `h0` and `peak_current` in `found.edges`.

    Returns:
        The axes.
    """
    columns = 2 + len(found.edges)
    axes = axes_or_new(ax, (columns * _PANEL[0], _PANEL[1]), columns)
    _layer(found, axes[0])
    labels = {"h0": "height of the source (km)", "peak_current": "peak current (kA)"}
    for name, panel in zip(found.edges, axes[1:], strict=False):
        _shares(found, name, labels[name], panel)
    axes[-1].hist(found.draws["several_pulses"], 40, range=(0, 1), density=True, color="C0")
    axes[-1].set(xlabel="share with several pulses", ylabel="posterior density", xlim=(0, 1))
    return axes


def _latex(found: Population) -> str:
    lines = [r"\begin{tabular}{lrrl}", r"\hline", r"Quantity & Median & 95\% interval & Unit \\"]
    lines.append(r"\hline")
    for _, median, _, interval, unit, meaning in found.rows():
        lines.append(rf"{meaning} & {median} & {interval.replace(' to ', '--')} & {unit} \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def write_population(found: Population, folder: Path, inputs: Sequence[PathLike] = ()) -> list[str]:
    """Write the JSON, the table as CSV and LaTeX, the draws and the figure. Returns their names."""
    estimates = found.summary()
    header = ("quantity", "median", "sd", "low", "high", "unit", "meaning")
    rows = [(n, e["median"], e["sd"], *e["hdi"], *QUANTITIES[n]) for n, e in estimates.items()]
    draws = np.array([found.draws[name] for name in estimates]).T.tolist()
    table = as_csv(header, (dict(zip(header, row, strict=True)) for row in rows))
    drawn = as_csv(list(estimates), (dict(zip(estimates, row, strict=True)) for row in draws))
    files = {"population.csv": table.encode(), "population-draws.csv": drawn.encode()}
    files["population.tex"] = sealed(_latex(found).encode(), (b"%", b""))
    columns = 2 + len(found.edges)
    figure = Figure((columns * _PANEL[0], _PANEL[1]), layout=roomy_layout())
    population(found, figure.subplots(ncols=columns))
    for suffix in ("png", "pdf"):
        files |= plate_files([Plate("population", "", figure)], suffix)

    path = folder / "population.json"
    check_replaceable(path, lambda old: old.read_bytes().startswith(b'{"events": '), "a population")
    with atomic_path(path, inputs=inputs) as scratch:
        scratch.write_text(found.to_json() + "\n", encoding="utf-8")
        write_files(folder, files, inputs)
    return [path.name, *files]
