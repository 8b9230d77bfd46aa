"""Look over some runs of a model for what its solves could not see."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ..compute.chunks import in_batches
from ..compute.parallel import Job
from .declaration.bare import TIME, ambiguities
from .engines.watch import People, Watch
from .evaluate import Fixed, Simulate, trace_of
from .marks import Label, labels, marked

_RUNS = 16
_MOST_SOLVES = 256


def audit(
    simulate: Simulate, rows: Mapping[str, np.ndarray], fixed: Fixed, times: int
) -> list[str]:
    """What is wrong, in sentences. It looks at a few rows, among them the most extreme."""
    chosen = _extreme(rows)
    few = {name: values[chosen] for name, values in rows.items()}
    traced = trace_of(simulate, fixed.updated({name: values[0] for name, values in few.items()}))
    found, strays = list(labels(traced.jaxpr)), list(dict.fromkeys(_stray_indices(traced.jaxpr)))
    if not (watches := [label for label in found if isinstance(label, Watch)]):
        return strays

    @cache
    def values(kind: type[Label]) -> list[np.ndarray]:
        each = in_batches(Job(_marked, (simulate, kind), fixed), few, _RUNS)
        solves = [array.reshape(-1, array.shape[-1]) for array in each]
        return [
            rows[np.random.default_rng(0).permutation(len(rows))[:_MOST_SOLVES]] for rows in solves
        ]

    sentences: Any = (
        sentence
        for i, watch in enumerate(watches)
        for sentence in watch.findings(values(Watch)[i], partial(lambda i: values(People)[i], i))
    )
    strata = watches[-1].layout.strata
    sizes = {TIME: times} | dict(zip(strata.labels, strata.shape, strict=True))
    sentences = [*strays, *sentences, *ambiguities(traced.jaxpr, sizes, ())]
    # One for each flow and fault, though each run may have it at another time.
    return list({text.partition(", near time")[0]: text for text in sentences}.values())


def _stray_indices(jaxpr: Any) -> Iterator[str]:
    """JAX takes the nearest element for an index beyond an array's end."""
    written = {}
    for step in jaxpr.eqns:
        if step.primitive.name == "select_n" and isinstance(step.invars[1], core.Literal):
            written[step.outvars[0]] = step.invars[1].val
        elif step.primitive.name == "dynamic_slice":
            for size, start in zip(step.invars[0].aval.shape, step.invars[1:], strict=False):
                index = start.val if isinstance(start, core.Literal) else written.get(start, 0)
                if size and not -size <= index < size:
                    yield (
                        f"The model takes element {int(index)} of an array of {size}, for which "
                        "JAX gives the nearest. Index by position, not by year."
                    )
        for inner in core.jaxprs_in_params(step.params):
            yield from _stray_indices(inner)


def _extreme(rows: Mapping[str, np.ndarray]) -> np.ndarray:
    table = np.hstack([values.reshape(len(values), -1) for values in rows.values()])
    ends = np.column_stack([table.argmin(axis=0), table.argmax(axis=0)]).ravel()
    evenly = np.linspace(0, len(table) - 1, _RUNS).astype(int)
    distinct = list(dict.fromkeys([*ends[: 4 * _RUNS], *evenly]))
    return np.array(distinct[: _RUNS * max(len(distinct) // _RUNS, 1)])


def _marked(simulate: Simulate, kind: type[Label], fixed: Fixed, free: Any) -> list[Any]:
    values = fixed.updated(free)
    wanted = lambda label: isinstance(label, kind)  # noqa: E731
    return marked(trace_of(simulate, values), jax.tree.leaves(values), wanted)
