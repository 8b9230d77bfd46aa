"""What the contenders share: the draws, the timing and the JSON line that the driver reads.

A contender is a module run as `python -m benchmarks.NAME [THREADS]`. One written in JAX ends with
`harness.time_jax(run)`. This file needs only NumPy, so that it imports in summer's environment.
"""

import json
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from typing import Any, Literal

import numpy as np

DRAWS = 1024
CHECKED = 16  # the first draws: timed one at a time, and compared with the reference
REPEATS, MIN_SECONDS = 3, 0.5  # a timing is repeated until both are reached

Run = Callable[[Any, Any], Any]
Mode = Literal["forward", "reverse"]


def draws() -> tuple[np.ndarray, np.ndarray]:
    """The TB transmission parameter (beta_t1) and the scale of HIV incidence (hivinc_s)."""
    generator = np.random.default_rng(2018)
    return generator.uniform(3.5, 6.0, DRAWS), generator.uniform(0.4, 1.6, DRAWS)


def seconds(task: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def _best(task: Callable[[], object], runs: int) -> float:
    """Microseconds a run, in the fastest of several repeats."""
    times: list[float] = []
    while len(times) < REPEATS or sum(times) < MIN_SECONDS:
        times.append(seconds(task))
    return 1e6 * min(times) / runs


def _one_at_a_time(run: Run) -> dict[str, Any]:
    """Time calls that each wait for their result, as a sequential sampler's do."""
    points = list(zip(*draws(), strict=True))[:CHECKED]

    def task() -> list[np.ndarray]:
        return [np.asarray(run(*point)) for point in points]

    first_call = seconds(lambda: np.asarray(run(*points[0])))
    values = np.array(task()).tolist()
    return {"first_call": first_call, "microseconds": _best(task, CHECKED), "values": values}


def _in_batches(run: Run, size: int, threads: int) -> dict[str, Any]:
    """Time all the draws, `size` to a call, with the calls shared among the threads."""
    chunks = list(zip(*(np.split(column, DRAWS // size) for column in draws()), strict=True))
    first = np.concatenate([run(*chunk) for chunk in chunks[: -(-CHECKED // size)]])

    def share(thread: int) -> None:
        for chunk in chunks[thread::threads]:
            np.asarray(run(*chunk))

    with ThreadPoolExecutor(threads) as pool:
        best = _best(lambda: list(pool.map(share, range(threads))), DRAWS)
    return {"size": size, "microseconds": best, "values": first[:CHECKED].tolist()}


def measure(
    single: Run,
    batch: Run,
    batch_sizes: Sequence[int],
    gradients: Mapping[Mode, Run],
    versions: Mapping[str, str],
    setup_seconds: float = 0.0,
) -> None:
    """Time a contender, and print one JSON line with its fastest batch size and gradient mode.

    `single` and the gradients take two scalars, `batch` two vectors. Batch sizes are powers of
    two, and shrink if a thread would be left idle. `setup_seconds` counts as compilation.
    """
    threads = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    widest = 1 << (DRAWS // threads).bit_length() - 1
    alone = _one_at_a_time(single)
    alone["first_call"] += setup_seconds
    batches = [_in_batches(batch, size, threads) for size in {min(s, widest) for s in batch_sizes}]
    modes = [{"mode": mode, **_one_at_a_time(run)} for mode, run in gradients.items()]
    fastest = partial(min, key=lambda timing: timing["microseconds"], default=None)
    result = {"single": alone, "batch": fastest(batches), "gradient": fastest(modes)}
    print(json.dumps({**result, "versions": dict(versions)}))


def time_jax(
    run: Run,
    batch_sizes: Sequence[int] = (64,),
    gradient_modes: Sequence[Mode] = ("forward",),
    packages: Sequence[str] = (),
    setup_seconds: float = 0.0,
) -> None:
    """Measure `run(beta, scale) -> array of 3`, a JAX function: jitted, vmapped, differentiated.

    `packages` names the distributions whose versions are printed beside jax's.
    """
    import jax

    def objective(point: jax.Array) -> jax.Array:
        return jax.numpy.log(run(point[0], point[1])).sum()

    def gradient(mode: Mode) -> Run:
        differentiate = {"forward": jax.jacfwd, "reverse": jax.grad}[mode]
        return jax.jit(lambda *point: differentiate(objective)(jax.numpy.stack(point)))

    jax.numpy.zeros(1).block_until_ready()  # starting the backend is not compilation
    measure(
        jax.jit(run),
        jax.jit(jax.vmap(run)),
        batch_sizes,
        {mode: gradient(mode) for mode in gradient_modes},
        {name: version(name) for name in (*packages, "jax")},
        setup_seconds,
    )
