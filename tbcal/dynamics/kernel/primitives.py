"""The kernel as JAX sees it: primitives that `jit`, `vmap` and `grad` can be applied to.

Plain JAX defines each of them. It is what runs on a GPU, in forward mode and for second
derivatives.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .program import Program


@dataclass(frozen=True, eq=False)
class Loop:
    """A program, and the plain JAX that it stands for."""

    program: Program
    plain: Callable[..., Any]  # from one run's operands to its saved rows
    shapes: tuple[tuple[int, ...], ...]  # of those operands; the last is the start

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """A function of one run, over the axes that come before the operands' own."""
        for _ in range(arrays[0].ndim - len(self.shapes[0])):
            function = jax.vmap(function)
        return function(*arrays)

    def varied(self, operands: Sequence[Any], wanted: Sequence[bool]) -> tuple[Any, list[Any]]:
        """The loop as a function of the `wanted` operands, and their values."""

        def function(*values: Any) -> Any:
            given = iter(values)
            return self.each(
                self.plain,
                *(next(given) if on else x for x, on in zip(operands, wanted, strict=True)),
            )

        return function, [x for x, on in zip(operands, wanted, strict=True) if on]

    def packed(self, operands: Sequence[Any]) -> tuple[tuple[int, ...], Any, Any]:
        """The shape of the batch; and by run, all the constants, and the start."""
        batch = operands[-1].shape[:-1]
        runs = math.prod(batch)
        flat = [
            x.reshape(runs, math.prod(shape)).astype(float)
            for x, shape in zip(operands, self.shapes, strict=True)
        ]
        return batch, jnp.concatenate([*flat[:-1], jnp.zeros((runs, 1))], axis=1), flat[-1]


def _run(*operands: Any, loop: Loop, native: bool, **_: Any) -> list[Any]:
    if not native:
        return [loop.each(loop.plain, *operands)]
    batch, constants, start = loop.packed(operands)
    saved = loop.program.forward(constants, start)
    return [saved.reshape(*batch, *saved.shape[1:])]


def _push(*arrays: Any, loop: Loop, wanted: tuple[bool, ...], native: bool) -> list[Any]:
    """From the operands, the saved rows and the wanted operands' tangents, the rows' tangents."""
    function, values = loop.varied(arrays[: len(wanted)], wanted)
    return [jax.jvp(function, values, list(arrays[len(wanted) + 1 :]))[1]]


def _pull(*arrays: Any, loop: Loop, wanted: tuple[bool, ...], native: bool) -> list[Any]:
    """From the operands, the saved rows and their cotangents, the wanted operands' cotangents."""
    *operands, saved, seeds = arrays
    if not native:
        function, values = loop.varied(operands, wanted)
        return list(jax.vjp(function, *values)[1](seeds))
    _, constants, _ = loop.packed(operands)
    saved, seeds = (x.reshape(len(constants), *x.shape[-2:]) for x in (saved, seeds))
    pulled, start = loop.program.backward(constants, saved, seeds, wanted[:-1])
    ends = np.cumsum([0, *map(math.prod, loop.shapes[:-1])])
    parts = [*(pulled[:, a:b] for a, b in itertools.pairwise(ends)), start]
    return [
        part.reshape(x.shape).astype(x.dtype)
        for part, x, on in zip(parts, operands, wanted, strict=True)
        if on
    ]


def _primitive(name: str, function: Callable[..., Any], results: Callable[..., Any]) -> Any:
    primitive = core.Primitive(f"tbcal_{name}")
    primitive.multiple_results = True
    primitive.def_abstract_eval(results)

    def eager(*arrays: Any, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(partial(primitive.bind, **params))(*arrays)

    def lowered(on_cpu: bool, context: Any, *arrays: Any, **params: Any) -> Any:
        # An exported program must run where this process's code is not.
        native = on_cpu and not context.module_context.lowering_parameters.for_export
        return mlir.lower_fun(partial(function, native=native), multiple_results=True)(
            context, *arrays, **params
        )

    def batched(arrays: Any, axes: Any, **params: Any) -> Any:
        size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
        leading = (
            jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(arrays, axes, strict=True)
        )
        found = primitive.bind(*leading, **params)
        return found, [0] * len(found)

    def derivative(arrays: Any, tangents: Any, **params: Any) -> Any:
        moving = [type(each) is not ad.Zero for each in tangents]

        def plain(*values: Any) -> Any:
            given = iter(values)
            return function(
                *(next(given) if on else x for x, on in zip(arrays, moving, strict=True)),
                **params,
                native=False,
            )

        values, changes = (
            [x for x, on in zip(each, moving, strict=True) if on] for each in (arrays, tangents)
        )
        return jax.jvp(plain, values, changes)

    primitive.def_impl(eager)
    mlir.register_lowering(primitive, partial(lowered, False))
    mlir.register_lowering(primitive, partial(lowered, True), platform="cpu")
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = derivative
    return primitive


def _rows_of(*avals: Any, loop: Loop, **_: Any) -> list[Any]:
    *batch, size = avals[-1].shape
    return [jax.core.ShapedArray((*batch, len(loop.program.rows), size), np.float64)]


def _like(avals: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    return [
        jax.core.ShapedArray(x.shape, x.dtype) for x, on in zip(avals, wanted, strict=False) if on
    ]


loop_p = _primitive("loop", _run, _rows_of)
_push_p = _primitive(
    "tangent", _push, lambda *avals, loop, wanted: _like([avals[len(wanted)]], [True])
)
_pull_p = _primitive("adjoint", _pull, lambda *avals, loop, wanted: _like(avals, wanted))


def _linearised(operands: Any, tangents: Any, **params: Any) -> Any:
    saved, wanted = (
        loop_p.bind(*operands, **params),
        tuple(type(each) is not ad.Zero for each in tangents),
    )
    moving = (each for each, on in zip(tangents, wanted, strict=True) if on)
    return saved, _push_p.bind(*operands, *saved, *moving, loop=params["loop"], wanted=wanted)


def _transposed(seeds: Any, *arrays: Any, loop: Loop, wanted: tuple[bool, ...]) -> Any:
    fixed, tangents = arrays[: len(wanted) + 1], arrays[len(wanted) + 1 :]
    found = _pull_p.bind(*fixed, ad.instantiate_zeros(seeds[0]), loop=loop, wanted=wanted)
    return [
        *[None] * len(fixed),
        *(x if ad.is_undefined_primal(t) else None for x, t in zip(found, tangents, strict=True)),
    ]


ad.primitive_jvps[loop_p] = _linearised
ad.primitive_transposes[_push_p] = _transposed
