"""A declaration with its parameters filled in, in the form that compiles best for its size."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..declaration.equations import Dynamics
from ..declaration.layout import Population
from ..declaration.series import recording_breaks
from .staging import Staged, flattened
from .unroll import UNKNOWN, Unrolled, is_zero, join, pack, split

# Up to this many occupied cells, scalar arithmetic repays its longer compilation.
MAX_UNROLLED_CELLS = 80


class Field:
    """The right-hand side of the equations, over a state that is a list of arrays.

    A small model's state has one scalar for each cell that people can reach, and a large model's
    one array a compartment. With `among`, the state is just those cells.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        initial: Population,
        among: Mapping[str, np.ndarray] | None = None,
        events: bool = False,
    ) -> None:
        self._layout = dynamics.layout
        self._names = sorted(self._layout.shapes)  # the order in which JAX flattens them
        shapes = {n: jax.ShapeDtypeStruct(s, float) for n, s in self._layout.shapes.items()}

        def trace(dynamics: Dynamics) -> Any:
            return jax.make_jaxpr(lambda t, y: dynamics(t, y), return_shape=True)(
                jax.ShapeDtypeStruct((), float), shapes
            )

        with recording_breaks() as self.breaks:
            self.traced, outputs = trace(dynamics)
        traces = [self.traced, *([trace(replace(dynamics, jumping=True))[0]] if events else [])]
        self._outputs: Any = jax.tree.structure(outputs)
        self.zero_counters = {name: jnp.zeros(rate.shape) for name, rate in outputs[1].items()}
        self.occupied = self._layout.mask(self._names)
        cells = sum(mask.size for mask in self.occupied.values())
        self.is_unrolled = among is not None or cells <= MAX_UNROLLED_CELLS
        # The flows, and then any events. Either kind does the work on parameters alone just once.
        form: Any = (
            partial(Unrolled, limit=math.prod(self._layout.strata.shape))
            if self.is_unrolled
            else Staged
        )
        self._programs = [form(flattened(each)) for each in traces]
        if self.is_unrolled:
            self.occupied = dict(among or self._reachable(initial.occupied))
        self.start = [
            jnp.asarray(part)
            for name in self._names
            for part in self._parts(name, initial.arrays[name])
        ]

    def __call__(
        self, time: Any, state: Sequence[Any], program: int = 0
    ) -> tuple[list[Any], dict[str, Any]]:
        """The rate of change of the state, and of each counter."""
        change, counters = self._rates(time, state, program)
        parts = [part for name in self._names for part in self._parts(name, change[name])]
        return parts, {name: join(rate) for name, rate in counters.items()}

    def jumped(self, time: Any, totals: Any, now: Any = True) -> Any:
        """The state and counters after the events at a time, if there are any `now`."""
        if len(self._programs) == 1:
            return totals

        def jump(totals: Any) -> Any:
            return jax.tree.map(jnp.add, totals, self(time, totals[0], 1))

        return jax.lax.cond(now, jump, lambda totals: totals, totals)

    def staged(self) -> tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]:
        """This function in two: from a time to a moment, and from that and a state to the rates."""
        if self.is_unrolled:
            return jnp.asarray, self
        staged = self._programs[0]

        def rates(moment: Any, state: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
            change, counters = self._outputs.unflatten(staged(moment, state))
            return [change[name] for name in self._names], counters

        return staged.moment, rates

    def leak(self, time: Any, state: Sequence[Any]) -> Any:
        """The flow of people into cells that are not part of the state."""
        change, _ = self._rates(time, state)
        outside = [cell for n in self._names for cell in split(change[n])[~self.occupied[n]]]
        return sum(jnp.abs(cell) for cell in outside if not is_zero(cell))

    def people(self, state: Sequence[Any]) -> dict[str, Any]:
        """A state, or one saved at several times, as an array for each compartment."""
        if not self.is_unrolled:
            return dict(zip(self._names, state, strict=True))
        leading = jnp.shape(state[0])
        return {
            name: jnp.stack(list(cells.flat), axis=-1).reshape(leading + cells.shape)
            for name, cells in zip(
                self._names, self._cells(state, self.occupied, jnp.zeros(leading)), strict=True
            )
        }

    def _rates(self, time: Any, state: Sequence[Any], program: int = 0) -> tuple[dict, dict]:
        run = self._programs[program]
        if not self.is_unrolled:
            return self._outputs.unflatten(run(run.moment(time), state))
        return self._outputs.unflatten(
            run([split(time), *self._cells(state, self.occupied, np.float64(0))])
        )

    def _parts(self, name: str, array: Any) -> list[Any]:
        return list(split(array)[self.occupied[name]]) if self.is_unrolled else [array]

    def _cells(
        self, state: Iterable[Any], occupied: Mapping[str, np.ndarray], empty: Any
    ) -> list[np.ndarray]:
        remaining = iter(state)
        masks = [occupied[name] for name in self._names]
        return [pack([next(remaining) if on else empty for on in m.flat], m.shape) for m in masks]

    def _reachable(self, occupied: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """Grow the occupied cells until no flow leads out of them."""
        while True:
            count = sum(int(mask.sum()) for mask in occupied.values())
            cells = self._cells([UNKNOWN] * count, occupied, np.float64(0))
            zero = np.vectorize(is_zero, otypes=[bool])
            for program in self._programs:
                change, _ = self._outputs.unflatten(program([pack([UNKNOWN], ()), *cells], True))
                occupied = {
                    name: np.asarray(on | ~zero(change[name])) for name, on in occupied.items()
                }
            if sum(int(mask.sum()) for mask in occupied.values()) == count:
                return occupied if count else self._layout.mask(self._names)
