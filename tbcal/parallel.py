"""Work spread over this machine's cores. Compiled calls release the GIL, so threads suffice."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
_local = threading.local()


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_worker() -> bool:
    """Whether this thread is already one of several."""
    return getattr(_local, "worker", False)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Results in the order of `items`. Only the outermost call starts threads."""
    if len(items) < 2 or cores() == 1 or in_worker():
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(cores(), initializer=setattr, initargs=(_local, "worker", True))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def in_batches(
    function: Callable[[Any], Any],
    rows: Any,
    size: int,
    advance: Callable[[int], None] = lambda count: None,
) -> Any:
    """Apply a compiled function to arrays' rows, `size` at a time, and join the results.

    The last batch is padded, so that one compilation serves any number of rows and a row's result
    does not depend on how many there are.
    """
    count = len(jax.tree.leaves(rows)[0])

    def run(start: int) -> Any:
        chosen = np.minimum(np.arange(start, start + size), count - 1)
        result = function(jax.tree.map(lambda array: array[chosen], rows))
        return jax.tree.map(lambda array: np.asarray(array)[: count - start], result)

    starts = range(0, count, size)
    batches = [run(0)]  # alone, so that only one thread compiles
    advance(min(size, count))
    groups = [starts[i : i + 4] for i in range(1, len(starts), 4)]
    results = parallel_map(lambda group: [run(start) for start in group], groups)
    for group, result in zip(groups, results, strict=True):
        batches += result
        advance(min(group[-1] + size, count) - group[0])
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def isolating(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a batched function so that one failed row cannot take the others with it.

    An error inside equinox or diffrax (`throw=True`) turns a whole batch to NaN. When some
    result is NaN throughout, the rows are run again one at a time.
    """

    def isolated(rows: Any) -> Any:
        result = jax.device_get(function(rows))
        count = len(jax.tree.leaves(rows)[0])
        spoilt = (np.isnan(leaf).all() for leaf in jax.tree.leaves(result))
        return in_batches(function, rows, 1) if count > 1 and any(spoilt) else result

    return isolated
