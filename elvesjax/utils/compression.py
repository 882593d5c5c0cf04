"""Files packed with gzip, xz or bzip2, and zip archives of one file."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from elvesjax.errors import ElvesError

SUFFIXES = (".gz", ".xz", ".bz2", ".zip")

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"BZh": bz2.open,
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_PIECE = 2**22  # bytes


def is_packed(path: Path) -> bool:
    """Whether the file is one compressed file. A zip of NumPy arrays is a .npz, and is not."""
    with path.open("rb") as stream:
        head = stream.read(8)
    if head.startswith(b"PK") and zipfile.is_zipfile(path):
        with _blamed(path), zipfile.ZipFile(path) as archive:
            names = _members(archive)
        return len(names) == 1 and not names[0].endswith(".npy")
    return head.startswith(tuple(_OPENERS))


def _members(archive: zipfile.ZipFile) -> list[str]:
    """The files in an archive, without the hidden ones that macOS adds."""
    names = (entry.filename for entry in archive.infolist() if not entry.is_dir())
    return [name for name in names if not name.rpartition("/")[2].startswith(".")]


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ElvesError(f"{path} is damaged or cut off ({error}). Copy it again.") from error
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise ElvesError(f"cannot unpack {path} ({error}). Unpack it yourself.") from error


def pieces(path: Path, size: int = _PIECE) -> Iterator[bytes]:
    """The content of a file, unpacked if it is packed."""
    packed = is_packed(path)
    with path.open("rb") as raw, _blamed(path):
        head = raw.peek(8)
        stream: IO[bytes] = raw
        if packed and head.startswith(b"PK"):
            archive = zipfile.ZipFile(raw)
            stream = archive.open(_members(archive)[0])
        elif packed:
            stream = next(use(path) for mark, use in _OPENERS.items() if head.startswith(mark))
        with stream:
            while piece := stream.read(size):
                yield piece


def first_bytes(path: Path, size: int) -> bytes:
    """The start of a file's content, unpacked if it is packed."""
    return next(pieces(path, size), b"")


def limited_pieces(path: Path, limit: int, cure: str) -> Iterator[bytes]:
    """The same pieces, refused past `limit` bytes. `cure` is as for `text_bytes`."""
    size = 0 if is_packed(path) else path.stat().st_size
    unpacked = 0
    for piece in pieces(path):
        unpacked += len(piece)
        if max(size, unpacked) > limit:
            raise ElvesError(f"{path} holds over {limit >> 20} MiB, the limit for {cure}")
        yield piece


def text_bytes(path: Path, limit: int, cure: str = "text. Use HDF5.") -> bytes:
    """All of a text file, unpacked if it is packed, unless it has over `limit` bytes.

    `cure` ends the refusal: the kind of file that the limit is for, and what to do.
    """
    return b"".join(limited_pieces(path, limit, cure))


@contextmanager
def unpacked_copy(path: Path, limit: int) -> Iterator[Path]:
    """A temporary plain copy of a packed file. Errors about the copy name the file itself."""
    with tempfile.TemporaryDirectory(prefix="elvesjax-") as folder:
        copy = Path(folder) / (path.stem if path.suffix.lower() in SUFFIXES else path.name)
        try:
            with copy.open("wb") as stream:
                stream.writelines(
                    limited_pieces(path, limit, "a compressed file. Unpack it first.")
                )
        except OSError as error:
            raise ElvesError(
                f"cannot unpack {path} into {folder}: {error.strerror}. Unpack it first."
            ) from error
        try:
            yield copy
        except ElvesError as error:
            error.args = (str(error).replace(str(copy), str(path)),)
            raise
