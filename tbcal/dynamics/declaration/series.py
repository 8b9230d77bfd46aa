"""Inputs that vary with time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError, unknown
from ..habits import refuse_dates

SCOPE = "TimeSeries"  # marks the traced operations whose corners are known already
_breaks: ContextVar[set[float] | None] = ContextVar("breaks", default=None)


class TimeSeries(eqx.Module):
    """A function of time from a table, held constant beyond its ends.

    A `"step"` series keeps each value from its time until the next; a `"linear"` one joins them.
    A solver stops at the times of every series that the flows call, so that jumps and corners
    cost no accuracy.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    values: Any
    kind: str = eqx.field(static=True)

    def __init__(
        self,
        times: Sequence[float] | np.ndarray,
        values: Any,
        kind: Literal["linear", "step"] = "linear",
    ) -> None:
        if kind not in ("linear", "step"):
            raise unknown("kind of time series", kind, ["linear", "step"])
        times = list(times)
        refuse_dates(times, "The times of a time series")
        self.times = tuple(float(time) for time in times)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
        self.values = jnp.asarray(values, float) if traced else np.asarray(values, float)
        self.kind = kind
        if not self.times or self.values.shape != (len(self.times),):
            raise InputError(
                f"A time series needs one value a time, but has {len(self.times)} times and "
                f"values of shape {self.values.shape}."
            )
        if not (np.all(np.isfinite(self.times)) and np.all(np.diff(self.times) > 0)):
            raise InputError("The times of a time series must increase.")
        if not traced and not np.all(np.isfinite(self.values)):
            raise InputError("A time series has a missing or infinite value.")

    def __call__(self, time: Any) -> jax.Array:
        """The value at `time`."""
        refuse_dates(time, "The times at which a series is read")
        if (found := _breaks.get()) is not None:
            found.update(self.times)
        with jax.named_scope(SCOPE):
            return self._value(time)

    def _value(self, time: Any) -> jax.Array:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        last = len(self.times) - 1
        index = self._interval(jnp.asarray(time, float))
        if self.kind == "step" or last == 0:
            return values[index]
        index = jnp.minimum(index, last - 1)
        share = jnp.clip((time - times[index]) / (times[index + 1] - times[index]), 0, 1)
        return values[index] + share * (values[index + 1] - values[index])

    def _interval(self, time: jax.Array) -> jax.Array:
        """The position of the last time that is not after `time`; zero before the first."""
        times, gaps = jnp.asarray(self.times), np.diff(self.times)
        if len(gaps) < 8 or np.ptp(gaps) > 1e-9 * gaps[0]:
            return jnp.sum(times[1:] <= time[..., None], axis=-1)
        nearest = jnp.clip((time - self.times[0]) / gaps[0] + 0.5, 1, len(gaps)).astype(int)
        return nearest - (time < times[nearest])


@contextmanager
def recording_breaks() -> Iterator[set[float]]:
    """Collect the times of every series that is called inside the block."""
    found: set[float] = set()
    token = _breaks.set(found)
    try:
        yield found
    finally:
        _breaks.reset(token)
