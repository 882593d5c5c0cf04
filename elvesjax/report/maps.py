"""One event on the Earth: the ground track, the view, the ring, the posterior and the strokes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.transforms import ScaledTranslation

from elvesjax import decoders
from elvesjax.detection.film import Film
from elvesjax.errors import ElvesError
from elvesjax.physics.geometry import EARTH_RADIUS
from elvesjax.report.contours import OPACITY, draw_regions
from elvesjax.report.land import Points, frame_map, unwrapped
from elvesjax.report.style import BLUE, GREEN, ORANGE, axes_or_new, origin_name
from elvesjax.results.result import Result
from elvesjax.strokes.elve import ground_places
from elvesjax.strokes.matches import Match
from elvesjax.strokes.nadir import NadirFrame, flown_frames, geodetic, nadir_frame

_TRACK = np.linspace(-240, 240, 49)  # s
_CIRCLE = np.stack([np.cos(_TURN := np.linspace(0, 2 * np.pi, 121)), np.sin(_TURN)], -1)
_NINETY_FIVE = np.sqrt(-2 * np.log(0.05))  # σ, in two dimensions
_STAR = {"marker": "*", "linestyle": "none", "markersize": 14, "markeredgecolor": "black"}


def has_map(result: Result) -> bool:
    event, about = result.event, result.diagnostics
    placed = event and (event.camera.site or (event.sub_satellite and "heading" in about))
    return bool(placed and "latitude" in result.draws)


def _frames(result: Result, match: Match | None) -> tuple[NadirFrame, NadirFrame | None]:
    """The nadir frame at the elve by the best clock there is, and those along the track."""
    event, about = result.event, result.diagnostics
    assert event is not None
    if site := event.camera.site:
        return nadir_frame(site.latitude, site.longitude, 90.0), None  # x points east
    assert event.sub_satellite is not None
    offset = about.get("clock_offset", 0.0) * about.get("stroke", {}).get("moved", True)
    if match is not None and match.clock_offset is not None:
        offset = match.clock_offset * match.moved
    orbit = event.sub_satellite, about["heading"], float(event.camera.orbit), event.ground_track
    frames = flown_frames(*orbit, _TRACK - offset)
    return frames.take(len(_TRACK) // 2), frames if event.ground_track else None


def _posterior(result: Result, match: Match | None, frame: NadirFrame) -> tuple[np.ndarray, ...]:
    """Latitudes and longitudes. A match that knows the clock takes the clock's doubt away."""
    if match is None or match.elve is None or match.clock_offset is None:
        return result.draws["latitude"], result.draws["longitude"]
    places = ground_places(result) @ np.array([1, 1j])
    turns = np.random.default_rng(result.seed).normal(0, match.elve.heading_sd, len(places))
    places = places * np.exp(1j * np.radians(turns))
    return geodetic(frame.point(np.stack([places.real, places.imag], -1)))


def _ring_radius(film: Film) -> float:
    """The radius, on the ground, within which half of the light that was seen lies."""
    radii = np.linalg.norm(film.footprints.centres - film.ring_centre, axis=-1).ravel()
    order = np.argsort(radii)
    light = np.cumsum(film.signal().sum(axis=0).ravel()[order])
    return radii[order][np.argmax(light >= light[-1] / 2)] / (1 + film.he / EARTH_RADIUS)


def event_map(source: Result | Match, *, ax: Axes | None = None, zoom: bool = False) -> Axes:
    """A result on the Earth, or a `Match` with its strokes. `zoom` closes in on the posterior."""
    match, result = (source, source.result) if isinstance(source, Match) else (None, source)
    if not has_map(result):
        raise ElvesError("this result has no latitude and longitude, so it has no map.")
    axes, (frame, track) = axes_or_new(ax, (5.8, 6.2)), _frames(result, match)
    latitude, longitude = _posterior(result, match, frame)
    middle = float(unwrapped(longitude[0], 0))

    def on_map(points: np.ndarray) -> Points:
        north, east = geodetic(points)
        return np.stack([unwrapped(east, middle), north], -1)

    posterior = np.stack([unwrapped(longitude, middle), latitude], -1).astype(float)
    shown = [np.quantile(posterior, [0.001, 0.999], axis=0)]
    if not zoom:
        film = decoders.film(result)
        corners = film.footprints.outlines[film.event.valid.any(axis=0)][..., :2]
        view = on_map(frame.point(corners, film.he))
        look = {"facecolor": "0.72", "linewidth": 0, "antialiased": False, "rasterized": True}
        axes.add_collection(PolyCollection(view, label="field of view", zorder=0.5, **look))  # type: ignore[arg-type]
        centre, radius = np.median(ground_places(result), axis=0), _ring_radius(film)
        ring = on_map(frame.point(centre + radius * _CIRCLE))
        axes.plot(*ring.T, color=ORANGE, linewidth=1.3, label=f"ring at {radius:.0f} km")
        if track is not None:
            path, now = on_map(track.origin), len(_TRACK) // 2
            axes.plot(*path.T, "--", color="0.25", linewidth=1, label="ground track")
            arrow = {"arrowstyle": "-|>", "color": "0.25", "linewidth": 0}
            axes.annotate("", tuple(path[now + 3]), tuple(path[now + 2]), arrowprops=arrow)
        origin = origin_name(film.event.camera)
        axes.plot(*on_map(frame.origin), "+", color="black", markersize=9, label=origin)
        shown += [view.reshape(-1, 2), ring, on_map(frame.origin)]
    draw_regions(axes, posterior[:, 0], posterior[:, 1], BLUE).set_zorder(3)
    for mass, opacity in reversed(OPACITY.items()):
        label = f"discharge, {mass:.0%}"
        axes.fill([], [], color=BLUE, alpha=opacity, linewidth=0, label=label if zoom else None)
    if not zoom:
        dot = {"color": BLUE, "markeredgecolor": "white", "zorder": 5}
        axes.plot(*np.median(posterior, axis=0), "o", label="discharge", **dot)

    if match is not None and match.nearby is not None and len(match.nearby.time):
        others = unwrapped(match.nearby.longitude, middle), match.nearby.latitude
        dots = {"color": "#5b3a8c", "markersize": 4, "markeredgewidth": 0, "rasterized": True}
        axes.plot(*others, ".", label="strokes within a minute", zorder=2, **dots)
    if stroke := (match.entry() if match else result.diagnostics).get("stroke"):
        shown.append(np.array([unwrapped(stroke["longitude"], middle), stroke["latitude"]]))
        axes.plot(*shown[-1], color=GREEN, label="its stroke", zorder=4, **_STAR)
        if zoom and match is not None:
            place, error = match.stroke_in_frame()
            ellipse = _NINETY_FIVE * _CIRCLE @ np.linalg.cholesky(error).T
            shown.append(on_map(frame.point(place + ellipse)))
            axes.plot(*shown[-1].T, color=GREEN, linewidth=1.2, label="stroke, 95%", zorder=4)
    frame_map(axes, np.vstack(shown))
    axes.set_title("Close up" if zoom else "On the Earth")
    tight = {"handlelength": 1.4, "columnspacing": 1.0, "handletextpad": 0.4, "fontsize": "small"}
    below = axes.transAxes + ScaledTranslation(0, -0.45, axes.figure.dpi_scale_trans)
    anchor = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    axes.legend(ncols=2, frameon=False, **anchor, **tight)
    return axes
