"""Fill a template and write it. Whatever came from a file is escaped, and stays text."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from elvesjax.utils.files import PathLike, atomic_path
from elvesjax.version import __version__


@cache
def _templates() -> Environment:
    return Environment(
        loader=PackageLoader("elvesjax.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def write_html(template: str, path: PathLike, inputs: Iterable[PathLike], **values: Any) -> Path:
    text = _templates().get_template(template).render(version=__version__, **values)
    with atomic_path(path, inputs=inputs) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")
    return Path(path)
