"""Jobs on a Dask cluster. Dask decides where each runs, and repeats those of a lost worker."""

import contextlib
import logging
import pickle
import threading
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import distributed
import jax
from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..storage.fingerprint import code
from . import devices
from .parallel import Job, Send, as_worker
from .parcel import pack, unpack

_RETRIES = 2
_LOOPBACK = "127.0.0.1"
_END = "end"
log = logging.getLogger("tbcal")


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None, device: str | None) -> Iterator[Any]:
    """A cluster of `workers` processes on this machine, or the one at `scheduler`."""
    with contextlib.ExitStack() as stack:
        address: Any = scheduler or stack.enter_context(_local(workers))
        try:
            client = stack.enter_context(distributed.Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
        yield Cluster(client, device)


def _local(workers: int | None) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        # Without a dashboard, Dask still serves its health pages, and by default to everyone.
        dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # or the first takes the whole GPU
        silence_logs=logging.ERROR,
    )


class Cluster:
    """The `Remote` that Dask provides."""

    def __init__(self, client: Any, device: str | None) -> None:
        self._client, self._needs = client, (code(), device)
        self._parcels: dict[Any, tuple[str, Any]] = {}
        self._lock = threading.Lock()
        if not client.nthreads():
            log.warning("Waiting for a worker to join the cluster.")
            client.wait_for_workers(1)
        try:
            client.run(_prepare, *self._needs)
        except ModuleNotFoundError as error:
            raise InputError(f"A worker lacks {error.name}. Install it on every worker.") from None

    @property
    def slots(self) -> int:
        """The threads of all workers together."""
        return max(sum(self._client.nthreads().values()), 1)

    def in_order(self, job: Job, items: Sequence[Any]) -> Iterator[Any]:
        """The job's results."""
        with self._submitted(job, items) as futures:
            for future in futures:
                yield future.result()

    def as_finished(
        self, job: Job, items: Sequence[Any], receive: Send
    ) -> Iterator[tuple[int, Any]]:
        """As `parallel.as_finished`. Messages come back through a queue on the scheduler."""
        queue = distributed.Queue(f"tbcal-{uuid.uuid4().hex}", self._client)

        def listen() -> None:
            with contextlib.suppress(OSError):  # a lost scheduler fails every future as well
                while (message := queue.get()) != _END:
                    receive(message)

        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        try:
            with self._submitted(job, items, queue.name) as futures:
                positions = {future.key: position for position, future in enumerate(futures)}
                for future in distributed.as_completed(futures, loop=self._client.loop):
                    try:
                        outcome = future.result()
                    except Exception as error:
                        outcome = error
                    yield positions[future.key], outcome
                    future.release()
        finally:
            if self._client.status == "running":
                queue.put(_END)
                listener.join()
                queue.close()

    @contextlib.contextmanager
    def _submitted(self, job: Job, items: Sequence[Any], queue: str = "") -> Iterator[list[Any]]:
        leaves, form = jax.tree.flatten(jax.device_get(job))
        with self._lock:
            if form not in self._parcels:
                # As a task and not as scattered data, so that it outlives any worker.
                name = f"tbcal-code-{uuid.uuid4().hex}"
                skeleton = pack(jax.tree.unflatten(form, [0] * len(leaves)))
                self._parcels[form] = name, self._client.submit(bytes, skeleton, key=name)
            name, parcel = self._parcels[form]
        # As bytes, which Dask does not search for names of other tasks.
        futures = [
            self._client.submit(
                _run,
                name.encode(),
                parcel,
                pickle.dumps((self._needs, leaves, item, queue)),
                pure=False,
                retries=_RETRIES,
            )
            for item in items
        ]
        try:
            yield futures
        finally:
            if self._client.status == "running":
                self._client.cancel([future for future in futures if not future.done()])


def _prepare(expected: dict[str, str], device: str | None) -> None:
    """On a worker: refuse other code than the client's, and take up the device."""
    for name, version in code().items():
        if version != expected.get(name):
            raise InputError(
                f"A worker has {name} {version}, and the client {expected.get(name)}. Install "
                "the same versions everywhere, or their results could not be mixed."
            )
    jax.config.update("jax_default_device", device and devices.require(device))
    threadpool_limits(1, "blas")


def _run(name: bytes, parcel: bytes, task: bytes) -> Any:
    needs, leaves, item, queue = pickle.loads(task)
    _prepare(*needs)
    job = jax.tree.unflatten(jax.tree.structure(unpack(name.decode(), parcel)), leaves)
    if queue:
        item = (item, lambda message: distributed.Queue(queue).put(message))
    return jax.device_get(as_worker(job, item))
