"""A whole solve as a function that XLA calls: forward through its rows, or back for a gradient."""

import itertools
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import numpy as np

from .assembly import Module, function
from .functions import Functions
from .machine import Buffers, handler, native_lanes, registered
from .scalars import Cellwise
from .schemes import Run, Scheme

Flags = tuple[bool, ...]


class Program:
    """A scheme around the flows and any events, which change `parts` arrays of state and counters.

    Its operands are the functions', then any that the scheme has, and last the start. Its results
    are the state and each counter, at each of the scheme's rows. Every array has a row for each
    run, or one for them all.
    """

    def __init__(
        self, cellwise: Cellwise, parts: int, occupied: np.ndarray, scheme: Scheme, own: int
    ) -> None:
        self.graph, self.scheme, self.cells = cellwise.graph, scheme, np.flatnonzero(occupied)
        self.spans = [*cellwise.spans, range(self.graph.reserve(own), self.graph.constants)]
        self.changes = [flat(each[:parts])[self.cells].tolist() for each in cellwise.results]
        self.counters = [[x.ravel().tolist() for x in each[parts:]] for each in cellwise.results]
        self.counted, self.whole = list(map(len, self.counters[0])), len(occupied)
        # A saved state ends with what the scheme needs to take it up again.
        self.width = self.whole + scheme.remembers * (1 + sum(self.counted))
        self._compiled, self._lock = cache(self._compile), threading.Lock()

    def forward(self, runs: int, operands: Sequence[Any], kept: Flags) -> list[Any]:
        """The state, and the `kept` counters."""
        sizes = [self.width, *itertools.compress(self.counted, kept)]
        return self._call(runs, operands, [self.scheme.count * n for n in sizes], kept, None)

    def backward(self, runs: int, arrays: Sequence[Any], seeded: Flags, wanted: Flags) -> list[Any]:
        """The cotangents of the `wanted` operands.

        `arrays` are the operands, the saved state, and the cotangents of the `seeded` results.
        """
        sizes = itertools.compress([*map(len, self.spans), self.whole], wanted)
        return self._call(runs, arrays, list(sizes), seeded, wanted)

    def _call(self, runs: int, arrays: Any, sizes: list[int], chosen: Flags, wanted: Any) -> Any:
        lanes = min(1 if runs == 1 else 4 if runs <= 4 else 8, native_lanes())
        with self._lock:  # an adjoint adds to the graph
            name, known, scratch = self._compiled(lanes, chosen, wanted)
        shapes = [*((runs, size) for size in sizes), (scratch * lanes,)]
        call = jax.ffi.ffi_call(name, [jax.ShapeDtypeStruct(each, np.float64) for each in shapes])
        return call(known, *arrays)[:-1]

    def _compile(self, lanes: int, chosen: Flags, wanted: Flags | None) -> tuple[str, Any, int]:
        writer = _Writer(self, Module(lanes), chosen, wanted)
        return registered(writer.m), writer.run.known(), writer.run.used


def flat(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays end to end."""
    return np.concatenate([each.ravel() for each in arrays])


class _Writer:
    """One module of a program. It takes the runs a vector at a time."""

    def __init__(self, program: Program, m: Module, chosen: Flags, wanted: Flags | None) -> None:
        self._p, self.m, self._chosen, self._wanted = program, m, chosen, wanted
        scheme, back = program.scheme, wanted is not None
        places = {i for span in itertools.compress(program.spans, wanted or ()) for i in span}
        self._functions = functions = Functions(m, program.graph, program.cells.tolist(), places)
        self._seeded = chosen[1:] if back else ()
        self._computed = [scheme.remembers or (on and not back) for on in chosen[back:]]
        for name, changes, counters in zip(
            ("flows", "events"), program.changes, program.counters, strict=False
        ):
            functions.forward(name, changes + _joined(counters, self._computed))
            if back or scheme.linearises:
                functions.backward(f"{name}.back", changes + _joined(counters, self._seeded))
        functions.finish()
        handler(m, self._whole)

    def _whole(self, given: Buffers, results: Buffers) -> None:
        p, m, wanted = self._p, self.m, self._wanted
        self._given, self._results, runs = given, results, results.rows(0)
        sizes = [
            len(p.cells) + sum(itertools.compress(p.counted, x))
            for x in (self._computed, self._seeded)
        ]
        scratch = results.data(1 + sum(self._chosen) if wanted is None else sum(wanted))
        self.run = run = Run(
            self._functions, given.data(0), scratch, sizes, p.spans[-1], p.scheme.inputs
        )
        self._cells, self._row = run.table(p.cells), run.room(p.width)
        for nodes, first in p.graph.tables.items():
            values = run.table([p.graph.known[node] for node in nodes])
            m.fill(run.work.at(first), len(nodes), values.real)
        with m.loop() as (group, go_on_if):
            self._first, self._runs = group * m.lanes, runs
            go_on_if(self._first < runs)
            for number, span in enumerate(p.spans, 1):
                with m.when(group.equals(0) | (given.rows(number) > 1)):
                    self._take(number, len(span), 0, run.work.at(span.start), len(span))
            m.call("prepare", run.work)
            self._take(len(p.spans) + 1, p.whole, 0, self._row, p.whole)
            m.fill(run.state, run.size, lambda i: 0.0)
            m.fill(run.state, run.cells, lambda i: self._row[self._cells.count(i)])
            p.scheme.begin(run)
            self._forward() if wanted is None else self._backward(wanted)

    def _forward(self) -> None:
        p, m, run = self._p, self.m, self.run
        m.fill(self._row, p.width, lambda i: 0.0)
        with m.each(p.scheme.count) as row:
            with m.when(row > 0):
                self._jump(row - 1)
                p.scheme.advance(run, row - 1)
            with m.each(run.cells) as i:
                self._row[self._cells.count(i)] = run.state[i]
            if p.scheme.remembers:
                self._row[p.whole] = run.length.now
                m.fill(self._row.at(p.whole + 1), sum(p.counted), run.state.at(run.cells).load)
            self._give(0, p.scheme.count, row, self._row, p.width)
            first, numbers = run.cells, itertools.count(1)
            for size, computed, kept in zip(p.counted, self._computed, self._chosen, strict=True):
                if kept:
                    self._give(next(numbers), p.scheme.count, row, run.state.at(first), size)
                first += size * computed

    def _backward(self, wanted: Flags) -> None:
        p, m, run, count = self._p, self.m, self.run, self._p.scheme.count
        saved, change, seed = len(p.spans) + 2, run.room(run.cells), run.room(max([1, *p.counted]))
        m.fill(run.pulled, self._functions.size, lambda i: 0.0)
        m.fill(run.cotangent, run.seeded, lambda i: 0.0)

        def restore(row: Any) -> None:
            self._take(saved, count * p.width, row * p.width, self._row, p.width)
            m.fill(run.state, run.cells, lambda i: self._row[self._cells.count(i)])
            if p.scheme.remembers:
                run.length.now = self._row[p.whole]
                m.fill(run.state.at(run.cells), sum(p.counted), self._row.at(p.whole + 1).load)

        def resume(row: Any) -> None:
            restore(row)
            self._jump(row)

        with m.each(count) as done:
            row, first, numbers = count - 1 - done, run.cells, itertools.count(saved + 1)
            if self._chosen[0]:
                self._take(next(numbers), count * p.width, row * p.width, self._row, p.whole)
                m.fill(
                    run.cotangent,
                    run.cells,
                    lambda i: run.cotangent[i] + self._row[self._cells.count(i)],
                )
            for size in itertools.compress(p.counted, self._seeded):
                self._take(next(numbers), count * size, row * size, seed, size)
                with m.each(size) as i:
                    run.cotangent[first + i] += seed[i]
                first += size
            with m.when(row > 0):
                p.scheme.retreat(run, row - 1, resume)
                if len(p.changes) > 1:
                    with m.when(run.table(p.scheme.events).count(row - 1) > 0):
                        restore(row - 1)
                        run.call(
                            "events.back",
                            p.scheme.first_row(run, row - 1),
                            run.state,
                            change,
                            run.cotangent,
                        )
                        m.fill(run.cotangent, run.cells, lambda i: run.cotangent[i] + change[i])
        m.call("unprepare", run.work, run.pulled)
        m.fill(self._row, p.whole, lambda i: 0.0)
        with m.each(run.cells) as i:
            self._row[self._cells.count(i)] = run.cotangent[i]
        found = [
            *((run.pulled.at(span.start), len(span)) for span in p.spans),
            (self._row, p.whole),
        ]
        for number, (array, size) in enumerate(itertools.compress(found, wanted)):
            self._give(number, 1, 0, array, size)

    def _jump(self, row: Any) -> None:
        m, run, scheme = self.m, self.run, self._p.scheme
        if len(self._p.changes) > 1:
            with m.when(run.table(scheme.events).count(row) > 0):
                run.call(
                    "events", scheme.first_row(run, row), run.state, change := run.room(run.size)
                )
                m.fill(run.state, run.size, lambda i: run.state[i] + change[i])

    def _take(self, number: int, width: int, start: Any, into: Any, count: int) -> None:
        source, last = self._given.data(number).at(start, "double"), self._given.rows(number) - 1
        _read(self.m, source, width, self._first, last, into, count)

    def _give(self, number: int, rows: int, row: Any, array: Any, count: int) -> None:
        target = self._results.data(number).at(row * count, "double")
        _write(self.m, target, rows * count, self._first, self._runs - 1, array, count)


def _joined(counters: Sequence[list[int]], chosen: Sequence[bool]) -> list[int]:
    return [node for nodes in itertools.compress(counters, chosen) for node in nodes]


def _by_lane(m: Module, buffer: Any, width: Any, first: Any, last: Any) -> list[Any]:
    """Each lane's row. Spare lanes repeat the last run."""
    runs = (first + lane for lane in range(m.lanes))
    return [buffer.at(m.where(run < last, run, last) * width, "double") for run in runs]


@function
def _read(
    m: Module, buffer: Any, width: Any, first: Any, last: Any, array: Any, count: Any
) -> None:
    rows = _by_lane(m, buffer, width, first, last)
    m.fill(array, count, lambda i: m.joined([row.load(i, "double") for row in rows]))


@function
def _write(
    m: Module, buffer: Any, width: Any, first: Any, last: Any, array: Any, count: Any
) -> None:
    rows = _by_lane(m, buffer, width, first, last)
    with m.each(count) as i:
        for lane, row in enumerate(rows):
            row.store(i, array.at(i).load(lane, "double"))
