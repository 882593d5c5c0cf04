"""Keep JAX's compiled code between runs of the command line."""

import hashlib
import os
import platform
from pathlib import Path

import jax
import platformdirs


def keep_compiled_code() -> None:
    """Cache under ELVESJAX_CACHE, or the user's cache folder. ELVESJAX_CACHE=off keeps nothing."""
    setting = os.environ.get("ELVESJAX_CACHE")
    if setting == "off" or jax.config.values["jax_compilation_cache_dir"]:
        return
    # Compiled code is specific to a processor, and a home folder may be shared by many.
    machine = hashlib.sha256(f"{platform.node()} {platform.machine()}".encode()).hexdigest()[:12]
    folder = Path(setting or platformdirs.user_cache_dir("elvesjax")) / machine
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
