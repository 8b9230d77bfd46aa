"""LLVM's text, written as Python's arithmetic and `with` blocks. A number is a vector of runs."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partialmethod
from typing import Any

import numpy as np

_INTRINSICS = {"abs": "fabs"} | {x: x for x in ("floor", "ceil", "trunc", "sqrt", "sin", "cos")}
_ON_FLOATS = {x: f"f{x} contract" for x in ("add", "sub", "mul")} | {"div": "fdiv", "rem": "frem"}
_ON_FLOATS |= {x: f"fcmp o{x}" for x in ("lt", "le", "gt", "ge", "eq")} | {"ne": "fcmp une"}
_ON_INTEGERS = {x: f"icmp s{x}" for x in ("lt", "le", "gt", "ge")} | {"rem": "srem"}
_ON_INTEGERS |= {x: f"icmp {x}" for x in ("eq", "ne")}


class Value:
    """A result in a `Module`, of one of LLVM's types. An address is indexed in vectors."""

    def __init__(self, m: "Module", kind: str, name: str) -> None:
        self.m, self.kind, self.name = m, kind, name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def _with(self, name: str, other: Any) -> "Value":
        return self.m.binary(name, self, other)

    def _after(self, name: str, other: Any) -> "Value":
        return self.m.binary(name, other, self)

    __add__, __radd__ = partialmethod(_with, "add"), partialmethod(_after, "add")
    __sub__, __rsub__ = partialmethod(_with, "sub"), partialmethod(_after, "sub")
    __mul__, __rmul__ = partialmethod(_with, "mul"), partialmethod(_after, "mul")
    __truediv__, __rtruediv__ = partialmethod(_with, "div"), partialmethod(_after, "div")
    __lt__, __le__ = partialmethod(_with, "lt"), partialmethod(_with, "le")
    __gt__, __ge__ = partialmethod(_with, "gt"), partialmethod(_with, "ge")
    __and__, __or__ = partialmethod(_with, "and"), partialmethod(_with, "or")
    __xor__, __mod__ = partialmethod(_with, "xor"), partialmethod(_with, "rem")
    __lshift__, __rshift__ = partialmethod(_with, "shl"), partialmethod(_with, "lshr")
    equals, differs = partialmethod(_with, "eq"), partialmethod(_with, "ne")
    __array_ufunc__ = None  # so that NumPy's numbers give way

    def __neg__(self) -> "Value":
        return self.m.emit(self.kind, f"fneg {self}")

    def __invert__(self) -> "Value":
        return self.m.binary("xor", self, True)

    def cast(self, how: str, kind: str) -> Any:
        """By one of LLVM's conversions."""
        return self.m.emit(kind, f"{how} {self} to {kind}")

    def at(self, position: Any, kind: str = "") -> Any:
        """The address of one of an array's elements."""
        place = self.m.typed(position, "i64")
        return self.m.emit("ptr", f"getelementptr {kind or self.m.real}, {self}, {place}")

    def load(self, position: Any, kind: str = "") -> Any:
        """One of an array's elements."""
        kind = kind or self.m.real
        return self.m.emit(kind, f"load {kind}, {self.at(position, kind)}, align 4")

    def store(self, position: Any, value: Any, kind: str = "") -> None:
        """Set one of an array's elements."""
        value = self.m.typed(value, kind or self.m.real)
        self.m.write(f"store {value}, {self.at(position, value.kind)}, align 4")

    __getitem__, __setitem__ = load, store


class Variable:
    """A value that can be changed."""

    def __init__(self, place: Value, kind: str) -> None:
        self._place, self._kind = place, kind

    @property
    def now(self) -> Any:
        """Its value."""
        return self._place.load(0, self._kind)

    @now.setter
    def now(self, value: Any) -> None:
        self._place.store(0, value, self._kind)


class Module:
    """Some functions. Each lane's arithmetic is its own, at any number of `lanes`."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self._names = lanes, itertools.count()
        self.real, self.whole, self.word, self.flag = map(
            self._wide, ("double", "i64", "i32", "i1")
        )
        self._returns: dict[str, str] = {}
        self._finished: list[str] = []
        self._lines: list[str] = []

    def __str__(self) -> str:
        return "\n".join(self._finished)

    def _wide(self, kind: str) -> str:
        return f"<{self.lanes} x {kind}>" if self.lanes > 1 else kind

    def write(self, line: str) -> None:
        """Add an instruction that has no result."""
        self._lines.append(line)

    def emit(self, kind: str, instruction: str) -> Any:
        """Add an instruction, and give its result."""
        value = Value(self, kind, f"%v{next(self._names)}")
        self._lines.append(f"{value.name} = {instruction}")
        return value

    def typed(self, value: Any, kind: str = "") -> Any:
        """A Python number as a value; by default a float or a flag in every lane."""
        if isinstance(value, Value):
            return value
        kind = kind or (self.flag if isinstance(value, bool) else self.real)
        single = kind.split()[-1].rstrip(">")
        text = f"0x{np.float64(value).view(np.uint64):016X}" if single == "double" else int(value)
        return Value(self, kind, f"splat ({single} {text})" if single != kind else str(text))

    def _alike(self, a: Any, b: Any) -> tuple[Value, Value]:
        kind = next((each.kind for each in (a, b) if isinstance(each, Value)), "")
        return self.typed(a, kind), self.typed(b, kind)

    def binary(self, name: str, a: Any, b: Any) -> Any:
        """Arithmetic, a comparison or logic."""
        a, b = self._alike(a, b)
        instruction = (_ON_FLOATS if "double" in a.kind else _ON_INTEGERS).get(name, name)
        kind = a.kind if "cmp" not in instruction else self.flag if "<" in a.kind else "i1"
        return self.emit(kind, f"{instruction} {a}, {b.name}")

    def where(self, test: Any, a: Any, b: Any) -> Any:
        """As NumPy's."""
        a, b = self._alike(a, b)
        return self.emit(a.kind, f"select {test}, {a}, {b}")

    def maximum(self, a: Any, b: Any) -> Any:
        """NaN if either is."""
        a, b = self._alike(a, b)
        return self.where(a.differs(a), a, self.where(a > b, a, b))

    def minimum(self, a: Any, b: Any) -> Any:
        """NaN if either is."""
        a, b = self._alike(a, b)
        return self.where(a.differs(a), a, self.where(a < b, a, b))

    def intrinsic(self, name: str, *values: Any) -> Any:
        """One of LLVM's own functions, whose arguments and result are of one type."""
        kind = values[0].kind
        suffix = f"v{self.lanes}" * (self.lanes > 1) + ("f64" if kind == self.real else "i32")
        name = f"llvm.{_INTRINSICS.get(name, name)}.{suffix}"
        if name not in self._returns:
            self._returns[name] = kind
            self._finished.append(f"declare {kind} @{name}({', '.join([kind] * len(values))})")
        return self.emit(kind, f"call {kind} @{name}({', '.join(map(str, values))})")

    abs, sqrt = partialmethod(intrinsic, "abs"), partialmethod(intrinsic, "sqrt")
    floor, ceil = partialmethod(intrinsic, "floor"), partialmethod(intrinsic, "ceil")

    def any(self, flags: Value) -> Any:
        """Whether any lane's flag is set."""
        return flags.cast("bitcast", f"i{self.lanes}").differs(0)

    def lane(self, vector: Value, lane: int) -> Any:
        """One lane's double."""
        return (
            vector
            if self.lanes == 1
            else self.emit("double", f"extractelement {vector}, i32 {lane}")
        )

    def joined(self, doubles: list[Value]) -> Any:
        """A vector from each lane's double, or from one for them all."""
        if self.lanes == 1:
            return doubles[0]
        vector = Value(self, self.real, "poison")
        for lane, double in enumerate(doubles):
            vector = self.emit(self.real, f"insertelement {vector}, {double}, i32 {lane}")
        if len(doubles) > 1:
            return vector
        return self.emit(
            self.real, f"shufflevector {vector}, {vector}, {self.word} zeroinitializer"
        )

    def define(
        self, name: str, kinds: list[str], body: Callable[..., Any], private: bool = True
    ) -> None:
        """Add a function, unless it is there. No two of its addresses may reach the same number."""
        if name in self._returns:
            return
        outer, self._lines = self._lines, []
        parameters = [Value(self, kind, f"%a{i}") for i, kind in enumerate(kinds)]
        result = body(*parameters)
        self._returns[name] = kind = "void" if result is None else result.kind
        listed = ", ".join(map(str, parameters)).replace("ptr", "ptr noalias")
        start = f"define {'internal' * private} {kind} @{name}({listed}) nounwind {{"
        self._finished += [start, *self._lines, f"ret {'void' if result is None else result}", "}"]
        self._lines = outer

    def call(self, name: str, *values: Value) -> Any:
        """A function that has been defined."""
        instruction = f"call {self._returns[name]} @{name}({', '.join(map(str, values))})"
        if self._returns[name] == "void":
            return self.write(instruction)
        return self.emit(self._returns[name], instruction)

    def variable(self, value: Any, kind: str = "") -> Variable:
        """One with a first value."""
        value, place = self.typed(value, kind), Value(self, "ptr", f"%v{next(self._names)}")
        self._lines.insert(0, f"{place.name} = alloca {value.kind}")
        place.store(0, value)
        return Variable(place, value.kind)

    def _only_if(self, otherwise: str, test: Value) -> None:
        label = f"b{next(self._names)}"
        self._lines += [f"br {test}, label %{label}, label %{otherwise}", f"{label}:"]

    @contextmanager
    def when(self, test: Value) -> Iterator[None]:
        """The block runs if a single flag is set."""
        self._only_if(end := f"b{next(self._names)}", test)
        yield
        self._lines += [f"br label %{end}", f"{end}:"]

    @contextmanager
    def loop(self) -> Iterator[tuple[Any, Callable[[Value], None]]]:
        """The block is repeated. It gets the turn's number, and a call that can end it."""
        b = f"b{next(self._names)}"
        self._lines += [f"br label %{b}.start", f"{b}.start:", f"br label %{b}", f"{b}:"]
        turn = self.emit("i64", f"phi i64 [0, %{b}.start], [%{b}.next, %{b}.again]")
        yield turn, lambda test: self._only_if(f"{b}.end", test)
        self._lines += [f"br label %{b}.again", f"{b}.again:", f"%{b}.next = add {turn}, 1"]
        self._lines += [f"br label %{b}", f"{b}.end:"]

    @contextmanager
    def each(self, count: Any) -> Iterator[Any]:
        """The block is repeated, and gets each number below `count`."""
        with self.loop() as (turn, go_on_if):
            go_on_if(turn < count)
            yield turn

    def fill(self, array: Value, count: Any, element: Callable[[Any], Any]) -> None:
        """Set an array's first elements, each from its position."""
        with self.each(count) as i:
            array[i] = element(i)

    def total(self, count: Any, term: Callable[[Any], Any]) -> Any:
        """The sum of a term for each number below `count`."""
        total = self.variable(0.0)
        with self.each(count) as i:
            total.now += term(i)
        return total.now


def function(body: Callable[..., Any]) -> Callable[..., Any]:
    """Makes a Python function of a module and values one of that module's, on its first call."""

    def call(m: Module, *given: Any) -> Any:
        values = [m.typed(x, "i64" if type(x) is int else "") for x in given]
        name = f"tbcal.{body.__name__}"
        m.define(name, [x.kind for x in values], lambda *parameters: body(m, *parameters))
        return m.call(name, *values)

    return call
