"""Bare arrays among arrays over strata.

An array over strata has an axis for each, so it pairs with any other rightly. One with fewer axes
is lined up with the last strata, whatever its writer meant. If strata differ in length, a slip is
an error. If two are alike, it would be a wrong number in silence, and is warned of here.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from ...errors import warn

BY_NAME = "by_name"  # marks traced operations that have paired their axes by name
TIME = "the time"  # the first axis of an output
COUNT = "a count of people"  # the name in a trace of what a solve gives
_PAIRING = {"add", "sub", "mul", "div", "max", "min", "pow", "select_n"}


def is_ambiguous(shape: Sequence[int]) -> bool:
    """Whether two axes have the same length."""
    longer = [size for size in shape if size > 1]
    return len(set(longer)) < len(longer)


def _sentence(sizes: Mapping[str, int], bare: tuple[int, ...]) -> str | None:
    names = list(sizes)
    for size, taken in zip(reversed(bare), reversed(names), strict=False):
        others = [name for name in names if sizes[name] == size > 1 and name != taken]
        if others and sizes[taken] == size:
            way = (
                "Divide by `strata.sum(...)`, which keeps time first."
                if TIME in others
                else (
                    f"Say which, as in `strata.by({others[0]}=...)`; for a matrix, use "
                    f"`tbcal.Contacts`."
                )
            )
            return (
                f"A bare array of shape {bare} was taken to run along {taken}, but {others[0]} is "
                f"as long. {way}"
            )
    return None


class Constant(np.ndarray):
    """A NumPy array over strata, which JAX never sees being multiplied."""

    sizes: Mapping[str, int]

    @classmethod
    def of(cls, array: np.ndarray, strata: Any) -> "Constant":
        """An array over some `Strata`."""
        made = array.view(cls)
        made.sizes = dict(zip(strata.labels, strata.shape, strict=True))
        return made

    def __array_finalize__(self, source: Any) -> None:
        self.sizes = getattr(source, "sizes", {})

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        for other in inputs if method == "__call__" and self.ndim == len(self.sizes) else ():
            if 0 < np.ndim(other) < self.ndim and (said := _sentence(self.sizes, np.shape(other))):
                warn(said)

        def plain(arrays: Sequence[Any]) -> tuple[Any, ...]:
            return tuple(np.asarray(x) if isinstance(x, Constant) else x for x in arrays)

        options |= {"out": plain(options["out"])} if "out" in options else {}
        found = getattr(ufunc, method)(*plain(inputs), **options)
        if isinstance(found, np.ndarray) and found.ndim == len(self.sizes):
            named = found.view(Constant)
            named.sizes = self.sizes
            return named
        return found


def ambiguities(jaxpr: Any, sizes: Mapping[str, int], people: Sequence[Any]) -> Iterator[str]:
    """A sentence for each bare array in a trace. `people` are variables that are over strata."""
    if is_ambiguous(list(sizes.values())):
        yield from _look(jaxpr, sizes, set(people), {})


def _look(
    jaxpr: Any, sizes: Mapping[str, int], named: set[Any], bare: dict[Any, Any]
) -> Iterator[str]:
    full, in_outputs = tuple(sizes.values()), TIME in sizes
    left: dict[Any, tuple[int, ...]] = {}  # the axes that a total over some strata still has

    def over_strata(variable: Any) -> bool:
        shape = variable.aval.shape
        fits = len(shape) == len(full) and all(
            n in (1, m) for n, m in zip(shape, full, strict=True)
        )
        known = isinstance(variable, core.Var) and variable in named
        return fits and max(shape) > 1 and (known or (1 in shape and not in_outputs))

    for step in jaxpr.eqns:
        name, inputs = step.primitive.name, step.invars
        variables = [v for v in inputs if isinstance(v, core.Var)]
        ours = BY_NAME in str(step.source_info.name_stack)
        if (
            name.startswith("reduce_")
            and "axes" in step.params
            and inputs[0].aval.ndim == len(full)
        ):
            left[step.outvars[0]] = tuple(
                i for i in range(len(full)) if i not in step.params["axes"]
            )
        if name == "name" and step.params["name"] == COUNT:
            named.update(step.outvars)
        elif in_outputs and not named.intersection(variables) and name != "broadcast_in_dim":
            continue
        elif name == "jit" and not ours:
            inner = step.params["jaxpr"].jaxpr
            pairs = [
                (a, b) for a, b in zip(inputs, inner.invars, strict=True) if isinstance(a, core.Var)
            ]
            yield from _look(
                inner,
                sizes,
                {b for a, b in pairs if a in named},
                {b: bare[a] for a, b in pairs if a in bare},
            )
        elif name == "broadcast_in_dim" and not ours:
            shape, spread = inputs[0].aval.shape, step.outvars[0].aval.shape
            promoted = 0 < len(shape) < len(spread) == len(full) and spread[-len(shape) :] == shape
            # Among outputs, an array over all the strata but not over time is no bare one.
            whole = in_outputs and len(shape) == len(full) - 1 and not named.intersection(variables)
            restored = any(
                left.get(v) == tuple(step.params["broadcast_dimensions"]) for v in variables
            )
            if promoted and not (whole or restored):
                bare[step.outvars[0]] = shape
        elif name in _PAIRING and not ours:
            plain = [v for v in variables if v in bare]
            if plain and any(over_strata(v) for v in inputs if not any(v is x for x in plain)):
                yield from filter(None, [_sentence(sizes, bare[plain[0]])])
        elif name == "dot_general" and not ours:
            for v, axes in zip(inputs, step.params["dimension_numbers"][0], strict=True):
                alike = [
                    s
                    for s, n in zip(sizes, v.aval.shape, strict=False)
                    if axes and n == v.aval.shape[axes[0]] > 1
                ]
                if over_strata(v) and len(alike) > 1:
                    yield (
                        f"A matrix product summed over {list(sizes)[axes[0]]} because of its "
                        f"position, but {' and '.join(alike)} are equally long. Use "
                        f"`tbcal.Contacts`."
                    )
        if named.intersection(variables):
            named.update(step.outvars)
