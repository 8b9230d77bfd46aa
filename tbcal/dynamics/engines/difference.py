"""Flows as difference equations."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..declaration.equations import Dynamics
from ..declaration.layout import Population
from ..declaration.run import PART, Run
from .engine import NO_EVENTS, Engine, Steps, even_grid, finish, on_steps, require_step
from .field import Field, flat, rates_of

_BELOW = f"{PART}below"  # counts the steps that began with a compartment below zero
_ROUNDING = 1e-15  # of the population
_TOO_FAST = "Its exit rates times `step` add up to over 1, or a rate is negative. Shorten `step`."


@dataclass(frozen=True)
class Difference(Engine):
    """In each `step`, every flow moves its rate times `step` times the people at its source.

    The steps are the model, not an approximation to it. A run fails if any step takes more people
    out of a compartment than are in it.
    """

    step: float

    def __post_init__(self) -> None:
        require_step(self.step)

    def steps(self, times: np.ndarray, stops: np.ndarray) -> Steps:
        """The rates are read at the start of each step."""
        return Steps(even_grid(times, self.step)[0], within=False)

    def solve(
        self,
        dynamics: Dynamics,
        initial: Population,
        times: np.ndarray,
        breaks: Iterable[float],
        events: np.ndarray = NO_EVENTS,
    ) -> Run:
        """Run from `times[0]`, saving at every one of `times`."""
        flows, size = rates_of(dynamics), jax.lax.stop_gradient(flat(initial.arrays).sum())

        def step(time: Any, state: list[Any]) -> Any:
            change, counters = jax.tree.map(lambda rate: self.step * rate, flows(time, state))
            lacking = sum(jnp.where(part < 0, part, 0.0).sum() for part in state)
            below = lacking < -_ROUNDING * jnp.maximum(size, sum(part.sum() for part in state))
            return change, counters | {_BELOW: below.astype(float)}

        def jump(time: Any, state: list[Any]) -> Any:
            change, counters = rates_of(dynamics, jumping=True)(time, state)
            return change, counters | {_BELOW: jnp.zeros(())}

        starts, rows = even_grid(times, self.step)
        field = Field([step, jump][: 1 + bool(events.size)], initial)
        found = field.stepped([starts[:-1]], rows, on_steps(events, starts[:-1]))
        below = found.counters.pop(_BELOW)[-1] > 0
        return finish(found, initial, times, _TOO_FAST, slack=_ROUNDING, below=below)
