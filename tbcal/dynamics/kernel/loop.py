"""The way in: a solve by the kernel if it can be, or else in plain JAX; and which it was."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ...storage.fingerprint import digest, traced_digest
from ..marks import Label, labels, mark
from .graph import Unsupported
from .machine import interface
from .opened import Opened
from .primitives import Loop, loop_p
from .program import Program, flat
from .scalars import Cellwise
from .schemes import Scheme
from .stepping import EULER, Stepped

SWITCH = "TBCAL_KERNEL"
KERNEL = "the kernel"
_MOST_PLANS = 32
_plans: dict[str, "_Plan"] = {}
# From the functions, the start, the scheme's own operand and the cells that may be occupied, to the
# flat state and each flat counter by row.
Plain = Callable[[list[Any], Any, Any, np.ndarray], list[Any]]


class SolvedBy(Label):
    """Marks a solve with how it runs."""

    def __init__(self, why_not: str = "") -> None:
        self.words = f"plain JAX, since {why_not}" if why_not else KERNEL


def solved_by(jaxpr: Any) -> str:
    """How the solves of a trace run."""
    found = (label.words for label in labels(jaxpr) if isinstance(label, SolvedBy))
    return "; ".join(dict.fromkeys(found)) or "plain JAX"


@dataclass(frozen=True)
class Task:
    """A solve.

    Attributes:
        traces: the flows and any events, from the scheme's inputs and some arrays of state to the
            change in each of those and in each counter.
        start: the state, flat.
        occupied: its cells that may hold anyone. If it is `closed`, no others ever do.
        own: the scheme's operand.
    """

    traces: Sequence[Any]
    scheme: Scheme
    start: Any
    occupied: np.ndarray
    closed: bool = False
    own: Any = ()


class _Plan:
    """What the graph shows of a task: its empty cells, and its program or why it has none."""

    def __init__(self, task: Task, functions: Sequence[Opened]) -> None:
        inputs, self.program = task.scheme.inputs, None
        self.occupied = task.occupied if task.closed else np.ones_like(task.occupied)
        self.zeros: list[Any] = [{} for _ in functions]
        parts = len(functions[0].arguments) - len(inputs)
        try:
            found = Cellwise(functions, inputs, self.occupied)
            if not task.closed:
                changes = [flat(each[:parts]).tolist() for each in found.results]
                reached = found.graph.reached(task.occupied, changes)
                if reached.any() and not reached.all():
                    found, self.occupied = Cellwise(functions, inputs, reached), reached
        except Unsupported as reason:
            self.why_not = str(reason)
            return
        self.zeros, self.why_not = found.zeros, found.why_not
        if not self.why_not:
            self.program = Program(found, parts, self.occupied, task.scheme, np.size(task.own))


def solved(task: Task, plain: Plain, why_not: str = "") -> tuple[list[Any], np.ndarray]:
    """What `plain` gives, and the cells that may be occupied. It leaves a mark that says how."""
    if os.environ.get(SWITCH, "").casefold() in ("off", "0", "false", "no"):
        why_not = f"{SWITCH} is off"
    elif jax.default_backend() != "cpu":
        why_not = "the kernel is for CPUs"
    elif not (why_not or _passes_its_test()):
        why_not = "the kernel failed its self-test with this JAX and processor"
    return _solved(task, plain, why_not)


def _solved(task: Task, plain: Plain, why_not: str) -> tuple[list[Any], np.ndarray]:
    functions = list(map(Opened, task.traces))
    key = digest(
        [
            [traced_digest(each, True) for each in task.traces],
            [each.slots for each in functions],
            {type(task.scheme).__name__: vars(task.scheme)},
            [task.occupied, task.closed, np.size(task.own)],
        ]
    )
    plan = _plans.get(key) or _Plan(task, functions)
    if len(_plans) >= _MOST_PLANS:
        _plans.clear()
    _plans[key] = plan
    operands = [x for each in functions for x in each.operands]
    operands += [jnp.asarray(task.own, float), task.start]
    counts = [len(each.operands) for each in functions]
    for each in functions:
        each.operands = []  # the trace keeps these functions, but must not keep its tracers

    def plainly(*operands: Any, width: int = len(task.occupied)) -> list[Any]:
        given = iter(operands)
        ready = [
            function.plainly([next(given) for _ in range(count)], zeros)
            for function, count, zeros in zip(functions, counts, plan.zeros, strict=True)
        ]
        state, *counters = plain(ready, operands[-1], operands[-2], plan.occupied)
        return [jnp.pad(state, [(0, 0), (0, width - state.shape[1])]), *counters]

    if task.scheme.count == 1:
        return plainly(*operands), plan.occupied
    mark(SolvedBy(why_not or plan.why_not))
    if why_not or (program := plan.program) is None:
        return plainly(*operands), plan.occupied
    loop = Loop(
        program, lambda *x: plainly(*x, width=program.width), tuple(map(jnp.shape, operands))
    )
    # Checks that look through a trace see the functions, and a fingerprint sees the key.
    steps, kept = tuple(each.jaxpr for each in task.traces), (True,) * len(program.counted)
    state, *counters = loop_p.bind(*operands, loop=loop, kept=kept, steps=steps, key=key)
    return [state[:, : len(task.occupied)], *counters], plan.occupied


def certain_zeros(traced: Any) -> list[np.ndarray]:
    """The cells of each result that are zero, whatever the time and the other arguments are."""
    function, cells = Opened(traced), sum(aval.size for aval in traced.in_avals[1:])
    try:
        found = Cellwise([function], [None], np.ones(cells, bool))
    except Unsupported:
        return [np.zeros(aval.shape, bool) for aval in traced.out_avals]
    is_zero = np.vectorize(lambda node: found.graph.number(node) == 0, otypes=[bool])
    return list(map(is_zero, found.results[0]))


@cache
def _passes_its_test() -> bool:
    """Whether a small loop gives the right values here."""
    if interface() is None:
        return False

    def grown(rate: Any) -> Any:
        traced = jax.make_jaxpr(lambda time, y: y * jnp.expm1(rate * time))(0.0, 1.0)
        scheme = Stepped(EULER, np.ones(3), [np.arange(3.0)], np.array([0, 3]), np.zeros(1))
        task = Task([traced], scheme, jnp.ones(1), np.ones(1, bool))
        return _solved(task, lambda *_: [], "")[0][0][1, 0]

    rates = np.linspace(-1, 1, 9)
    try:
        with core.take_current_trace():
            found = jax.jit(jax.vmap(grown))(rates)
    except (ImportError, OSError, RuntimeError, AttributeError, TypeError, ValueError):
        return False
    return bool(np.allclose(found, np.exp(3 * rates), rtol=1e-12))
