"""One step as arithmetic on single numbers, and its derivative in reverse."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import expit

MOST_NODES = 100_000  # beyond this, compiling takes longer than XLA does
# Each operation by JAX's name, with the NumPy function that does it to what is known in advance.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "max": np.maximum, "min": np.minimum, "abs": np.abs, "floor": np.floor, "ceil": np.ceil,
    "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "pow": np.power, "tanh": np.tanh, "logistic": expit, "sin": np.sin, "cos": np.cos,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or,
    "not": np.bitwise_not, "where": np.where, "stop_gradient": np.asarray,
}  # fmt: skip
_FLAT = {"floor", "ceil", "stop_gradient", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"}


class Unsupported(Exception):
    """Why a step cannot be a kernel."""


class Graph:
    """Nodes are numbers, and each comes after its arguments. Equal ones are made once.

    A node is an operation on nodes, or a leaf: `known`, which has one value or one for each step;
    a `carry`, `constant` or `seed` at some position; or a `lookup` of the constant whose position
    is a known node plus an offset.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.known: dict[int, np.ndarray] = {}
        self.flags: dict[int, int] = {}  # the test behind each number that is a converted one
        self._numbers: dict[tuple[Any, ...], int] = {}

    def leaf(self, *node: Any) -> int:
        """The number of a node."""
        if (number := self._numbers.setdefault(node, len(self.nodes))) == len(self.nodes):
            if number >= MOST_NODES:
                raise Unsupported(f"a step has over {MOST_NODES:,} operations")
            self.nodes.append(node)
        return number

    def value(self, value: Any) -> int:
        """The node of a number, or of one for each step."""
        array = np.asarray(value)
        if array.ndim and (array == array[0]).all():
            array = np.asarray(array[0])
        number = self.leaf("known", array.dtype.str, array.tobytes())
        self.known[number] = array
        return number

    def apply(self, name: str, *arguments: int) -> int:
        """The node of an operation. Zero times a number is kept, since that may be NaN."""
        known = [self.known.get(each) for each in arguments]
        if all(each is not None for each in known):
            with np.errstate(all="ignore"):
                return self.value(OPERATIONS[name](*known))
        fixed = [None if each is None or each.ndim else each for each in known]
        if name in ("add", "sub", "mul", "div"):
            identity = int(name in ("mul", "div"))
            if fixed[1] is not None and fixed[1] == identity:
                return arguments[0]
            if fixed[0] is not None and fixed[0] == identity and name in ("add", "mul"):
                return arguments[1]
        for flag, other in (arguments, arguments[::-1]) if name == "mul" else ():
            if flag in self.flags:  # as XLA does, so that `False * NaN` is zero
                return self.apply("where", self.flags[flag], other, self.value(0.0))
        if name == "where" and (fixed[0] is not None or arguments[1] == arguments[2]):
            return arguments[1 if fixed[0] else 2]
        return self.leaf(name, *arguments)

    def total(self, nodes: Iterable[int], name: str = "add") -> int:
        """Some nodes combined, from the first to the last."""
        return reduce(lambda a, b: self.apply(name, a, b), nodes)

    def arguments(self, number: int) -> tuple[int, ...]:
        """Those of an operation; a leaf has none."""
        node = self.nodes[number]
        return node[1:] if node[0] in OPERATIONS else ()

    def backward(self, outputs: list[int], wanted: Collection[int]) -> dict[int, int]:
        """The cotangent of each `wanted` leaf that matters, given a seed for each output."""
        active, last = set(wanted), max(outputs)
        for number in range(last + 1):
            if self.nodes[number][0] not in _FLAT and not active.isdisjoint(self.arguments(number)):
                active.add(number)
        shares: dict[int, list[int]] = {}
        for position, output in enumerate(outputs):
            if output in active:
                shares.setdefault(output, []).append(self.leaf("seed", position))
        found = {}
        for number in range(last, -1, -1):
            if number in shares:
                cotangent = self.total(shares.pop(number))
                if number in wanted:
                    found[number] = cotangent
                for argument, share in self._shares(number, cotangent, active):
                    shares.setdefault(argument, []).append(share)
        return found

    def _shares(self, out: int, g: int, active: set[int]) -> Iterator[tuple[int, int]]:
        """An operation's cotangent `g` passed to its arguments, with JAX's choices at corners."""
        name, arguments, f = self.nodes[out][0], self.arguments(out), self.apply
        if not arguments:
            return
        a, b = arguments[0], arguments[-1]
        zero, half, one = (self.value(each) for each in (0.0, 0.5, 1.0))

        def tied(own: int, other: int) -> int:
            share = f("where", f("eq", other, out), half, one)
            return f("mul", g, f("where", f("eq", own, out), share, zero))

        def by_base() -> int:
            return f("mul", g, f("mul", b, f("pow", a, f("sub", b, one))))

        def by_exponent() -> int:
            return f("mul", g, f("mul", out, f("log", f("where", f("eq", a, zero), one, a))))

        rules: dict[str, tuple[Callable[[], int], ...]] = {
            "add": (lambda: g, lambda: g),
            "sub": (lambda: g, lambda: f("neg", g)),
            "mul": (lambda: f("mul", g, b), lambda: f("mul", g, a)),
            "div": (lambda: f("div", g, b), lambda: f("neg", f("mul", f("div", g, b), out))),
            "neg": (lambda: f("neg", g),),
            "max": (lambda: tied(a, b), lambda: tied(b, a)),
            "min": (lambda: tied(a, b), lambda: tied(b, a)),
            "abs": (lambda: f("where", f("ge", a, zero), g, f("neg", g)),),
            "sqrt": (lambda: f("mul", g, f("div", half, out)),),
            "exp": (lambda: f("mul", g, out),),
            "expm1": (lambda: f("mul", g, f("add", out, one)),),
            "log": (lambda: f("div", g, a),),
            "log1p": (lambda: f("div", g, f("add", a, one)),),
            "pow": (by_base, by_exponent),
            "tanh": (lambda: f("mul", f("mul", g, f("add", one, out)), f("sub", one, out)),),
            "logistic": (lambda: f("mul", f("mul", g, out), f("sub", one, out)),),
            "sin": (lambda: f("mul", g, f("cos", a)),),
            "cos": (lambda: f("neg", f("mul", g, f("sin", a))),),
            "where": (lambda: zero, lambda: f("where", a, g, zero), lambda: f("where", a, zero, g)),
        }
        for argument, rule in zip(arguments, rules[name], strict=True):
            if argument in active:
                yield argument, rule()
