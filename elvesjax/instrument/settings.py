"""Checked values out of a camera file's tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from elvesjax.errors import ElvesError, UsageError, unknown_name
from elvesjax.utils.files import is_number
from elvesjax.utils.tables import read_table


@dataclass(frozen=True)
class Settings:
    """One table of a TOML file. Every refusal names the key."""

    entries: dict[str, Any]
    folder: Path
    prefix: str = ""

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def refuse(self, key: str, wanted: str) -> UsageError:
        if key not in self:
            return UsageError(f"`{self.prefix}{key}` is missing. Give {wanted}.")
        given = repr(self.entries[key])
        shown = given if len(given) < 50 else f"{given[:46]} ..."
        return UsageError(f"`{self.prefix}{key}` is {shown}, but must be {wanted}.")

    def allow_only(self, keys: Iterable[str]) -> None:
        known = [self.prefix + key for key in keys]
        for key in self.entries:
            if self.prefix + key not in known:
                raise UsageError(unknown_name("key", self.prefix + key, known))

    def at_most_one(self, *keys: str) -> None:
        given = [f"`{self.prefix}{key}`" for key in keys if key in self]
        if len(given) > 1:
            raise UsageError(f"give {' or '.join(given)}, not both.")

    def section(self, key: str, keys: Iterable[str]) -> "Settings":
        if not isinstance(self.entries[key], dict):
            raise self.refuse(key, f"a section headed [{key}]")
        section = Settings(self.entries[key], self.folder, f"{key}.")
        section.allow_only(keys)
        return section

    def text(self, key: str, default: str | None = None) -> str:
        value = self.entries.get(key, default)
        if not (isinstance(value, str) and value.strip() and value.isprintable()):
            raise self.refuse(key, "a name in quotes")
        return value.strip()

    def number(self, key: str, low: float, high: float, unit: str, default: Any = None) -> float:
        value = self.entries.get(key, default)
        if not (is_number(value) and low <= value <= high):
            raise self.refuse(key, f"a number from {low:g} to {high:g} {unit}".strip())
        return float(value)

    def whole_number(self, key: str, low: int, high: int, default: int | None = None) -> int:
        value: Any = self.entries.get(key, default)
        if not (is_number(value) and low <= value <= high and value == int(value)):
            raise self.refuse(key, f"a whole number from {low} to {high}")
        return int(value)

    def pairs(self, key: str, wanted: str, *, many: bool = False) -> Float[np.ndarray, "pair 2"]:
        """One pair of finite numbers, or a list of such pairs."""
        pairs = self.entries.get(key) if many else [self.entries.get(key)]
        if not isinstance(pairs, list) or not all(
            isinstance(pair, list) and len(pair) == 2 and all(map(is_number, pair))
            for pair in pairs
        ):
            raise self.refuse(key, wanted)
        return np.array(pairs, float).reshape(-1, 2)

    def table(self, key: str) -> Float[np.ndarray, "row column"]:
        """Rows of numbers, given in place or as the name of a text or .npy file beside this one."""
        value = self.entries.get(key)
        if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
            even = len({len(row) for row in value}) == 1
            if even and value[0] and all(is_number(cell) for row in value for cell in row):
                return np.array(value, float)
        if not isinstance(value, str):
            raise self.refuse(key, "the name of a table, or rows of numbers of equal length")
        try:
            return load_table(self.folder / Path(value).expanduser())
        except ElvesError as error:
            raise UsageError(f"`{self.prefix}{key}`: {error}") from error


def load_table(path: Path) -> Float[np.ndarray, "row column"]:
    """The numbers in a text table or a .npy file."""
    try:
        if path.suffix.lower() != ".npy":
            return read_table(path)[0]
        table = np.atleast_2d(np.lib.format.open_memmap(path, "r"))
        if table.ndim != 2 or table.dtype.kind not in "biuf" or not 0 < table.size < 2**25:
            raise UsageError(f"{path} holds {table.dtype} of shape {table.shape}, not a table.")
        return np.array(table, float)
    except ElvesError as error:
        raise UsageError(str(error)) from error
    except (OSError, ValueError, EOFError) as error:
        reason = getattr(error, "strerror", None) or "it is not a plain array of numbers"
        raise UsageError(f"cannot read {path}: {reason}.") from error
