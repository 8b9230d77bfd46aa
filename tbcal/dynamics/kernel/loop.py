"""The kernel as JAX sees it: primitives that `jit`, `vmap` and `grad` can be applied to.

Plain JAX defines each of them. It is what runs on a GPU, in forward mode and for second
derivatives.
"""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from ...storage.fingerprint import digest, traced_digest
from ..evaluate import tracing_forward
from ..marks import Label, labels, mark
from .graph import Unsupported
from .machine import interface
from .program import Program

SWITCH = "TBCAL_KERNEL"
_LONGEST = 64  # steps between saved rows, so that a gradient's tape stays in the cache
_MOST_PROGRAMS = 32
_programs: dict[str, Program] = {}


class SolvedBy(Label):
    """Marks a solve with how it runs."""

    def __init__(self, why_not: str = "") -> None:
        self.words = f"plain JAX, since {why_not}" if why_not else "the kernel"


def solved_by(jaxpr: Any) -> str:
    """How the solves of a trace run."""
    found = (label.words for label in labels(jaxpr) if isinstance(label, SolvedBy))
    return "; ".join(dict.fromkeys(found)) or "plain JAX"


@dataclass(frozen=True, eq=False)
class _Loop:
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


def _run(*operands: Any, loop: _Loop, native: bool, **_: Any) -> list[Any]:
    if not native:
        return [loop.each(loop.plain, *operands)]
    batch, constants, start = loop.packed(operands)
    saved = loop.program.forward(constants, start)
    return [saved.reshape(*batch, *saved.shape[1:])]


def _push(*arrays: Any, loop: _Loop, wanted: tuple[bool, ...], native: bool) -> list[Any]:
    """From the operands, the saved rows and the wanted operands' tangents, the rows' tangents."""
    function, values = loop.varied(arrays[: len(wanted)], wanted)
    return [jax.jvp(function, values, list(arrays[len(wanted) + 1 :]))[1]]


def _pull(*arrays: Any, loop: _Loop, wanted: tuple[bool, ...], native: bool) -> list[Any]:
    """From the operands, the saved rows and their cotangents, the wanted operands' cotangents."""
    *operands, saved, seeds = arrays
    if not native:
        function, values = loop.varied(operands, wanted)
        return list(jax.vjp(function, *values)[1](seeds))
    _, constants, _ = loop.packed(operands)
    rows = (x.reshape(len(constants), *x.shape[-2:]) for x in (saved, seeds))
    pulled, start = loop.program.backward(constants, *rows, wanted[:-1])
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
    primitive.def_impl(
        lambda *arrays, **params: (
            jax.jit(partial(primitive.bind, **params))(*arrays)
            if not jax.config.jax_disable_jit
            else function(*arrays, **params, native=False)
        )
    )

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

        return jax.jvp(
            plain,
            *([x for x, on in zip(each, moving, strict=True) if on] for each in (arrays, tangents)),
        )

    mlir.register_lowering(primitive, partial(lowered, False))
    mlir.register_lowering(primitive, partial(lowered, True), platform="cpu")
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = derivative
    return primitive


def _rows_of(*avals: Any, loop: _Loop, **_: Any) -> list[Any]:
    *batch, size = avals[-1].shape
    return [jax.core.ShapedArray((*batch, len(loop.program.rows), size), np.float64)]


def _like(avals: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
    return [
        jax.core.ShapedArray(x.shape, x.dtype) for x, on in zip(avals, wanted, strict=False) if on
    ]


_loop_p = _primitive("loop", _run, _rows_of)
_push_p = _primitive(
    "tangent", _push, lambda *avals, loop, wanted: _like([avals[len(wanted)]], [True])
)
_pull_p = _primitive("adjoint", _pull, lambda *avals, loop, wanted: _like(avals, wanted))


def _linearised(operands: Any, tangents: Any, **params: Any) -> Any:
    saved, wanted = (
        _loop_p.bind(*operands, **params),
        tuple(type(each) is not ad.Zero for each in tangents),
    )
    moving = (each for each, on in zip(tangents, wanted, strict=True) if on)
    return saved, _push_p.bind(*operands, *saved, *moving, loop=params["loop"], wanted=wanted)


def _transposed(seeds: Any, *arrays: Any, loop: _Loop, wanted: tuple[bool, ...]) -> Any:
    fixed, tangents = arrays[: len(wanted) + 1], arrays[len(wanted) + 1 :]
    found = _pull_p.bind(*fixed, ad.instantiate_zeros(seeds[0]), loop=loop, wanted=wanted)
    return [
        *[None] * len(fixed),
        *(x if ad.is_undefined_primal(t) else None for x, t in zip(found, tangents, strict=True)),
    ]


ad.primitive_jvps[_loop_p] = _linearised
ad.primitive_transposes[_push_p] = _transposed


def in_kernel(
    march: Callable[..., Any],
    step: Callable[[Any, Any], Any],
    start: Any,
    inputs: Any,
    rows: np.ndarray,
    events: bool,
) -> Any:
    """`march(step, start, inputs, rows)[0]` by the kernel; or None, with a mark that says why not.

    The carry is a pair. The step must ignore its second part at `rows`, and every 64 steps.
    """
    try:
        if os.environ.get(SWITCH, "").casefold() in ("off", "0", "false", "no"):
            raise Unsupported(f"{SWITCH} is off")
        if jax.default_backend() != "cpu":
            raise Unsupported("the kernel is for CPUs")
        if events or tracing_forward.get():
            raise Unsupported(
                "the kernel has no events" if events else "the kernel has no forward mode"
            )
        if not rows[-1]:
            return None
        if not _passes_its_test(march):
            raise Unsupported("the kernel failed its self-test with this JAX and processor")
        saved = _bound(march, step, start, inputs, rows)
    except Unsupported as reason:
        mark(SolvedBy(str(reason)))
        return None
    mark(SolvedBy())
    return saved


def _bound(march: Any, step: Any, start: Any, inputs: Any, rows: np.ndarray) -> Any:
    start = jax.tree.map(lambda x: jnp.asarray(x, float), start)
    traced = jax.make_jaxpr(step)(
        start, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    )
    if not all(isinstance(v.aval.dtype, np.dtype) for v in traced.jaxpr.constvars):
        raise Unsupported("a step draws random numbers")
    jaxpr, columns, (kept, structure) = (
        traced.jaxpr,
        jax.tree.leaves(inputs),
        jax.tree.flatten(start[0]),
    )
    known = [None if isinstance(each, jax.core.Tracer) else each for each in traced.consts]
    every = np.union1d(rows, np.arange(0, rows[-1], _LONGEST))
    key = digest(
        [traced_digest(traced), [each is None for each in known], columns, every, len(kept)]
    )
    program = _programs.get(key) or Program(jaxpr, known, columns, len(kept), every)
    if len(_programs) >= _MOST_PROGRAMS:
        _programs.clear()
    _programs[key] = program
    shapes = [v.aval.shape for v in jaxpr.invars[: len(jaxpr.invars) - len(columns)]]
    ends, count = np.cumsum([math.prod(shape) for shape in shapes[: len(kept)]]), len(kept)

    def parts(flat: Any) -> list[Any]:
        pieces = zip(jnp.split(flat, ends[:-1], axis=-1), shapes, strict=False)
        return [piece.reshape(flat.shape[:-1] + shape) for piece, shape in pieces]

    def plain(*operands: Any) -> Any:
        given = iter(operands)
        constants = [next(given) if each is None else each for each in known]
        advance = jax.checkpoint(
            lambda carry, row: jax.core.eval_jaxpr(jaxpr, constants, *carry, *row),
            prevent_cse=False,
        )
        first = [*parts(next(given)), *map(jnp.zeros, shapes[count:])]
        saved = march(advance, first, columns, every)[:count]
        return jnp.concatenate([each.reshape(len(every), -1) for each in saved], axis=1)

    operands = [x for x, each in zip(traced.consts, known, strict=True) if each is None]
    operands.append(jnp.concatenate([each.ravel() for each in kept]))
    loop = _Loop(program, plain, tuple(map(jnp.shape, operands)))
    # Checks that look through a trace see the step, and a fingerprint sees the key.
    (saved,) = _loop_p.bind(*operands, loop=loop, step=jaxpr, key=key)
    wanted = np.searchsorted(every, rows)
    return structure.unflatten(
        parts(saved if len(wanted) == len(every) and np.all(np.diff(wanted)) else saved[wanted])
    )


@cache
def _passes_its_test(march: Any) -> bool:
    """Whether a small loop gives the right values here."""
    if interface() is None:
        return False

    def grown(rate: Any) -> Any:
        step = lambda carry, time: (carry[0] * jnp.exp(rate * time), ())  # noqa: E731
        return _bound(march, step, (1.0, ()), np.arange(3.0), np.array([0, 3]))[-1]

    rates = np.linspace(-1, 1, 9)
    try:
        with core.take_current_trace():
            found = jax.jit(jax.vmap(grown))(rates)
    except (ImportError, OSError, RuntimeError, AttributeError, TypeError):
        return False
    return bool(np.allclose(found, np.exp(3 * rates), rtol=1e-12))
