"""Split a traced function of time and state, so that a loop can carry its rates from step to step.

Left to itself, XLA computes a rate again in every cell that uses it.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
from jax.extend import core

from .unroll import bind, read

_WORTH_OPENING = 256
_LARGEST = 16  # cells; a larger array is cheaper to compute where it is used


class Staged:
    """A function whose first argument is the time, in three stages.

    What depends on no argument is computed once, on construction. `moment` computes the small
    arrays that depend on time alone. A call does the rest.
    """

    def __init__(self, traced: Any) -> None:
        self._jaxpr = jaxpr = traced.jaxpr
        self._known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
        self._timed, self._rest = [], []
        timed = {jaxpr.invars[0]}
        for equation in jaxpr.eqns:
            varying = {v for v in _variables(equation.invars) if v not in self._known}
            if not varying:
                _apply([equation], self._known)
            elif varying <= timed and all(v.aval.size <= _LARGEST for v in equation.outvars):
                self._timed.append(equation)
                timed.update(equation.outvars)
            else:
                self._rest.append(equation)
        used = [*(v for equation in self._rest for v in equation.invars), *jaxpr.outvars]
        self._handed_over = [v for v in dict.fromkeys(_variables(used)) if v in timed]

    def moment(self, time: Any) -> list[Any]:
        """What a call needs of the time."""
        values = _apply(self._timed, self._known | {self._jaxpr.invars[0]: time})
        return [values[v] for v in self._handed_over]

    def __call__(self, moment: Sequence[Any], state: Sequence[Any]) -> list[Any]:
        """The outputs, at a moment."""
        values = self._known | dict(zip(self._jaxpr.invars[1:], state, strict=True))
        values.update(zip(self._handed_over, moment, strict=True))
        _apply(self._rest, values)
        return [read(values, v) for v in self._jaxpr.outvars]


def flattened(traced: Any) -> Any:
    """A trace with its larger `jit` calls opened, so that work can be moved out of them too."""

    def large(equation: Any) -> bool:
        return (
            equation.primitive.name == "jit"
            and _work(equation.params["jaxpr"].jaxpr) > _WORTH_OPENING
        )

    def evaluate(closed: Any, *arguments: Any) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True)
        )
        for equation in jaxpr.eqns:
            if large(equation):
                found = evaluate(
                    equation.params["jaxpr"], *(read(values, v) for v in equation.invars)
                )
                values.update(zip(equation.outvars, found, strict=True))
            else:
                _apply([equation], values)
        return [read(values, v) for v in jaxpr.outvars]

    if not any(map(large, traced.jaxpr.eqns)):
        return traced
    return jax.make_jaxpr(partial(evaluate, traced))(*traced.in_avals)


def _work(jaxpr: Any) -> int:
    """The numbers that a trace computes."""
    inner = sum(_work(each) for step in jaxpr.eqns for each in core.jaxprs_in_params(step.params))
    return inner + sum(
        v.aval.size for step in jaxpr.eqns for v in step.outvars if hasattr(v.aval, "size")
    )


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _apply(equations: Sequence[Any], values: dict[Any, Any]) -> dict[Any, Any]:
    for equation in equations:
        result = bind(equation, [read(values, v) for v in equation.invars])
        results = result if equation.primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return values
