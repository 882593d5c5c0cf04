import os
import tempfile

# Set before JAX is imported, so that subprocesses and Dask workers reuse what the tests compile,
# and the user's own cache is left alone.
_compiled = tempfile.TemporaryDirectory(prefix="elvesjax-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _compiled.name)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
