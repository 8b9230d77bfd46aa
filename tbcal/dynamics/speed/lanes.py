"""Batch a time loop with the batch as every array's last axis.

`jax.vmap` puts the batch first, which leaves XLA to vectorise along short axes of strata, full of
slices and padding. With the batch last, each operation becomes a plain loop over the draws.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from .unroll import ELEMENTWISE, bind, read

_SHORT = 16
Step = Callable[[Any, Any], Any]
Loop = Callable[[Step, Any, Any], Any]


def in_lanes(loop: Loop, step: Step, start: Any, inputs: Any) -> Any:
    """`loop(step, start, inputs)`, where `step(carry, row of inputs)` gives the next carry.

    `loop` must treat the carry's arrays alike whatever their shapes.
    """
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    traced = jax.make_jaxpr(step)(start, row)
    structure: Any = jax.tree.structure(start)

    def run(constants: Any, start: Any, inputs: Any, batched: Sequence[bool], size: int) -> Any:
        def advance(carry: Any, row: Any) -> Any:
            arguments = jax.tree.leaves((constants, carry, row))
            found = _evaluate(traced.jaxpr, list(zip(arguments, batched, strict=True)), size)
            return structure.unflatten([_widen(*each, size) if size else each[0] for each in found])

        return loop(advance, start, inputs)

    def single(constants: Any, start: Any, inputs: Any) -> Any:
        return run(
            constants, start, inputs, [False] * len(jax.tree.leaves((constants, start, inputs))), 0
        )

    def rule(size: int, batched: Sequence[Any], *arguments: Any) -> Any:
        last = jax.tree.map(
            lambda x, on: jnp.moveaxis(x, 0, -1) if on else x, arguments, tuple(batched)
        )
        carry = jax.tree.map(lambda x, on: _widen(x, on, size), last[1], batched[1])
        flags = jax.tree.leaves((batched[0], jax.tree.map(lambda _: True, carry), batched[2]))
        found = jax.tree.map(
            lambda x: jnp.moveaxis(x, -1, 0), run(last[0], carry, last[2], flags, size)
        )
        return found, jax.tree.map(lambda _: True, found)

    vectorised = jax.custom_batching.custom_vmap(single)
    vectorised.def_vmap(rule)
    # A custom batching rule cannot be differentiated in reverse, so derivatives go round it.
    whole = jax.custom_jvp(vectorised)
    whole.defjvp(lambda primals, tangents: jax.jvp(single, primals, tangents))
    return whole([jnp.asarray(constant) for constant in traced.consts], start, inputs)


def _widen(array: Any, batched: bool, size: int) -> Any:
    return (
        array
        if batched
        else jnp.broadcast_to(jnp.asarray(array)[..., None], (*jnp.shape(array), size))
    )


def _evaluate(
    jaxpr: Any, arguments: Sequence[tuple[Any, bool]], size: int
) -> list[tuple[Any, bool]]:
    """Run a traced function on constants and arguments, each marked as batched or not."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = {v: array for v, (array, _) in zip(variables, arguments, strict=True)}
    batched = {v for v, (_, on) in zip(variables, arguments, strict=True) if on}

    def look_up(variable: Any) -> tuple[Any, bool]:
        return read(values, variable), not isinstance(
            variable, core.Literal
        ) and variable in batched

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(look_up, equation.invars)), size)
        for variable, (array, on) in zip(equation.outvars, results, strict=True):
            values[variable] = array
            batched.update([variable] * on)
    return list(map(look_up, jaxpr.outvars))


def _apply(equation: Any, operands: list[tuple[Any, bool]], size: int) -> list[tuple[Any, bool]]:
    name, params, arrays = equation.primitive.name, equation.params, [x for x, _ in operands]
    if not any(on for _, on in operands):
        result = bind(equation, arrays)
        return [(x, False) for x in (result if equation.primitive.multiple_results else [result])]
    shape = (*equation.outvars[0].aval.shape, size)
    if name == "jit":
        inner = params["jaxpr"]
        return _evaluate(inner.jaxpr, [*((c, False) for c in inner.consts), *operands], size)
    if name in ELEMENTWISE:
        result = bind(equation, [jnp.broadcast_to(_widen(*each, size), shape) for each in operands])
    elif name == "broadcast_in_dim":
        result = jax.lax.broadcast_in_dim(
            arrays[0], shape, (*params["broadcast_dimensions"], len(shape) - 1)
        )
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        result = arrays[0].reshape(shape)
    elif name == "reduce_sum" and max(arrays[0].shape[:-1], default=0) <= _SHORT:
        result = arrays[0]  # XLA sums each lane on its own, but adds slices a vector at a time
        for axis in sorted(params["axes"], reverse=True):
            first, *others = (
                jax.lax.index_in_dim(result, i, axis, False) for i in range(result.shape[axis])
            )
            result = sum(others, first)
    elif name == "concatenate":
        result = jnp.concatenate([_widen(*each, size) for each in operands], params["dimension"])
    else:
        axes = [-1 if on else None for _, on in operands]
        result = jax.vmap(lambda *x: bind(equation, x), axes, -1)(*arrays)
    return [(x, True) for x in (result if equation.primitive.multiple_results else [result])]
