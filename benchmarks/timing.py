"""Timing within one process, and tables of the figures."""

from collections.abc import Callable, Iterable
from typing import Any

import jax

from .harness import seconds


def best_seconds(task: Callable[[], Any], repeats: int = 5) -> float:
    """The fastest of several calls, after one that compiles."""
    times = [seconds(lambda: jax.block_until_ready(task())) for _ in range(repeats + 1)]
    return min(times[1:])


def markdown(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """A table."""
    columns = list(header)
    lines = (columns, ["---"] * len(columns), *rows)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """A table, and a blank line."""
    print(markdown(header, rows), end="\n\n", flush=True)


def rounded(value: float) -> str:
    """To two significant digits."""
    return f"{float(f'{value:.2g}'):,g}"
