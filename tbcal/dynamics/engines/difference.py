"""Flows as difference equations."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from ..declaration.equations import Dynamics
from ..declaration.layout import Population
from ..declaration.run import Run
from ..kernel.loop import in_kernel
from ..speed.field import Field
from ..speed.lanes import in_lanes
from .engine import (
    NO_EVENTS,
    Engine,
    Steps,
    even_grid,
    finish,
    lower,
    march,
    on_steps,
    require_step,
)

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
        field = Field(dynamics, initial, events=bool(events.size))
        starts, rows = even_grid(times, self.step)
        first = ((field.start, field.zero_counters), lower({}, field.start))

        def whole(carry: Any, time: Any) -> Any:
            totals, lowest = carry[0]
            moved = jax.tree.map(lambda a, b: a + self.step * b, totals, field(time, totals[0]))
            return (moved, lower(lowest, totals[0])), ()

        found = in_kernel(march, whole, (first, ()), starts[:-1], rows, bool(events.size))
        saved, lowest = found or self._plainly(field, first, starts, rows, events)
        return finish(field, initial, times, saved, _TOO_FAST, slack=1e-15, lowest=lowest)

    def _plainly(
        self, field: Field, first: Any, starts: np.ndarray, rows: np.ndarray, events: np.ndarray
    ) -> Any:
        moment_at, change = field.staged()

        def step(carry: Any, inputs: Any) -> Any:
            (totals, lowest, moment), (next_time, time, event) = carry, inputs
            totals = field.jumped(time, totals, event)
            moved = jax.tree.map(lambda a, b: a + self.step * b, totals, change(moment, totals[0]))
            return moved, lower(lowest, totals[0]), moment_at(next_time)

        start = (*first, moment_at(starts[0]))

        def frugal(step: Any, start: Any, inputs: Any) -> Any:
            """A gradient that repeats each step is faster than one that stores its workings."""
            return march(jax.checkpoint(step, prevent_cse=False), start, inputs, rows)

        run = partial(march, rows=rows) if field.is_unrolled else partial(in_lanes, frugal)
        return run(step, start, (starts[1:], starts[:-1], on_steps(events, starts[:-1])))[:2]
