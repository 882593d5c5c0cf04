"""`jax.jit` for the programs of a fit, which would else take longer to compile than to run."""

import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

# A program stays on one core, because the fit gives each core a call of its own.
_ONE_CORE = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_backend_optimization_level": 1,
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
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        return (function if traced else jitted())(*arguments)

    return call


def on_host(tree: Any) -> Any:
    """`jax.device_get`, at a fraction of its cost for each leaf."""
    return jax.tree.map(np.asarray, tree)
