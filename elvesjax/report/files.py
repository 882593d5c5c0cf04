"""Figures as files. Each ends in a seal, by which a later run knows that it may be replaced."""

import io
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from elvesjax.detection.film import Film
from elvesjax.report import frames
from elvesjax.report.gallery import Plate, new_figure
from elvesjax.report.spreadsheet import encoded
from elvesjax.report.template import OLD_SIGNATURE
from elvesjax.utils.files import PathLike, atomic_path, check_replaceable
from elvesjax.utils.seals import MARKUP_COMMENT, check_seal, sealed


def plate_files(plates: Iterable[Plate], suffix: str) -> dict[str, bytes]:
    """Each figure as a `png`, `pdf` or `svg` file, and its numbers if it has a table."""
    files = {}
    for name, _, figure, table in plates:
        figure.savefig(stream := io.BytesIO(), format=suffix, dpi=150)
        comment = {"svg": MARKUP_COMMENT, "pdf": (b"%", b"")}.get(suffix, (b"", b""))
        files[f"{name}.{suffix}"] = sealed(stream.getvalue(), comment)
        if table:
            files[f"{name}.csv"] = encoded(table)
    return files


def animation_file(film: Film) -> bytes:
    animation = frames.animation(film, ax=new_figure((5.4, 4.4)).subplots())
    with tempfile.TemporaryDirectory() as folder:  # Matplotlib writes a film only to a path
        animation.save(path := Path(folder) / "film.gif", writer="pillow", dpi=80)
        return sealed(path.read_bytes())


def _is_of_earlier_release(path: Path) -> bool:
    """Before 0.3 nothing was sealed, so a folder of `demo` or `plot` is known by its files."""
    pages = [path.with_name(name) for name in ("elve.html", "report.html")]
    if any(page.is_file() and OLD_SIGNATURE in page.read_bytes() for page in pages):
        return True
    # Every release of `plot` writes these two, in one format or another.
    pairs = (path.parent.glob(f"{name}-histogram.*") for name in ("radius", "azimuth"))
    return all(any(check_seal(file) == "none" for file in files) for files in pairs)


def check_own(path: Path, new: bytes = b"") -> None:
    """Refuse to replace a stranger's file. A table has no seal, and is known by its header."""

    def is_own(path: Path) -> bool:
        if path.suffix != ".csv":
            seal = check_seal(path)
            return seal == "whole" or (seal == "none" and _is_of_earlier_release(path))
        return path.read_bytes().partition(b"\n")[0] == new.partition(b"\n")[0]

    check_replaceable(path, is_own, "a file")


def write_files(
    folder: Path, files: Mapping[str, bytes], inputs: Sequence[PathLike] = ()
) -> list[Path]:
    """Write all of the files, or none if one of them would replace a stranger's."""
    for name, content in files.items():
        check_own(folder / name, content)
    for name, content in files.items():
        with atomic_path(folder / name, inputs=inputs) as scratch:
            scratch.write_bytes(content)
    return [folder / name for name in files]
