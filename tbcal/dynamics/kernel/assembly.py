"""A graph as LLVM functions over vectors. Each lane's result is the same at any vector width."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .graph import Graph

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_TESTS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs"} | {name: name for name in ("floor", "ceil", "sqrt", "sin", "cos")}
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the last bits
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)  # the first has trailing zeros


class Module:
    """LLVM's text, written an instruction at a time. A value is its name, or a Python float."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.lines = lanes, list[str]()
        self.real, self.whole, self.flag = (
            f"<{lanes} x {kind}>" if lanes > 1 else kind for kind in ("double", "i64", "i1")
        )
        self._suffix = f"v{lanes}f64" if lanes > 1 else "f64"
        self._flags: set[str] = set()
        self.lines += [
            f"declare {self.real} @llvm.{name}.{self._suffix}({self.real})"
            for name in _INTRINSICS.values()
        ]
        _elementary(self)

    def emit(self, instruction: str) -> str:
        """Add an instruction, and give its result."""
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    @contextmanager
    def function(self, signature: str) -> Iterator[None]:
        """The instructions of a block are a function's."""
        self.lines.append(f"define {signature} nounwind {{")
        yield
        self.lines.append("}")

    def text(self, value: Any, kind: str = "double") -> str:
        """A value as an operand."""
        if isinstance(value, str):
            return value
        if isinstance(value, bool):
            kind, value = "i1", str(value).lower()
        elif kind == "double":
            value = f"0x{np.float64(value).view(np.uint64):016X}"
        return f"splat ({kind} {value})" if self.lanes > 1 else str(value)

    def do(self, name: str, *values: Any) -> str:
        """One of a graph's operations."""
        operands, real = list(map(self.text, values)), self.real
        a, b = operands[0], operands[-1]
        if name in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[name]} {real} {a}, {b}")
        if name in _TESTS:
            return self._flag(f"fcmp {_TESTS[name]} {real} {a}, {b}")
        if name in ("and", "or", "not"):
            other = self.text(True) if name == "not" else b
            return self._flag(f"{name.replace('not', 'xor')} {self.flag} {a}, {other}")
        if name == "where":
            if b in self._flags or isinstance(values[2], bool):
                return self._flag(
                    f"select {self.flag} {a}, {self.flag} {operands[1]}, {self.flag} {b}"
                )
            return self.emit(f"select {self.flag} {a}, {real} {operands[1]}, {real} {b}")
        if name in ("max", "min"):  # NaN if either is
            beyond = self.do("gt" if name == "max" else "lt", a, b)
            return self.do("where", self.do("or", beyond, self.do("ne", a, a)), a, b)
        if name in ("neg", "stop_gradient"):
            return self.emit(f"fneg {real} {a}") if name == "neg" else a
        called = (
            f"llvm.{_INTRINSICS[name]}.{self._suffix}" if name in _INTRINSICS else f"own_{name}"
        )
        return self.emit(f"call {real} @{called}({', '.join(f'{real} {x}' for x in operands)})")

    def bits(self, name: str, a: Any, b: Any) -> str:
        """An operation on integers in every lane."""
        return self.emit(f"{name} {self.whole} {self.text(a, 'i64')}, {self.text(b, 'i64')}")

    def at(self, pointer: str, position: Any, kind: str = "") -> str:
        """The address of one of an array's vectors."""
        return self.emit(f"getelementptr {kind or self.real}, ptr {pointer}, i64 {position}")

    def load(self, pointer: str, position: Any, kind: str = "") -> str:
        """One of an array's vectors."""
        return self.emit(
            f"load {kind or self.real}, ptr {self.at(pointer, position, kind)}, align 8"
        )

    def store(self, value: Any, pointer: str, position: Any, add: bool = False) -> None:
        """Set one of an array's vectors, or add to it."""
        value = self.do("add", self.load(pointer, position), value) if add else self.text(value)
        self.lines.append(f"store {self.real} {value}, ptr {self.at(pointer, position)}, align 8")

    def _flag(self, instruction: str) -> str:
        self._flags.add(name := self.emit(instruction))
        return name


def _elementary(m: Module) -> None:
    """The C library's would take one lane at a time. These are good to a few last bits.

    A power's relative error grows with its logarithm, to 1e-13 at the ends of the range of floats.
    """
    f = m.do

    def polynomial(x: str, coefficients: Iterable[float]) -> Any:
        *others, total = coefficients
        for coefficient in reversed(others):
            total = f("add", f("mul", total, x), coefficient)  # type: ignore[assignment]
        return total

    def exponential(x: str, less_one: bool) -> str:
        held = f("where", f("gt", x, 710.0), 710.0, f("where", f("lt", x, -746.0), -746.0, x))
        rounded = f("add", f("mul", held, 1 / math.log(2)), _ROUNDER)
        twos = f("sub", rounded, _ROUNDER)
        rest = f("sub", f("sub", held, f("mul", twos, _LN2[0])), f("mul", twos, _LN2[1]))
        small = f("mul", rest, polynomial(rest, (1 / math.factorial(n) for n in range(1, 14))))
        count = m.bits("sub", m.emit(f"bitcast {m.real} {rounded} to {m.whole}"), _bits(_ROUNDER))
        half, result = m.bits("ashr", count, 1), f("add", small, 1.0)
        for part in (half, m.bits("sub", count, half)):  # in two, so that neither overflows
            power = m.bits("shl", m.bits("add", part, 1023), 52)
            result = f("mul", result, m.emit(f"bitcast {m.whole} {power} to {m.real}"))
        if less_one:
            result = f("where", f("eq", twos, 0.0), small, f("sub", result, 1.0))
        return f("where", f("ne", x, x), x, result)

    def log(x: str) -> str:
        bits = m.emit(f"bitcast {m.real} {x} to {m.whole}")
        twos = m.bits("ashr", m.bits("sub", bits, _bits(math.sqrt(0.5))), 52)
        rest = m.emit(
            f"bitcast {m.whole} {m.bits('sub', bits, m.bits('shl', twos, 52))} to {m.real}"
        )
        ratio = f("div", f("sub", rest, 1.0), f("add", rest, 1.0))
        series = polynomial(f("mul", ratio, ratio), (2 / n for n in range(1, 23, 2)))
        count = m.emit(f"sitofp {m.whole} {twos} to {m.real}")
        result = f(
            "add",
            f("add", f("mul", ratio, series), f("mul", count, _LN2[1])),
            f("mul", count, _LN2[0]),
        )
        result = f("where", f("lt", x, math.inf), result, x)
        return f("where", f("le", x, 0.0), f("where", f("eq", x, 0.0), -math.inf, math.nan), result)

    def log1p(x: str) -> str:
        more = f("add", x, 1.0)
        result = f("mul", f("log", more), f("div", x, f("sub", more, 1.0)))
        return f("where", f("or", f("eq", more, 1.0), f("eq", x, math.inf)), x, result)

    def tanh(x: str) -> str:
        rise = f("expm1", f("mul", f("min", x, 20.0), 2.0))
        return f("div", rise, f("add", rise, 2.0))

    def power(x: str, y: str) -> str:
        size, half = f("exp", f("mul", y, f("log", f("abs", x)))), f("mul", y, 0.5)
        signed = f("where", f("eq", f("floor", half), half), size, f("neg", size))
        rooted = f("where", f("eq", x, -math.inf), size, math.nan)
        negative = f("where", f("eq", f("floor", y), y), signed, rooted)
        result = f("where", f("lt", x, 0.0), negative, size)
        return f("where", f("or", f("eq", y, 0.0), f("eq", x, 1.0)), 1.0, result)

    functions: dict[str, Any] = {"log": log, "log1p": log1p, "tanh": tanh, "pow": power}
    functions["exp"] = lambda x: exponential(x, False)
    functions["expm1"] = lambda x: exponential(x, True)
    functions["logistic"] = lambda x: f("div", 1.0, f("add", f("exp", f("neg", x)), 1.0))
    for name, body in functions.items():
        names = ["%x", "%y"][: 1 + (name == "pow")]
        with m.function(
            f"internal {m.real} @own_{name}({', '.join(f'{m.real} {x}' for x in names)})"
        ):
            result = body(*names)
            m.lines.append(f"ret {m.real} {result}")


def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


class Body:
    """A graph's nodes inside one function, each computed when it is first needed.

    The function has the arguments `%constant`, `%carry`, `%seed` and `%row`. That is the step's row
    of a table with the known nodes in `columns`, which grows as they are met.
    """

    def __init__(self, module: Module, graph: Graph, columns: dict[int, int]) -> None:
        self._module, self._graph, self._columns = module, graph, columns
        self._values: dict[int, Any] = {}

    def value(self, wanted: int) -> Any:
        """That of a node."""
        values, waiting = self._values, [wanted]
        while waiting:
            arguments = self._graph.arguments(number := waiting[-1])
            if number in values:
                waiting.pop()
            elif missing := [each for each in reversed(arguments) if each not in values]:
                waiting += missing
            elif arguments:
                values[number] = self._module.do(
                    self._graph.nodes[number][0], *map(values.get, arguments)
                )
            else:
                values[number] = self._leaf(number)
        return values[wanted]

    def position(self, leaf: int) -> Any:
        """Where a leaf is in its array."""
        node, m = self._graph.nodes[leaf], self._module
        if node[0] != "lookup":
            return node[1]
        return m.emit(
            f"add i64 {m.emit(f'fptosi double {self._in_row(node[1])} to i64')}, {node[2]}"
        )

    def _in_row(self, number: int) -> str:
        return self._module.load(
            "%row", self._columns.setdefault(number, len(self._columns)), "double"
        )

    def _leaf(self, number: int) -> Any:
        m, kind = self._module, self._graph.nodes[number][0]
        if kind != "known":
            return m.load("%constant" if kind == "lookup" else f"%{kind}", self.position(number))
        known = self._graph.known[number]
        if not known.ndim:
            return bool(known) if known.dtype == bool else float(known)
        value = self._in_row(number)
        if m.lanes > 1:
            first = m.emit(f"insertelement {m.real} poison, double {value}, i32 0")
            value = m.emit(
                f"shufflevector {m.real} {first}, {m.real} poison, <{m.lanes} x i32> "
                f"zeroinitializer"
            )
        return m.do("ne", value, 0.0) if known.dtype == bool else value
