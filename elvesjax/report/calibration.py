"""Pictures of a validation study."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from elvesjax.report.style import BLUE, ORANGE, UNSEEN
from elvesjax.validation.scores import Errors, Score

_COLUMNS = 5


def _rank_curve(ax: Axes, ranks: Sequence[float], title: str) -> None:
    levels = np.linspace(0, 1, 101)
    below = np.searchsorted(np.sort(ranks), levels, side="right") / len(ranks)
    chance = 200 * np.sqrt(levels * (1 - levels) / len(ranks))
    ax.fill_between(levels, -chance, chance, color=UNSEEN, alpha=0.35, linewidth=0)
    ax.plot(levels, 100 * (below - levels), color=BLUE)
    ax.set(title=title, xlim=(0, 1), xticks=(0, 0.5, 1))


def calibration_figure(scores: Sequence[Score]) -> Figure:
    """Simulation-based calibration of each parameter, and TARP of all together."""
    ranks = {name: [each.ranks[name] for each in scores] for name in scores[0].ranks}
    ranks["TARP, all parameters"] = [each.tarp for each in scores]
    rows = -(-len(ranks) // _COLUMNS)
    figure = Figure(figsize=(11, 2.1 * rows + 0.8), layout="constrained")
    axes = figure.subplots(rows, _COLUMNS, sharey=True, squeeze=False).ravel()
    for ax, (name, own) in zip(axes, ranks.items(), strict=False):
        _rank_curve(ax, own, name)
    for ax in axes[len(ranks) :]:
        ax.remove()
    figure.suptitle(f"Calibration on {len(scores)} model events. Grey: ±2σ of chance")
    figure.supxlabel("posterior quantile")
    figure.supylabel("truths below it, less the quantile (points)")
    return figure


def accuracy_figure(scores: Sequence[Score]) -> Figure:
    """Each event's error against its distance, beside the Cramér–Rao limit."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    labels = ("location error (km)", "error in α0 (deg)")
    limited = [(each.distance, each.limit) for each in scores if each.limit]
    for ax, name, label in zip(figure.subplots(1, 2), Errors._fields, labels, strict=True):
        errors = [(each.distance, getattr(each.errors, name)) for each in scores]
        ax.scatter(
            *np.transpose(errors), s=5, color=BLUE, alpha=0.35, linewidths=0, label="network"
        )
        if limited:
            limits = [(distance, getattr(limit, name)) for distance, limit in limited]
            ax.scatter(
                *np.transpose(limits), s=14, color=ORANGE, marker="+", label="Cramér–Rao limit"
            )
        ax.set(xlabel="centre from nadir (km)", ylabel=label, yscale="log")
        ax.set_ylim(bottom=0.01)
        ax.legend(loc="lower right")
    figure.suptitle(f"Accuracy on {len(scores)} model events")
    return figure
