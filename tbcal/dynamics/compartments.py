"""The declaration of a compartmental model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compute.startup import require_working_jax
from ..errors import InputError, warn
from .declaration.equations import Counters, Dynamics, Flows, Params
from .declaration.layout import Initial, Layout, Population, Where
from .declaration.run import TIME_TOLERANCE, Rehearsal, Run
from .declaration.strata import Labels, Strata
from .engines.engine import Engine
from .engines.equilibrium import find_equilibrium
from .engines.ode import ODE
from .engines.watch import Watch
from .failure import reasons
from .habits import explained, refuse_dates
from .model import Model, as_times

Outputs = Callable[[Run, Params], Mapping[str, Any]]
_ADAPTIVE = ODE()


class Compartments:
    """Compartments and the flows between them.

    Args:
        names: the compartments. In a mapping, each names the strata that it has; otherwise each
            has them all.
        flows: `flows(time, people, params)` returns or yields the `Flow`s at one moment.
        counters: `counters(time, people, moved, params)` returns further rates to accumulate, by
            name. Every named flow is a counter already.
        breaks: times at which a rate jumps, other than those of a `TimeSeries`.
    """

    def __init__(
        self,
        names: Sequence[str] | Mapping[str, Labels],
        flows: Flows,
        *,
        strata: Strata | None = None,
        counters: Counters | None = None,
        breaks: Iterable[float] = (),
    ) -> None:
        self._layout = Layout(names, strata or Strata())
        self._dynamics = partial(Dynamics, self._layout, flows, counters)
        self._breaks = tuple(breaks)
        refuse_dates(self._breaks, "`breaks`")

    def solve(
        self,
        params: Params,
        initial: Initial,
        times: Iterable[float],
        *,
        start: float | None = None,
        engine: Engine = _ADAPTIVE,
        key: Any = None,
        offset: Any = 0.0,
    ) -> Run:
        """Run from `initial` at `start`, by default the first of `times`.

        `initial` maps compartments or selections to numbers of people, or is a `Population`.
        A stochastic engine needs a `key`. Flows see each time plus `offset`, which may be traced.
        """
        require_working_jax()
        for moment in (start, offset):
            refuse_dates(moment, "`start` and `offset`")
        wanted = as_times(times)
        if not wanted.size:
            raise InputError("`times` is empty.")
        first = wanted[0] if start is None else float(start)
        if wanted[0] < first - TIME_TOLERANCE:
            raise InputError(f"The run starts at {first:g}, but is read at {wanted[0]:g}.")
        saved = np.concatenate([[first], wanted[wanted > first + TIME_TOLERANCE]])
        with explained():
            dynamics = self._dynamics(params, key, offset)
            run = engine.solve(dynamics, self._layout.populate(initial), saved, self._breaks)
            watch = Watch(dynamics, engine, saved, self._breaks)
        if (people := watch.leave(run)) is not None:
            for sentence in (*reasons(people()), *watch.findings(np.zeros((1, 1)), people)):
                warn(sentence)
        return run.at(wanted)

    def population(self, initial: Initial) -> Population:
        """Numbers of people by compartment or selection, as a `Population`."""
        return self._layout.populate(initial)

    def equilibrium(
        self, params: Params, guess: Initial, *, time: float = 0.0, among: Sequence[Where] = ()
    ) -> Population:
        """The stable steady state with all inputs held at their values at `time`.

        It is endemic where an epidemic can persist, and otherwise has exactly no infection. A
        closed population keeps the size of `guess`. `among` lists the selections that can hold
        anyone, which saves time. With no steady state, or a flow out of `among`, it is NaN.
        """
        cells = self._layout.mask(among) if among else None
        refuse_dates(time, "Times")
        with explained():
            return find_equilibrium(
                self._dynamics(params), self._layout.populate(guess), time, cells
            )

    def model(
        self,
        times: Iterable[float],
        initial: Initial | Callable[[Params], Initial],
        outputs: Outputs | None = None,
        *,
        start: float | None = None,
        engine: Engine = _ADAPTIVE,
        **options: Any,
    ) -> Model:
        """A `Model` to calibrate; `options` go to it.

        `initial` may be a function of the parameters. `outputs(run, params)` returns the model's
        outputs, and may read the run at any time after `start`. Without it, the outputs are every
        compartment's size and every counter's running total.
        """
        grid = as_times(times)
        if not grid.size:
            raise InputError("`times` is empty.")
        first = grid[0] if start is None else start
        read = outputs or self._everything

        def simulate(engine: Engine, params: Params, key: Any = None) -> Mapping[str, Any]:
            people = self._layout.populate(initial(params) if callable(initial) else initial)
            needed = self._times_read(read, params, people, grid)
            run = self.solve(params, people, needed, start=first, engine=engine, key=key)
            return read(run.at(grid), params)

        stricter = engine.stricter()
        reference = None if stricter is None else partial(simulate, stricter)
        options.setdefault("gradient", engine.gradient)
        if (twin := engine.twin()) is not None:
            options |= {"stochastic": True, "twin": Model(partial(simulate, twin), grid, **options)}
        return Model(partial(simulate, engine), grid, reference=reference, **options)

    def _everything(self, run: Run, params: Params) -> dict[str, Any]:
        counters = {name: run.count(name) for name in run._counters}
        totals = {name: count for name, count in counters.items() if count.ndim == 1}
        return totals | {name: run.sum(name) for name in self._layout.frames}

    def _times_read(
        self, read: Outputs, params: Params, people: Population, grid: np.ndarray
    ) -> list[float]:
        """Rehearse the outputs on an empty run, to learn which times the solver must save."""
        wanted = set(np.round(grid, 9))

        def rehearse() -> None:
            _, counters = self._dynamics(params)(jnp.asarray(grid[0]), people.arrays)
            saved, counters = jax.tree.map(lambda a: a[None], (dict(people.arrays), counters))
            read(
                Rehearsal(grid, self._layout, grid[:1], saved, counters, people.occupied, wanted),
                params,
            )

        jax.eval_shape(rehearse)
        return sorted(wanted)
