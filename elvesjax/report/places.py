"""Where the discharge was, and which way it pointed."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Circle

from elvesjax import decoders
from elvesjax.errors import ElvesError
from elvesjax.report.contours import OPACITY, draw_regions
from elvesjax.report.style import BLUE, ORANGE, TRUTH, axes_or_new, origin_name
from elvesjax.results.draws import axis_vector, principal_axis
from elvesjax.results.result import Result

_MOST_DOTS = 1500


def location(
    result: Result,
    *,
    ax: Axes | None = None,
    zoom: bool = False,
    truth: Mapping[str, float] | None = None,
) -> Axes:
    """A map of the field of view and the discharge. With `zoom`, only its 68% and 95% regions."""
    if "x0" not in result.draws:
        raise ElvesError(f"this result has no location: its status is {result.status}.")
    x, y = (np.asarray(result.draws[name], float) for name in ("x0", "y0"))
    axes = axes_or_new(ax, (4.8, 4.6))
    draw_regions(axes, x, y, BLUE)
    shown = np.quantile([x, y], [0.002, 0.998], axis=1)
    if zoom:
        for mass, opacity in reversed(OPACITY.items()):
            axes.fill([], [], color=BLUE, alpha=opacity, linewidth=0, label=f"{mass:.0%}")
    else:
        shown = np.vstack([shown, _draw_view(axes, result)])
        ring = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.8}
        axes.plot(np.median(x), np.median(y), "o", color=ORANGE, label="discharge", **ring)
    if truth is not None:
        shown = np.vstack([shown, [truth["x0"], truth["y0"]]])
        axes.plot(*shown[-1], label="truth", **TRUTH)
    middle, half = (shown.min(0) + shown.max(0)) / 2, 0.65 * np.ptp(shown, axis=0).max() or 1.0
    # The picture sits low, which leaves the legend a strip of its own.
    axes.set_xlim(middle[0] - half, middle[0] + half)
    axes.set_ylim(middle[1] - 0.88 * half, middle[1] + 1.12 * half)
    axes.set(xlabel="x (km)", ylabel="y (km)", aspect="equal")
    axes.set_title("Location" if zoom else "The view and the discharge")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    tight = {"handlelength": 1.2, "columnspacing": 1.0, "handletextpad": 0.4}
    axes.legend(loc="upper center", ncols=4, frameon=False, fontsize="small", **tight)
    return axes


def _draw_view(ax: Axes, result: Result) -> Float[np.ndarray, "point 2"]:
    """Draw the live pixels' footprints, the origin and north. Returns what to keep in sight."""
    film = decoders.film(result)
    corners = film.footprints.outlines[film.event.valid.any(axis=0)][..., :2]
    view = {"facecolor": "0.82", "linewidth": 0, "antialiased": False, "rasterized": True}
    ax.add_collection(PolyCollection(corners, label="in view", zorder=0, **view))  # type: ignore[arg-type]
    ax.plot(0, 0, "+", color="0.25", label=origin_name(film.event.camera))
    if (heading := 90.0 if film.event.camera.site else film.event.heading) is not None:
        turn = np.deg2rad(heading)
        north = 0.06 * np.array([np.cos(turn), np.sin(turn)])
        tail, tip = (tuple(0.1 + sign * north) for sign in (-1, 1))
        arrow = {"arrowstyle": "<-"}
        ax.annotate("N", tail, tip, ax.transAxes, ha="center", va="center", arrowprops=arrow)
    return np.vstack([corners.reshape(-1, 2), [0, 0]])


def _on_disc(vectors: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "2 ..."]:
    """Lambert's equal-area view from above of each axis's upper end. The horizon is at 1."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.where(z < 0, -1, 1) * np.stack([x, y]) / np.sqrt(1 + np.abs(z))


def axis_spread(result: Result) -> float:
    """The angle in degrees from their principal axis within which 95% of the dipoles lie."""
    vectors = axis_vector(*(np.asarray(result.draws[name], float) for name in ("alpha0", "phi0")))
    cosines = np.minimum(np.abs(vectors @ principal_axis(result.draws)), 1)
    return float(np.quantile(np.degrees(np.arccos(cosines)), 0.95))


def dipole(
    result: Result, *, ax: Axes | None = None, truth: Mapping[str, float] | None = None
) -> Axes:
    """The dipole's draws on the upper hemisphere, seen from above, with equal areas.

    A vertical dipole is at the centre. A horizontal one is on the rim, at two opposite points.
    """
    if "alpha0" not in result.draws:
        raise ElvesError("this result has no dipole. Every method but kinematic gives one.")
    axes = axes_or_new(ax, (4.8, 4.8))
    small = {"fontsize": "small", "color": "0.3", "ha": "center", "va": "center"}
    for tilt in (30, 60, 90):
        radius = _on_disc(axis_vector(tilt, 0))[0]
        axes.add_artist(Circle((0, 0), radius, fill=False, color="0.3" if tilt == 90 else "0.8"))
        axes.text(*_on_disc(axis_vector(tilt - 7, 247.5)), f"{tilt}°", **small)
    for azimuth in range(0, 360, 45):
        x, y = axis_vector(90, azimuth)[:2]
        axes.plot([0, x], [0, y], color="0.8", linewidth=0.8, zorder=0)
        name = {0: "\n+x", 90: " +y"}.get(azimuth, "")
        axes.text(1.17 * x, 1.12 * y, f"{azimuth}°{name}", **small)
    step = -(-len(result.draws["alpha0"]) // _MOST_DOTS)
    vectors = axis_vector(result.draws["alpha0"][::step], result.draws["phi0"][::step])
    axes.plot(*_on_disc(vectors), ".", color=BLUE, markersize=3, alpha=0.3, markeredgewidth=0)
    axes.plot([], [], ".", color=BLUE, label="draws")
    ring = {"markersize": 15, "markerfacecolor": "none", "markeredgewidth": 1.5}
    axes.plot(*_on_disc(principal_axis(result.draws)), "o", color=ORANGE, label="axis", **ring)
    if truth is not None:
        true = axis_vector(truth["alpha0"], truth["phi0"])
        # On the horizon either end is the upper one. Mark the end that has the draws.
        true[:2] *= -1 if abs(true[2]) < 1e-9 and true @ principal_axis(result.draws) < 0 else 1
        axes.plot(*_on_disc(true), label="truth", markeredgewidth=0.8, **TRUTH)
    axes.set(xlim=(-1.32, 1.32), ylim=(-1.42, 1.22), aspect="equal", xticks=[], yticks=[])
    axes.set(frame_on=False, xlabel="tilt alpha0 outwards, azimuth phi0 around")
    axes.set_title(f"Dipole: 95% within {axis_spread(result):.2g}° of the axis")
    axes.legend(
        loc="lower center", ncols=3, frameon=False, fontsize="small", markerscale=0.7, borderpad=0
    )
    return axes
