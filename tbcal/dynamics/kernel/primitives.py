"""The kernel as JAX sees it: primitives that `jit`, `vmap` and `grad` can be applied to.

Plain JAX defines each of them. It is what runs on a GPU, in forward mode and for second
derivatives. Every array begins with the same axes of a batch, of length one where it is shared.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval

from ..evaluate import forward_mode
from .program import Flags, Program


@dataclass(frozen=True, eq=False)
class Loop:
    """A program, and the plain JAX that it stands for."""

    program: Program
    plain: Callable[..., list[Any]]  # from one run's operands to its results
    shapes: tuple[tuple[int, ...], ...]  # of those operands; the last is the start

    def batch(self, arrays: Sequence[Any]) -> tuple[int, ...]:
        """The shape of the batch."""
        axes = arrays[0].ndim - len(self.shapes[0])
        return np.broadcast_shapes(*(x.shape[:axes] for x in arrays))

    def each(self, function: Callable[..., Any], arrays: Sequence[Any]) -> Any:
        """A function of one run, over the batch."""
        if not (batch := self.batch(arrays)):
            return function(*arrays)
        axes = [0 if len(x) == batch[0] else None for x in arrays]
        given = [x[0] if axis is None else x for x, axis in zip(arrays, axes, strict=True)]
        return jax.vmap(lambda *inner: self.each(function, inner), axes)(*given)

    def varied(self, operands: Any, wanted: Flags, chosen: Flags) -> tuple[Any, list[Any]]:
        """Some results of one run as a function of the `wanted` operands, and their values."""

        def function(*values: Any) -> Any:
            return list(compress(self.plain(*_merged(operands, values, wanted)), chosen))

        return function, list(compress(operands, wanted))

    def by_run(self, arrays: Sequence[Any]) -> list[Any]:
        """As a program takes them."""
        batch, found = self.batch(arrays), []
        for x in arrays:
            own, shared = x.shape[len(batch) :], math.prod(x.shape[: len(batch)]) == 1
            whole = x if shared else jnp.broadcast_to(x, (*batch, *own))
            found.append(whole.reshape(1 if shared else math.prod(batch), math.prod(own)))
        return found


def _merged(old: Sequence[Any], new: Sequence[Any], replaced: Sequence[bool]) -> list[Any]:
    given = iter(new)
    return [next(given) if on else x for x, on in zip(old, replaced, strict=True)]


def _run(*operands: Any, loop: Loop, kept: Flags, native: bool, **_: Any) -> list[Any]:
    """The saved states, and the `kept` counters."""
    if not (native and (runs := math.prod(batch := loop.batch(operands)))):
        return loop.each(lambda *x: list(compress(loop.plain(*x), (True, *kept))), operands)
    found = loop.program.forward(runs, loop.by_run(operands), kept)
    count = loop.program.scheme.count
    return [x.reshape(*batch, count, x.shape[1] // count) for x in found]


def _push(*arrays: Any, loop: Loop, kept: Flags, wanted: Flags, native: bool) -> list[Any]:
    """From the operands, the saved states and the wanted operands' tangents, the results'."""

    def one(*arrays: Any) -> Any:
        function, values = loop.varied(arrays[: len(wanted)], wanted, (True, *kept))
        with forward_mode():
            return jax.jvp(function, values, list(arrays[len(wanted) + 1 :]))[1]

    return loop.each(one, arrays)


def _pull(*arrays: Any, loop: Loop, seeded: Flags, wanted: Flags, native: bool) -> list[Any]:
    """From the operands, the saved states and some results' cotangents, the wanted operands'."""

    def one(*arrays: Any) -> Any:
        function, values = loop.varied(arrays[: len(wanted)], wanted, seeded)
        return list(jax.vjp(function, *values)[1](list(arrays[len(wanted) + 1 :])))

    if not (native and (runs := math.prod(batch := loop.batch(arrays)))):
        return loop.each(one, arrays)
    found = loop.program.backward(runs, loop.by_run(arrays), seeded, wanted)
    return [
        x.reshape((*batch, *s)) for x, s in zip(found, compress(loop.shapes, wanted), strict=True)
    ]


def _primitive(name: str, function: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    primitive = core.Primitive(f"tbcal_{name}")
    primitive.multiple_results = True

    def abstract(*avals: Any, loop: Loop, **params: Any) -> list[Any]:
        batch = loop.batch(avals)
        return [jax.core.ShapedArray((*batch, *s), np.float64) for s in shapes(loop, **params)]

    def eager(*arrays: Any, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(partial(primitive.bind, **params))(*arrays)

    def lowered(on_cpu: bool, context: Any, *arrays: Any, **params: Any) -> Any:
        # An exported program must run where this process's code is not.
        native = on_cpu and not context.module_context.lowering_parameters.for_export
        rule = mlir.lower_fun(partial(function, native=native), multiple_results=True)
        return rule(context, *arrays, **params)

    def batched(arrays: Any, axes: Any, **params: Any) -> Any:
        pairs = zip(arrays, axes, strict=True)
        leading = (jnp.expand_dims(x, 0) if i is None else jnp.moveaxis(x, i, 0) for x, i in pairs)
        found = primitive.bind(*leading, **params)
        return found, [0] * len(found)

    def derivative(arrays: Any, tangents: Any, **params: Any) -> Any:
        moving = [type(each) is not ad.Zero for each in tangents]

        def plain(*values: Any) -> Any:
            return function(*_merged(arrays, values, moving), **params, native=False)

        return jax.jvp(plain, list(compress(arrays, moving)), list(compress(tangents, moving)))

    primitive.def_abstract_eval(abstract)
    primitive.def_impl(eager)
    mlir.register_lowering(primitive, partial(lowered, False))
    mlir.register_lowering(primitive, partial(lowered, True), platform="cpu")
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = derivative
    return primitive


def _results(loop: Loop, kept: Flags, **_: Any) -> list[tuple[int, int]]:
    program = loop.program
    return [(program.scheme.count, n) for n in (program.width, *compress(program.counted, kept))]


loop_p = _primitive("loop", _run, _results)
_push_p = _primitive("tangent", _push, _results)
_pull_p = _primitive("adjoint", _pull, lambda loop, wanted, **_: compress(loop.shapes, wanted))


def _linearised(operands: Any, tangents: Any, loop: Loop, kept: Flags, **params: Any) -> Any:
    found = loop_p.bind(*operands, loop=loop, kept=kept, **params)
    wanted = tuple(type(each) is not ad.Zero for each in tangents)
    moving = compress(tangents, wanted)
    return found, _push_p.bind(*operands, found[0], *moving, loop=loop, kept=kept, wanted=wanted)


def _transposed(seeds: Any, *arrays: Any, loop: Loop, kept: Flags, wanted: Flags) -> Any:
    fixed, tangents = arrays[: len(wanted) + 1], arrays[len(wanted) + 1 :]
    given = [type(each) is not ad.Zero for each in seeds]
    seeded = tuple(_merged([False] * (len(kept) + 1), given, (True, *kept)))
    found = _pull_p.bind(*fixed, *compress(seeds, given), loop=loop, seeded=seeded, wanted=wanted)

    def summed(cotangent: Any, shape: tuple[int, ...]) -> Any:
        shared = tuple(i for i, size in enumerate(shape) if size != cotangent.shape[i])
        return cotangent.sum(shared, keepdims=True) if shared else cotangent

    pairs = zip(found, tangents, strict=True)
    return [None] * len(fixed) + [
        summed(x, t.aval.shape) if ad.is_undefined_primal(t) else None for x, t in pairs
    ]


def _unread_dropped(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """A counter that nobody reads is not computed."""
    equation = rest[-1]  # JAX 0.12 passes the live inputs before it, and JAX 0.10 does not.
    if not any(used):
        return [False] * len(equation.invars), None
    kept = equation.params["kept"]
    params = equation.params | {"kept": tuple(_merged(kept, used[1:], kept))}
    outvars = list(compress(equation.outvars, (True, *used[1:])))
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


ad.primitive_jvps[loop_p] = _linearised
ad.primitive_transposes[_push_p] = _transposed
with contextlib.suppress(AttributeError):
    partial_eval.dce_rules[loop_p] = partial_eval.dce_rules[_push_p] = _unread_dropped
