"""One event's report: a single HTML file that needs no network."""

from collections.abc import Callable, Sequence
from pathlib import Path

from elvesjax import decoders
from elvesjax.report import reproducing, words
from elvesjax.report.gallery import answer_plates, embedded, light_plates, map_plates
from elvesjax.report.slider import slider_data
from elvesjax.report.template import html
from elvesjax.results.netcdf_writer import result_bytes
from elvesjax.results.result import Result
from elvesjax.results.summary import table_row
from elvesjax.strokes.matches import Match
from elvesjax.utils.files import PathLike, atomic_path


def write_page(
    source: Result | Match | None = None,
    path: PathLike | None = None,
    *,
    flags: Sequence[str] | None = None,
    seed: int = 0,
    result: Result | Match | None = None,
) -> Path:
    """Write the report of `source`, a result or a `Match`, to `path`, and return that.

    `flags` are those of `elvesjax reconstruct` that give the result, where it does not know them
    itself. `seed` is for a match's update. `result` is another name for `source`.
    """
    if path is None or (source is None) == (result is None):
        raise TypeError("write_page takes one result or match, and the path of its page.")
    source = source or result
    assert source is not None
    inputs = [source.file, source.source if isinstance(source, Match) else None]
    files = [each for each in inputs if each and not isinstance(each, Result)]
    with atomic_path(path, inputs=files) as scratch:
        scratch.write_bytes(page_html(source, flags, seed))
    return Path(path)


def event_files(
    source: Result | Match, result: Result | None, tell: Callable[[str], None], seed: int = 0
) -> dict[str, bytes]:
    """The file of `result` and the page of `source`, by suffix. A faulty page loses no fit."""
    files = {} if result is None else {".nc": result_bytes(vars(result))}
    try:
        files[".html"] = page_html(source, seed=seed)
    except Exception as error:
        tell(f"The page of {source.file} met a fault in elvesjax, and is left out: {error!r}")
    return files


def page_html(source: Result | Match, flags: Sequence[str] | None = None, seed: int = 0) -> bytes:
    match, result = (source, source.result) if isinstance(source, Match) else (None, source)
    updated = match.updated(seed) if match and match.sure else None
    told = (*result.warnings, result.message)
    cautions = dict.fromkeys(w for each in (match, updated) if each for w in each.warnings)
    film = None if result.event is None else decoders.film(result)
    verdict, summary = words.verdict(result.status, result.method), result.summary()
    rows = [table_row(*item) for item in summary.items()]
    return html(
        "page.html",
        result=result,
        name=Path(result.file).name if result.file else "A recording",
        camera=result.event and words.camera(result.event.camera),
        verdict=verdict,
        headline=words.VERDICTS[verdict],
        answer=words.answer(result),
        trust=words.trust(result),
        warnings=[warning for warning in result.warnings if warning != result.message],
        rows=[row for row in rows if row[0] not in summary.hidden],
        nuisance=[row for row in rows if row[0] in summary.hidden],
        unconstrained=summary.unconstrained,
        pulses=words.pulse_rows(result),
        chances=words.pulse_chances(result),
        other_light=film is not None and film.other_light is not None,
        slider=film and slider_data(film),
        stroke=match and [*match.sentences(), *(each for each in cautions if each not in told)],
        changes=updated and words.changes(result, updated),
        type_used=updated and updated.diagnostics["stroke"]["type_used"],
        budget=words.budget(result),
        maps=[embedded(plate) for plate in map_plates(result, match)],
        light=[embedded(plate) for plate in light_plates(film)] if film else [],
        posterior=[embedded(plate) for plate in answer_plates(result)],
        diagnostics=words.flat(result.diagnostics),
        recipe=reproducing.recipe(result, flags, matched=match is not None),
        prior=reproducing.prior_file(result),
    )
