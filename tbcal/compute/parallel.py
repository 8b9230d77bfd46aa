"""Work spread over this machine's cores, or over a cluster if one is in use.

Compiled calls release the GIL, so on one machine threads suffice.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, Protocol, TypeVar

import equinox as eqx

Item = TypeVar("Item")
Result = TypeVar("Result")
Send = Callable[[Any], None]


class Job(eqx.Module):
    """`function(*settings, data, item)`, in a form that can be compiled or sent to a worker.

    The function and its settings are compiled, or sent, once. Only `data` holds arrays.
    """

    function: Callable[..., Any] = eqx.field(static=True)
    settings: tuple = eqx.field(static=True)
    data: Any = None

    def __call__(self, item: Any) -> Any:
        return self.function(*self.settings, self.data, item)


class Remote(Protocol):
    """Other processes that take jobs."""

    @property
    def slots(self) -> int:
        """How many items they work on at once."""

    def in_order(self, job: Job, items: Sequence[Any]) -> Iterator[Any]:
        """The job's results."""

    def as_finished(
        self, job: Job, items: Sequence[Any], receive: Send
    ) -> Iterator[tuple[int, Any]]:
        """As `parallel.as_finished`."""


remote: ContextVar[Remote | None] = ContextVar("remote", default=None)
_in_worker: ContextVar[bool] = ContextVar("in_worker", default=False)


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def as_worker(function: Callable[[Item], Result], item: Item) -> Result:
    """Call a function as one of several, so that it starts no threads of its own."""
    context = copy_context()
    context.run(_in_worker.set, True)
    return context.run(function, item)


@contextmanager
def _threads(function: Callable[[Any], Any], items: Sequence[Any], count: int) -> Iterator[Any]:
    pool = ThreadPoolExecutor(count)
    try:
        yield [pool.submit(copy_context().run, as_worker, function, item) for item in items]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Results on this machine, in the order of `items`. Only the outermost call starts threads."""
    if len(items) < 2 or cores() == 1 or _in_worker.get():
        yield from map(function, items)
    else:
        with _threads(function, items, cores()) as futures:
            yield from map(Future.result, futures)


def spread(job: Job, items: Sequence[Any]) -> Iterator[Any]:
    """A job's results in the order of `items`, from the cluster if there is one."""
    cluster = remote.get()
    return parallel_map(job, items) if cluster is None else cluster.in_order(job, items)


def as_finished(job: Job, items: Sequence[Any], receive: Send) -> Iterator[tuple[int, Any]]:
    """Each item's position with `job((item, send))`, or with what it raised, as soon as it ends.

    What a job passes to `send` on the way reaches `receive`. Too few items to fill a cluster are
    run from here, and each then spreads its own chains and chunks.
    """
    cluster = remote.get()
    if cluster is not None and len(items) > 1 and 2 * len(items) >= cluster.slots:
        yield from cluster.as_finished(job, items, receive)
        return

    def attempt(position: int) -> tuple[int, Any]:
        try:
            return position, job((items[position], receive))
        except Exception as error:
            return position, error

    if len(items) < 2 or _in_worker.get():
        yield from map(attempt, range(len(items)))
    else:
        count = cores() if cluster is None else len(items)
        with _threads(attempt, range(len(items)), count) as futures:
            yield from map(Future.result, as_completed(futures))
