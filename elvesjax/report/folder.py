"""A folder of results, with the tables that list its events."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from elvesjax.errors import ElvesError
from elvesjax.report.catalogue import catalogue_csv, matches_csv
from elvesjax.report.index import index_html
from elvesjax.report.short_catalogue import LATEX_HEAD, short_csv, short_latex
from elvesjax.report.spreadsheet import encoded
from elvesjax.report.template import OLD_SIGNATURE, SIGNATURE
from elvesjax.results.folder import Folder, Tables
from elvesjax.results.records import Entry
from elvesjax.utils.files import PathLike

CATALOGUE, MATCHES, INDEX = "catalogue.csv", "matches.csv", "index.html"
_SHORT_CSV, _SHORT_LATEX = "catalogue-short.csv", "catalogue-short.tex"


def _render(events: Sequence[Entry], figures: bool) -> dict[str, bytes]:
    texts = {
        CATALOGUE: catalogue_csv(events),
        _SHORT_CSV: short_csv(events),
        _SHORT_LATEX: short_latex(events),
    }
    if any("match" in entry for entry in events):
        texts[MATCHES] = matches_csv(events)
    index = index_html(events, list(texts), figures)
    return {name: encoded(text) for name, text in texts.items()} | {INDEX: index}


TABLES = Tables(
    marks={
        **dict.fromkeys((CATALOGUE, MATCHES), b"file,first_frame,end_frame,status,"),
        _SHORT_CSV: b"number,recording",
        _SHORT_LATEX: LATEX_HEAD.encode(),
        INDEX: SIGNATURE,
    },
    render=_render,
)


@contextmanager
def filling(
    path: PathLike, inputs: Iterable[PathLike], tell: Callable[[str], None]
) -> Iterator[Folder]:
    """Yield the folder at `path`. However the work ends, its index then gets its figures."""
    folder = Folder(Path(path).absolute(), TABLES, tell)
    folder.prepare(inputs)
    second_index = folder.path / "matches.html"  # which releases before 0.3 wrote
    if second_index.is_file() and OLD_SIGNATURE in second_index.read_bytes():
        folder.set_aside([second_index.name])
    try:
        yield folder
    except BaseException:
        with suppress(ElvesError):  # the first error is the one to report
            folder.publish()
        raise
    folder.publish()
