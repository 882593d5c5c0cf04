"""One event's report: a single HTML file that needs no network."""

from collections.abc import Sequence
from pathlib import Path

from elvesjax import decoders
from elvesjax.report import words
from elvesjax.report.gallery import answer_plates, embedded, light_plates, map_plates
from elvesjax.report.slider import slider_data
from elvesjax.report.template import write_html
from elvesjax.results.result import Result
from elvesjax.results.summary import table_row
from elvesjax.strokes.matches import Match
from elvesjax.utils.files import PathLike


def write_page(
    source: Result | Match | None = None,
    path: PathLike | None = None,
    *,
    flags: Sequence[str] | None = None,
    seed: int = 0,
    result: Result | Match | None = None,
) -> Path:
    """Write the report of a result, or of a `Match`, whose update takes the `seed`.

    `flags` are those of the command that made the result, if one did. `result` is another name
    for `source`. Returns `path`.
    """
    if path is None or (source is None) == (result is None):
        raise TypeError("write_page takes one result or match, and the path of its page.")
    source = source or result
    assert source is not None
    match, result = (source, source.result) if isinstance(source, Match) else (None, source)
    updated = match.updated(seed) if match and match.sure else None
    told = (*result.warnings, result.message)
    cautions = dict.fromkeys(w for each in (match, updated) if each for w in each.warnings)
    film = None if result.event is None else decoders.film(result)
    verdict = words.verdict(result.status, result.method)
    return write_html(
        "page.html",
        path,
        inputs=[result.file] if result.file else [],
        result=result,
        name=Path(result.file).name if result.file else "A recording",
        verdict=verdict,
        headline=words.VERDICTS[verdict],
        answer=words.answer(result),
        trust=words.trust(result),
        warnings=[warning for warning in result.warnings if warning != result.message],
        rows=[table_row(*item) for item in result.summary().items()],
        slider=film and slider_data(film),
        stroke=match and [*match.sentences(), *(each for each in cautions if each not in told)],
        changes=updated and words.changes(result, updated),
        budget=words.budget(result),
        maps=[embedded(plate) for plate in map_plates(result, match)],
        light=[embedded(plate) for plate in light_plates(film)] if film else [],
        posterior=[embedded(plate) for plate in answer_plates(result)],
        diagnostics=words.flat(result.diagnostics),
        command=words.command(result, flags),
        exact=flags is not None,
        prior=words.prior_file(result),
    )
