"""The loops around a step: forward through its rows, and backward for a gradient."""

import math
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .assembly import Body, Module
from .graph import Graph, Unsupported
from .machine import counting, handler, native_lanes, registered
from .scalars import as_nodes, evaluate

_STEP = (
    "internal void @step(ptr noalias %constant, ptr noalias %row, ptr noalias %carry, ptr "
    "noalias %out)"
)
_BACK = _STEP.replace("@step(", "@back(ptr noalias %seed, ptr noalias %pulled, ")


class Program:
    """A traced `step(carry, row of inputs)`, to be run up to each of `rows`.

    Its operands are the constants that are not `known`, and then the first `kept` arrays of the
    carry. The step must ignore the rest of the carry at each of `rows`.
    """

    def __init__(
        self,
        jaxpr: Any,
        known: Sequence[Any],
        inputs: Sequence[np.ndarray],
        kept: int,
        rows: np.ndarray,
    ) -> None:
        self.rows, self._graph = rows, Graph()
        carried = jaxpr.invars[: len(jaxpr.invars) - len(inputs)]
        if any(v.aval.dtype != np.float64 for v in carried):
            raise Unsupported("the state is not in double precision")
        self._spans: list[range] = []  # of each operand among the constants
        self._constants = self._carry = 0
        arguments = [
            self._constant(v.aval) if x is None else as_nodes(self._graph, x)
            for v, x in zip(jaxpr.constvars, known, strict=True)
        ]
        for v in carried:
            arguments.append(self._leaves("carry", self._carry, v.aval.shape))
            self._carry += v.aval.size
        self._kept = sum(v.aval.size for v in carried[:kept])
        arguments += [as_nodes(self._graph, each, timed=True) for each in inputs]
        self._outputs = [
            int(node) for each in evaluate(self._graph, jaxpr, arguments) for node in each.flat
        ]
        self._compiled, self._lock = cache(self._compile), threading.Lock()

    def _leaves(self, kind: str, first: int, shape: tuple[int, ...]) -> np.ndarray:
        return np.array(
            [self._graph.leaf(kind, first + i) for i in range(math.prod(shape))], int
        ).reshape(shape)

    def _constant(self, aval: Any) -> np.ndarray:
        nodes = self._leaves("constant", self._constants, aval.shape)
        self._spans.append(range(self._constants, self._constants + aval.size))
        self._constants += aval.size
        if aval.dtype != bool:
            return nodes
        zero = self._graph.value(0.0)
        return np.array(
            [self._graph.apply("ne", int(node), zero) for node in nodes.flat], int
        ).reshape(aval.shape)

    def forward(self, constants: Any, start: Any) -> Any:
        """The kept carry at each of `rows`. Every array here has a row for each run."""
        shapes = [(len(self.rows), self._kept)]
        return self._call(None, [constants, start], shapes, 2)[0]

    def backward(self, constants: Any, saved: Any, seeds: Any, wanted: tuple[bool, ...]) -> Any:
        """The cotangents of the constants, for the `wanted` operands, and of the start."""
        shapes = [(constants.shape[1],), (self._kept,)]
        return self._call(wanted, [constants, saved, seeds], shapes, 3 + np.diff(self.rows).max())

    def _call(self, wanted: Any, arrays: list[Any], shapes: Any, scratch: int) -> list[Any]:
        runs = len(arrays[0])
        lanes = native_lanes() if runs > 1 else 1
        groups = -(-runs // lanes)
        with self._lock:  # an adjoint adds to the graph
            name, table = self._compiled(wanted, lanes, arrays[0].shape[1])
        padded = (
            jnp.pad(x, [(0, groups * lanes - runs)] + [(0, 0)] * (x.ndim - 1), "edge")
            for x in arrays
        )
        given = [jnp.moveaxis(x.reshape(groups, lanes, *x.shape[1:]), 1, -1) for x in padded]
        sizes = [*((groups, *shape, lanes) for shape in shapes), (scratch, self._carry, lanes)]
        call = jax.ffi.ffi_call(name, [jax.ShapeDtypeStruct(size, np.float64) for size in sizes])
        *found, _ = call(*given, table, self.rows.astype(np.int64))
        return [
            jnp.moveaxis(x, -1, 1).reshape(groups * lanes, *x.shape[1:-1])[:runs] for x in found
        ]

    def _compile(
        self, wanted: tuple[bool, ...] | None, lanes: int, constants: int
    ) -> tuple[str, np.ndarray]:
        m, columns = Module(lanes), dict[int, int]()
        with m.function(_STEP):
            body = Body(m, self._graph, columns)
            for position in self._in_order():
                m.store(body.value(self._outputs[position]), "%out", position)
            m.lines.append("ret void")
        if wanted is not None:
            self._back(m, columns, wanted)
        table = np.zeros((self.rows[-1], max(len(columns), 1)))
        for node, column in columns.items():
            table[:, column] = self._graph.known[node]
        loops = _Loops(m, constants, self._carry, self._kept, table.shape[1], len(self.rows))
        (loops.forward if wanted is None else loops.backward)()
        return registered(m), table

    def _in_order(self) -> list[int]:
        """The outputs, with those that follow from the same late result side by side."""
        graph, latest = self._graph, dict[int, int]()
        users = np.bincount(
            [a for n in range(len(graph.nodes)) for a in graph.arguments(n)],
            minlength=len(graph.nodes),
        )
        for number in range(max(self._outputs) + 1):
            arguments = graph.arguments(number)
            shared = users[number] > 1 and arguments
            latest[number] = (
                number if shared else max((latest[each] for each in arguments), default=-1)
            )
        return sorted(range(self._carry), key=lambda position: latest[self._outputs[position]])

    def _back(self, m: Module, columns: dict[int, int], wanted: tuple[bool, ...]) -> None:
        graph = self._graph
        places = {i for span, on in zip(self._spans, wanted, strict=False) if on for i in span}

        def is_wanted(node: tuple[Any, ...]) -> bool:
            if node[0] == "lookup":  # it may range over several operands
                return not places.isdisjoint(np.unique(graph.known[node[1]] + node[2]).tolist())
            return node[0] == "carry" or (node[0] == "constant" and node[1] in places)

        leaves = {number for number, node in enumerate(graph.nodes) if is_wanted(node)}
        cotangents = graph.backward(self._outputs, leaves)
        with m.function(_BACK):
            body = Body(m, graph, columns)
            for leaf, cotangent in sorted(cotangents.items(), key=lambda pair: pair[1]):
                carried = graph.nodes[leaf][0] == "carry"
                m.store(
                    body.value(cotangent),
                    "%out" if carried else "%pulled",
                    body.position(leaf),
                    not carried,
                )
            for position in range(self._carry):
                if graph.leaf("carry", position) not in cotangents:
                    m.store(0.0, "%out", position)
            m.lines.append("ret void")


class _Loops:
    """They take one vector of runs at a time. Sizes count vectors."""

    def __init__(
        self, m: Module, constants: int, carry: int, kept: int, columns: int, rows: int
    ) -> None:
        self._m, self._constants, self._carry = m, constants, carry
        self._kept, self._columns, self._rows = kept, columns, rows

    def forward(self) -> None:
        m, kept = self._m, self._kept
        with handler(m, 4, 2) as (groups, buffers), counting(m, groups) as group:
            constants, start, table, rows, out, scratch = buffers
            constants, start = (
                self._part(constants, group, self._constants),
                self._part(start, group, kept),
            )
            out = self._part(out, group, self._rows * kept)
            self._fill(scratch, self._carry)
            self._fill(scratch, kept, start)
            self._fill(out, kept, start)
            with counting(m, self._rows - 1) as row:
                first, last = m.load(rows, row, "i64"), m.load(rows, self._add(row, 1), "i64")
                with counting(m, m.emit(f"sub i64 {last}, {first}")) as taken:
                    step = self._add(first, taken)
                    self._call(
                        "step",
                        constants,
                        self._row(table, step),
                        self._turn(scratch, step),
                        self._turn(scratch, self._add(step, 1)),
                    )
                self._fill(
                    self._part(out, self._add(row, 1), kept), kept, self._turn(scratch, last)
                )

    def backward(self) -> None:
        """From each saved row, run forward again onto a tape, and then back along it."""
        m, kept, carry = self._m, self._kept, self._carry
        with handler(m, 5, 3) as (groups, buffers), counting(m, groups) as group:
            constants, saved, seeds, table, rows, pulled, start, scratch = buffers
            constants, pulled = (
                self._part(each, group, self._constants) for each in (constants, pulled)
            )
            saved, seeds = (self._part(each, group, self._rows * kept) for each in (saved, seeds))
            tape = m.at(scratch, 2 * carry)
            self._fill(pulled, self._constants)
            self._fill(scratch, 3 * carry)
            with counting(m, self._rows - 1) as done:
                row = m.emit(f"sub i64 {self._rows - 2}, {done}")
                first, last = m.load(rows, row, "i64"), m.load(rows, self._add(row, 1), "i64")
                length = m.emit(f"sub i64 {last}, {first}")
                self._fill(
                    self._turn(scratch, last),
                    kept,
                    self._part(seeds, self._add(row, 1), kept),
                    True,
                )
                self._fill(tape, kept, self._part(saved, row, kept))
                with counting(m, self._add(length, -1)) as taken:
                    now = self._part(tape, taken, carry)
                    self._call(
                        "step",
                        constants,
                        self._row(table, self._add(first, taken)),
                        now,
                        m.at(now, carry),
                    )
                with counting(m, length) as undone:
                    after = m.emit(f"sub i64 {last}, {undone}")
                    step = self._add(after, -1)
                    now = self._part(tape, m.emit(f"sub i64 {step}, {first}"), carry)
                    self._call(
                        "back",
                        self._turn(scratch, after),
                        pulled,
                        constants,
                        self._row(table, step),
                        now,
                        self._turn(scratch, step),
                    )
            self._fill(scratch, kept, seeds, True)
            self._fill(self._part(start, group, kept), kept, scratch)

    def _add(self, a: Any, b: Any) -> str:
        return self._m.emit(f"add i64 {a}, {b}")

    def _part(self, pointer: str, number: Any, size: int, kind: str = "") -> str:
        return self._m.at(pointer, self._m.emit(f"mul i64 {number}, {size}"), kind)

    def _row(self, table: str, step: str) -> str:
        return self._part(table, step, self._columns, "double")

    def _turn(self, scratch: str, step: str) -> str:
        """Steps take turns with two carries."""
        return self._part(scratch, self._m.emit(f"and i64 {step}, 1"), self._carry)

    def _fill(self, target: str, size: int, source: str | None = None, add: bool = False) -> None:
        with counting(self._m, size) as i:
            self._m.store(self._m.load(source, i) if source else 0.0, target, i, add)

    def _call(self, name: str, *pointers: str) -> None:
        self._m.lines.append(f"call void @{name}({', '.join(f'ptr {each}' for each in pointers)})")
