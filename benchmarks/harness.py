"""What the contenders share: the timing and the JSON line that the driver reads.

A contender is a module run as `python -m benchmarks.NAME [THREADS]`. One written in JAX ends with
`harness.time_jax(run, draws)`. This file needs only NumPy, so it imports in summer's environment.
"""

import json
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from typing import Any, Literal

import numpy as np

CHECKED = 16  # the first draws: timed one at a time, and compared with the reference
REPEATS, MIN_SECONDS = 5, 1.0  # a timing is repeated until both are reached,
MAX_SECONDS = 3.0  # or this is

Run = Callable[..., Any]
Mode = Literal["forward", "reverse"]


def seconds(task: Callable[[], object]) -> float:
    """The time of one call. A process kept to one core counts CPU time, to leave others' out."""
    one_core = hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1
    on_gpu = os.environ.get("JAX_PLATFORMS") == "cuda"
    clock = time.process_time if one_core and not on_gpu else time.perf_counter
    start = clock()
    task()
    return clock() - start


def _best(task: Callable[[], object], runs: int) -> float:
    """Microseconds a run, in the fastest of several repeats."""
    times: list[float] = []
    while sum(times) < (MAX_SECONDS if len(times) < REPEATS else MIN_SECONDS):
        times.append(seconds(task))
    return 1e6 * min(times) / runs


def _one_at_a_time(run: Run, draws: np.ndarray) -> dict[str, Any]:
    """Time calls that each wait for their result, as a sequential sampler's do."""
    points, values = list(zip(*draws, strict=True))[:CHECKED], []

    def task() -> None:
        values[:] = [np.asarray(run(*point)) for point in points]

    first_call = seconds(lambda: np.asarray(run(*points[0])))
    best = _best(task, CHECKED)
    return {"first_call": first_call, "microseconds": best, "values": np.array(values).tolist()}


def _in_batches(run: Run, draws: np.ndarray, size: int, threads: int) -> dict[str, Any]:
    """Time all the draws, `size` to a call, with the calls shared among the threads."""
    chunks = [tuple(chunk) for chunk in np.split(draws, draws.shape[1] // size, axis=1)]
    first: list[np.ndarray] = []
    first_call = seconds(lambda: first.extend(np.asarray(run(*chunks[0]))))
    for chunk in chunks[1 : -(-CHECKED // size)]:
        first.extend(np.asarray(run(*chunk)))

    def share(thread: int) -> None:
        for chunk in chunks[thread::threads]:
            np.asarray(run(*chunk))

    with ThreadPoolExecutor(threads) as pool:
        best = _best(lambda: list(pool.map(share, range(threads))), draws.shape[1])
    values = np.array(first[:CHECKED]).tolist()
    return {"size": size, "first_call": first_call, "microseconds": best, "values": values}


def measure(
    draws: np.ndarray,
    single: Run,
    batch: Run,
    batch_sizes: Sequence[int],
    versions: Mapping[str, str],
    gradients: Mapping[Mode, Run] | None = None,
    batch_gradients: bool = False,
    setup_seconds: float = 0.0,
) -> None:
    """Time a contender, and print one JSON line with its fastest batch size and gradient mode.

    `draws` has a row a parameter. `single` takes a scalar for each and `batch` a vector; the
    gradients take either, as `batch_gradients` says. Batch sizes are powers of two, and shrink if
    a thread would be left idle. `setup_seconds` counts as compilation.
    """
    threads = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    widest = 1 << max(draws.shape[1] // threads, 1).bit_length() - 1
    fastest = partial(min, key=lambda timing: timing["microseconds"], default=None)

    def batched(run: Run) -> Any:
        sizes = {min(size, widest) for size in batch_sizes}
        return fastest(_in_batches(run, draws, size, threads) for size in sizes)

    result = {"single": _one_at_a_time(single, draws), "batch": batched(batch)}
    result["single"]["first_call"] += setup_seconds
    timed = batched if batch_gradients else partial(_one_at_a_time, draws=draws)
    modes = [{"mode": mode, **timed(run)} for mode, run in (gradients or {}).items()]
    print(json.dumps({**result, "gradient": fastest(modes), "versions": dict(versions)}))


def time_jax(
    run: Run,
    draws: np.ndarray,
    batch_sizes: Sequence[int] = (64,),
    gradient_modes: Sequence[Mode] = ("forward",),
    packages: Sequence[str] = (),
    setup_seconds: float = 0.0,
    batch_gradients: bool = False,
) -> None:
    """Measure `run(*parameters) -> array`, a JAX function: jitted, vmapped, differentiated.

    `packages` names the distributions whose versions are printed beside jax's.
    """
    import jax

    def objective(point: jax.Array) -> jax.Array:
        return jax.numpy.log(run(*point)).sum()

    def gradient(mode: Mode) -> Run:
        def at(*point: jax.Array) -> jax.Array:
            differentiate = {"forward": jax.jacfwd, "reverse": jax.grad}[mode]
            return differentiate(objective)(jax.numpy.stack(point))

        return jax.jit(jax.vmap(at) if batch_gradients else at)

    jax.numpy.zeros(1).block_until_ready()  # starting the backend is not compilation
    measure(
        draws,
        jax.jit(run),
        jax.jit(jax.vmap(run)),
        batch_sizes,
        {name: version(name) for name in (*packages, "jax")},
        {mode: gradient(mode) for mode in gradient_modes},
        batch_gradients,
        setup_seconds,
    )
