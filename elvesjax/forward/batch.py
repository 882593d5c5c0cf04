"""Many simulations at once, shared among the devices present, and within the memory there is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from elvesjax.errors import UsageError
from elvesjax.forward.resolution import is_known
from elvesjax.utils.resources import free_memory
from elvesjax.utils.threads import in_threads, usable_cores


def over_devices(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.vmap` on the first argument of `function`, with an equal share for each device.

    Further arguments are the same for the whole batch. A CPU is quickest on one item at a time,
    which stays in its cache, and an accelerator on its whole share at once. A lone CPU's cores
    take equal shares too, where the batch divides among them.
    """
    devices = jax.local_devices()
    mesh, split = Mesh(np.array(devices), ("batch",)), PartitionSpec("batch")

    def one_share(share: Any, common: tuple[Any, ...]) -> Any:
        def one(item: Any) -> Any:
            return function(item, *common)

        return jax.lax.platform_dependent(
            share, cpu=lambda items: jax.lax.map(one, items), default=jax.vmap(one)
        )

    @jax.jit
    def batched(batch: Any, *common: Any) -> Any:
        count = len(jax.tree.leaves(batch)[0])
        filled = jnp.minimum(jnp.arange(count + -count % len(devices)), count - 1)
        results = jax.shard_map(
            one_share,
            mesh=mesh,
            in_specs=(split, PartitionSpec()),
            out_specs=split,
            check_vma=False,
        )(jax.tree.map(lambda leaf: leaf[filled], batch), common)
        return jax.tree.map(lambda leaf: leaf[:count], results)

    @jax.jit
    def in_turns(batch: Any, *common: Any) -> Any:
        return one_share(batch, common)

    def shared(batch: Any, *common: Any) -> Any:
        cores, count = usable_cores(), len(jax.tree.leaves(batch)[0])
        lone_cpu = [device.platform for device in devices] == ["cpu"]
        if not lone_cpu or cores == 1 or count % cores or not is_known((batch, common)):
            return batched(batch, *common)

        def on_a_core(rows: np.ndarray) -> Any:
            share = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], batch)
            return jax.block_until_ready(in_turns(share, *common))

        return _joined(in_threads(on_a_core, np.split(np.arange(count), cores)))

    return shared


@jax.jit
def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def _free_memory() -> int:
    """Bytes free on the host, within the limit of a batch job or container, and on the device."""
    limits = [free_memory()]
    device = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in device:
        limits.append(device["bytes_limit"] - device.get("bytes_in_use", 0))
    return min(limits)


def require_memory(needed: float, what: str, cure: str) -> None:
    """Refuse, before it starts, work that needs more bytes than are free."""
    free = _free_memory()
    if needed > free:
        raise UsageError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are"
            f" free. {cure}"
        )
