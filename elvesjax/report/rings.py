"""Each ring's radius, light and gap: the four plots that this field publishes, and their table."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from elvesjax import decoders
from elvesjax.detection.film import Film
from elvesjax.physics.geometry import EARTH_RADIUS, LIGHT_SPEED
from elvesjax.report.spreadsheet import as_csv
from elvesjax.report.style import COLOURS, axes_or_new, label_of

_PANELS = (
    ("time", "Re", "Radius against time"),
    ("time", "counts", "Light against time"),
    ("Re", "counts", "Light against radius"),
    ("Re", "gap", "The gap between rings"),
)
_LOWEST_ECHO = 1.0  # km of altitude, below which an echo is no ring of its own


def echo_gap(film: Film, radii: np.ndarray) -> np.ndarray:
    """(r′ − r)/c in µs, with r from the discharge and r′ from its image at the altitude −h0."""
    layer = EARTH_RADIUS + film.he
    direct, image = (
        np.sqrt((film.he - h) ** 2 + radii**2 * (EARTH_RADIUS + h) / layer)
        for h in (film.h0, -film.h0)
    )
    return (image - direct) / LIGHT_SPEED


def rings(source: decoders.Source, *, ax: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """On four axes: radius against time, light against time and radius, and gap against radius."""
    film = decoders.film(source)
    axes = np.ravel(axes_or_new(ax, (15, 3.8), columns=4)).tolist()
    return draw_rings(film, decoders.rings(film), axes)


def draw_rings(film: Film, found: xr.Dataset, axes: Sequence[Axes]) -> Sequence[Axes]:
    for panel, (across, up, title) in zip(axes, _PANELS, strict=True):
        for number, colour in zip(found.ring.values, cycle(COLOURS), strict=False):
            ring = found.sel(ring=number)
            if np.isfinite(ring[up]).any():
                errors = (ring.get(f"{name}_sd") for name in (up, across))
                label = f"ring {number}"
                marks = {"fmt": "o", "markersize": 3.5, "elinewidth": 0.8, "color": colour}
                panel.errorbar(ring[across], ring[up], *errors, label=label, **marks)  # type: ignore[arg-type]
        if not panel.has_data():
            lack = "no two rings at one radius" if found.ring.size else "no ring stands out"
            panel.text(0.5, 0.5, lack, ha="center", color="0.4", transform=panel.transAxes)
            panel.set(xticks=[], yticks=[])
        else:
            if up == "gap" and film.h0 > _LOWEST_ECHO:
                radii = found.Re.values
                label = f"an echo, from h0 = {film.h0:.1f} km"
                panel.plot(radii, echo_gap(film, radii), "--", color="0.4", lw=1, label=label)
            panel.set_ylim(0, 1.2 * panel.get_ylim()[1] if up != "Re" else None)
            panel.locator_params(axis="x", nbins=5)
            panel.legend(frameon=False, fontsize="small")
        panel.set(xlabel=label_of(found[across]), ylabel=label_of(found[up]), title=title)
    return axes


def rings_csv(found: xr.Dataset) -> str:
    """One row for each ring in each annulus where it was found."""
    table = found.to_dataframe(["ring", "Re"]).dropna(subset="time").reset_index()
    table = table.rename(columns={"Re": "radius"}).round(4)
    return as_csv(list(table.columns), table.to_dict("records"))
