"""Where the work is done."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..errors import InputError, require_count, unknown
from . import devices
from .parallel import remote


@contextmanager
def computing(
    *, workers: int | None = None, scheduler: str | None = None, device: str | None = None
) -> Iterator[None]:
    """Run the block's places, chains and chunks elsewhere than on this process's threads.

    Args:
        workers: start a Dask cluster of this many processes, which listens on loopback only.
        scheduler: use the Dask cluster at this address.
        device: `"cpu"` or `"gpu"`; by default JAX's choice. With `scheduler`, it is the workers'.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give `workers` or `scheduler`, not both.")
    if workers is not None:
        require_count("workers", workers)
    if device not in (None, *devices.KINDS):
        raise unknown("device", device, devices.KINDS)
    with ExitStack() as stack:
        stack.enter_context(devices.using(None if scheduler else device))
        if workers or scheduler:
            try:
                from .cluster import connected
            except ModuleNotFoundError as error:
                raise InputError(
                    f"A cluster needs {error.name}. Install tbcal with the extra `cluster`."
                ) from None
            cluster = stack.enter_context(connected(workers, scheduler, device))
            stack.callback(remote.reset, remote.set(cluster))
        yield
