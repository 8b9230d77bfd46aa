"""Flows as ordinary differential equations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ...errors import InputError, require_count
from ..declaration.equations import Dynamics
from ..declaration.layout import Population
from ..declaration.run import Run
from ..evaluate import tracing_forward
from ..failure import as_reason, keeping_reason, nan_for
from ..kernel.stepping import CLASSIC, Adaptive
from .engine import NO_EVENTS, NOT_A_NUMBER, Engine, Steps, finish, interior, on_steps, step_grid
from .field import Field, Move, Solution, at_rows, jumped, rates_of
from .landmarks import Landmarks, joined, landmarks

_NEGATIVE = "Lower `{}`, or look for a negative rate or for more people leaving than there are."


@dataclass(frozen=True, kw_only=True)
class ODE(Engine):
    """Solve the flows in continuous time.

    By default the solver chooses its steps, to the relative tolerance `rtol`. With `step`, the
    classic Runge-Kutta method takes steps of at most that length, which can be faster; every fit
    then checks it against the adaptive solve.

    With `stiff`, an implicit method takes long steps even where some rates are very fast.

    `lag` lengthens stays as `Multinomial(lag)` does, which makes a quick twin for that engine.
    """

    step: float | None = None
    rtol: float = 1e-6
    max_steps: int = 4096
    lag: float = 0.0
    stiff: bool = False

    def __post_init__(self) -> None:
        require_count("max_steps", self.max_steps)
        if self.stiff and self.step is not None:
            raise InputError("The stiff solver chooses its own steps. Leave `step` out.")
        if not self.rtol > 0 or (self.step is not None and not self.step > 0):
            raise InputError(f"`step` and `rtol` must be positive, not {self.step}, {self.rtol}.")

    @property
    def gradient(self) -> str:
        """Outside the kernel an adaptive solve is slow to retrace, so few parameters go forward."""
        return "auto" if self.step is None else "reverse"

    def stricter(self) -> "ODE":
        """The adaptive solver, a hundred times tighter."""
        return replace(
            self, step=None, rtol=max(self.rtol / 100, 1e-13), max_steps=4 * self.max_steps
        )

    def steps(self, times: np.ndarray, stops: np.ndarray) -> Steps | None:
        """Fixed steps land on every time and stop."""
        return None if self.step is None else Steps(step_grid(times, stops, self.step), True)

    def solve(
        self,
        dynamics: Dynamics,
        initial: Population,
        times: np.ndarray,
        breaks: Iterable[float],
        events: np.ndarray = NO_EVENTS,
    ) -> Run:
        """Run from `times[0]`, saving at every one of `times`."""
        lagged = replace(dynamics, lag=self.lag)
        field = Field(
            [rates_of(lagged, on) for on in (False, True)[: 1 + bool(events.size)]], initial
        )
        jumps = [*breaks, *field.breaks]
        if jumps and not isinstance(dynamics.offset, int | float):
            raise InputError("An ODE must know when its inputs jump, so `offset` cannot be traced.")
        stops = interior([jump - dynamics.offset for jump in jumps], times)
        stops = interior([*stops, *events], times)
        if self.step is None and len(times) > 1:
            found = self._adaptive(field, times, stops, events)
            return finish(found, initial, times, _NEGATIVE.format("rtol"))
        grid = step_grid(times, stops, self.step or 1.0)
        begin, end = grid[:-1], grid[1:]
        # Just inside each step, so that an input which jumps at its ends is read on the right side.
        moments = [np.nextafter(begin, end), *[(begin + end) / 2] * 2, np.nextafter(end, begin)]
        inputs, rows = [np.stack(moments, axis=1).ravel()], np.searchsorted(grid, times)
        found = field.stepped(inputs, rows, on_steps(events, begin), CLASSIC, end - begin)
        return finish(found, initial, times, _NEGATIVE.format("step"))

    def _adaptive(
        self, field: Field, times: np.ndarray, stops: np.ndarray, events: np.ndarray
    ) -> Solution:
        marks, span = landmarks(field.traces[0]), (times[0], times[-1])
        moving = Landmarks(x for x in marks if isinstance(x[0], jax.core.Tracer))
        fixed = Landmarks(x for x in marks if not isinstance(x[0], jax.core.Tracer))
        stops, own = joined(stops, fixed, *span), joined(stops[:0], moving, *span)
        apart = (
            np.abs(stops[:, None] - times).min(axis=1, initial=np.inf) > 1e-12 * np.abs(span).max()
        )
        knots = np.union1d(times, stops[apart])
        flags = np.isin(np.arange(len(knots) - 1), np.abs(knots[:-1, None] - events).argmin(axis=0))
        advice = "" if self.stiff else " If some rates are very fast, use `ODE(stiff=True)`."
        advice += " Otherwise raise `max_steps`."
        spent = f"The solver ran out of steps ({self.max_steps:,}).{advice}"
        limits = (self.rtol, self.rtol * 1e-6, self.max_steps)
        scheme = Adaptive(knots, flags, *limits, nan_for(spent), nan_for(NOT_A_NUMBER))
        plain = partial(_by_diffrax, scheme, stops, self.stiff)
        found = field.solve(scheme, plain, "the kernel has no stiff solver" * self.stiff, own=own)
        return found if len(knots) == len(times) else at_rows(found, np.searchsorted(knots, times))


def _by_diffrax(
    scheme: Adaptive,
    stops: np.ndarray,
    stiff: bool,
    moves: Sequence[Move],
    totals: Any,
    own: Any,
    _: Any,
) -> Any:
    import diffrax  # slow to import, and the kernel does without it

    times, (start, unravel) = scheme.knots, ravel_pytree(totals)
    # Errors are measured against the population, so that its unit does not matter.
    size = jax.lax.stop_gradient(jnp.where(start.sum() > 0, start.sum(), 1.0))

    def rates(time: Any, scaled: jax.Array, _: None) -> jax.Array:
        inside = jnp.clip(time, np.nextafter(times[0], np.inf), np.nextafter(times[-1], -np.inf))
        return ravel_pytree(moves[0](inside, unravel(scaled * size)[0]))[0] / size

    controller: Any = diffrax.PIDController(
        rtol=scheme.rtol, atol=scheme.atol, dtmin=1e-100, force_dtmin=False
    )
    jumps = joined(stops, Landmarks([(own, 0.0)] * bool(own.size)), times[0], times[-1])
    if jumps.size:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.asarray(jumps))

    def across(first: Any, last: Any, scaled: Any, wanted: Any) -> tuple[Any, Any]:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
            first,
            last,
            (last - first) * 1e-3,
            scaled,
            saveat=diffrax.SaveAt(ts=jnp.asarray(wanted)),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode()
            if tracing_forward.get()
            else diffrax.RecursiveCheckpointAdjoint(),
            max_steps=scheme.most + len(jumps),
            throw=False,
        )
        # Where a rate is NaN, the solver shrinks its step to nothing.
        spent = solution.result == diffrax.RESULTS.max_steps_reached
        why = jnp.where(spent, as_reason(scheme.spent), as_reason(scheme.broken))
        why = jnp.where(solution.result == diffrax.RESULTS.successful, 0.0, why)
        return solution.ys, keeping_reason(scaled.sum(), why)

    def stretch(carry: Any, ends: Any) -> Any:
        """From one event to the next."""
        after = ravel_pytree(jumped(moves, ends[:1], unravel(carry[0] * size)))[0] / size
        saved, trouble = across(ends[0], ends[1], after, jnp.clip(times, *ends))
        return (saved[-1], keeping_reason(carry[1], trouble)), saved

    if len(moves) == 1:
        saved, trouble = across(times[0], times[-1], start / size, times)
    else:
        ends = np.unique([times[0], *times[:-1][scheme.events], times[-1]])
        (_, trouble), saved = jax.lax.scan(
            stretch, (start / size, jnp.zeros(())), (ends[:-1], ends[1:])
        )
        within = np.searchsorted(ends, times[1:]) - 1
        saved = jnp.concatenate([start[None] / size, saved[within, np.arange(1, len(times))]])
    saved = (saved * size).at[0].set(start)
    return jax.vmap(unravel)(saved.at[-1].set(jnp.where(jnp.isnan(trouble), trouble, saved[-1])))
