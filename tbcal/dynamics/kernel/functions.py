"""A graph's results, and their adjoint, as functions of a module.

What is fixed during a run is computed once, by `prepare`, into the array `work` after the
constants. The array `pulled` has the cotangent of each of those, and `unprepare` passes them back.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from . import draws, elementary
from .assembly import Module, function
from .graph import OPERATIONS, TESTS, Graph

_CALLED: dict[str, Any] = elementary.FUNCTIONS | draws.FUNCTIONS
_POINTERS = ["ptr"] * 6  # work, pulled, the step's row, the state, the seeds, the result


class Functions:
    """Those of one module. `cells` has the position in a state of each cell that it holds."""

    def __init__(self, m: Module, graph: Graph, cells: Sequence[int], wanted: set[int]) -> None:
        self.m, self.graph, self.size = m, graph, graph.constants
        self.cells = {cell: position for position, cell in enumerate(cells)}
        self.columns: dict[int, int] = {}  # of each node in a table with a row a step
        self._slots: dict[int, int] = {}
        self._pulled: set[int] = set()
        self._wanted = wanted  # the constants that need cotangents

    def slot(self, number: int) -> int:
        """Where a fixed node is kept, or a block's copy."""
        node = self.graph.nodes[number]
        if node[0] != "constant" and number not in self._slots:
            self._slots[number] = self.size
            self.size += node[4] if node[0] == "block" else 1
        return self._slots.get(number, node[1])

    def forward(self, name: str, outputs: Sequence[int]) -> None:
        """Define a function that gives some nodes."""

        def body(*arrays: Any) -> None:
            values = _Body(self, arrays, outputs)
            for position in sorted(range(len(outputs)), key=values.order.__getitem__):
                arrays[-1][position] = values[outputs[position]]

        self.m.define(name, _POINTERS, body)

    def backward(self, name: str, outputs: Sequence[int]) -> None:
        """Define one that gives the state's cotangent, and adds to `pulled`."""
        graph, m = self.graph, self.m
        seeds = [(output, graph.node("seed", i)) for i, output in enumerate(outputs)]
        found = graph.backward(seeds, self._active(), whole=False)
        states = [graph.node("state", cell) for cell in self.cells]
        found = dict.fromkeys(states, graph.zero) | found

        def body(*arrays: Any) -> None:
            values, (_, pulled, *_, out) = _Body(self, arrays, list(found.values())), arrays
            blocks = dict.fromkeys(
                graph.nodes[x][1] for x in found if graph.nodes[x][0] == "lookup"
            )
            places = {block: values.block(block, pulled, 0) for block in blocks}
            for _, leaf in sorted(zip(values.order, found, strict=True)):
                kind, *rest = graph.nodes[leaf]
                if kind == "state":
                    out[self.cells[rest[0]]] = values[found[leaf]]
                elif kind == "lookup":
                    places[rest[0]][rest[1]] += values[found[leaf]]
                else:
                    self._pulled.add(leaf)
                    pulled[self.slot(leaf)] += values[found[leaf]]
            for block in blocks:
                _, index, first, _, span = graph.nodes[block]
                if index not in graph.known and m.lanes > 1:
                    _put_back(m, pulled.at(first), values[index], span, pulled.at(self.slot(block)))

        m.define(name, _POINTERS, body)

    def finish(self) -> None:
        """Define `prepare` and `unprepare`, for the functions so far."""
        graph = self.graph
        fixed = [number for number in self._slots if not graph.varies[number]]
        handed = sorted(self._pulled.intersection(fixed))
        seeds = [(number, graph.node("seed", self.slot(number))) for number in handed]
        found = graph.backward(seeds, self._active(), whole=True) if seeds else {}

        def prepare(work: Any) -> None:
            values = _Body(self, [work] * 6, None)
            for number in fixed:
                value = values[number]
                work[self.slot(number)] = (
                    self.m.where(value, 1.0, 0.0) if value.kind == self.m.flag else value
                )

        def unprepare(work: Any, pulled: Any) -> None:
            values = _Body(self, [work, *[pulled] * 5], None)
            for leaf, cotangent in found.items():
                pulled[self.slot(leaf)] += values[cotangent]

        self.m.define("prepare", ["ptr"], prepare)
        self.m.define("unprepare", ["ptr"] * 2, unprepare)

    def table(self, steps: int) -> np.ndarray:
        """What the functions read in each step's row."""
        table = np.zeros((steps, len(self.columns)))
        for number, column in self.columns.items():
            table[:, column] = self.graph.known[number]
        return table

    def _active(self) -> set[int]:
        graph, wanted = self.graph, self._wanted
        blocks = {
            number
            for number, node in enumerate(graph.nodes)
            if node[0] == "block" and not wanted.isdisjoint(range(node[2], node[2] + node[3]))
        }
        among = {"state": self.cells, "constant": wanted, "lookup": blocks}
        return graph.following(
            [
                n
                for n, node in enumerate(graph.nodes)
                if node[0] in among and node[1] in among[node[0]]
            ]
        )


class _Body:
    """The nodes inside one function, each computed when it is first needed.

    Given its `outputs`, it reads fixed nodes from `work`. It then makes its calls first, while few
    numbers are in the registers that a call overwrites, and ranks the outputs so that those which
    follow from the same late result are side by side.
    """

    def __init__(
        self, owner: Functions, arrays: Sequence[Any], outputs: Sequence[int] | None
    ) -> None:
        self._owner, self._graph, self._m = owner, owner.graph, owner.m
        self._work, _, self._row, self._state, self._seeds, _ = arrays
        self._hoisted, self._values = outputs is not None, dict[int, Any]()
        users = self._users(outputs or ())
        latest: dict[int, int] = {}
        for number in sorted(users):
            arguments = self._arguments(number)
            shared = users[number] > 1 and arguments
            latest[number] = (
                number if shared else max(map(latest.__getitem__, arguments), default=-1)
            )
            if arguments and self._graph.nodes[number][0] in (*elementary.FUNCTIONS, "block"):
                self[number]
        self.order = [latest[number] for number in outputs or ()]

    def _users(self, outputs: Iterable[int]) -> Mapping[int, int]:
        users, waiting = dict[int, int](), list(outputs)
        while waiting:
            number = waiting.pop()
            users[number] = users.get(number, 0) + 1
            waiting += self._arguments(number) if users[number] == 1 else ()
        return users

    def _arguments(self, number: int) -> tuple[int, ...]:
        return (
            ()
            if self._hoisted and not self._graph.varies[number]
            else self._graph.arguments(number)
        )

    def __getitem__(self, wanted: int) -> Any:
        values, waiting = self._values, [wanted]
        while waiting:
            number = waiting[-1]
            if number in values or self._is_read(number):
                waiting.pop()
            elif missing := [
                x
                for x in reversed(self._arguments(number))
                if not (x in values or self._is_read(x))
            ]:
                waiting += missing
            else:
                values[number] = self._computed(number)
        return values[wanted] if wanted in values else self._read(wanted)

    def _is_read(self, number: int) -> bool:
        return not self._arguments(number) or self._graph.nodes[number][0] == "lookup"

    def block(self, number: int, array: Any, span: int) -> Any:
        """The address of a block in `work` or `pulled`."""
        _, index, first, *_ = self._graph.nodes[number]
        if index in self._graph.known:
            return array.at(self._in_row(index).cast("fptosi", "i64") + first)
        if self._m.lanes == 1:
            return array.at(self[index].cast("fptosi", "i64") + first)
        return _taken(
            self._m, array.at(first), self[index], span, array.at(self._owner.slot(number))
        )

    def _computed(self, number: int) -> Any:
        m, node = self._m, self._graph.nodes[number]
        if (name := node[0]) == "block":
            return self.block(number, self._work, node[4])
        x = [self[each] for each in node[1:]]
        if name in _CALLED:
            return _CALLED[name](m, *x)
        if name == "where":
            return m.where(*x)
        if name in ("max", "min"):
            return (m.maximum if name == "max" else m.minimum)(*x)
        if len(x) == 2:
            return m.binary(name.replace("times", "mul"), *x)
        if name in ("neg", "not", "stop_gradient"):
            return -x[0] if name == "neg" else ~x[0] if name == "not" else x[0]
        return m.intrinsic(name, *x)

    def _in_row(self, number: int) -> Any:
        columns = self._owner.columns
        return self._row.load(columns.setdefault(number, len(columns)), "double")

    def _read(self, number: int) -> Any:
        """At each use, since reading again is cheaper than keeping."""
        graph, m, (kind, *rest) = self._graph, self._m, self._graph.nodes[number]
        if (known := graph.number(number)) is not None:
            return m.typed(bool(known) if known.dtype == bool else known.astype(float))
        if kind == "lookup":
            return self[rest[0]][rest[1]]
        if kind in ("time", "seed"):
            return self._row[0] if kind == "time" else self._seeds[rest[0]]
        if kind == "state":
            return self._state[self._owner.cells[rest[0]]]
        value = (
            m.joined([self._in_row(number)])
            if kind == "known"
            else self._work[self._owner.slot(number)]
        )
        return value.differs(0) if self._is_flag(number) else value

    def _is_flag(self, number: int) -> bool:
        kind, *rest = self._graph.nodes[number]
        if kind in OPERATIONS:
            return kind in TESTS or (kind == "where" and self._is_flag(rest[1]))
        return kind == "known" and self._graph.known[number].dtype == bool


def _apart(m: Module, index: Any) -> Any:
    return m.any(index.differs(m.joined([m.lane(index, 0)])))


def _own(m: Module, index: Any, lane: int) -> Any:
    return m.lane(index, lane).cast("fptosi", "i64")


@function
def _taken(m: Module, table: Any, index: Any, span: Any, copy: Any) -> Any:
    """Runs are mostly at the same index. Where they are not, each one's block is copied."""
    place = m.variable(table.at(_own(m, index, 0)))
    with m.when(_apart(m, index)):
        place.now, starts = copy, [table.at(_own(m, index, lane)) for lane in range(m.lanes)]
        with m.each(span) as i:
            copy[i] = m.joined([x.at(i).load(lane, "double") for lane, x in enumerate(starts)])
    return place.now


@function
def _put_back(m: Module, table: Any, index: Any, span: Any, copy: Any) -> None:
    """Add the cotangents in such a copy to the table's, and empty it."""
    with m.when(_apart(m, index)), m.each(span) as i:
        for lane in range(m.lanes):
            place = table.at(_own(m, index, lane) + i)
            place.store(lane, place.load(lane, "double") + m.lane(copy[i], lane))
        copy[i] = 0.0
