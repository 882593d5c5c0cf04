"""A night's events together: where they were, how high they glowed, and how strong they were."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from elvesjax.errors import ElvesError
from elvesjax.report.gallery import Plate, new_figure
from elvesjax.report.land import CREDIT, frame_map, unwrapped
from elvesjax.report.sources import Events, entries_of
from elvesjax.report.style import BLUE, GREEN, axes_or_new
from elvesjax.results.constraints import constrained
from elvesjax.results.listing import best_estimates, final_status
from elvesjax.results.overview import Entry

Numbered = Mapping[int, Entry]  # by their rows in the index

_MOST_NUMBERED = 30
_WIDE, _NARROW = (9, 4.9), (5.6, 4)
_GREY = "#8c9096"


def _stroke(entry: Entry) -> Mapping[str, Any]:
    return entry["match"]["stroke"] if "updated" in entry else {}


def _time(entry: Entry) -> datetime | None:
    text = _stroke(entry).get("utc") or entry.get("diagnostics", {}).get("utc")
    return datetime.fromisoformat(text) if text else None


def _sound(entries: Sequence[Entry], name: str) -> Numbered:
    """The events that fit and have inferred this parameter."""
    return {
        number: entry
        for number, entry in enumerate(entries, 1)
        if final_status(entry) == "ok" and best_estimates(entry).get(name, {}).get("sd")
    }


def _placed(entries: Sequence[Entry]) -> Numbered:
    return _sound(entries, "latitude")


def _timed(entries: Sequence[Entry]) -> Numbered:
    return {number: entry for number, entry in _sound(entries, "he").items() if _time(entry)}


def _with_both_currents(entries: Sequence[Entry]) -> Numbered:
    sound = _sound(entries, "peak_current")
    return {number: each for number, each in sound.items() if _stroke(each).get("peak_current")}


def _draw(ax: Axes, entries: Numbered, across: Sequence[Any], name: str, bars: bool = True) -> None:
    """Each event's median of `name`, with its 95% interval and its number in the table."""
    estimates = [best_estimates(entry)[name] for entry in entries.values()]
    rows = np.array([[each["median"], *each["hdi"]] for each in estimates])
    matched = np.array(["updated" in entry for entry in entries.values()])
    known = np.array([constrained(entry).get(name, True) for entry in entries.values()])
    for chosen, marker, colour, face, label in (
        (known & ~matched, "o", BLUE, BLUE, "elve alone"),
        (known & matched, "s", GREEN, GREEN, "with its stroke"),
        (~known, "o", _GREY, "white", "not constrained"),
    ):
        if chosen.any():
            x, (median, low, high) = np.array(across)[chosen], rows[chosen].T
            ax.plot(x, median, marker, color=colour, markerfacecolor=face, ms=5, label=label)
            if bars:
                ax.vlines(x, low, high, color=colour, linewidth=1, zorder=1)
    if len(entries) <= _MOST_NUMBERED:
        for number, x, y in zip(entries, across, rows[:, 0], strict=True):
            ax.annotate(str(number), (x, y), (4, 3), textcoords="offset points", fontsize="small")
    ax.legend(fontsize="small")


def _draw_map(entries: Numbered, ax: Axes) -> Axes:
    estimates = map(best_estimates, entries.values())
    places = np.array([[e["longitude"]["median"], e["latitude"]["median"]] for e in estimates])
    # Cut the globe in the widest stretch without events.
    ordered = np.sort(places[:, 0] % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    middle = float(unwrapped(ordered[gaps.argmax()] + gaps.max() / 2 + 180, 0))
    places[:, 0] = unwrapped(places[:, 0], middle)
    _draw(ax, entries, places[:, 0].tolist(), "latitude", bars=False)
    frame_map(ax, places, shape=2, least=5)
    return ax


def _draw_heights(entries: Numbered, ax: Axes) -> Axes:
    times, locator = (
        list(map(_time, entries.values())),
        AutoDateLocator(UTC, minticks=3, maxticks=7),
    )
    _draw(ax, entries, times, "he")
    first, last = (end(filter(None, times)) for end in (min, max))
    margin = max((last - first) / 15, timedelta(minutes=2))
    ax.set(xlim=(first - margin, last + margin), xlabel="time (UTC)", title="The layer's height")
    ax.set_ylabel("he (km)")
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, UTC))
    return ax


def _draw_currents(entries: Numbered, ax: Axes) -> Axes:
    _draw(ax, entries, [abs(_stroke(e)["peak_current"]) for e in entries.values()], "peak_current")
    top = 1.05 * max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot([0, top], [0, top], "--", color="0.5", linewidth=1, zorder=0)
    ax.set(xlim=(0, top), ylim=(0, top), title="Peak current")
    ax.set(xlabel="from the network (kA)", ylabel="from the elve (kA)")
    return ax


def _required(entries: Numbered, what: str) -> Numbered:
    if not entries:
        raise ElvesError(f"no event that fits has {what}, so there is nothing to draw.")
    return entries


def night_map(events: Events, *, ax: Axes | None = None) -> Axes:
    """Each discharge on the map. `events` are a folder of results, or results or matches."""
    placed = _required(_placed(entries_of(events)), "a latitude and a longitude")
    return _draw_map(placed, axes_or_new(ax, _WIDE))


def layer_heights(events: Events, *, ax: Axes | None = None) -> Axes:
    """`he` and its 95% interval against time, for a folder of results, or results or matches."""
    timed = _required(_timed(entries_of(events)), "a time of day and an inferred he")
    return _draw_heights(timed, axes_or_new(ax, _NARROW))


def peak_currents(events: Events, *, ax: Axes | None = None) -> Axes:
    """The elves' peak currents against the network's, for matches or the folder that has them."""
    both = _required(_with_both_currents(entries_of(events)), "a sure stroke with a peak current")
    return _draw_currents(both, axes_or_new(ax, _NARROW))


def night_plates(entries: Sequence[Entry]) -> Iterator[Plate]:
    """The figures for which some event has the numbers. Poor fits are left out."""
    currents = (
        "The elve's peak current, with its 95% interval, against the size of the network's. The "
        "stroke gave the elve its place, and not its current. They agree on the dashed line."
    )
    heights = "The height of the glow, with its 95% interval."
    for name, chosen, draw, size, caption in (
        ("map", _placed(entries), _draw_map, _WIDE, f"Each discharge that fits. {CREDIT}"),
        ("heights", _timed(entries), _draw_heights, _NARROW, heights),
        ("currents", _with_both_currents(entries), _draw_currents, _NARROW, currents),
    ):
        if chosen:
            figure = new_figure(size)
            draw(chosen, figure.subplots())
            yield Plate(name, caption, figure)
