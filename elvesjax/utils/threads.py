"""Calls side by side, one to a core. NumPy and compiled code release Python's lock."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from elvesjax.utils.resources import all_cores

_MOST_THREADS = 8


def usable_cores() -> int:
    """The cores that threads can keep busy."""
    return min(all_cores(), _MOST_THREADS)


@cache
def _threads(_process: int) -> tuple[ThreadPoolExecutor, int]:
    return ThreadPoolExecutor(usable_cores()), usable_cores()


def in_threads(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`map`, with a core to each item. One batch is too small for XLA to spread over the cores."""
    pool, cores = _threads(os.getpid())
    results, waiting = [None] * len(items), iter(range(len(items)))

    def take_turns() -> None:
        try:
            for index in waiting:
                results[index] = work(items[index])
        finally:
            deque(waiting, 0)  # after an error or an interrupt, the other threads stop too

    helpers = [pool.submit(take_turns) for _ in range(min(cores, len(items)) - 1)]
    take_turns()
    for helper in helpers:
        if not helper.cancel():  # one that has not begun may be waiting for this very thread
            helper.result()
    return results


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of jobs that do not depend on each other."""
    return in_threads(lambda job: job(), jobs)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_algebra() -> AbstractContextManager:
    """Our matrices are small, and BLAS's own threads would fight XLA's and those above."""
    return _thread_pools().limit(limits=1, user_api="blas")
