"""`jax.jit` for the programs of a fit, which would else take longer to compile than to run."""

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
# XLA's older emitters compile in half the time, but leave some loops unvectorised.
_SELDOM = {"xla_cpu_use_fusion_emitters": False}


@cache
def _options(seldom: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options = _ONE_CORE | (_SELDOM if seldom else {})
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go
        return {}
    return options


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
