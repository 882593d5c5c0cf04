"""Reading and writing files without losing anything."""

import codecs
import errno
import hashlib
import os
import re
import tomllib
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from elvesjax.errors import UsageError, WriteError

PathLike = str | os.PathLike[str]

_LARGEST_TOML = 16 * 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def atomic_path(path: PathLike, *, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block ends without an error."""
    target = Path(path)
    if target.is_dir():
        raise UsageError(f"{target} is a folder. Give the name of a file to write.")
    if target.exists() and any(Path(each).exists() and target.samefile(each) for each in inputs):
        raise UsageError(f"{target} is an input and will not be overwritten. Choose another name.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.part{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            flush_to_disk(scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(target, error) from error


def flush_to_disk(path: Path) -> None:
    """Without this, a power cut can leave a renamed file empty, and NFS can hide a full disk."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def write_error(target: PathLike, error: OSError) -> WriteError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    cure = "Free some space and run the command again" if full else "Choose another place"
    return WriteError(f"cannot write {target}: {reason}. {cure}.")


def check_replaceable(path: PathLike, is_own: Callable[[Path], bool], kind: str) -> None:
    """Refuse to write over an existing file, unless `is_own` finds it to be a `kind` of ours."""
    target = Path(path)
    if not target.is_file() or target.stat().st_size == 0:
        return
    with suppress(OSError, ValueError):
        if is_own(target):
            return
    raise UsageError(
        f"{target} exists and is not {kind} as elvesjax wrote it, so it will not be overwritten. "
        "Remove it, or change --out."
    )


def checksum(path: PathLike) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with Path(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def decode_text(raw: bytes) -> str:
    """Decode text as editors and spreadsheets save it, with every line ending in a newline."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    head = raw[:256]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode(_code_page(raw), "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def _code_page(raw: bytes) -> str:
    """Cyrillic has whole words of bytes above ASCII, where Western languages have an accent or two.

    Only names and remarks depend on this guess: the code pages agree on numbers.
    """
    runs = [len(run) for run in re.findall(rb"[\xc0-\xff]+", raw[: 2**20])]
    return "cp1251" if 2 * sum(run for run in runs if run > 2) > sum(runs) else "cp1252"


def is_number(value: Any) -> bool:
    """Whether an entry of a TOML file is a finite number, which `true` and `inf` are not."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def read_toml(path: PathLike, what: str) -> dict[str, Any]:
    """Parse a TOML file. `what` names it in errors, such as "camera file"."""
    try:
        if Path(path).stat().st_size > _LARGEST_TOML:
            raise UsageError(f"{path} is too large for a {what}. Is it the right file?")
        return tomllib.loads(decode_text(Path(path).read_bytes()))
    except OSError as error:
        raise UsageError(f"cannot read the {what} {path}: {error.strerror}.") from error
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"the {what} {path} is not valid TOML: {error}.") from error
