"""Rewrite a function of small arrays as arithmetic on their single cells.

In a batch, XLA runs scalar arithmetic across the draws in vector lanes, several times faster than
it runs operations on short axes. Working cell by cell also shows which cells are certainly zero,
so that empty compartments and absent flows cost nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# Stands for any value that is not known in advance, when only zeros are being followed.
UNKNOWN = object()

_CONSTANT: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "convert_element_type": lambda value: value,
}
ELEMENTWISE = {
    *_CONSTANT,
    *("div", "pow", "integer_pow", "square", "sqrt", "abs", "exp", "expm1", "log", "log1p"),
    *("logistic", "tanh", "select_n", "ne", "and", "or", "not"),
}


def _broadcast(cells: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, cells.shape, strict=True))
    return np.broadcast_to(cells.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(cells: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    steps = strides or [1] * cells.ndim
    index: Any = (*map(slice, start_indices, limit_indices, steps), ...)
    return cells[index]


def _pad(cells: np.ndarray, fill: np.ndarray, padding_config: Any) -> np.ndarray | None:
    if any(low < 0 or high < 0 or gap for low, high, gap in padding_config):
        return None
    pads = list(zip(padding_config, cells.shape, strict=True))
    padded = np.broadcast_to(fill, [low + n + high for (low, high, _), n in pads]).copy()
    padded[tuple(slice(low, low + n) for (low, _, _), n in pads)] = cells
    return padded


# Operations that only move cells about. None means that this case is not covered.
REARRANGE: dict[str, Callable[..., np.ndarray | None]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: None if dimensions else x.reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}
_CARRY_NAN = {*REARRANGE, *ELEMENTWISE, "reduce_sum", "dot_general"}
_CARRY_NAN -= {"lt", "le", "gt", "ge", "eq", "ne", "pow"}


def is_zero(cell: Any) -> bool:
    """Whether a cell is the constant zero."""
    return isinstance(cell, np.generic) and bool(cell == 0)


def pack(cells: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    """An array of cells, each a NumPy constant or a JAX scalar."""
    return np.fromiter(cells, object, len(cells)).reshape(shape)


def split(value: Any) -> np.ndarray:
    """Any array as cells."""
    if _is_cells(value):
        return value
    if not isinstance(value, jax.core.Tracer):
        value = np.asarray(value)
        return pack(list(value.flat), value.shape)
    return pack(jnp.unstack(value.ravel()) if value.ndim else [value], value.shape)


def join(value: Any) -> Any:
    """Cells as an ordinary array."""
    if not _is_cells(value):
        return value
    cells = list(value.flat)
    if all(isinstance(cell, np.generic) for cell in cells):
        return np.array(cells).reshape(value.shape)
    return jnp.stack(cells).reshape(value.shape) if value.ndim else cells[0]


def _is_cells(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


class Unrolled:
    """A traced function, to be called on arrays of cells.

    Arrays of more than `limit` cells, and operations with no rule here, are computed whole.
    Whatever does not depend on the arguments is computed once, on construction.
    """

    def __init__(self, traced: Any, limit: int) -> None:
        self._limit, self._jaxpr = limit, traced.jaxpr
        self._known = dict(zip(self._jaxpr.constvars, traced.consts, strict=True))
        self._varying = []
        self._tested: set[Any] = set()
        _find_tested(self._jaxpr, self._tested)
        for equation in self._jaxpr.eqns:
            if all(isinstance(v, core.Literal) or v in self._known for v in equation.invars):
                self._apply(equation, self._known, dry=False)
            else:
                self._varying.append(equation)

    def __call__(self, arguments: Sequence[np.ndarray], dry: bool = False) -> list[np.ndarray]:
        """The outputs, as cells. A dry call computes nothing, and follows constants only."""
        values = self._known | dict(zip(self._jaxpr.invars, arguments, strict=True))
        for equation in self._varying:
            self._apply(equation, values, dry)
        return [_cells(read(values, v), dry) for v in self._jaxpr.outvars]

    def _apply(self, equation: Any, values: dict[Any, Any], dry: bool) -> None:
        inputs = [read(values, v) for v in equation.invars]
        variables = (*equation.invars, *equation.outvars)
        outputs = None
        if all(0 < v.aval.size <= self._limit and _is_numeric(v.aval) for v in variables):
            outputs = self._by_cell(equation, inputs, dry)
        if outputs is None and dry:
            outputs = [np.broadcast_to(pack([UNKNOWN], ()), v.aval.shape) for v in equation.outvars]
        elif outputs is None:
            result = bind(equation, [join(value) for value in inputs])
            outputs = result if equation.primitive.multiple_results else [result]
        values.update(zip(equation.outvars, outputs, strict=True))

    def _by_cell(self, equation: Any, inputs: list[Any], dry: bool) -> list[Any] | None:
        name, output = equation.primitive.name, equation.outvars[0].aval
        if name == "jit":
            inner = equation.params["jaxpr"]
            values = dict(zip(inner.jaxpr.constvars, inner.consts, strict=True))
            values.update(zip(inner.jaxpr.invars, inputs, strict=True))
            for step in inner.jaxpr.eqns:
                self._apply(step, values, dry)
            return [read(values, v) for v in inner.jaxpr.outvars]
        if name not in REARRANGE and name not in ELEMENTWISE and name != "reduce_sum":
            return None
        cells = [_cells(value, dry) for value in inputs]
        if name in REARRANGE:
            moved = REARRANGE[name](*cells, **equation.params)
            return None if moved is None else [moved]
        if name == "reduce_sum":
            axes = equation.params["axes"]
            rows = np.moveaxis(cells[0], axes, range(-len(axes), 0)).reshape(output.size, -1)
            add = functools.partial(
                _scalar, "add", output.dtype, None if dry else jax.lax.add, False
            )
            return [pack([functools.reduce(add, row) for row in rows], output.shape)]
        compute = None if dry else lambda *operands: bind(equation, operands)
        tested = equation.outvars[0] in self._tested
        done: dict[tuple[int, ...], Any] = {}  # a broadcast repeats its operands
        results = []
        for operands in zip(*(np.broadcast_to(c, output.shape).flat for c in cells), strict=True):
            key = tuple(map(id, operands))
            if key not in done:
                done[key] = _scalar(name, output.dtype, compute, tested, *operands)
            results.append(done[key])
        return [pack(results, output.shape)]


def _find_tested(jaxpr: Any, tested: set[Any]) -> None:
    """Add the variables in which a NaN could steer the result, and not just spoil it."""
    for equation in reversed(jaxpr.eqns):
        name, inputs = equation.primitive.name, equation.invars
        if name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            outputs = zip(equation.outvars, inner.outvars, strict=True)
            tested.update(v for out, v in outputs if out in tested and isinstance(v, core.Var))
            _find_tested(inner, tested)
            inputs = [v for v, own in zip(inputs, inner.invars, strict=True) if own in tested]
        elif name in _CARRY_NAN and not tested.intersection(equation.outvars):
            continue
        tested.update(v for v in inputs if isinstance(v, core.Var))


def _scalar(
    name: str, dtype: Any, compute: Callable[..., Any] | None, tested: bool, *operands: Any
) -> Any:
    """One operation on cells, skipped where constants already decide its result.

    Zero times anything is taken as zero, so that nobody leaves an empty cell even at a rate of NaN,
    unless the product is `tested`. Zero over anything is not: it may be 0/0.
    """
    constant = [isinstance(operand, np.generic) for operand in operands]
    first, last = operands[0], operands[-1]
    if name in _CONSTANT and all(constant):
        with np.errstate(all="ignore"):
            return dtype.type(_CONSTANT[name](*operands))
    if name == "select_n" and constant[0]:
        return operands[1 + int(first)]
    if name == "select_n" and all(map(is_zero, operands[1:])):
        return last
    if name == "mul" and (is_zero(first) or is_zero(last)) and not tested:
        return dtype.type(0)
    if name == "div" and is_zero(first) and constant[1] and abs(last) > 0:
        return first
    if name in ("add", "sub", "mul", "div"):
        identity = 0 if name in ("add", "sub") else 1
        if constant[1] and last == identity:
            return first
        if constant[0] and first == identity and name in ("add", "mul"):
            return last
    return UNKNOWN if compute is None else compute(*operands)


def _cells(value: Any, dry: bool) -> np.ndarray:
    if dry and isinstance(value, jax.core.Tracer):
        return np.broadcast_to(pack([UNKNOWN], ()), value.shape)
    return split(value)


def _is_numeric(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype)  # not so for random keys


def read(values: dict[Any, Any], variable: Any) -> Any:
    """The value of a traced variable or literal."""
    dtype = variable.aval.dtype
    if isinstance(variable, core.Literal):
        return np.asarray(variable.val, dtype)
    return values[variable]


def bind(equation: Any, operands: Sequence[Any]) -> Any:
    """Apply a traced operation. Simple ones on constants give constants."""
    name = equation.primitive.name
    if (name in REARRANGE or name in _CONSTANT or name == "select_n") and all(
        not isinstance(x, jax.core.Tracer) and _is_numeric(jax.typeof(x)) for x in operands
    ):
        arrays, output = list(map(np.asarray, operands)), equation.outvars[0].aval
        if name in REARRANGE and (moved := REARRANGE[name](*arrays, **equation.params)) is not None:
            return moved
        if name not in REARRANGE and output.dtype.kind in "ib":  # such as an index
            function = _CONSTANT.get(name, lambda which, *cases: np.choose(which, cases))
            return np.asarray(function(*arrays)).astype(output.dtype)
    return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
