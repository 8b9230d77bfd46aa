"""A declaration with its parameters filled in, in the form that compiles best for its size."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .flows import Flow, Route, arrivals, exit_rates, expected_moves, resolve, tally_moves
from .layout import Layout, Population
from .series import recording_breaks
from .staging import Staged
from .tally import Tally
from .unroll import UNKNOWN, Unrolled, is_zero, join, pack, split

Params = Mapping[str, Any]
Flows = Callable[[Any, Tally, Params], Iterable[Flow]]
Counters = Callable[[Any, Tally, Tally, Params], Mapping[str, Any]]

# Up to this many occupied cells, scalar arithmetic repays its longer compilation.
MAX_UNROLLED_CELLS = 80


@dataclass(frozen=True)
class Dynamics:
    """Flows and counters at given parameter values."""

    layout: Layout
    flows: Flows
    counters: Counters | None
    params: Params
    key: Any = None  # for an engine that draws at random
    offset: Any = 0.0  # added to the time that flows and counters see
    lag: float = 0.0  # exits slow down as they do in multinomial steps of this length

    def routes(self, time: Any, people: Mapping[str, Any], pooled: bool = True) -> list[Route]:
        """The flows at one moment."""
        flows = self.flows(time + self.offset, self.layout.tally(people), self.params)
        return resolve(flows, self.layout, people if pooled else None)

    def count(
        self, time: Any, people: Mapping[str, Any], routes: Sequence[Route], moves: Sequence[Any]
    ) -> dict[str, Any]:
        """How fast each counter grows, given the people on each route per unit of time."""
        moved = tally_moves(routes, moves, self.layout)
        rates = {name: moved.sum(name) for route in routes for name in route.names}
        if self.counters is not None:
            rates.update(
                self.counters(time + self.offset, self.layout.tally(people), moved, self.params)
            )
        return {name: jnp.asarray(rate, float) for name, rate in rates.items()}

    def __call__(self, time: Any, people: Mapping[str, Any]) -> tuple[dict, dict]:
        """The rate of change of every compartment and every counter."""
        routes = self.routes(time, people, pooled=not self.lag)
        leaving, exposed = exit_rates(routes, self.layout), dict(people)
        if self.lag:
            for name, rate in leaving.items():
                x = rate * self.lag
                exposed[name] = people[name] / (1 + x * (1 / 2 + x / 12))  # (1 - exp(-x)) / x
        moves = expected_moves(routes, self.layout, exposed)
        entering = arrivals(routes, moves, self.layout)
        change = {name: entering[name] - leaving[name] * exposed[name] for name in entering}
        return change, self.count(time, people, routes, moves)


class Field:
    """The right-hand side of the equations, over a state that is a list of arrays.

    A small model's state has one scalar for each cell that people can reach, and a large model's
    one array a compartment. With `among`, the state is just those cells.
    """

    def __init__(
        self, dynamics: Dynamics, initial: Population, among: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self._dynamics, self._layout = dynamics, dynamics.layout
        self._names = sorted(self._layout.shapes)  # the order in which JAX flattens them
        shapes = {n: jax.ShapeDtypeStruct(s, float) for n, s in self._layout.shapes.items()}
        with recording_breaks() as self.breaks:
            traced, outputs = jax.make_jaxpr(lambda t, y: dynamics(t, y), return_shape=True)(
                jax.ShapeDtypeStruct((), float), shapes
            )
        self._outputs: Any = jax.tree.structure(outputs)
        self.zero_counters = {name: jnp.zeros(rate.shape) for name, rate in outputs[1].items()}
        self.occupied = self._layout.mask(self._names)
        self._traced, self._unrolled = traced, None
        cells = sum(mask.size for mask in self.occupied.values())
        if among is not None or cells <= MAX_UNROLLED_CELLS:
            self._unrolled = Unrolled(traced, math.prod(self._layout.strata.shape))
            self.occupied = dict(among or self._reachable(initial.occupied))
        self.start = [
            jnp.asarray(part)
            for name in self._names
            for part in self._parts(name, initial.arrays[name])
        ]

    def __call__(self, time: Any, state: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        """The rate of change of the state, and of each counter."""
        change, counters = self._rates(time, state)
        parts = [part for name in self._names for part in self._parts(name, change[name])]
        return parts, {name: join(rate) for name, rate in counters.items()}

    @property
    def is_unrolled(self) -> bool:
        """Whether the state is single cells."""
        return self._unrolled is not None

    def staged(self) -> tuple[Callable[[Any], Any], Callable[[Any, Any], Any]]:
        """This function in two: from a time to a moment, and from that and a state to the rates."""
        if self._unrolled is not None:
            return jnp.asarray, self
        staged = Staged(self._traced)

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
        if self._unrolled is None:
            return dict(zip(self._names, state, strict=True))
        leading = jnp.shape(state[0])
        return {
            name: jnp.stack(list(cells.flat), axis=-1).reshape(leading + cells.shape)
            for name, cells in zip(
                self._names, self._cells(state, self.occupied, jnp.zeros(leading)), strict=True
            )
        }

    def _rates(self, time: Any, state: Sequence[Any]) -> tuple[dict, dict]:
        if self._unrolled is None:
            return self._dynamics(time, self.people(state))
        arguments = [split(time), *self._cells(state, self.occupied, np.float64(0))]
        return self._outputs.unflatten(self._unrolled(arguments))

    def _parts(self, name: str, array: Any) -> list[Any]:
        return [array] if self._unrolled is None else list(split(array)[self.occupied[name]])

    def _cells(
        self, state: Iterable[Any], occupied: Mapping[str, np.ndarray], empty: Any
    ) -> list[np.ndarray]:
        remaining = iter(state)
        masks = [occupied[name] for name in self._names]
        return [pack([next(remaining) if on else empty for on in m.flat], m.shape) for m in masks]

    def _reachable(self, occupied: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """Grow the occupied cells until no flow leads out of them."""
        assert self._unrolled is not None
        while True:
            count = sum(int(mask.sum()) for mask in occupied.values())
            cells = self._cells([UNKNOWN] * count, occupied, np.float64(0))
            change, _ = self._outputs.unflatten(self._unrolled([pack([UNKNOWN], ()), *cells], True))
            zero = np.vectorize(is_zero, otypes=[bool])
            occupied = {name: np.asarray(on | ~zero(change[name])) for name, on in occupied.items()}
            if sum(int(mask.sum()) for mask in occupied.values()) == count:
                return occupied if count else self._layout.mask(self._names)
