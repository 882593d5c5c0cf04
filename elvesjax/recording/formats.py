"""Tell a file's format from its first bytes, whatever it is called."""

import importlib
from pathlib import Path

from elvesjax.errors import ElvesError
from elvesjax.files import decode_text
from elvesjax.recording.contents import Contents, as_damage

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {b"root\0": "root", b"\x93NUMPY": "npy", b"PK": "npz", b"MATLAB 5": "matlab"}
_PACKED = "is compressed. Unpack it first."
_REFUSALS = {
    bytes.fromhex("55AA55AA01430143"): (
        "is a raw Mini-EUSO .dat file, whose pixel order would have to be guessed. Convert it to "
        "ROOT with the collaboration's tools."
    ),
    b"\x1f\x8b": _PACKED,
    b"BZh": _PACKED,
    b"\xfd7zXZ": _PACKED,
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
}
# Imported on use, since uproot alone takes a third of a second.
_MODULES = {"npy": "arrays", "npz": "arrays"}


def file_format(path: Path) -> str:
    """One of hdf5, root, matlab, npy, npz and text."""
    try:
        if path.exists() and not path.is_file():
            what = "a folder, not a recording" if path.is_dir() else "not a regular file"
            raise ElvesError(f"{path} is {what}. Name a ROOT, HDF5, MATLAB, NumPy or text file.")
        with path.open("rb") as stream:
            head = stream.read(4096 + len(_HDF5))
    except OSError as error:
        raise ElvesError(f"cannot read {path}: {error.strerror}. Check the name.") from error
    if not head:
        raise ElvesError(f"{path} is empty. Copy it again.")
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    for signature, refusal in _REFUSALS.items():
        if head.startswith(signature):
            raise ElvesError(f"{path} {refusal}")
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if any(character < "\t" for character in decode_text(head[:4096])[:-2] + " ") and not (
        head.startswith((b"\xff\xfe", b"\xfe\xff"))
    ):
        raise ElvesError(
            f"{path} is not ROOT, HDF5, MATLAB, NumPy or a text table, or its start is damaged: "
            f"it begins with the bytes {head[:8].hex(' ').upper()}."
        )
    return "text"


def read_contents(path: Path) -> Contents:
    name = file_format(path)
    module = importlib.import_module(f"elvesjax.recording.{_MODULES.get(name, name)}")
    with as_damage(path):
        return getattr(module, f"read_{name}")(path)


def holds(path: Path) -> str:
    """Whether a file is meant as a `recording`, a `result` or a `checkpoint`."""
    import h5py

    if path.is_file():
        with as_damage(path), path.open("rb") as stream:
            head = stream.read(10)
        # A safetensors file starts with the length of its JSON header, in eight bytes.
        if head[4:] == b'\0\0\0\0{"':
            return "checkpoint"
    if file_format(path) == "hdf5":
        with as_damage(path), h5py.File(path, "r", locking="best-effort") as file:
            if "elvesjax_result" in file.attrs:
                return "result"
    return "recording"
