"""Independent jobs: in this process, on this machine's cores, or on a Dask cluster."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from elvesjax.errors import ElvesError, UsageError
from elvesjax.utils.compilation_cache import Cache, cache_in_use, use_cache
from elvesjax.utils.progress import progress
from elvesjax.utils.resources import all_cores, free_memory

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_WORKER_MEMORY = 1.5e9  # bytes
_WORTH_A_CLUSTER = 120.0  # seconds of work; starting and compiling in each worker takes some 20
_JOBS_AHEAD = 4  # for each worker; it bounds the results that wait in memory
_GPU_SETTINGS = ("XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_MEM_FRACTION")


def local_workers(seconds: float) -> int:
    """How many workers pay for about `seconds` of single-core work."""
    if seconds < _WORTH_A_CLUSTER:
        return 1
    return max(1, min(all_cores(), int(free_memory() / _WORKER_MEMORY)))


@contextmanager
def _sharing_a_gpu() -> Iterator[None]:
    """Processes started here take GPU memory as they need it, and not 75% each at the start."""
    if any(name in os.environ for name in _GPU_SETTINGS):
        yield
        return
    os.environ[_GPU_SETTINGS[0]] = "false"
    try:
        yield
    finally:
        os.environ.pop(_GPU_SETTINGS[0], None)


@contextmanager
def _client(scheduler: str | None, workers: int) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    if scheduler:
        try:
            client = Client(scheduler)
        except (OSError, ValueError) as error:
            raise ElvesError(
                f"no Dask scheduler answers at {scheduler}. Check its address, such as "
                "tcp://node:8786, or leave it out to work on this machine."
            ) from error
        with client:
            yield client
        return
    # Dask's eager trimming hands every freed cube back to the system, which doubles our run time.
    # Its profiler takes another tenth.
    settings = {
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        "distributed.worker.profile.enabled": False,
    }
    with (
        dask.config.set(settings),
        _sharing_a_gpu(),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=0,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _job(function: Callable[[Item], Outcome], item: Item, cache: Cache | None) -> Outcome:
    """Run on a worker, which keeps compiled code if the process that sent the job does."""
    use_cache(cache)
    return function(item)


def _on_dask(
    function: Callable[[Item], Outcome], items: Iterable[Item], scheduler: str | None, workers: int
) -> Iterator[Outcome]:
    with _client(scheduler, workers) as client:
        pending: deque[Any] = deque()
        for item in items:
            pending.append(client.submit(_job, function, item, cache_in_use(), pure=False))
            while len(pending) > _JOBS_AHEAD * max(1, sum(client.nthreads().values())):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def ordered_map(
    function: Callable[[Item], Outcome],
    items: Sequence[Item],
    *,
    scheduler: str | None = None,
    workers: int = 1,
    label: str,
    unit: str = "it",
) -> Iterator[Outcome]:
    """Yield `function(item)` in order. The jobs of a worker that dies are run again elsewhere."""
    if workers < 1:
        raise UsageError(f"the number of workers must be at least 1, not {workers}.")
    parallel = bool(items) and (scheduler or min(workers, len(items)) > 1)
    outcomes = _on_dask(function, items, scheduler, workers) if parallel else map(function, items)
    yield from progress(outcomes, label=label, total=len(items), unit=unit)
