"""One step as arithmetic on single numbers, and its derivative in reverse."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import expit

MOST_NODES = 100_000  # beyond this, compiling takes longer than XLA does
# Each operation by JAX's name, with the NumPy function that does it to what is known in advance.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "max": np.maximum, "min": np.minimum, "abs": np.abs, "floor": np.floor, "ceil": np.ceil,
    "trunc": np.trunc, "rem": np.fmod, "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1,
    "log": np.log, "log1p": np.log1p, "pow": np.power, "tanh": np.tanh, "logistic": expit,
    "sin": np.sin, "cos": np.cos, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal, "and": np.logical_and,
    "or": np.logical_or, "not": np.logical_not, "where": np.where, "stop_gradient": np.asarray,
    "times": np.multiply,  # unlike `mul`, it makes NaN of zero times NaN
}  # fmt: skip
RANDOM = ("key", "fold", "uniform", "binomial")  # the functions of `draws`
TESTS = ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not")
_FLAT = {"floor", "ceil", "trunc", "stop_gradient", "block", "lookup", *TESTS, *RANDOM}
_CHAIN = 4  # terms that are added in turn; longer sums are halved, so that less must wait


class Unsupported(Exception):
    """Why a step cannot be a kernel."""


class Graph:
    """Nodes are numbers, and each comes after its arguments. Equal ones are made once.

    A node is an operation on nodes, or a leaf: `known`, which has one value or one for each step;
    the `time`; a `state`, `constant` or `seed` at some position; or `opaque`, for what the kernel
    lacks. A `block` is some constants from an index on, and a `lookup` is one of those.
    Whole numbers are held as floats.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.varies: list[bool] = []  # during a run
        self.known: dict[int, np.ndarray] = {}
        self.flags: dict[int, int] = {}  # the test behind each number that is a converted one
        self.constants = 0
        self.tables: dict[
            tuple[int, ...], int
        ] = {}  # known nodes that are also constants, and where
        self._numbers: dict[tuple[Any, ...], int] = {}
        self.zero, self.one = self.value(0.0), self.value(1.0)

    def node(self, *node: Any) -> int:
        """The number of a node."""
        if (number := self._numbers.setdefault(node, len(self.nodes))) == len(self.nodes):
            self.nodes.append(node)
            self.varies.append(
                node[0] in ("time", "state", "seed", "block", "opaque")
                or any(self.varies[each] for each in self.arguments(number))
            )
        return number

    def value(self, value: Any) -> int:
        """The node of a number, or of one for each step."""
        array = np.asarray(value)
        if array.dtype.kind in "iu" and np.abs(array).max() < 2**53:
            array = array.astype(float)
        if array.ndim and array.tobytes() == array[0].tobytes() * len(array):  # NaN too
            array = np.asarray(array[0])
        number = self.node("known", array.dtype.str, array.tobytes())
        self.known[number], self.varies[number] = array, bool(array.ndim)
        return number

    def reserve(self, count: int) -> int:
        """The first position of some more constants."""
        self.constants += count
        return self.constants - count

    def number(self, node: int) -> Any:
        """A node's value, if it is known and the same at every step."""
        return None if self.varies[node] else self.known.get(node)

    def apply(self, name: str, *arguments: int) -> int:
        """The node of an operation.

        Zero times anything is zero, so that nobody leaves an empty cell even at a rate of NaN. Zero
        over anything is not: it may be 0/0.
        """
        if name in ("mul", "times", "add", "sub", "div"):
            (a, b), (x, y) = arguments, map(self.number, arguments)
            if name == "mul" and (x == 0 or y == 0):
                return self.zero
            identity = int(name not in ("add", "sub"))
            if y == identity or (name == "div" and x == 0 and y is not None and abs(y) > 0):
                return a
            if x == identity and name != "div":
                return self.apply("neg", b) if name == "sub" else b
        if all(each in self.known for each in arguments):
            with np.errstate(all="ignore"):
                return self.value(OPERATIONS[name](*map(self.known.get, arguments)))
        for flag, other in (arguments, arguments[::-1]) if name in ("mul", "times") else ():
            if flag in self.flags:  # as XLA does, so that `False * NaN` is zero
                return self.apply("where", self.flags[flag], other, self.zero)
        if name == "where":
            test = self.number(arguments[0])
            if test is not None or arguments[1] == arguments[2]:
                return arguments[1 if test else 2]
        if name == "add" and "neg" in (kinds := (self.nodes[a][0], self.nodes[b][0])):
            a, b = (a, b) if kinds[1] == "neg" else (b, a)
            return self.apply("sub", a, self.nodes[b][1])
        if name == "sub" and self.nodes[b][0] == "neg":
            return self.apply("add", a, self.nodes[b][1])
        return self.node(name, *(sorted(arguments) if name in ("add", "mul") else arguments))

    def total(self, nodes: Sequence[int], name: str = "add") -> int:
        """Some nodes combined."""
        if len(nodes) > _CHAIN:
            half = len(nodes) // 2
            nodes = [self.total(nodes[:half], name), self.total(nodes[half:], name)]
        return reduce(lambda a, b: self.apply(name, a, b), nodes)

    def arguments(self, number: int) -> tuple[int, ...]:
        """Those of an operation; a leaf has none."""
        node = self.nodes[number]
        if node[0] in OPERATIONS or node[0] in RANDOM:
            return node[1:]
        return node[1:2] if node[0] in ("block", "lookup") else ()

    def reached(self, occupied: np.ndarray, changes: Iterable[Sequence[int]]) -> np.ndarray:
        """The cells that may ever hold anyone, given those that start so and each one's changes."""
        users: list[list[int]] = [[] for _ in self.nodes]
        lacking = []  # for each node, how many arguments must yet be shown to be other than zero
        for number, (name, *rest) in enumerate(self.nodes):
            sources = rest[1:] if name == "where" else rest
            if name == "div" and (divisor := self.number(rest[1])) is not None and abs(divisor) > 0:
                sources = rest[:1]
            elif name not in ("mul", "add", "sub", "neg", "where", "stop_gradient"):
                sources = []
            for each in sources:
                users[each].append(number)
            empty = not occupied[rest[0]] if name == "state" else self.number(number) == 0
            lacking.append(2 if name == "mul" else int(bool(sources or empty)))
        cells = [self._numbers["state", cell] for cell in range(len(occupied))]
        for each in changes:
            for change, cell in zip(each, cells, strict=True):
                users[change].append(cell)
        waiting = [number for number, count in enumerate(lacking) if not count]
        while waiting:
            for user in users[waiting.pop()]:
                lacking[user] -= 1
                waiting += [user] * (not lacking[user])
        return np.array([lacking[cell] <= 0 for cell in cells])

    def following(self, sources: Collection[int]) -> set[int]:
        """The nodes that have a derivative by any of these."""
        active = set(sources)
        for number, node in enumerate(self.nodes):
            if node[0] not in _FLAT and not active.isdisjoint(self.arguments(number)):
                active.add(number)
        return active

    def backward(
        self, seeds: Iterable[tuple[int, int]], active: set[int], whole: bool
    ) -> dict[int, int]:
        """Cotangents of some nodes, passed back to the `active` leaves.

        Unless it is to go the `whole` way, it stops at nodes that are fixed during a run.
        """
        shares: dict[int, list[int]] = {}
        for output, seed in seeds:
            if output in active:
                shares.setdefault(output, []).append(seed)
        found = {}
        for number in range(max(shares, default=-1), -1, -1):
            if number not in shares:
                continue
            cotangent = self.total(shares.pop(number))
            if self.nodes[number][0] in OPERATIONS and (whole or self.varies[number]):
                for argument, share in self._shares(number, cotangent, active):
                    shares.setdefault(argument, []).append(share)
            else:
                found[number] = cotangent
        return found

    def _shares(self, out: int, g: int, active: set[int]) -> Iterator[tuple[int, int]]:
        """An operation's cotangent `g` passed to its arguments, with JAX's choices at corners."""
        name, arguments, f = self.nodes[out][0], self.arguments(out), self.apply
        a, b, zero, one = arguments[0], arguments[-1], self.zero, self.one

        def tied(own: int, other: int) -> int:
            share = f("where", f("eq", other, out), self.value(0.5), one)
            return f("mul", g, f("where", f("eq", own, out), share, zero))

        def by_base() -> int:
            return f("mul", g, f("mul", b, f("pow", a, f("sub", b, one))))

        def by_exponent() -> int:
            return f("mul", g, f("mul", out, f("log", f("where", f("eq", a, zero), one, a))))

        def by_numerator() -> int:
            return f("mul", g, f("div", one, b))

        rules: dict[str, tuple[Callable[[], int], ...]] = {
            "add": (lambda: g, lambda: g),
            "sub": (lambda: g, lambda: f("neg", g)),
            "mul": (lambda: f("mul", g, b), lambda: f("mul", g, a)),
            "div": (by_numerator, lambda: f("neg", f("mul", by_numerator(), out))),
            "rem": (lambda: g, lambda: f("neg", f("mul", g, f("trunc", f("div", a, b))))),
            "neg": (lambda: f("neg", g),),
            "max": (lambda: tied(a, b), lambda: tied(b, a)),
            "min": (lambda: tied(a, b), lambda: tied(b, a)),
            "abs": (lambda: f("where", f("ge", a, zero), g, f("neg", g)),),
            "sqrt": (lambda: f("mul", g, f("div", self.value(0.5), out)),),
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
        for argument, rule in zip(arguments, rules[name.replace("times", "mul")], strict=True):
            if argument in active:
                yield argument, rule()
