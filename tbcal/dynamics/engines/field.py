"""An engine's flows and events, traced once, and solved by the kernel or in plain JAX."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..declaration.equations import Dynamics
from ..declaration.layout import Layout, Population
from ..declaration.series import recording_breaks
from ..kernel.loop import Task, solved
from ..kernel.schemes import Scheme
from ..kernel.stepping import EULER, Stepped, Tableau

# From a step's inputs and a state, which is a list of arrays, to their changes and the counters'.
Move = Callable[..., tuple[list[Any], dict[str, Any]]]
_LONGEST = 32  # steps between saved rows, so that a gradient's tape stays in the cache


class Solution(NamedTuple):
    """By row: the state, flat, and each counter. Other cells than the `occupied` are empty."""

    state: Any
    counters: dict[str, Any]
    occupied: np.ndarray


def flat(arrays: Mapping[str, Any]) -> Any:
    """Arrays by compartment, end to end."""
    xp: Any = np if all(isinstance(x, np.ndarray | np.generic) for x in arrays.values()) else jnp
    return xp.concatenate([xp.ravel(arrays[name]) for name in sorted(arrays)])


def by_compartment(layout: Layout, cells: Any) -> dict[str, Any]:
    """The reverse of `flat`, along the last axis."""
    names = sorted(layout.shapes)
    return dict(zip(names, _parts(cells, [layout.shapes[name] for name in names]), strict=True))


def _parts(cells: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    ends = np.cumsum([0, *map(math.prod, shapes)])
    pairs = zip(ends, ends[1:], shapes, strict=False)
    return [cells[..., a:b].reshape(cells.shape[:-1] + shape) for a, b, shape in pairs]


def rates_of(dynamics: Dynamics, jumping: bool = False) -> Move:
    """A declaration's flows, or its events, over an array for each compartment."""
    names, chosen = sorted(dynamics.layout.shapes), replace(dynamics, jumping=jumping)

    def move(time: Any, state: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        change, counters = chosen(time, dict(zip(names, state, strict=True)))
        return [change[name] for name in names], counters

    return move


class Field:
    """The flows and then any events, with their start.

    Args:
        initial: a population, or else any arrays of state.
        inputs: the type of each argument before the state.
    """

    def __init__(
        self,
        moves: Sequence[Move],
        initial: Population | Sequence[Any],
        inputs: Sequence[type] = (float,),
    ) -> None:
        people = isinstance(initial, Population)
        arrays: Any = [x for _, x in sorted(initial.arrays.items())] if people else initial  # type: ignore[union-attr]
        self._shapes = list(map(jnp.shape, arrays))
        self.start = jnp.concatenate([jnp.ravel(x).astype(float) for x in arrays])
        self._occupied = flat(initial.occupied) if people else np.ones(self.start.size, bool)  # type: ignore[union-attr]
        row = [jax.ShapeDtypeStruct((), kind) for kind in inputs]
        state = [jax.ShapeDtypeStruct(shape, float) for shape in self._shapes]
        with recording_breaks() as self.breaks:
            found = [jax.make_jaxpr(move, return_shape=True)(*row, state) for move in moves]
        self.traces, self._results = [traced for traced, _ in found], found[0][1]

    def solve(
        self,
        scheme: Scheme,
        plain: Callable[..., Any],
        why_not: str = "",
        among: Any = None,
        own: Any = (),
    ) -> Solution:
        """`plain(moves, totals, own, occupied)` does in JAX what the scheme does.

        `totals` is the state and the counters, which it gives back at each row. With `among`, no
        other cells are ever occupied.
        """
        shapes, results = self._shapes, self._results
        structure: Any = jax.tree.structure(results)

        def flatly(functions: list[Any], start: Any, own: Any, occupied: np.ndarray) -> list[Any]:
            def move(function: Any, *arguments: Any) -> Any:
                return structure.unflatten(function(*jax.tree.leaves(arguments)))

            totals = (_parts(start, shapes), {k: jnp.zeros(v.shape) for k, v in results[1].items()})
            saved = plain([partial(move, each) for each in functions], totals, own, occupied)
            state, counters = jax.tree.map(lambda x: x.reshape(scheme.count, -1), saved)
            return [jnp.concatenate(state, axis=1), *jax.tree.leaves(counters)]

        occupied = self._occupied if among is None else among
        task = Task(self.traces, scheme, self.start, occupied, among is not None, own)
        (state, *counters), occupied = solved(task, flatly, why_not)
        pairs = zip(sorted(results[1].items()), counters, strict=True)
        return Solution(state, {k: x.reshape(len(x), *v.shape) for (k, v), x in pairs}, occupied)

    def stepped(
        self,
        inputs: Sequence[np.ndarray],
        rows: np.ndarray,
        events: np.ndarray,
        tableau: Tableau = EULER,
        lengths: Any = 1.0,
        why_not: str = "",
    ) -> Solution:
        """Fixed steps, saved after each number of them in `rows`.

        `inputs` have a value for each stage of each step, and `events` a flag for each step.
        """
        lengths, stages = np.broadcast_to(lengths, events.shape), len(tableau.weights)
        every = rows
        for a, b in itertools.pairwise(rows):
            every = np.union1d(every, np.arange(a, b, _LONGEST)) if b - a > _LONGEST else every
        every = np.union1d(every, np.flatnonzero(events))
        given = [x if len(x) else np.zeros(1, x.dtype) for x in inputs]
        scheme = Stepped(tableau, lengths, given, every, events[every[:-1]])
        by_step = ([x.reshape(len(events), stages) for x in inputs], lengths, events)

        def plain(moves: Sequence[Move], totals: Any, *_: Any) -> Any:
            return _march(partial(_step, tableau, moves), totals, by_step, every)

        found = self.solve(scheme, plain, why_not)
        return (
            found
            if len(every) == len(rows) and np.all(every == rows)
            else at_rows(found, np.searchsorted(every, rows))
        )


def at_rows(found: Solution, rows: np.ndarray) -> Solution:
    """Some of a solution's rows."""
    state, counters = jax.tree.map(lambda x: x[rows], found[:2])
    return Solution(state, counters, found.occupied)


def jumped(moves: Sequence[Move], row: Sequence[Any], totals: Any, now: Any = True) -> Any:
    """The state and counters after the events, if there are any `now`."""
    if len(moves) == 1:
        return totals

    def jump(totals: Any) -> Any:
        return jax.tree.map(jnp.add, totals, moves[1](*row, totals[0]))

    return jax.lax.cond(now, jump, lambda totals: totals, totals)


def _step(tableau: Tableau, moves: Sequence[Move], totals: Any, given: Any) -> Any:
    """Each stage must follow from the one before it alone."""
    inputs, length, event = given
    totals = jumped(moves, [x[0] for x in inputs], totals, event)
    # A gradient runs and compiles faster if it computes the rates again than if it keeps them.
    flows = jax.checkpoint(moves[0], prevent_cse=False)

    def stage(progress: Any, given: Any) -> tuple[Any, None]:
        (trial, total), (row, reach, weight) = progress, given
        rates = flows(*row, trial)
        trial = [part + reach * rate for part, rate in zip(totals[0], rates[0], strict=True)]
        return (trial, jax.tree.map(lambda a, rate: a + weight * rate, total, rates)), None

    reaches = np.array([*(reach[-1] for reach in tableau.reaches[1:]), 0.0])
    stages = (inputs, length * reaches, length * np.array(tableau.weights))
    return jax.lax.scan(stage, (totals[0], totals), stages)[0][1]


def _march(step: Callable[[Any, Any], Any], start: Any, inputs: Any, rows: np.ndarray) -> Any:
    """Apply `step` along `inputs`, and keep the carry after each number of steps in `rows`."""
    stride = math.gcd(*map(int, rows)) or 1
    count = int(rows[-1]) // stride
    blocks = jax.tree.map(lambda x: x.reshape(count, stride, *x.shape[1:]), inputs)

    def block(carry: Any, block_inputs: Any) -> tuple[Any, Any]:
        carry, _ = jax.lax.scan(lambda c, x: (step(c, x), None), carry, block_inputs, stride)
        return carry, carry

    def keep(first: Any, rest: Any) -> Any:
        return jnp.concatenate([first[None], rest[rows[1:] // stride - 1]])

    return jax.tree.map(keep, start, jax.lax.scan(block, start, blocks, count)[1])
