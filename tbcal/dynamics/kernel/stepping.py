"""Explicit Runge-Kutta schemes, in fixed steps or in steps that each lane chooses for itself."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from .elementary import exp, log
from .schemes import Run, Scheme

_TAPE = 2**18  # vectors; a longer stretch is run again in parts
_SAFETY, _LEAST, _MOST = 0.9, 0.2, 10.0  # of the factor from one step's length to the next's
_SHORTEST = 1e-100


class Tableau(NamedTuple):
    """Butcher's: how far each stage goes along the earlier ones' rates, and their weights."""

    reaches: Sequence[Sequence[float]]
    weights: Sequence[float]


EULER = Tableau([[]], [1.0])
CLASSIC = Tableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6])


def _blend(shares: Iterable[float], arrays: Sequence[Any]) -> Callable[[Any], Any]:
    pairs = [(float(share), array) for share, array in zip(shares, arrays, strict=False) if share]
    return lambda i: reduce(
        lambda a, b: a + b, (array[i] if share == 1 else share * array[i] for share, array in pairs)
    )


def _stages(run: Run, tableau: Tableau, length: Any, row: Any, trials: Any, rates: Any) -> None:
    """Fill in each stage's trial state and rates, after the first's."""
    for stage, reach in list(enumerate(tableau.reaches))[1:]:
        along = _blend(reach, rates)
        with run.m.each(run.cells) as i:
            trials[stage][i] = run.state[i] + length * along(i)
        run.call("flows", row(stage), trials[stage], rates[stage])


def _undo(run: Run, tableau: Tableau, length: Any, row: Any, trials: Sequence[Any]) -> None:
    """The adjoint of a step, given its trial states."""
    m, count, total = run.m, len(tableau.weights), run.cotangent
    seeds, found = run.room(run.seeded), [run.room(run.cells) for _ in range(count)]
    for stage, weight in reversed(list(enumerate(tableau.weights))):
        shares = [weight, *(reach[stage] for reach in tableau.reaches[stage + 1 :])]
        pull = _blend(shares, [total, *found[stage + 1 :]])
        with m.each(run.cells) as i:
            seeds[i] = length * pull(i)
        with m.each(run.seeded - run.cells) as i:
            seeds[run.cells + i] = length * weight * total[run.cells + i]
        run.call("flows.back", row(stage), trials[stage], found[stage], seeds)
    m.fill(total, run.cells, _blend([1] * (count + 1), [total, *found]))


@dataclass(frozen=True)
class Stepped(Scheme):
    """Steps of the given `lengths`, saved after each number of them in `rows`."""

    tableau: Tableau
    lengths: np.ndarray
    inputs: Sequence[np.ndarray]
    rows: np.ndarray
    events: np.ndarray

    def first_row(self, run: Run, row: Any) -> Any:
        """That of the first stage."""
        return run.row(run.table(self.rows).count(row) * len(self.tableau.weights))

    def advance(self, run: Run, row: Any, tape: Any = None) -> None:
        """With a `tape`, it keeps every trial state there."""
        m, count, (first, steps) = run.m, len(self.tableau.weights), self._stretch(run, row)
        rates, trial = [run.room(run.size) for _ in range(count)], run.room(run.cells)
        with m.each(steps) as taken:
            length, rows = self._step(run, first + taken)
            trials = [trial] * count if tape is None else self._taped(run, tape, taken)
            if tape is not None:
                m.fill(trials[0], run.cells, run.state.load)
            run.call("flows", rows(0), run.state, rates[0])
            _stages(run, self.tableau, length, rows, trials, rates)
            along = _blend(self.tableau.weights, rates)
            m.fill(run.state, run.size, lambda i: run.state[i] + length * along(i))

    def retreat(self, run: Run, row: Any, resume: Callable[[Any], None]) -> None:
        """Run forward again onto a tape, and then back along it."""
        first, steps = self._stretch(run, row)
        tape = run.room(int(np.diff(self.rows).max()) * len(self.tableau.weights) * run.cells)
        resume(row)
        self.advance(run, row, tape)
        with run.m.each(steps) as undone:
            taken = steps - 1 - undone
            _undo(run, self.tableau, *self._step(run, first + taken), self._taped(run, tape, taken))

    def _stretch(self, run: Run, row: Any) -> tuple[Any, Any]:
        rows = run.table(self.rows)
        return rows.count(row), rows.count(row + 1) - rows.count(row)

    def _step(self, run: Run, step: Any) -> tuple[Any, Any]:
        count = len(self.tableau.weights)
        return run.table(self.lengths).real(step), lambda stage: run.row(step * count + stage)

    def _taped(self, run: Run, tape: Any, taken: Any) -> list[Any]:
        count = len(self.tableau.weights)
        return [tape.at((taken * count + stage) * run.cells) for stage in range(count)]


@cache
def _dormand_prince() -> tuple[Tableau, np.ndarray, np.ndarray]:
    """The pair of orders 5 and 4: the step, each stage's time, and its weight in the error."""
    from scipy.integrate import RK45

    return Tableau([a[:i] for i, a in enumerate(RK45.A)], RK45.B), np.append(RK45.C, 1), RK45.E


@dataclass(frozen=True)
class Adaptive(Scheme):
    """Steps to the tolerance `rtol` that land on each of `knots`, and on a run's own stops.

    A gradient takes those steps as given. A run that fails becomes `spent` if it took over `most`
    steps, and `broken` if they shrank to nothing.
    """

    remembers = True
    inputs = (None,)
    knots: np.ndarray
    events: np.ndarray
    rtol: float
    atol: float  # as a share of the population
    most: int
    spent: np.float64
    broken: np.float64

    @property
    def _inside(self) -> float:
        """Rates are read this far from a stop, so that a jump there is on the right side."""
        return 4 * float(np.spacing(np.abs(self.knots).max()))

    def begin(self, run: Run) -> None:
        """Errors are measured against the population, so that its unit does not matter."""
        size = run.m.total(run.cells, run.state.load)
        run.notes = {
            "floor": self.atol * run.m.where(size > 0, size, 1),
            "taken": run.m.variable(0.0),
        }
        run.length.now = 1e-3 * np.ptp(self.knots)

    def first_row(self, run: Run, row: Any) -> Any:
        """The time."""
        return self._row(run, run.table(self.knots).real(row) + self._inside)

    def _row(self, run: Run, time: Any) -> Any:
        (place := run.room(1))[0] = time
        return place

    def _rows(self, run: Run, time: Any, length: Any, stop: Any) -> Callable[[int], Any]:
        m, shares = run.m, _dormand_prince()[1]
        return lambda stage: self._row(
            run,
            m.minimum(time + m.maximum(shares[stage] * length, self._inside), stop - self._inside),
        )

    def advance(self, run: Run, row: Any, tape: "_Tape | None" = None) -> None:
        """With a `tape`, it keeps the last steps there, and ends at the tape's limit."""
        m, y, (tableau, _, errors) = run.m, run.state, _dormand_prince()
        knots, taken = run.table(self.knots), run.notes["taken"]
        end, total = knots.real(row + 1), m.total(run.cells, y.load)
        time = m.variable(m.where(total.equals(total), knots.real(row), end))
        stop, fresh = m.variable(end), m.variable(True)
        rates = [run.room(run.size) for _ in errors]
        trial, ahead = run.room(run.cells), run.room(run.size)
        with m.loop() as (_, go_on_if):
            go_on_if(m.any(going := time.now < end))
            if tape is not None:
                go_on_if(tape.steps.now < tape.limit.now)
            with m.when(m.any(fresh.now)):  # otherwise the last step's last rates serve
                stop.now = end
                with m.each(run.owned) as i:
                    stop.now = m.where(
                        (run.own[i] > time.now + self._inside)
                        & (run.own[i] < stop.now - self._inside),
                        run.own[i],
                        stop.now,
                    )
                run.call("flows", self._rows(run, time.now, m.typed(0.0), stop.now)(0), y, ahead)
                m.fill(rates[0], run.size, lambda i: m.where(fresh.now, ahead[i], rates[0][i]))
            parts = m.ceil((stop.now - time.now) / run.length.now)  # equal ones, up to the stop
            length = m.where(going, (stop.now - time.now) / parts, 0)
            rows = self._rows(run, time.now, length, stop.now)
            trials = [trial] * len(tableau.weights) if tape is None else tape.trials(tape.steps.now)
            _stages(run, tableau, length, rows, trials, rates)
            along, astray = _blend(tableau.weights, rates), _blend(errors, rates)
            m.fill(ahead, run.size, lambda i: y[i] + length * along(i))
            run.call("flows", rows(len(rates) - 1), ahead, rates[-1])
            error = self._error(run, ahead, lambda i, h=length, e=astray: h * e(i))  # type: ignore[misc]
            good = going & (error <= 1)
            if tape is not None:
                tape.keep(good, time.now, length, stop.now)
            with m.each(run.size) as i:
                y[i] = m.where(good, ahead[i], y[i])
                rates[0][i] = m.where(good, rates[-1][i], rates[0][i])
            landed = good & (parts <= 1)
            time.now = m.where(landed, stop.now, m.where(good, time.now + length, time.now))
            fresh.now = landed & (time.now < end)
            self._resize(run, going, length, error)
            taken.now += m.where(going & ~landed, 1.0, 0.0)
            spent = taken.now >= self.most
            with m.when(m.any(failed := going & (spent | (run.length.now < _SHORTEST)))):
                why = m.where(spent, self.spent, self.broken)
                m.fill(y, run.size, lambda i: m.where(failed, why, y[i]))
                time.now = m.where(failed, end, time.now)

    def _error(self, run: Run, ahead: Any, astray: Callable[[Any], Any]) -> Any:
        """Its mean square, in tolerances."""
        m = run.m

        def squared(i: Any) -> Any:
            size = m.maximum(m.abs(run.state[i]), m.abs(ahead[i]))
            share = astray(i) / (run.notes["floor"] + self.rtol * size)
            return share * share

        return m.total(run.size, squared) / run.size

    def _resize(self, run: Run, going: Any, length: Any, error: Any) -> None:
        m, factor = run.m, _SAFETY * exp(run.m, log(run.m, error) * (-1 / 10))
        factor = m.where(factor > _LEAST, m.minimum(factor, _MOST), _LEAST)
        # A step that a stop cut short says nothing against a longer one.
        longer = m.where(factor > 1, m.maximum(run.length.now, factor * length), factor * length)
        run.length.now = m.where(going, longer, run.length.now)

    def retreat(self, run: Run, row: Any, resume: Callable[[Any], None]) -> None:
        """Run forward again onto a tape, and back along it, as often as its length asks."""
        m, tableau = run.m, _dormand_prince()[0]
        tape = _Tape(run, len(tableau.weights))
        with m.loop() as (_, go_on_if):
            resume(row)
            run.notes["taken"].now, tape.steps.now = 0.0, 0
            self.advance(run, row, tape)
            steps = tape.steps.now
            kept = m.where(steps < tape.most, steps, tape.most)
            with m.each(kept) as undone:
                time, length, stop = (tape.at(steps - 1 - undone)[i] for i in range(3))
                rows = self._rows(run, time, length, stop)
                _undo(run, tableau, length, rows, tape.trials(steps - 1 - undone))
            tape.limit.now = steps - kept
            go_on_if(tape.limit.now > 0)


class _Tape:
    """A ring of the latest steps in which any lane moved: time, length, stop and trial states."""

    def __init__(self, run: Run, stages: int) -> None:
        self._run, self._stages, self._width = run, stages, 3 + stages * run.cells
        self.most = max(_TAPE // self._width, 32)
        self._ring = run.room((self.most + 1) * self._width)
        self.steps, self.limit = run.m.variable(0, "i64"), run.m.variable(2**62, "i64")

    def at(self, step: Any) -> Any:
        return self._ring.at(step % (self.most + 1) * self._width)

    def trials(self, step: Any) -> list[Any]:
        return [self.at(step).at(3 + stage * self._run.cells) for stage in range(self._stages)]

    def keep(self, good: Any, time: Any, length: Any, stop: Any) -> None:
        """A lane that stayed gets a step of no length, since its trials may be NaN."""
        run, m = self._run, self._run.m
        place, (first, *others) = self.at(self.steps.now), self.trials(self.steps.now)
        place[0], place[1], place[2] = time, m.where(good, length, 0), stop
        m.fill(first, run.cells, run.state.load)
        with m.when(m.any(~good)), m.each(run.cells) as i:
            for trial in others:
                trial[i] = m.where(good, trial[i], first[i])
        self.steps.now += m.any(good).cast("zext", "i64")
