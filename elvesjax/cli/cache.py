"""Keep JAX's compiled code between runs of the command line."""

import os
from pathlib import Path

import jax
import platformdirs

from elvesjax.utils.compilation_cache import Cache, remove_broken_entries, use_cache


def keep_compiled_code() -> None:
    """Cache under ELVESJAX_CACHE, or the user's cache folder. ELVESJAX_CACHE=off keeps nothing."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # each thread runs its own calls
    setting = os.environ.get("ELVESJAX_CACHE")
    if setting == "off":
        return
    if own := jax.config.values["jax_compilation_cache_dir"]:
        remove_broken_entries(Path(own))
    else:
        use_cache(Cache(setting or platformdirs.user_cache_dir("elvesjax")))
