"""Work spread over this machine's cores, or over a cluster if one is in use.

Compiled calls release the GIL, so on one machine threads suffice.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, as_completed
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")
Send = Callable[[Any], None]


@partial(
    jax.tree_util.register_dataclass, data_fields=["data"], meta_fields=["function", "settings"]
)
@dataclass(frozen=True, eq=False)
class Job:
    """`function(*settings, data, item)`, in a form that can be compiled or sent to a worker.

    The function and its settings are compiled, or sent, once. Only `data` holds arrays.
    """

    function: Callable[..., Any]
    settings: tuple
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
_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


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


class Abandoned(BaseException):
    """Ends a thread whose result nobody is waiting for any more, as after Ctrl-C."""


def stop_if_abandoned() -> None:
    """Called between short pieces of work."""
    if any(event.is_set() for event in _abandoned.get()):
        raise Abandoned


@contextmanager
def _threads(function: Callable[[Any], Any], items: Sequence[Any], count: int) -> Iterator[Any]:
    """A future for each item. Unlike a pool's, these threads never hold up the end of a program."""
    futures: list[Future] = [Future() for _ in items]
    waiting, left = deque(zip(futures, items, strict=True)), threading.Event()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]  # may be this thread's own

    def work() -> None:
        _abandoned.set((*_abandoned.get(), left))
        with suppress(IndexError), jax.default_device(device):
            while not left.is_set():
                future, item = waiting.popleft()
                try:
                    future.set_result(function(item))
                except BaseException as error:
                    future.set_exception(error)

    for _ in range(min(count, len(items))):
        threading.Thread(target=copy_context().run, args=(work,), daemon=True).start()
    try:
        yield futures
    finally:
        left.set()


def interruptible(function: Callable[[Item], Result], item: Item) -> Result:
    """A call that Ctrl-C can end, which it cannot while the main thread is in compiled code."""
    if threading.current_thread() is not threading.main_thread():
        return function(item)
    with _threads(function, [item], 1) as (future,):
        return future.result()


@contextmanager
def meanwhile(function: Callable[..., Result], *arguments: Any) -> Iterator[Callable[[], Result]]:
    """Start a call, if a core is free for it, and give the means to wait for its result."""
    call = partial(function, *arguments)
    if cores() == 1 or _in_worker.get():
        yield call
    else:
        with _threads(lambda _: call(), [None], 1) as (future,):
            yield future.result


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Results on this machine, in the order of `items`. Only the outermost call starts threads."""
    if len(items) < 2 or cores() == 1 or _in_worker.get():
        yield from map(partial(interruptible, function), items)
    else:
        with _threads(partial(as_worker, function), items, cores()) as futures:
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
        yield from map(partial(interruptible, attempt), range(len(items)))
    else:
        count = cores() if cluster is None else len(items)
        with _threads(partial(as_worker, attempt), range(len(items)), count) as futures:
            yield from map(Future.result, as_completed(futures))
