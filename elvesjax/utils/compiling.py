"""`jax.jit` for the programs of a fit, which would else take longer to compile than to run."""

import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

# A program stays on one core, because the fit gives each core a call of its own.
_ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# XLA's older emitters compile in half the time, but leave some loops unvectorised. JAX 0.12
# no longer has them.
_SELDOM = {"xla_cpu_use_fusion_emitters": False}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _options(seldom: bool) -> dict[str, Any]:
    """Those that this XLA knows. Its options come and go, and it refuses a set for one of them."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _ONE_CORE | (_SELDOM if seldom else {})
    if _accepted(wanted):
        return wanted
    known = {name: value for name, value in wanted.items() if _accepted({name: value})}
    if lost := sorted(_ONE_CORE.keys() - known.keys()):
        warnings.warn(
            f"JAX {jax.__version__} has no {' or '.join(lost)}, so fits may be slower. Their "
            "answers are the same.",
            stacklevel=2,
        )
    return known


def lean_jit(
    function: Callable[..., Any], *, seldom: bool = False, **settings: Any
) -> Callable[..., Any]:
    """`seldom` is for a program that runs too little for its own speed to matter.

    JAX takes options only for an outermost `jit`, so a call that it traces goes without them.
    """

    @cache
    def jitted() -> Callable[..., Any]:  # not on import, which must not start a back end
        return jax.jit(function, compiler_options=_options(seldom), **settings)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        traced = any(
            issubclass(k, jax.core.Tracer) for k in set(map(type, jax.tree.leaves(arguments)))
        )
        return (function if traced else jitted())(*arguments)

    return call


def own_stream() -> AbstractContextManager:
    """Lets this thread's compiled calls run beside those of others. JAX else queues them all."""
    from jaxlib import xla_client

    stream = getattr(xla_client, "execution_stream_id", None)
    return stream(threading.get_native_id()) if stream else nullcontext()


def on_host(tree: Any) -> Any:
    """`jax.device_get`, at a fraction of its cost for each leaf."""
    return jax.tree.map(np.asarray, tree)


def in_float32(tree: Any) -> Any:
    """Every number as a float32 array, so that compiled code is reused."""

    def single(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        return leaf if np.asarray(leaf).dtype == bool else np.asarray(leaf, np.float32)

    return jax.tree.map(single, tree)


def on_device(tree: Any) -> Any:
    """`in_float32`, for what is used often enough to be worth moving beforehand."""
    return jax.device_put(in_float32(tree))


def once(tree: Tree) -> Tree:
    """The same values. XLA would else work them out again in each loop that reads them."""
    return jax.lax.optimization_barrier(tree)
