"""The machine's CPU or GPUs: choosing between them, and sharing a batch out over all of a kind."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ..errors import InputError, unknown
from .parallel import Job, cores

KINDS = ("cpu", "gpu")
_MOST_ROWS = 2**16  # on one device


def require(kind: str) -> Any:
    """The first device of a kind."""
    if kind not in KINDS:
        raise unknown("device", kind, KINDS)
    try:
        return jax.local_devices(backend=kind)[0]
    except RuntimeError:
        raise InputError(
            f"JAX finds no {kind.upper()} on this machine. For an NVIDIA GPU, check `nvidia-smi` "
            "and install the extra `cuda`; or ask for the device cpu."
        ) from None


@contextmanager
def using(kind: str | None) -> Iterator[None]:
    """Compute on one kind of device, in every thread; with None, on JAX's own choice."""
    before = jax.config.jax_default_device  # type: ignore[attr-defined]
    jax.config.update("jax_default_device", before if kind is None else require(kind))
    try:
        yield
    finally:
        jax.config.update("jax_default_device", before)


def devices() -> tuple[Any, ...]:
    """Every device of the kind in use."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return tuple(jax.local_devices(backend=getattr(chosen, "platform", chosen)))


@partial(jax.jit, static_argnums=0)
def sharded(among: tuple[Any, ...], job: Job, rows: Any) -> Any:
    """A job on each of `rows`, of which every device takes an equal share."""

    def batch(job: Job, rows: Any) -> Any:
        return jax.vmap(job)(rows)

    if len(among) < 2:
        return batch(job, rows)
    whole, shared_out = PartitionSpec(), PartitionSpec("rows")
    mesh = Mesh(np.array(among), ("rows",))
    return jax.shard_map(
        batch, mesh=mesh, in_specs=(whole, shared_out), out_specs=shared_out, check_vma=False
    )(job, rows)


def memory_limit(device: Any) -> int | None:
    """The bytes that a device may use, if it has memory of its own."""
    return (device.memory_stats() or {}).get("bytes_limit")


def rows_per_device(job: Job, rows: Any, usual: int) -> int:
    """`usual` on a CPU. On a GPU, the power of two that the rows need or its memory allows."""
    among = devices()
    if not all(limits := [memory_limit(device) for device in among]):
        return usual
    probe = jax.tree.map(lambda x: jax.ShapeDtypeStruct((usual, *x.shape[1:]), x.dtype), rows)
    use: Any = sharded.lower((), job, probe).compile().memory_analysis()
    each = (use.temp_size_in_bytes + use.output_size_in_bytes + use.argument_size_in_bytes) / usual
    room = min(filter(None, limits)) / 2 / cores()  # every thread may have a batch there
    fitting = 2 ** math.floor(math.log2(max(room / max(each, 1), 1)))
    # By powers of four, so that few sizes need compiling.
    needed = 4 ** math.ceil(math.log(len(jax.tree.leaves(rows)[0]) / len(among), 4))
    return int(min(fitting, max(needed, usual), _MOST_ROWS))
