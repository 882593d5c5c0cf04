"""Independent jobs: in this process, on this machine's cores, or on a Dask cluster."""

import logging
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from itertools import islice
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
_POLL = 2.0  # s between two looks at whether any worker is alive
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
        "distributed.scheduler.allowed-failures": 0,  # `_on_dask` then tries once more
    }
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with dask.config.set(settings), _sharing_a_gpu():
        try:
            cluster = LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=0, **local)
        except RuntimeError as error:
            raise ElvesError(f"the workers could not start: {error} Try --workers 1.") from error
        with cluster, Client(cluster) as client:
            yield client


def _job(function: Callable[[Item], Outcome], item: Item, cache: Cache | None) -> Outcome:
    """Run on a worker, which keeps compiled code if the process that sent the job does."""
    use_cache(cache)
    return function(item)


class _WorkersDied(Exception):
    """A job's workers kept dying, or a local cluster has none left."""


def _result(client: Any, future: Any) -> Any:
    """Dask does not restart a worker that dies as it starts, and would then wait for ever."""
    from distributed import KilledWorker

    polls_without_workers = 0
    while polls_without_workers < 2:
        try:
            return future.result(timeout=_POLL)
        except KilledWorker as error:
            raise _WorkersDied from error
        except CancelledError as error:
            raise ElvesError(
                "the Dask scheduler was lost, or cancelled the work. Run the command again."
            ) from error
        except TimeoutError:
            if future.status == "error":
                future.result()  # the job's own error
            local = client.cluster and list(client.cluster.workers.values())
            dead = local is not None and not any(nanny.is_alive() for nanny in local)
            polls_without_workers = polls_without_workers + 1 if dead else 0
    raise _WorkersDied


def _until_workers_die(
    function: Callable[[Item], Outcome], waiting: deque[Item], client: Any, alone: bool
) -> Iterator[Outcome]:
    """Take each item off `waiting` once it is done. With `alone`, the first has no company."""
    futures: deque[Any] = deque()
    while waiting:
        ahead = 1 if alone else _JOBS_AHEAD * max(1, sum(client.nthreads().values()))
        for item in islice(waiting, len(futures), ahead):
            futures.append(client.submit(_job, function, item, cache_in_use(), pure=False))
        outcome, alone = _result(client, futures.popleft()), False
        waiting.popleft()
        yield outcome


def _on_dask(
    function: Callable[[Item], Outcome],
    items: Iterable[Item],
    scheduler: str | None,
    workers: int,
    lost: Callable[[Item], Outcome] | None,
) -> Generator[Outcome, None, None]:
    """Dask blames every job that waited on a dying worker, so the suspect is tried again alone."""
    waiting, suspect = deque(items), False
    while waiting:
        left = len(waiting)
        with suppress(_WorkersDied), _client(scheduler, min(workers, left)) as client:
            yield from _until_workers_die(function, waiting, client, alone=suspect)
        guilty = suspect and len(waiting) == left
        suspect = not guilty
        if guilty:
            if lost is None:
                raise ElvesError(
                    "the workers keep dying. The usual cause is too little memory: use fewer "
                    "--workers, or give each more."
                )
            yield lost(waiting.popleft())


def ordered_map(
    function: Callable[[Item], Outcome],
    items: Sequence[Item],
    *,
    scheduler: str | None = None,
    workers: int = 1,
    label: str,
    unit: str = "it",
    lost: Callable[[Item], Outcome] | None = None,
) -> Generator[Outcome, None, None]:
    """Yield `function(item)` in order. The jobs of a worker that dies are run again elsewhere.

    An item whose workers keep dying gives `lost(item)`, or without that an error.
    """
    if workers < 1:
        raise UsageError(f"the number of workers must be at least 1, not {workers}.")
    if not (items and (scheduler or min(workers, len(items)) > 1)):
        yield from progress(map(function, items), label=label, total=len(items), unit=unit)
        return
    with closing(_on_dask(function, items, scheduler, workers, lost)) as outcomes:
        yield from progress(outcomes, label=label, total=len(items), unit=unit)
