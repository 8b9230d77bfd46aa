"""What every engine offers, and the stepping that the fixed-step ones share."""

import abc
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .field import Dynamics, Field
from .layout import Population
from .run import TIME_TOLERANCE, Run

# A compartment below minus this share of the population marks the solve as failed.
NEGATIVE_SHARE = 1e-6


class Engine(abc.ABC):
    """A way to move a population through time."""

    @property
    def gradient(self) -> str:
        """The mode of differentiation that suits it. Fixed steps are cheap to retrace."""
        return "reverse"

    @abc.abstractmethod
    def solve(
        self, dynamics: Dynamics, initial: Population, times: np.ndarray, breaks: Iterable[float]
    ) -> Run:
        """Run from `times[0]`, saving at every one of `times`."""

    def stricter(self) -> "Engine | None":
        """A more accurate engine for the same equations, if this one only approximates them."""
        return None


def interior(breaks: Iterable[float], times: np.ndarray) -> np.ndarray:
    """The breakpoints that fall within a run, in order."""
    points = np.unique(np.array(list(breaks), float))
    return points[(points > times[0]) & (points < times[-1])]


def step_grid(times: np.ndarray, breaks: np.ndarray, longest: float) -> np.ndarray:
    """The ends of steps, none over `longest`, that land on every time and breakpoint."""
    apart = np.abs(breaks[:, None] - times).min(axis=1, initial=np.inf) > TIME_TOLERANCE
    knots = np.union1d(times, breaks[apart])
    counts = np.maximum(np.ceil(np.diff(knots) / longest - 1e-9), 1).astype(int)
    spans = zip(knots[:-1], knots[1:], counts, strict=True)
    return np.concatenate(
        [*(np.linspace(a, b, n, endpoint=False) for a, b, n in spans), knots[-1:]]
    )


def march(
    step: Callable[[Any, Any], Any], start: Any, inputs: Any, rows: np.ndarray
) -> tuple[Any, Any]:
    """Apply `step` along `inputs`, and keep the carry after each number of steps in `rows`.

    The carry is a state and its counters. Also returns the smallest cell seen at any saving point.
    """
    stride = math.gcd(*map(int, rows)) or 1
    blocks = jax.tree.map(lambda x: x.reshape(-1, stride, *x.shape[1:]), inputs)

    def block(carry: Any, block_inputs: Any) -> tuple[Any, Any]:
        carry, _ = jax.lax.scan(lambda c, x: (step(c, x), None), carry, block_inputs)
        return carry, (carry, smallest(carry[0]))

    _, (saved, lowest) = jax.lax.scan(block, start, blocks)

    def keep(first: Any, rest: Any) -> Any:
        return jnp.concatenate([first[None], rest[rows[1:] // stride - 1]])

    return jax.tree.map(keep, start, saved), jnp.min(lowest, initial=smallest(start[0]))


def smallest(state: Iterable[Any]) -> Any:
    """The least cell of a state; NaN if any is."""
    first, *others = (jnp.min(jax.lax.stop_gradient(part)) for part in state)
    for other in others:
        first = jnp.minimum(first, other)
    return first


def finish(
    field: Field, initial: Population, times: np.ndarray, saved: Any, lowest: Any, ok: Any = True
) -> Run:
    """Wrap saved states and counters as a run, which is NaN throughout if the solve failed."""
    state, counters = saved
    size = jnp.maximum(*(sum(jnp.sum(part[row]) for part in state) for row in (0, -1)))
    ok = ok & jnp.isfinite(size) & (lowest >= -NEGATIVE_SHARE * size)
    people, counters = jax.tree.map(
        lambda array: jnp.where(ok, array, jnp.nan), (field.people(state), counters)
    )
    return Run(times, initial.layout, times, people, counters, field.occupied)
