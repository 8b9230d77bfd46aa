"""The equations that a declaration stands for, in plain JAX."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from .flows import Flow, Route, arrivals, exit_rates, expected_moves, resolve, tally_moves
from .layout import Layout
from .tally import Tally

Params = Mapping[str, Any]


Flows = Callable[[Any, Tally, Params], Iterable[Flow]]


Counters = Callable[[Any, Tally, Tally, Params], Mapping[str, Any]]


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
