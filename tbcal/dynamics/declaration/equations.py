"""The equations that a declaration stands for, in plain JAX."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..failure import because
from .demography import Declared, expanded
from .flows import Route, arrivals, exit_rates, expected_moves, resolve, tally_moves
from .layout import Layout
from .run import PART, TIME_TOLERANCE
from .tally import Tally

Params = Mapping[str, Any]
Flows = Callable[[Any, Tally, Params], Iterable[Declared]]
Counters = Callable[[Any, Tally, Tally, Params], Mapping[str, Any]]
_TOO_MANY = (
    "An event's share was outside 0 to 1, or the shares of events at one time came to over 1."
)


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
    by_stratum: frozenset[str] = frozenset()  # flows whose counters are also kept by strata
    jumping: bool = False  # the rates are those of the events, over one unit of time

    def declared(self, time: Any, people: Mapping[str, Any], pooled: bool = True) -> list[Route]:
        """The flows and events at one moment."""
        tally = self.layout.tally(people)
        flows = expanded(self.flows(time + self.offset, tally, self.params), self.layout, tally)
        return resolve(flows, self.layout, people if pooled else None)

    def routes(self, time: Any, people: Mapping[str, Any], pooled: bool = True) -> list[Route]:
        """The same, with either the events or the flows at a rate of zero."""
        routes = []
        for route in self.declared(time, people, pooled):
            if bool(route.moments) != self.jumping:
                route = replace(route, rate=np.zeros(route.rate.shape))
            elif self.jumping:
                now = jnp.abs(time + self.offset - np.array(route.moments)).min() < TIME_TOLERANCE
                route = replace(route, rate=route.rate * jnp.where(now, 1.0, 0.0))
            routes.append(route)
        if not self.jumping:
            return routes
        sound = jnp.array(True)
        for shares in exit_rates(routes, self.layout).values():
            sound &= jnp.all(shares <= 1 + 1e-12)
        for route in routes:
            sound &= jnp.all(route.rate >= 0)
        spoil = jnp.where(sound, 1.0, because(_TOO_MANY))
        return [
            replace(route, rate=route.rate * spoil) if route.moments else route for route in routes
        ]

    def count(
        self, time: Any, people: Mapping[str, Any], routes: Sequence[Route], moves: Sequence[Any]
    ) -> dict[str, Any]:
        """How fast each counter grows, given the people on each route per unit of time."""
        moved = tally_moves(routes, moves, self.layout)
        rates = {name: moved.sum(name) for route in routes for name in route.names}
        for name in sorted(self.by_stratum & rates.keys()):
            rates |= {f"{name}{PART}{has}": part for has, part in moved._by_strata(name).items()}
        if self.counters is not None:
            arguments = (time + self.offset, self.layout.tally(people))
            own = self.counters(*arguments, moved, self.params)
            if self.jumping:  # an instant adds no person-time, only what those who moved bring
                nobody = tally_moves(routes, [np.zeros(x.shape) for x in moves], self.layout)
                idle = self.counters(*arguments, nobody, self.params)
                own = {name: rate - idle[name] for name, rate in own.items()}
            rates = {k: v for k, v in rates.items() if k.partition(PART)[0] not in own} | dict(own)
        return {name: jnp.asarray(rate, float) for name, rate in rates.items()}

    def __call__(self, time: Any, people: Mapping[str, Any]) -> tuple[dict, dict]:
        """The rate of change of every compartment and every counter."""
        lag = 0.0 if self.jumping else self.lag
        routes = self.routes(time, people, pooled=not lag)
        leaving, exposed = exit_rates(routes, self.layout), dict(people)
        if lag:
            for name, rate in leaving.items():
                x = rate * lag
                exposed[name] = people[name] / (1 + x * (1 / 2 + x / 12))  # (1 - exp(-x)) / x
        moves = expected_moves(routes, self.layout, exposed)
        entering = arrivals(routes, moves, self.layout)
        change = {name: entering[name] - leaving[name] * exposed[name] for name in entering}
        return change, self.count(time, people, routes, moves)
