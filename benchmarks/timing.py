"""Timing within one process, for the benchmarks of single studies."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import jax


def best_seconds(task: Callable[[], Any], repeats: int = 5) -> float:
    """The fastest of several calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(task())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """A Markdown table."""
    columns = list(header)
    for row in (columns, ["---"] * len(columns), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def rounded(value: float) -> str:
    """To two significant digits."""
    return f"{float(f'{value:.2g}'):,g}"
