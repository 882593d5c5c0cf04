"""JAX's cache of compiled code: a folder for each machine, kept free of broken entries."""

import hashlib
import importlib
import platform
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_ENTRY = f"*-{'[0-9a-f]' * 64}-cache"  # a function's name and a hash; other files are left alone


class Cache(NamedTuple):
    """Where compiled code is kept. With `by_machine`, each machine has a folder in `root`."""

    root: str
    by_machine: bool = True


def _machine() -> str:
    # Compiled code is specific to a processor, and a home folder may be shared by many.
    return hashlib.sha256(f"{platform.node()} {platform.machine()}".encode()).hexdigest()[:12]


def cache_in_use() -> Cache | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder:
        return None
    if Path(folder).name == _machine():
        return Cache(str(Path(folder).absolute().parent))
    return Cache(str(folder), by_machine=False)


def use_cache(cache: Cache | None) -> None:
    """Keep this process's compiled code in `cache`, unless it has a cache already."""
    if cache is None or cache_in_use():
        return
    folder = cache.root
    if cache.by_machine:
        own = Path(cache.root) / _machine()
        try:
            own.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        remove_broken_entries(own)
        folder = str(own)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    reset_cache()  # JAX looks for a cache only once, at its first compilation


def remove_broken_entries(folder: Path) -> None:
    """JAX writes an entry in place and never replaces it, so one that was cut off stays broken.

    Each entry is checked once: a stamp holds the time at which the last check began.
    """
    stamp, begun = folder / "elvesjax-checked", folder / "elvesjax-checking"
    with suppress(OSError):  # a folder that cannot be written to may still be read
        since = stamp.stat().st_mtime_ns if stamp.exists() else 0
        begun.touch()
        for entry in folder.glob(_ENTRY):
            with suppress(FileNotFoundError):
                status = entry.stat()
                changed = max(status.st_mtime_ns, status.st_ctime_ns) >= since
                if changed and _is_broken(entry.read_bytes()):
                    entry.unlink()
        begun.replace(stamp)


def _is_broken(entry: bytes) -> bool:
    """JAX compresses with Zstandard where Python has it, and else with zlib."""
    decompress = zlib.decompress
    if entry.startswith(_ZSTANDARD):
        for name in ("zstandard", "compression.zstd"):
            with suppress(ImportError):
                decompress = importlib.import_module(name).decompress
        if decompress is zlib.decompress:
            return False  # another Python wrote it, and this one cannot tell
    try:
        decompress(entry)
    except Exception:  # each library has its own
        return True
    return False
