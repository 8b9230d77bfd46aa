"""Flows as ordinary differential equations."""

from collections.abc import Iterable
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
from ..declaration.run import TIME_TOLERANCE, Run
from ..evaluate import tracing_forward
from ..failure import because, keeping_reason
from ..kernel.loop import SolvedBy, in_kernel
from ..marks import mark
from ..speed.field import Field
from .engine import (
    NO_EVENTS,
    NOT_A_NUMBER,
    Engine,
    Steps,
    finish,
    interior,
    march,
    on_steps,
    step_grid,
)
from .landmarks import joined, landmarks

_NEGATIVE = "Lower `{}`, or look for a negative rate or for more people leaving than there are."


@dataclass(frozen=True, kw_only=True)
class ODE(Engine):
    """Solve the flows in continuous time.

    By default diffrax chooses the steps, to the relative tolerance `rtol`. With `step`, the classic
    Runge-Kutta method takes steps of at most that length, which is much faster in a batch; every
    fit then checks it against the adaptive solve.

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
        """An adaptive solve is slow to retrace, so few parameters go forward."""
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
        field = Field(replace(dynamics, lag=self.lag), initial, events=bool(events.size))
        jumps = [*breaks, *field.breaks]
        if jumps and not isinstance(dynamics.offset, int | float):
            raise InputError("An ODE must know when its inputs jump, so `offset` cannot be traced.")
        stops = interior([jump - dynamics.offset for jump in jumps], times)
        stops = interior([*stops, *events], times)
        if self.step is None and len(times) > 1:
            mark(SolvedBy("the kernel has no adaptive steps"))
            saved, trouble = self._adaptive(field, times, stops, events)
            return finish(field, initial, times, saved, _NEGATIVE.format("rtol"), trouble)
        grid = step_grid(times, stops, self.step or 1.0)
        return finish(
            field,
            initial,
            times,
            _runge_kutta(field, times, grid, events),
            _NEGATIVE.format("step"),
        )

    def _adaptive(
        self, field: Field, times: np.ndarray, stops: np.ndarray, events: np.ndarray
    ) -> tuple[Any, Any]:
        import diffrax  # slow to import, and a fixed step does without it

        start, unravel = ravel_pytree((field.start, field.zero_counters))
        # Errors are measured against the population, so that its unit does not matter.
        size = sum(jnp.sum(part) for part in field.start)
        size = jax.lax.stop_gradient(jnp.where(size > 0, size, 1.0))

        def rates(time: Any, scaled: jax.Array, _: None) -> jax.Array:
            inside = jnp.clip(
                time, np.nextafter(times[0], np.inf), np.nextafter(times[-1], -np.inf)
            )
            return ravel_pytree(field(inside, unravel(scaled * size)[0]))[0] / size

        controller: Any = diffrax.PIDController(
            rtol=self.rtol, atol=self.rtol * 1e-6, dtmin=1e-100, force_dtmin=False
        )
        jumps = joined(stops, landmarks(field.traced), times[0], times[-1])
        if jumps.size:
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.asarray(jumps))
        advice = "" if self.stiff else " If some rates are very fast, use `ODE(stiff=True)`."
        spent = because(
            f"The solver ran out of steps ({self.max_steps:,}).{advice} Otherwise raise "
            f"`max_steps`."
        )

        def across(first: Any, last: Any, scaled: Any, wanted: Any) -> tuple[Any, Any]:
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(rates),
                diffrax.Kvaerno5() if self.stiff else diffrax.Tsit5(),
                first,
                last,
                (last - first) * 1e-3,
                scaled,
                saveat=diffrax.SaveAt(ts=jnp.asarray(wanted)),
                stepsize_controller=controller,
                adjoint=diffrax.ForwardMode()
                if tracing_forward.get()
                else diffrax.RecursiveCheckpointAdjoint(),
                max_steps=self.max_steps + len(jumps),
                throw=False,
            )
            # Where a rate is NaN, the solver shrinks its step to nothing.
            why = jnp.where(
                solution.result == diffrax.RESULTS.max_steps_reached, spent, because(NOT_A_NUMBER)
            )
            return solution.ys, jnp.where(solution.result == diffrax.RESULTS.successful, 0.0, why)

        if not events.size:
            saved, trouble = across(times[0], times[-1], start / size, times)
            return jax.vmap(unravel)(saved * size), trouble

        def stretch(carry: Any, ends: Any) -> Any:
            """From one event to the next."""
            jumped = ravel_pytree(field.jumped(ends[0], unravel(carry[0] * size)))[0] / size
            saved, trouble = across(ends[0], ends[1], jumped, jnp.clip(times, *ends))
            trouble = keeping_reason(carry[1], keeping_reason(jumped.sum(), trouble))
            return (saved[-1], trouble), saved

        ends = np.concatenate([times[:1], events[events > times[0] + TIME_TOLERANCE], times[-1:]])
        (_, trouble), saved = jax.lax.scan(
            stretch, (start / size, jnp.zeros(())), (ends[:-1], ends[1:])
        )
        within = np.searchsorted(ends + TIME_TOLERANCE, times[1:]) - 1
        saved = jnp.concatenate(
            [start[None], saved[np.maximum(within, 0), np.arange(1, len(times))] * size]
        )
        return jax.vmap(unravel)(saved), trouble


def _runge_kutta(field: Field, times: np.ndarray, grid: np.ndarray, events: np.ndarray) -> Any:
    begin, end = grid[:-1], grid[1:]
    middle, length = (begin + end) / 2, (end - begin)[:, None]
    # Just inside each step, so that an input which jumps at its ends is read on the right side.
    moments = np.stack([np.nextafter(begin, end), middle, middle, np.nextafter(end, begin)], axis=1)
    stages = (moments, length * [1 / 2, 1 / 2, 1, 0], length * [1 / 6, 1 / 3, 1 / 3, 1 / 6])
    totals, rows = (field.start, field.zero_counters), np.searchsorted(grid, times)

    def any_stage(carry: Any, row: Any) -> Any:
        """The kernel takes each stage as a step, so that it holds the flows once."""
        (total, working), (time, reach, weight, first) = carry, row
        base, trial = jax.tree.map(partial(jax.lax.select, first), (total[0], total[0]), working)
        rates = field(time, trial)
        trial = [part + reach * rate for part, rate in zip(base, rates[0], strict=True)]
        return jax.tree.map(lambda a, rate: a + weight * rate, total, rates), (base, trial)

    inputs = (*map(np.ravel, stages), np.arange(moments.size) % 4 == 0)
    start = (totals, (field.start, field.start))
    if (
        saved := in_kernel(march, any_stage, start, inputs, 4 * rows, bool(events.size))
    ) is not None:
        return saved
    # A gradient runs and compiles faster if it computes the rates again than if it keeps them.
    evaluate = jax.checkpoint(field.__call__, prevent_cse=False)

    def step(carry: Any, row: Any) -> Any:
        inputs, event = row
        carry = field.jumped(inputs[0][0], carry, event)

        # A loop over the stages compiles the flows once, and runs faster than four copies.
        def stage(progress: Any, stage_inputs: Any) -> tuple[Any, None]:
            (trial, total), (time, reach, weight) = progress, stage_inputs
            rates = evaluate(time, trial)
            trial = [part + reach * rate for part, rate in zip(carry[0], rates[0], strict=True)]
            return (trial, jax.tree.map(lambda a, rate: a + weight * rate, total, rates)), None

        return jax.lax.scan(stage, (carry[0], carry), inputs)[0][1]

    return march(step, totals, (stages, on_steps(events, begin)), rows)
