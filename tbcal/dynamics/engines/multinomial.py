"""Flows as a random process of whole people, in fixed steps."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ..binomial import tbcal_binomial, tbcal_uniform
from ..declaration.equations import Dynamics
from ..declaration.layout import Population
from ..declaration.run import PART, Run
from ..failure import because
from .cells import Cells
from .engine import NO_EVENTS, Engine, Steps, even_grid, finish, on_steps, require_step
from .field import Field, Move, Solution, at_rows, flat
from .steering import Steering, current, in_blocks

_NOTED = f"{PART}noted"  # the counter that holds a steering's notes
# A binomial with this many trials is a Poisson, to the last bit that a float holds.
_COUNTLESS = 2.0**52
_NO_CHANCE = "A rate was negative or NaN, or an event's share over 1. Look for a difference or 0/0."
_TOO_FAST = f"With `lag`, a total rate times `step` must be at most 1. Or else: {_NO_CHANCE}"


@dataclass(frozen=True)
class Multinomial(Engine):
    """In each `step`, a person leaves with chance 1 - exp(-total rate x `step`).

    Leavers divide at random among the competing exits, in proportion to their rates, and entrants
    are Poisson. With `expected`, every draw is replaced by its mean, as in the twin.

    With `lag`, stays are as long as they would be in steps of that shorter length, or in
    continuous time if it is 0. A run then fails if the chance of leaving would be over 1.
    """

    step: float
    expected: bool = False
    lag: float | None = None

    def __post_init__(self) -> None:
        require_step(self.step)
        if self.lag is not None and not (
            isinstance(self.lag, int | float) and 0 <= self.lag <= self.step
        ):
            raise InputError(f"`lag` must be between 0 and the step, not {self.lag}.")

    def twin(self) -> "Multinomial | None":
        """The same steps, with every draw replaced by its mean."""
        return None if self.expected else replace(self, expected=True)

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
        if dynamics.key is None and not self.expected:
            raise InputError("A multinomial run needs a `key` from jax.random.")
        cells = Cells(dynamics)
        moments, rows = even_grid(times, self.step)
        steering = None if self.expected or not (cells.exits and rows[-1]) else current.get()
        blocks, carried, key = np.zeros(rows[-1], int), [], dynamics.key
        if steering:
            steering.admit(key)
            blocks = in_blocks(rows, len(cells.exits))
            carried = steering.begin(blocks, len(cells.exits))
        if steering.expected if steering else self.expected:
            key = None
        elif not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        moves = [self._mover(cells, self.step, key, steering)]
        if events.size:
            own = None if key is None else jax.random.split(key)[1]
            moves.append(self._mover(Cells(replace(dynamics, jumping=True)), None, own, None))
        start, noted = flat(initial.arrays), len(cells.exits) * bool(steering and steering.expected)
        field = Field(
            [partial(_with_notes, move, noted) for move in moves],
            [start if key is None else jnp.round(start), *carried],
            (int, float, int),
        )
        ends = np.flatnonzero(np.diff(blocks, prepend=-1, append=-1)) if noted else rows
        inputs = [np.arange(rows[-1]), moments[:-1], blocks]
        why_not = "the kernel has no guided draws" * bool(steering and not steering.expected)
        found = field.stepped(inputs, ends, on_steps(events, moments[:-1]), why_not=why_not)
        notes = found.counters.pop(_NOTED)
        if steering:
            steering.end(found.state[-1, cells.size :], jnp.diff(notes, axis=0))
        found = Solution(found.state[:, : cells.size], found.counters, found.occupied[: cells.size])
        found = at_rows(found, np.searchsorted(ends, rows)) if noted else found
        why = _NO_CHANCE if self.lag is None else _TOO_FAST
        trouble = jnp.where(jnp.isnan(found.state[-1]).any(), because(why), 0.0)
        return finish(found, initial, times, "A rate is negative.", trouble)

    def _mover(self, cells: Cells, step: float | None, key: Any, steering: Steering | None) -> Move:
        """One step of the flows; or with no `step`, the events, whose rates are chances."""
        tree, length = _Tree([way.source for way in cells.exits]), step or 1.0
        outside = cells.size
        sources = np.array([outside if source is None else source for source in tree.sources], int)
        targets = np.array(
            [outside if (t := cells.exits[i].target) is None else t for i in tree.order], int
        )

        def move(number: Any, time: Any, block: Any, whole: list[Any]) -> Any:
            state, *carried = whole
            rates = length * cells.rates(time, state, tree.order)
            trials = jnp.append(state, _COUNTLESS)[sources]
            own = None if key is None else jax.random.fold_in(key, number)
            changes, notes = list(map(jnp.zeros_like, carried)), {}
            if not cells.exits:
                left = moved = rates
            elif steering:
                rates = jnp.where(sources[tree.owners] == outside, rates / _COUNTLESS, rates)
                hazards = tree.by_source(rates)
                safe = jnp.where(hazards == 0, 1e-30, hazards)
                chances = rates * (self._chances(safe) / safe)[tree.owners]
                changes, notes[_NOTED], moved = steering.move(
                    carried, block, Step(tree, trials, chances, own)
                )
                left = tree.by_source(moved)
            else:
                totals = tree.totals(rates)
                hazards = jnp.where(sources == outside, totals[0] / _COUNTLESS, totals[0])
                chances = jnp.minimum(hazards, 1) if step is None else self._chances(hazards)
                draw = jnp.multiply if own is None else _drawing(own, len(targets))
                left, moved = tree.divide(trials, chances, totals, draw)
            grown = cells.counters(time, state, tree.order, moved / length)
            change = jnp.zeros(outside).at[sources].add(-left, mode="drop")
            change = change.at[targets].add(moved, mode="drop")
            return [change, *changes], {name: length * rate for name, rate in grown.items()} | notes

        return move

    def _chances(self, hazards: Any) -> Any:
        """Of leaving in one step."""
        if self.lag is None:
            return -jnp.expm1(-hazards)
        share = self.lag / self.step
        chances = -jnp.expm1(-hazards * share) / share if share else hazards
        return jnp.where(chances > 1, jnp.nan, chances)


def _with_notes(move: Move, count: int, *arguments: Any) -> Any:
    changes, counters = move(*arguments)
    return changes, {_NOTED: jnp.zeros(count)} | counters


class Step(NamedTuple):
    """One step before it is drawn: the people at each source, and each exit's chance."""

    tree: "_Tree"
    trials: Any
    chances: Any
    key: Any

    @property
    def means(self) -> Any:
        """The people who are expected to take each exit."""
        return self.trials[self.tree.owners] * self.chances

    def tilted(self, tilts: Any) -> tuple[Any, Any]:
        """A draw with each chance times exp(tilt), and its log probability untilted over tilted."""
        tree, raised = self.tree, self.chances * jnp.expm1(tilts)
        totals, excess = tree.totals(self.chances + raised), tree.by_source(raised)
        leaving = jnp.minimum(totals[0] / (1 + excess), 1)
        moved = tree.divide(self.trials, leaving, totals, _drawing(self.key, len(tilts)))[1]
        return moved, self.trials @ jnp.log1p(excess) - moved @ tilts


def _drawing(key: jax.Array, count: int) -> Callable[[Any, Any], Any]:
    """A function that draws `count` binomials in all, a vector at a time."""
    uniforms, used = tbcal_uniform(key, count), 0

    def draw(trials: Any, chances: Any) -> Any:
        nonlocal used
        part, used = uniforms[used : used + len(trials)], used + len(trials)
        return tbcal_binomial(part, jax.random.fold_in(key, used), trials, chances)

    return draw


class _Tree:
    """Each cell's exits, halved again and again until each stands alone.

    Those who leave a cell are then divided among its exits by one vector of binomials for each
    level, with as many draws in all as there are exits.
    """

    def __init__(self, sources: Sequence[int | None]) -> None:
        by_source: dict[int | None, list[int]] = defaultdict(list)
        for number, source in enumerate(sources):
            by_source[source].append(number)
        self.sources, groups = list(by_source), list(by_source.values())
        order: list[int] = []
        self._levels: list[tuple[np.ndarray, np.ndarray]] = []  # the groups to halve, and the rest
        while groups:
            alone = np.array([len(group) == 1 for group in groups])
            self._levels.append((np.flatnonzero(~alone), np.flatnonzero(alone)))
            order += [group[0] for group in groups if len(group) == 1]
            several = [group for group in groups if len(group) > 1]
            groups = [g[: len(g) // 2] for g in several] + [g[len(g) // 2 :] for g in several]
        self.order = np.array(order, int)  # of the exits, in every vector here
        self.owners = np.array([self.sources.index(sources[i]) for i in order], int)

    def by_source(self, values: jax.Array) -> jax.Array:
        """Something of each exit, added up for each source."""
        return jnp.zeros(len(self.sources)).at[self.owners].add(values)

    def totals(self, rates: jax.Array) -> list[jax.Array]:
        """The total rate of every group, for each level from the top."""
        found, end = [rates[:0]], len(rates)
        for halved, alone in reversed(self._levels):
            firsts, seconds = jnp.split(found[0], 2)
            joined = jnp.concatenate([firsts + seconds, rates[end - len(alone) : end]])
            found.insert(0, joined[np.argsort(np.concatenate([halved, alone]))])
            end -= len(alone)
        return found

    def divide(
        self, trials: Any, chances: Any, totals: Sequence[Any], draw: Callable[[Any, Any], Any]
    ) -> tuple[Any, Any]:
        """Those who leave each source, and those who take each exit."""
        people = left = draw(trials, chances)
        moved = []
        for (halved, alone), below in zip(self._levels, totals[1:], strict=True):
            moved.append(people[alone])
            if len(halved):
                firsts, seconds = jnp.split(below, 2)
                taken = draw(
                    people[halved], firsts / jnp.where(firsts + seconds == 0, 1, firsts + seconds)
                )
                people = jnp.concatenate([taken, people[halved] - taken])
        return left, jnp.concatenate(moved)
