"""Add to an HDF5 file that is too large for the memory, on a disk that may fill up."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class _DeferredErrors(io.FileIO):
    """HDF5 crashes the interpreter after a failed write, so it is never told of one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error


@contextmanager
def appending(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield the open file, and a function that raises the error of any write so far."""
    with _DeferredErrors(path, "r+") as stream:
        try:
            with h5py.File(stream, "r+") as file:
                yield file, stream.check
        finally:
            stream.check()
