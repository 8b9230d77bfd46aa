"""The result of running a declaration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...errors import InputError, unknown
from ..habits import refuse_dates
from .layout import Layout, Population
from .tally import Tally

TIME_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Run:
    """People and counters along `times`. After a failed solve, every value is NaN."""

    times: np.ndarray
    _layout: Layout
    _saved: np.ndarray
    _people: Mapping[str, Any]
    _counters: Mapping[str, Any]
    _occupied: Mapping[str, np.ndarray]

    def __getitem__(self, name: str) -> Any:
        """One compartment: time first, then the strata if it has any."""
        return self._tally()[name]

    def sum(self, *names: str, **options: Any) -> Any:
        """A total of people at each time, as in `Tally.sum`."""
        return self._tally().sum(*names, **options)

    def count(self, name: str) -> Any:
        """A counter's total from the start of the run to each time."""
        if name not in self._counters:
            raise unknown("counter", name, self._counters)
        return self._counters[name][self._rows()]

    def during(self, name: str, period: float = 1.0) -> Any:
        """A counter's total in the period after each time, or before it if `period` is negative."""
        change = self.later(period).count(name) - self.count(name)
        return change if period > 0 else -change

    def at(self, times: float | Sequence[float] | np.ndarray) -> "Run":
        """The same run read at other times. At a single time, its totals are scalars."""
        refuse_dates(times, "The times at which a run is read")
        return replace(self, times=np.asarray(times, float))

    def later(self, delay: float) -> "Run":
        """The same run read `delay` after each time: `run.later(0.5)` is mid-year."""
        refuse_dates(delay, "Periods")
        return self.at(self.times + delay)

    @property
    def final(self) -> Population:
        """Everyone at the last saved time."""
        people = {name: array[-1] for name, array in self._people.items()}
        return Population(self._layout, people, self._occupied)

    def _tally(self) -> Tally:
        rows = self._rows()
        return self._layout.tally({name: array[rows] for name, array in self._people.items()})

    def _rows(self) -> Any:
        gaps = np.abs(self.times[..., None] - self._saved)
        missed = self.times[gaps.min(axis=-1) > TIME_TOLERANCE]
        if missed.size:
            raise InputError(f"The run was not saved at {missed.flat[0]:g}. Add it to `times`.")
        rows = gaps.argmin(axis=-1)
        if rows.ndim == 1 and np.all(np.diff(rows) == 1):
            return slice(int(rows[0]), int(rows[-1]) + 1)
        return rows if rows.ndim else int(rows)


@dataclass(frozen=True)
class Rehearsal(Run):
    """A run with nothing in it, which notes the times that it is read at."""

    wanted: set[float]

    def _rows(self) -> Any:
        self.wanted.update(np.round(self.times, 9).flat)
        return jnp.zeros(self.times.shape, int)
