"""A declaration as a list of exits from cell to cell, for an engine that moves whole people."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ..declaration.equations import Dynamics
from ..declaration.flows import Route
from ..declaration.frames import Frame, frame_shape
from ..kernel.loop import certain_zeros
from .field import by_compartment


class Exit(NamedTuple):
    """Positions in the state, or None for the outside; and among the cells of all the routes."""

    source: int | None
    target: int | None
    way: int


class Cells:
    """The state is one vector of all cells. Exits that are certainly zero are left out."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._layout = dynamics, dynamics.layout
        shapes = dict(sorted(self._layout.shapes.items()))
        starts = np.cumsum([0, *map(math.prod, shapes.values())])
        self._starts, self.size = dict(zip(shapes, starts, strict=False)), int(starts[-1])
        self._routes: list[Route] = []

        def rates(time: Any, state: Any) -> jax.Array:
            self._routes = dynamics.routes(time, by_compartment(self._layout, state), pooled=False)
            each = (jnp.broadcast_to(r.rate, frame_shape(r.frame)).ravel() for r in self._routes)
            return jnp.concatenate([jnp.zeros(0), *each])

        self._rates = jax.make_jaxpr(rates)(
            *(jax.ShapeDtypeStruct(s, float) for s in ((), (self.size,)))
        )
        (zero,) = certain_zeros(self._rates)
        ways = ((r, i) for r in self._routes for i in np.ndindex(frame_shape(r.frame)))
        self.exits = []
        for number, (route, cell) in enumerate(ways):
            source = self._position(route.source, route.source_frame, cell)
            target = self._position(route.target, route.target_frame, cell)
            if not zero[number] and (source != target or route.names):
                self.exits.append(Exit(source, target, number))

    def rates(self, time: Any, state: jax.Array, order: np.ndarray) -> jax.Array:
        """The rates of the exits in `order`."""
        return jaxpr_as_fun(self._rates)(time, state)[0][self._ways(order)]

    def counters(
        self, time: Any, state: jax.Array, order: np.ndarray, moved: jax.Array
    ) -> dict[str, Any]:
        """How fast each counter grows, given people per unit of time on the exits in `order`."""
        shapes = [frame_shape(route.frame) for route in self._routes]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        places = np.full(ends[-1], len(order))
        places[self._ways(order)] = np.arange(len(order))
        every = jnp.append(moved, 0.0)[places]
        moves = [every[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)]
        return self._dynamics.count(time, by_compartment(self._layout, state), self._routes, moves)

    def _ways(self, order: np.ndarray) -> np.ndarray:
        return np.array([self.exits[i].way for i in order], int)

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
