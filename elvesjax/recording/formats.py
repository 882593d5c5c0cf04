"""Tell a file's format from its first bytes, whatever it is called."""

import importlib
from dataclasses import replace
from pathlib import Path

from elvesjax.errors import ElvesError
from elvesjax.recording.contents import MOST_BYTES_AT_ONCE, Contents, as_damage, check_size
from elvesjax.utils.compression import first_bytes, is_packed, unpacked_copy
from elvesjax.utils.files import decode_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {b"root\0": "root", b"\x93NUMPY": "npy", b"PK": "npz", b"MATLAB 5": "matlab"}
_REFUSALS = {
    bytes.fromhex("55AA55AA01430143"): (
        "is a raw Mini-EUSO .dat file, whose pixel order would have to be guessed. Convert it to "
        "ROOT with the collaboration's tools."
    ),
    **dict.fromkeys(
        (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"), "is compressed twice over. Unpack it first."
    ),
    **dict.fromkeys(
        (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a"),
        "is compressed, but not with gzip, xz, bzip2 or zip. Unpack it first.",
    ),
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Run `git lfs pull`.",
}
# Imported on use, since uproot alone takes a third of a second.
_MODULES = {"npy": "arrays", "npz": "arrays"}


def file_format(path: Path) -> str:
    """One of hdf5, root, matlab, npy, npz and text, once the file is unpacked."""
    try:
        if path.exists() and not path.is_file():
            what = "a folder, not a recording" if path.is_dir() else "not a regular file"
            raise ElvesError(f"{path} is {what}. Name a ROOT, HDF5, MATLAB, NumPy or text file.")
        head = first_bytes(path, 4096 + len(_HDF5))
    except OSError as error:
        raise ElvesError(f"cannot read {path}: {error.strerror}. Check the name.") from error
    if not head:
        raise ElvesError(f"{path} is empty. Copy it again.")
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    if head.startswith(b"ustar", 257):
        raise ElvesError(f"{path} is a tar archive. Unpack it, and name its folder.")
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
    reader = getattr(module, f"read_{name}")
    if name == "text" or not is_packed(path):
        with as_damage(path):
            return reader(path)
    # The other formats are read by seeking, which a compressed stream does badly.
    with unpacked_copy(path, MOST_BYTES_AT_ONCE) as copy, as_damage(copy):
        contents = reader(copy)
        check_size(copy, contents.values, at_once=True)
        return replace(contents, values=contents.values[:])


def holds(path: Path) -> str:
    """Whether a file is meant as a `recording`, a `result` or a `checkpoint`."""
    from elvesjax.recording.hdf5_checks import open_hdf5

    if path.is_file():
        with as_damage(path), path.open("rb") as stream:
            head = stream.read(10)
        # A safetensors file starts with the length of its JSON header, in eight bytes.
        if head[4:] == b'\0\0\0\0{"':
            return "checkpoint"
    if file_format(path) == "hdf5" and not is_packed(path):
        with as_damage(path), open_hdf5(path) as file:
            if "elvesjax_result" in file.attrs:
                return "result"
    return "recording"
