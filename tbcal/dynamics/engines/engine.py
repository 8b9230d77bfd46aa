"""What every engine offers, and the stepping that the fixed-step ones share."""

import abc
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ..declaration.equations import Dynamics
from ..declaration.layout import Population
from ..declaration.run import TIME_TOLERANCE, Run
from ..failure import because, keeping_reason
from ..marks import as_count
from .field import Solution, by_compartment

NO_EVENTS: np.ndarray = np.empty(0)
# A compartment below minus this share of the population marks the solve as failed.
NEGATIVE_SHARE = 1e-6
NOT_A_NUMBER = (
    "A rate or a compartment became NaN or infinite. Look for 0/0, such as a share of a group that "
    "is empty, for a root or logarithm of a negative number, or for a `step` that is too long."
)


class Steps(NamedTuple):
    """The ends of an engine's steps."""

    ends: np.ndarray
    within: bool  # whether it also reads the rates at each step's middle and end


class Engine(abc.ABC):
    """A way to move a population through time."""

    @property
    def gradient(self) -> str:
        """The mode of differentiation that suits it. Fixed steps are cheap to retrace."""
        return "reverse"

    @abc.abstractmethod
    def solve(
        self,
        dynamics: Dynamics,
        initial: Population,
        times: np.ndarray,
        breaks: Iterable[float],
        events: np.ndarray = NO_EVENTS,
    ) -> Run:
        """Run from `times[0]`, saving at every one of `times`, just before any of `events`."""

    def steps(self, times: np.ndarray, stops: np.ndarray) -> "Steps | None":
        """Where the engine looks at the rates, if that is fixed in advance."""
        return None

    def stricter(self) -> "Engine | None":
        """A more accurate engine for the same equations, if this one only approximates them."""
        return None

    def twin(self) -> "Engine | None":
        """The deterministic counterpart of this engine, if it draws at random."""
        return None


def interior(breaks: Iterable[float], times: np.ndarray) -> np.ndarray:
    """The breakpoints that fall within a run, in order."""
    points = np.unique(np.array(list(breaks), float))
    return points[(points > times[0]) & (points < times[-1])]


def step_grid(times: np.ndarray, breaks: np.ndarray, longest: float) -> np.ndarray:
    """The ends of steps, none over `longest`, that land on every time and breakpoint."""
    apart = np.abs(breaks[:, None] - times).min(axis=1, initial=np.inf) > TIME_TOLERANCE
    knots = np.union1d(times, breaks[apart])
    counts = np.maximum(np.ceil(np.diff(knots) / longest - 1e-9), 1).astype(int)
    spans = zip(knots[:-1], knots[1:], counts, strict=True)
    return np.concatenate(
        [*(np.linspace(a, b, n, endpoint=False) for a, b, n in spans), knots[-1:]]
    )


def require_step(step: float) -> None:
    """Refuse a step that is not a positive number."""
    if not 0 < step < math.inf:
        raise InputError(f"`step` must be a positive length of time, not {step}.")


def even_grid(times: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of equal steps, and the number of steps to each of `times`."""
    rows = np.round((times - times[0]) / step).astype(int)
    for time in times[np.abs(times[0] + rows * step - times) > TIME_TOLERANCE]:
        raise InputError(
            f"The run is read at {time:g}, which is not a whole number of steps of {step:g} from "
            f"its start, {times[0]:g}."
        )
    # Rounded up, so that an input which jumps at the start of a step has jumped.
    moments = np.round(times[0] + np.arange(rows[-1] + 1) * step, 12)
    return np.nextafter(moments, np.inf), rows


def on_steps(events: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Which steps begin with an event."""
    gaps = np.abs(starts[:, None] - events)
    for time in events[gaps.min(axis=0, initial=np.inf) > TIME_TOLERANCE]:
        raise InputError(
            f"The event at {time:g} is not at the start of a step. Move it, or change `step`."
        )
    return gaps.min(axis=1, initial=np.inf) <= TIME_TOLERANCE


def finish(
    found: Solution,
    initial: Population,
    times: np.ndarray,
    negative: str,
    trouble: Any = 0.0,
    slack: float = NEGATIVE_SHARE,
    below: Any = False,
) -> Run:
    """Wrap a solution as a run, which is NaN throughout if the solve failed.

    `negative` says what to do about a compartment below zero, and `trouble` is a NaN with its
    reason if the engine has failed by itself. `below` is whether it saw one between the saved
    states.
    """
    seen = jax.lax.stop_gradient(found.state)
    first, last = seen[0].sum(), seen[-1].sum()
    size = jnp.maximum(first, last)
    why = jnp.where(jnp.isfinite(size), 0.0, because(NOT_A_NUMBER))
    below |= jnp.any(seen < -slack * jnp.where(jnp.isfinite(size), size, first))
    why = jnp.where(below, because(f"A compartment went below zero. {negative}"), why)
    why = keeping_reason(first, keeping_reason(last, keeping_reason(trouble, why)))
    # What is left below zero is rounding, which would make a count of zero impossible.
    state, counters = jax.tree.map(
        lambda array: as_count(jnp.where(jnp.isnan(why), why, array)),
        (jnp.where(seen < 0, 0.0, found.state), found.counters),
    )
    people, occupied = (by_compartment(initial.layout, x) for x in (state, found.occupied))
    return Run(times, initial.layout, times, people, counters, occupied)
