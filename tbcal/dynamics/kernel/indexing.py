"""Parts of arrays of nodes, at indices that are fixed, known for each step, or found in a run."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .graph import Graph, Unsupported

_MOST_SWITCHED = 64


def sliced(graph: Graph, source: np.ndarray, starts: Sequence[int], sizes: Sequence[int]) -> Any:
    """As `dynamic_slice`, which moves a start inwards if it must."""
    f, index, places = graph.apply, graph.zero, np.arange(source.size).reshape(source.shape)
    for axis, start in enumerate(starts):
        last = graph.value(source.shape[axis] - sizes[axis])
        if last != graph.zero:  # as these tests are put, NaN too is inside
            start = f("where", f("gt", start, graph.zero), start, graph.zero)
            start = f("where", f("lt", start, last), start, last)
            stride = graph.value(math.prod(source.shape[axis + 1 :]))
            index = f("add", index, f("mul", start, stride))
    window: Any = (*map(slice, sizes), ...)
    offsets, flat = places[window], source.ravel()
    if (fixed := graph.number(index)) is not None:
        return flat[int(fixed) + offsets]
    nodes = flat.tolist()
    values = list(map(graph.number, nodes))
    if source.size and all(value is not None for value in values):
        table = np.array(values)
        if index in graph.known:
            cells = [graph.value(table[graph.known[index].astype(int) + i]) for i in offsets.flat]
            return np.reshape(cells, offsets.shape)
        if table.dtype != bool:
            if tuple(nodes) not in graph.tables:
                graph.tables[tuple(nodes)] = graph.reserve(len(nodes))
            return _looked_up(graph, index, graph.tables[tuple(nodes)], len(nodes), offsets)
    kind, first, *_ = graph.nodes[nodes[0]]
    if kind == "constant" and all(
        graph.nodes[node] == (kind, position) for position, node in enumerate(nodes, first)
    ):
        return _looked_up(graph, index, first, len(nodes), offsets)
    ends = (slice(n - size + 1) for n, size in zip(source.shape, sizes, strict=True))
    choices = np.unique(graph.known.get(index, places[tuple(ends)])).astype(int)
    if len(choices) > _MOST_SWITCHED:
        raise Unsupported("a long array that changes during the run is indexed")
    cells = flat[choices[0] + offsets.ravel()].tolist()
    for choice in choices[1:]:
        test, others = f("eq", index, graph.value(choice)), flat[choice + offsets.ravel()].tolist()
        cells = [f("where", test, *pair) for pair in zip(others, cells, strict=True)]
    return np.reshape(cells, offsets.shape)


def _looked_up(graph: Graph, index: int, first: int, size: int, offsets: np.ndarray) -> np.ndarray:
    block = graph.node("block", index, first, size, int(offsets.max()) + 1)
    return np.reshape([graph.node("lookup", block, int(i)) for i in offsets.flat], offsets.shape)


def gathered(graph: Graph, source: np.ndarray, indices: np.ndarray, params: Any) -> np.ndarray:
    """As `gather`."""
    dims, sizes, fill = params["dimension_numbers"], params["slice_sizes"], params["fill_value"]

    def window(starts: list[int]) -> Any:
        found = sliced(graph, source, starts, sizes)
        if params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
            return found
        inside = _inside(graph, source.shape, starts, sizes)
        cells = [graph.apply("where", inside, int(x), graph.value(fill)) for x in np.ravel(found)]
        return np.reshape(cells, sizes)

    return _windows(graph, indices, dims, sizes, window)


def scattered(graph: Graph, inputs: Sequence[np.ndarray], params: Any, add: bool) -> np.ndarray:
    """As `scatter`, at fixed indices."""
    (target, indices, updates), dims = inputs, params["dimension_numbers"]
    if any(graph.number(node) is None for node in indices.flat):
        raise Unsupported("an array is set at an index that changes during the run")
    lengths = iter(updates.shape[axis] for axis in dims[0])
    sizes = [1 if axis in (*dims[1], *dims[3]) else next(lengths) for axis in range(target.ndim)]
    places = np.arange(target.size).reshape(target.shape)

    def window(starts: list[int]) -> Any:
        inside = graph.number(_inside(graph, target.shape, starts, sizes))
        if inside or params["mode"] == jax.lax.GatherScatterMode.CLIP:
            return sliced(graph, places, starts, sizes)
        return np.full(sizes, -1)

    terms = [[node] for node in target.ravel().tolist()]
    for place, node in zip(
        _windows(graph, indices, dims, sizes, window).flat, updates.flat, strict=True
    ):
        if place >= 0:
            terms[place] = [*terms[place] * add, int(node)]
    return np.reshape(list(map(graph.total, terms)), target.shape)


def _inside(graph: Graph, shape: Any, starts: Sequence[int], sizes: Sequence[int]) -> int:
    tests = [graph.value(True)]
    for length, start, size in zip(shape, starts, sizes, strict=True):
        tests += [
            graph.apply("ge", start, graph.zero),
            graph.apply("le", start, graph.value(length - size)),
        ]
    return graph.total(tests, "and")


def _windows(
    graph: Graph, indices: np.ndarray, dims: Any, sizes: Any, window: Callable[[list[int]], Any]
) -> np.ndarray:
    """A window for each row of `indices`, laid out as a gather's or a scatter's `dims` say."""
    placed, collapsed, indexed, batched, batching = dims
    found = []
    for row in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(indexed, indices[row].tolist(), strict=True))
        starts |= {axis: graph.value(row[i]) for axis, i in zip(batched, batching, strict=True)}
        found.append(window([starts.get(axis, graph.zero) for axis in range(len(sizes))]))
    shape = [size for axis, size in enumerate(sizes) if axis not in (*collapsed, *batched)]
    whole = np.array(found, int).reshape([*indices.shape[:-1], *shape])
    return np.moveaxis(whole, range(-len(shape), 0), placed)
