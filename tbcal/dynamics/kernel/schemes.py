"""What a way of stepping through time must offer, and what it has to work with."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from .functions import Functions


class Table:
    """Numbers that are the same for every run."""

    def __init__(self, address: Any) -> None:
        self.address = address

    def real(self, position: Any) -> Any:
        """One, in every lane."""
        return self.address.m.joined([self.address.load(position, "double")])

    def count(self, position: Any) -> Any:
        """One, as a whole number."""
        return self.address.load(position, "double").cast("fptosi", "i64")


class Run:
    """A vector of runs, while their module is written.

    Attributes:
        state: its `cells`, and then counters up to `size`.
        cotangent: those of the cells, and then of counters up to `seeded`.
        length: of the next step, for a scheme that chooses it.
        own: the scheme's own operand, of `owned` numbers.
    """

    def __init__(
        self,
        functions: Functions,
        known: Any,
        scratch: Any,
        sizes: Sequence[int],
        own: range,
        inputs: Sequence[Any],
    ) -> None:
        self.m, self._known, self._scratch = functions.m, known, scratch
        self.used, self._tables = 0, list[np.ndarray]()
        self.cells, (self.size, self.seeded) = len(functions.cells), sizes
        self.work, self.state = self.room(functions.size), self.room(self.size)
        self.pulled, self.cotangent = self.room(functions.size), self.room(self.seeded)
        self.workings, self.length = functions.size, self.m.variable(0.0)
        self.own, self.owned = self.work.at(own.start), len(own)
        assert inputs[0] is not None or not functions.columns
        table = functions.table(0 if inputs[0] is None else len(inputs[0]))
        self._rows, self._columns = self.table(table), table.shape[1]
        self.notes: dict[str, Any] = {}  # the scheme's

    def room(self, count: int) -> Any:
        """A new array."""
        self.used += count
        return self._scratch.at(self.used - count)

    def table(self, values: Any) -> Table:
        """A new table."""
        self._tables.append(np.ravel(values).astype(float))
        return Table(self._known.at(sum(map(len, self._tables[:-1])), "double"))

    def known(self) -> np.ndarray:
        """All the tables."""
        return np.concatenate(self._tables)

    def row(self, number: Any) -> Any:
        """What the functions know in advance of one of the scheme's `inputs`."""
        return self._rows.address.at(number * self._columns, "double")

    def call(self, name: str, row: Any, state: Any, result: Any, seeds: Any = None) -> None:
        """`flows` or `events`; or given `seeds`, the same with `.back`."""
        self.m.call(name, self.work, self.pulled, row, state, seeds or state, result)


class Scheme(abc.ABC):
    """Takes a state from each of `count` rows to the next, after the `events` that follow a row.

    The functions' `inputs` are arrays with a value for each call, or None for the time.
    """

    remembers: ClassVar[bool] = False  # whether its steps depend on the counters and on `length`
    linearises: ClassVar[bool] = False  # whether it needs `flows.back` on the way forward
    inputs: Sequence[Any]
    events: np.ndarray

    @property
    def count(self) -> int:
        """How many rows are saved."""
        return len(self.events) + 1

    def begin(self, run: Run) -> None:  # noqa: B027
        """Look at the start."""

    @abc.abstractmethod
    def first_row(self, run: Run, row: Any) -> Any:
        """What the functions read just after a saved row."""

    @abc.abstractmethod
    def advance(self, run: Run, row: Any) -> None:
        """Take the state to the next row."""

    @abc.abstractmethod
    def retreat(self, run: Run, row: Any, resume: Callable[[Any], None]) -> None:
        """Take the cotangent back from the next row. `resume` gives the state after any row."""
