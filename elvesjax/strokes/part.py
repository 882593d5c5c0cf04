"""What a reader makes of one file, or of one block of a long file."""

from typing import NamedTuple

from elvesjax.strokes.strokes import Strokes
from elvesjax.utils.timed_table.description import Description


class Part(NamedTuple):
    strokes: Strokes
    description: Description
    period: tuple[float, float] | None = None  # the Unix times that the file says it covers
