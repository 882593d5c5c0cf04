"""Every figure that suits a recording or a result, with its caption."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from elvesjax import decoders
from elvesjax.detection.film import Film
from elvesjax.report import curves, decoded, frames, land, maps, places, rings
from elvesjax.report.corner import corner, free_names
from elvesjax.report.other_light import other_light
from elvesjax.report.style import roomy_layout
from elvesjax.results.result import Result
from elvesjax.strokes.matches import Match


class Plate(NamedTuple):
    name: str
    caption: str
    figure: Figure
    table: str = ""  # its numbers, as CSV


def new_figure(size: tuple[float, float]) -> Figure:
    return Figure(size, layout=roomy_layout())


def _row(height: float, *panels: Callable[..., Any], width: float = 11.5) -> Figure:
    figure = new_figure((width, height))
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax=ax)
    return figure


def as_png(figure: Figure, dpi: int = 100) -> bytes:
    """The figure in 256 colours, which look the same at a third of the size."""
    figure.set_dpi(dpi)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    image, stream = Image.frombytes("RGBA", size, pixels).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(stream, "png")
    return stream.getvalue()


def embedded(plate: Plate) -> dict[str, Any]:
    """What a page needs to show a plate."""
    png, table = (
        base64.b64encode(b).decode() for b in (as_png(plate.figure), plate.table.encode())
    )
    width = round(100 * plate.figure.get_figwidth())
    return {
        "name": plate.name,
        "caption": plate.caption,
        "png": png,
        "table": table,
        "width": width,
    }


def map_plates(result: Result, match: Match | None = None) -> Iterator[Plate]:
    """The event on the Earth, if it has a latitude and a longitude."""
    if maps.has_map(result):
        caption = f"The ring is drawn where it holds half of the light that was seen. {land.CREDIT}"
        wide, close = (partial(maps.event_map, match or result, zoom=z) for z in (False, True))
        yield Plate("map", caption, _row(5.7, wide, width=5.6))
        caption = "The discharge's place from the elve"
        if "stroke" in result.diagnostics:
            caption += " and its stroke."
        elif result.event is not None and result.event.camera.site:
            caption += " alone. From the ground, its direction is better known than its distance."
        else:
            caption += " alone. Any doubt in the camera's heading spreads it along an arc."
        yield Plate("map-close-up", caption, _row(5.7, close, width=5.6))


def answer_plates(result: Result) -> Iterator[Plate]:
    """The posterior."""
    if "x0" in result.draws and result.event is not None:
        panels = [partial(places.location, result, zoom=zoom) for zoom in (False, True)]
        caption = "The discharge beside what the live pixels see of the layer, and close up."
        if "alpha0" in result.draws:
            panels.append(partial(places.dipole, result))
            caption += " The dipole is an axis: a horizontal one lies at two opposite points."
        yield Plate("location", caption, _row(4, *panels, width=11.5 * len(panels) / 3))
    if result.waveform is not None:
        caption = "The source power, as the likeliest number of pulses, all of one fitted shape."
        yield Plate("waveform", caption, _row(3.6, partial(curves.waveform, result), width=8))
    if count := len(free_names(result.draws)):
        caption = "What the data tie together. A thin ridge means that only a combination is known."
        side = 1.5 + 0.95 * count
        yield Plate("corner", caption, _row(side, partial(corner, result), width=side))


def comparison_plates(film: Film) -> Iterator[Plate]:
    """What a page shows with its slider."""
    if film.model is not None:
        figure = new_figure((13, 3.7))
        frames.comparison(film, ax=figure.subplots(1, 3))
        yield Plate("comparison", "One frame beside its model and the residual.", figure)


def light_plates(film: Film) -> Iterator[Plate]:
    """The light, beside the model where there is one."""
    if film.other_light is not None:
        caption = (
            "Light that changes too slowly to be the ring's, such as a flash's or a halo's. It is "
            "estimated from what the elve's model leaves, and taken off the data in the other "
            "figures."
        )
        if film.event.camera.site:
            caption += (
                " It includes the glow and the baselines that all pixels share. The ring crosses "
                "the lowest rows slowly, so there it may also hold light that the model misses."
            )
        figure = new_figure((11.5, 4))
        other_light(film, ax=figure.subplots(1, 2, width_ratios=(1, 1.3)))
        yield Plate("other-light", caption, figure)
    caption = "Left, all pixels summed by when the pulse left the source. Right, single pixels."
    if film.model is not None:
        caption += " A wrong current or a missed ring shows as a bump in data − model."
    panels = partial(curves.ring_profile, film), partial(curves.light_curves, film)
    yield Plate("light-curves", caption, _row(3.7, *panels))
    found, figure = decoders.rings(film), new_figure((11.5, 7))
    rings.draw_rings(film, found, figure.subplots(2, 2).ravel())
    caption = (
        "A ring is a peak in the light, so one current's rise and decay may be two. A later pulse "
        "keeps its gap at every radius, and the gap of an echo from the ground shrinks."
    )
    yield Plate("rings", caption, figure, rings.rings_csv(found))
    caption = (
        "One frame, and the light moved back to where and when it was emitted, which "
        "makes the rings round. Grey is unseen: gaps, masked pixels and times outside the window."
    )
    panels = partial(frames.frame, film), partial(decoded.projection, film)
    yield Plate("projection", caption, _row(4.5, *panels))
    captions = {
        decoded.radius_histogram: "Radius against time. Each ring is one hyperbola.",
        decoded.azimuth_histogram: "Azimuth against time. A tilted dipole is dim where it leans.",
    }
    for draw, caption in captions.items():
        figure = new_figure((11.5, 4) if film.model is None else (13, 3.5))
        raw, data, *model = figure.subplots(1, 2 if film.model is None else 3, sharey=True)
        draw(film, ax=raw, corrected=False)
        top = draw(film, ax=data).collections[0].get_clim()[1]
        for ax in model:
            draw(film, ax=ax, part="model", top=top)
        for ax in (data, *model):
            ax.set_ylabel("")
        caption += " The raw histogram also shows the camera's gaps and edges."
        if film.event.camera.site:
            caption += " From the ground, each row of pixels makes a patch of its own."
        yield Plate(draw.__name__.replace("_", "-"), caption, figure)


def overview(match: Match) -> Figure:
    """From the film to the stroke, in one picture."""
    film, figure = decoders.film(match.result), new_figure((12, 8))
    parts = figure.subfigures(2, squeeze=False, height_ratios=(3.4, 4.6))[:, 0]
    above, below = (part.subplots(1, 3) for part in parts)
    frames.comparison(film, ax=above)
    decoded.radius_histogram(film, ax=below[0]).set(title="The ring expands", box_aspect=1)
    maps.event_map(match, ax=below[1])
    maps.event_map(match, ax=below[2], zoom=True)
    return figure
