"""A traced step as a graph. Each of its arrays becomes an array of nodes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ..speed.unroll import REARRANGE, bind
from .graph import MOST_NODES, OPERATIONS, Graph, Unsupported

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}
_MOST_SWITCHED = 64
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_and": "and", "reduce_or": "or"}
_EXACT_ON_INTEGERS = {"add", "sub", "mul", "neg", "max", "min", "select_n", "reduce_sum"}


def as_nodes(graph: Graph, array: Any, timed: bool = False) -> np.ndarray:
    """The nodes of a known array. If it is `timed`, its first axis is the step."""
    array = np.asarray(array)
    shape = array.shape[timed:]
    if math.prod(shape) > MOST_NODES:
        raise Unsupported("a step reads a very large array")
    cells = array.reshape(len(array), -1).T if timed else array.ravel()
    return np.array([graph.value(cell) for cell in cells], int).reshape(shape)


def evaluate(graph: Graph, jaxpr: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The nodes of a trace's results, given those of its constants and then its arguments."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(v: Any) -> np.ndarray:
        literal = isinstance(v, core.Literal)
        return as_nodes(graph, np.asarray(v.val, v.aval.dtype)) if literal else values[v]

    for equation in jaxpr.eqns:
        if (
            not all(isinstance(v.aval.dtype, np.dtype) for v in equation.outvars)
            or equation.effects
        ):
            raise Unsupported("a step draws random numbers, or has effects")
        found = _apply(graph, equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, map(np.asarray, found), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        inner = params[_CALLS[name]]
        constants = [as_nodes(graph, each) for each in getattr(inner, "consts", ())]
        return evaluate(graph, getattr(inner, "jaxpr", inner), [*constants, *inputs])
    if (moved := _rearranged(name, inputs, params)) is not None:
        return moved
    if name in ("dynamic_slice", "gather") and _known(graph, inputs[1:]):
        return [_looked_up(graph, equation, inputs)]
    known, kinds = (
        _known(graph, inputs),
        {v.aval.dtype for v in (*equation.invars, *equation.outvars)},
    )
    result = equation.outvars[0].aval.dtype
    whole = result.kind in "iu" and name not in _EXACT_ON_INTEGERS
    if name == "convert_element_type":
        whole = whole and not known and equation.invars[0].aval.dtype.kind == "f"
    usual = all(kind.kind in "ib" or kind == np.float64 for kind in kinds) and not whole
    if usual and (found := _arithmetic(graph, equation, inputs)) is not None:
        return [found]
    if not known or "callback" in name:
        raise Unsupported(f"the kernel has no `{name}` of {result}")
    return [as_nodes(graph, each, timed=True) for each in _in_advance(graph, equation, inputs)]


def _known(graph: Graph, arrays: Sequence[np.ndarray]) -> bool:
    return all(node in graph.known for array in arrays for node in array.flat)


def _values(graph: Graph, nodes: np.ndarray, dtype: Any) -> np.ndarray:
    """Those of known nodes, by step; with one row if none varies."""
    cells = np.broadcast_arrays(np.zeros(1), *(graph.known[node] for node in nodes.flat))[1:]
    return (
        np.array(cells, dtype).T.reshape(-1, *nodes.shape)
        if cells
        else np.empty((1, *nodes.shape), dtype)
    )


def _in_advance(
    graph: Graph, equation: Any, inputs: list[np.ndarray], first: Any = None
) -> list[Any]:
    """An operation on known nodes, by JAX. `first` stands for its first operand."""
    arrays = [first[None]] if first is not None else []
    pairs = list(zip(inputs, equation.invars, strict=True))[len(arrays) :]
    arrays += [_values(graph, nodes, v.aval.dtype) for nodes, v in pairs]
    axes = [0 if len(each) > 1 else None for each in arrays]
    given = [each if len(each) > 1 else each[0] for each in arrays]
    steps = max(map(len, arrays), default=1)
    with jax.ensure_compile_time_eval():
        found = jax.vmap(lambda *x: bind(equation, x), axes, axis_size=steps)(*given)
    return list(found) if equation.primitive.multiple_results else [found]


def _rearranged(name: str, inputs: list[np.ndarray], params: Any) -> Sequence[Any] | None:
    if name in REARRANGE:
        return None if (moved := REARRANGE[name](*inputs, **params)) is None else [moved]
    if name == "unstack":
        return list(np.moveaxis(inputs[0], params["axis"], 0))
    if name == "split":
        return np.split(inputs[0], np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "rev":
        return [np.flip(inputs[0], params["dimensions"])]
    return inputs if name in ("copy", "name") else None


def _looked_up(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> np.ndarray:
    """Part of an array, at indices that are known for every step."""
    source = inputs[0]
    places = np.arange(source.size).reshape(source.shape)
    if equation.primitive.name == "gather":
        found = np.asarray(_in_advance(graph, equation, inputs, places.astype(float))[0])
        fill = equation.params["fill_value"]
        if np.isnan(found).any() or not (fill is None or math.isnan(fill)):
            raise Unsupported("an index may lie outside its array")
    else:
        sizes = equation.params["slice_sizes"]
        ends = zip(inputs[1:], source.shape, sizes, strict=True)
        starts = [np.clip(_values(graph, start, int), 0, n - size) for start, n, size in ends]
        block = places[tuple(map(slice, sizes))]
        found = np.add.outer(np.ravel_multi_index(starts, source.shape), block)
    chosen = source.ravel()[found.astype(int)]
    if len(chosen) == 1:
        return chosen[0]
    distinct, where = np.unique(chosen, return_inverse=True)
    nodes = [graph.nodes[each] for each in distinct]
    if all(each in graph.known and not graph.known[each].ndim for each in distinct):
        return as_nodes(
            graph, np.array([graph.known[each] for each in distinct])[where], timed=True
        )
    if any(node[0] != "constant" for node in nodes):
        by_cell = [_switched(graph, own) for own in chosen.reshape(len(chosen), -1).T]
        return np.reshape(by_cell, chosen.shape[1:])
    positions = np.array([node[1] for node in nodes])[where].reshape(len(chosen), -1).T
    cells = [graph.leaf("lookup", graph.value(own - own[0]), int(own[0])) for own in positions]
    return np.reshape(cells, chosen.shape[1:])


def _switched(graph: Graph, by_step: np.ndarray) -> int:
    """One node that is each of some others at its own steps."""
    result, *others = np.unique(by_step).tolist()
    if len(others) > _MOST_SWITCHED:
        raise Unsupported("a long array that changes during the run is indexed by time")
    for other in others:
        result = graph.apply("where", graph.value(by_step == other), other, result)
    return result


def _each(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    arrays = tuple(np.broadcast_arrays(*arrays))
    cells = map(function, *(array.ravel().tolist() for array in arrays))
    return np.fromiter(cells, int, arrays[0].size).reshape(arrays[0].shape)


def _summed(graph: Graph, array: np.ndarray, axes: Sequence[int], name: str = "add") -> Any:
    if not array.size:
        return None
    last = np.moveaxis(array, axes, range(-len(axes), 0))
    shape = last.shape[: last.ndim - len(axes)]
    return np.reshape(
        [graph.total(row, name) for row in last.reshape(math.prod(shape), -1).tolist()], shape
    )


def _arithmetic(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Any:
    """None if there is no rule. Integers that are not known in advance are held as floats."""
    name, params, f = equation.primitive.name, equation.params, graph.apply
    kinds = [v.aval.dtype.kind for v in equation.invars]
    if name == "convert_element_type":
        return _each(partial(_converted, graph, kinds[0], params["new_dtype"]), inputs[0])
    if "b" in kinds and name not in ("and", "or", "not", "select_n", "reduce_and", "reduce_or"):
        return None
    if name in OPERATIONS or name == "add_any":
        return _each(partial(f, name.removesuffix("_any")), *inputs)
    if name == "select_n" and kinds[0] == "b" and len(inputs) == 3:
        return _each(lambda test, no, yes: f("where", test, yes, no), *inputs)
    if name == "clamp":
        return _each(lambda low, x, high: f("min", f("max", x, low), high), *inputs)
    if name in ("square", "integer_pow") and abs(power := params.get("y", 2)) <= 16:
        one = graph.value(1.0)
        product = _each(lambda x: graph.total([one, *[x] * abs(power)], "mul"), inputs[0])
        return product if power >= 0 else _each(partial(f, "div", one), product)
    if name in _REDUCTIONS:
        return _summed(graph, inputs[0], params["axes"], _REDUCTIONS[name])
    if name == "dot_general":
        return _dot(graph, inputs[0], inputs[1], params["dimension_numbers"])
    return None


def _converted(graph: Graph, kind: str, dtype: Any, node: int) -> int:
    if (kind == "b") == (dtype.kind == "b") and node not in graph.known:
        return node
    if node in graph.known:
        result = graph.value(graph.known[node].astype(dtype))
    elif kind == "b":
        result = graph.apply("where", node, graph.value(1.0), graph.value(0.0))
    else:
        result = graph.apply("ne", node, graph.value(0.0))
    if kind == "b" and dtype.kind == "f" and np.ndim(graph.known.get(node, [])):
        graph.flags[result] = node
    return result


def _dot(graph: Graph, left: np.ndarray, right: np.ndarray, dimensions: Any) -> Any:
    def arranged(array: np.ndarray, summed: Any, shared: Any) -> tuple[np.ndarray, list[int]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *shared)]
        sizes = [math.prod(array.shape[axis] for axis in part) for part in (shared, free, summed)]
        return array.transpose(*shared, *free, *summed).reshape(sizes), [
            array.shape[i] for i in free
        ]

    (a, rows), (b, columns) = map(arranged, (left, right), *dimensions)
    if a.size * b.shape[1] > MOST_NODES:
        raise Unsupported("a step multiplies large matrices")
    sums = _summed(graph, _each(partial(graph.apply, "mul"), a[:, :, None], b[:, None]), [3])
    return (
        None
        if sums is None
        else sums.reshape([*(left.shape[i] for i in dimensions[1][0]), *rows, *columns])
    )
