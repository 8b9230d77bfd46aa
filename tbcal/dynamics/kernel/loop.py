"""An engine's time loop by the kernel, where it can be; and a record of whether it was."""

import math
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ...storage.fingerprint import digest, traced_digest
from ..evaluate import tracing_forward
from ..marks import Label, labels, mark
from .graph import Unsupported
from .machine import interface
from .primitives import Loop, loop_p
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
        [traced_digest(traced, True), [each is None for each in known], columns, every, len(kept)]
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
    loop = Loop(program, plain, tuple(map(jnp.shape, operands)))
    # Checks that look through a trace see the step, and a fingerprint sees the key.
    (saved,) = loop_p.bind(*operands, loop=loop, step=jaxpr, key=key)
    wanted = np.searchsorted(every, rows)
    return jax.tree.unflatten(
        structure,
        parts(saved if len(wanted) == len(every) and np.all(np.diff(wanted)) else saved[wanted]),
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
