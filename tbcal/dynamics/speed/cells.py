"""A declaration as a list of exits from cell to cell, for an engine that moves whole people."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..declaration.equations import Dynamics
from ..declaration.flows import Route
from ..declaration.frames import Frame, frame_shape
from .staging import flattened
from .unroll import UNKNOWN, Unrolled, is_zero, join, pack, split


class Exit(NamedTuple):
    """Positions in the state, or None for the outside; and in the routes' rates."""

    source: int | None
    target: int | None
    route: int
    cell: tuple[int, ...]


class Cells:
    """The state is one vector of all cells. Exits that are certainly zero are left out."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._layout = layout = dynamics.layout
        self._names = sorted(layout.shapes)
        self.occupied = layout.mask(self._names)
        starts = np.cumsum([0, *(math.prod(layout.shapes[name]) for name in self._names)])
        self._starts = dict(zip(self._names, starts, strict=False))
        self._spans = [(name, int(self._starts[name]), layout.shapes[name]) for name in self._names]
        self.size = int(starts[-1])
        self._routes: list[Route] = []

        def rates(time: Any, people: Mapping[str, Any]) -> list[Any]:
            self._routes = dynamics.routes(time, people, pooled=False)
            return [
                jnp.broadcast_to(route.rate, frame_shape(route.frame)) for route in self._routes
            ]

        def counters(time: Any, people: Mapping[str, Any], moves: Sequence[Any]) -> dict[str, Any]:
            return dynamics.count(time, people, self._routes, moves)

        time = jax.ShapeDtypeStruct((), float)
        people = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in layout.shapes.items()}
        limit = math.prod(layout.strata.shape)
        traced, self._shapes = jax.make_jaxpr(rates, return_shape=True)(time, people)
        self._rates = Unrolled(flattened(traced), limit)
        traced, counted = jax.make_jaxpr(counters, return_shape=True)(time, people, self._shapes)
        self._counters = Unrolled(traced, limit)
        self.zero_counters = {name: jnp.zeros(counted[name].shape) for name in sorted(counted)}
        known = self._rates([pack([UNKNOWN], ()), *self._cells([UNKNOWN] * starts[-1])], dry=True)
        every = [
            Exit(
                self._position(r.source, r.source_frame, i),
                self._position(r.target, r.target_frame, i),
                n,
                i,
            )
            for n, r in enumerate(self._routes)
            for i in np.ndindex(frame_shape(r.frame))
            if not is_zero(known[n][i])
        ]
        self.exits = [e for e in every if e.source != e.target or self._routes[e.route].names]

    def state(self, people: Mapping[str, Any]) -> jax.Array:
        """Arrays by compartment as a state."""
        return jnp.concatenate([jnp.ravel(people[name]) for name in self._names])

    def people(self, state: Sequence[Any]) -> dict[str, Any]:
        """A state, or one saved at several times, as an array for each compartment."""
        (cells,) = state
        return {
            name: cells[..., start : start + math.prod(shape)].reshape(cells.shape[:-1] + shape)
            for name, start, shape in self._spans
        }

    def rates(self, time: Any, state: jax.Array, order: np.ndarray) -> jax.Array:
        """The rates of the exits in `order`. Many share one, which is computed once."""
        found = self._rates([split(time), *self._cells(jnp.unstack(state))])
        rates = [found[self.exits[i].route][self.exits[i].cell] for i in order]
        distinct = {id(rate): rate for rate in rates}
        positions = {key: i for i, key in enumerate(distinct)}
        return jnp.stack(list(distinct.values()))[np.array([positions[id(rate)] for rate in rates])]

    def counters(
        self, time: Any, state: jax.Array, order: np.ndarray, moved: jax.Array
    ) -> dict[str, Any]:
        """How fast each counter grows, given people per unit of time on the exits in `order`."""
        moves = [pack([np.float64(0)] * shape.size, shape.shape) for shape in self._shapes]
        for i, people in zip(order, jnp.unstack(moved), strict=True):
            moves[self.exits[i].route][self.exits[i].cell] = people
        found = self._counters([split(time), *self._cells(jnp.unstack(state)), *moves])
        return dict(zip(self.zero_counters, map(join, found), strict=True))

    def _cells(self, state: Sequence[Any]) -> list[np.ndarray]:
        return [
            pack(state[start : start + math.prod(shape)], shape) for _, start, shape in self._spans
        ]

    def _position(self, name: str | None, frame: Frame, index: tuple[int, ...]) -> int | None:
        if name is None:
            return None
        cell = [
            labels[min(i, len(labels) - 1)] if labels else 0
            for labels, i in zip(frame, index, strict=True)
        ]
        return int(
            self._starts[name]
            + (np.ravel_multi_index(cell, self._layout.shapes[name]) if cell else 0)
        )
