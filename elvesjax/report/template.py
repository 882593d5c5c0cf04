"""Fill a template. Whatever came from a file is escaped, and stays text."""

import os
from functools import cache
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from elvesjax.report.spreadsheet import encoded
from elvesjax.utils.seals import MARKUP_COMMENT, sealed
from elvesjax.version import __version__

SIGNATURE = b"<footer>Page written by elvesjax"  # in the pages of every release
OLD_SIGNATURE = SIGNATURE + b" 0.1."


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("elvesjax.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["link"] = lambda name: quote(os.fsencode(name))  # it may not be UTF-8
    return templates


def html(template: str, **values: Any) -> bytes:
    text = _templates().get_template(template).render(version=__version__, **values)
    return sealed(encoded(text), MARKUP_COMMENT)
