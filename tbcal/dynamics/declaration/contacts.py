"""Who meets whom."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...errors import InputError, unknown
from .labels import contiguous, overlaps, positions, text
from .series import TimeSeries, as_values
from .strata import Strata, require_contacts

_ROWS = ("participants", "contacts")


class Contacts(eqx.Module):
    """A contact matrix over one stratum: `Contacts(matrix, rows="participants", age=labels)`.

    An entry is the contacts that one participant has with a whole group. `rows` says whether the
    matrix has a row for each group of `"participants"`, who are at risk, or for each group of
    their `"contacts"`, who infect. The matrix may hold parameters, or be a `TimeSeries` of
    matrices; call the result with the time.

    Attributes:
        matrix: with a row for each group of participants, whatever was given.
    """

    matrix: Any
    stratum: str = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self, matrix: Any, *, rows: Literal["participants", "contacts"], **labels: Sequence[Any]
    ) -> None:
        if rows not in _ROWS:
            raise unknown("meaning of `rows`,", rows, _ROWS)
        if len(labels) != 1:
            raise InputError(
                'Name the matrix\'s stratum and its labels, as in `age=["0-14", "15+"]`.'
            )
        ((self.stratum, given),) = Strata(**labels).labels.items()
        self.labels = tuple(map(text, given))
        if isinstance(matrix, pd.DataFrame):
            matrix = matrix.iloc[self._order(matrix.index), self._order(matrix.columns)]
        values = matrix.values if isinstance(matrix, TimeSeries) else as_values(matrix)
        size, shape = len(self.labels), values.shape[isinstance(matrix, TimeSeries) :]
        if shape != (size, size):
            raise InputError(
                f"A contact matrix for {size} labels of {self.stratum} has shape {(size, size)}, "
                f"not {shape}. For several years, give a `TimeSeries` of matrices."
            )
        if isinstance(values, np.ndarray) and not np.all(values >= 0):
            raise InputError("A contact matrix has a negative or missing entry.")
        self.matrix = _like(matrix, values.swapaxes(-1, -2) if rows == "contacts" else values)

    def __call__(self, time: Any) -> "Contacts":
        """The contacts at a time."""
        return self._with(self.matrix(time)) if isinstance(self.matrix, TimeSeries) else self

    def __mul__(self, factor: Any) -> "Contacts":
        if isinstance(factor, Contacts) or np.ndim(factor):
            raise InputError("Contacts can be multiplied by one number only.")
        return self._with(factor * self._values)

    __rmul__ = __mul__

    def __add__(self, other: "Contacts") -> "Contacts":
        if require_contacts(other).stratum != self.stratum:
            raise InputError(f"Contacts by {self.stratum} and by {other.stratum} cannot be added.")
        return self._with(self.in_order(self.labels) + other.in_order(self.labels))

    def regrouped(self, labels: Sequence[Any], population: Any) -> "Contacts":
        """For other age bands, given the people in each present one. No contact is lost.

        A band that is divided has its people, and so its contacts, spread evenly over its ages.
        """
        old, new = contiguous(self.stratum, self.labels), contiguous(self.stratum, labels)
        shares = overlaps(old, new)
        met, members = shares * self._people(population), shares @ self._people(population)
        for label, share in zip(labels, shares.sum(axis=1), strict=True):
            if not share:
                raise InputError(f"The contact matrix has nobody of the ages {label}.")
        return self._with(met @ self._values @ shares.T / members[:, None], labels)

    def reciprocal(self, population: Any) -> "Contacts":
        """With the contacts of each group with another made equal to the other's with it."""
        people = self._people(population)[:, None]
        total = people * self._values
        return self._with((total + total.swapaxes(-1, -2)) / 2 / people)

    def spectral_radius(self) -> Any:
        """The largest eigenvalue, which is proportional to R0; for a series, at each time."""
        return _spectral_radius(jnp.asarray(self._values))

    def scaled(self, radius: Any = 1.0) -> "Contacts":
        """In the same proportions, with a spectral radius of `radius`."""
        return self._with(radius * self._values / self.spectral_radius()[..., None, None])

    def in_order(self, labels: Sequence[Any]) -> Any:
        """The matrix for a model's own order of the same labels."""
        if isinstance(self.matrix, TimeSeries):
            raise InputError("These contacts change with time. Call them: `contacts(time)`.")
        try:
            order = [positions(self.stratum, label, self.labels) for label in labels]
        except InputError:
            order = []
        if sorted(order) != [(i,) for i in range(len(self.labels))]:
            raise InputError(
                f"The contact matrix has the {self.stratum} labels {', '.join(self.labels)}, and "
                f"the model {', '.join(map(text, labels))}. Use `contacts.regrouped(labels, "
                "population)`."
            )
        return (
            self.matrix
            if order == sorted(order)
            else self.matrix[np.ravel(order)][:, np.ravel(order)]
        )

    @property
    def _values(self) -> Any:
        return self.matrix.values if isinstance(self.matrix, TimeSeries) else self.matrix

    def _with(self, values: Any, labels: Sequence[Any] = ()) -> "Contacts":
        matrix = _like(self.matrix, values) if values.ndim > 2 else values
        return Contacts(matrix, rows="participants", **{self.stratum: tuple(labels) or self.labels})

    def _order(self, index: pd.Index) -> list[int]:
        """A DataFrame's rows or columns are matched by label, unless they have none."""
        if index.equals(pd.RangeIndex(len(index))) or len(index) != len(self.labels):
            return list(range(len(index)))
        return [positions(self.stratum, label, list(index))[0] for label in self.labels]

    def _people(self, population: Any) -> Any:
        """The people in each band: in order, or by label for any bands."""
        if isinstance(population, pd.DataFrame):
            if self.stratum not in population or population.shape[1] != 2:
                raise InputError(
                    f"A table of people has two columns: {self.stratum} and the number."
                )
            population = population.set_index(self.stratum).iloc[:, 0]
        if isinstance(population, Mapping | pd.Series) and not (
            isinstance(population, pd.Series)
            and population.index.equals(pd.RangeIndex(len(population)))
        ):
            own, counts = list(population.keys()), [population[k] for k in population.keys()]  # noqa: SIM118
            if set(map(text, own)) == set(self.labels):
                return self._people(
                    [counts[list(map(text, own)).index(label)] for label in self.labels]
                )
            shares = overlaps(contiguous(self.stratum, own), contiguous(self.stratum, self.labels))
            return self._people(shares @ as_values(counts))
        people = as_values(population)
        if people.size != len(self.labels) or max(people.shape, default=1) != people.size:
            raise InputError(
                f"`population` needs a number for each of the matrix's {len(self.labels)} bands, "
                f"but has shape {people.shape}. For other bands, give a dict or Series by label."
            )
        if isinstance(people, np.ndarray) and not np.all(people > 0):
            raise InputError("`population` must be above zero in every band.")
        return people.ravel()


def _like(matrix: Any, values: Any) -> Any:
    return (
        TimeSeries(matrix.times, values, matrix.kind) if isinstance(matrix, TimeSeries) else values
    )


def _spectral_radius(matrix: jax.Array) -> jax.Array:
    """By squaring, which leaves the projection onto the leading eigenvector.

    That is held fixed, which makes the first derivative exact. Adding a multiple of the identity
    keeps it from oscillating where groups meet only each other.
    """

    def normalised(power: jax.Array) -> jax.Array:
        return power / jnp.maximum(power.sum((-1, -2), keepdims=True), 1e-300)

    def square(carry: Any) -> Any:
        power, _, count = carry
        following = normalised(power @ power)
        return following, jnp.abs(following - power).max(), count + 1

    start = (
        normalised(jax.lax.stop_gradient(matrix)) + 0.1 * np.eye(size := matrix.shape[-1]) / size
    )
    leading = jax.lax.while_loop(lambda c: (c[1] > 1e-9) & (c[2] < 60), square, (start, 1.0, 0))[0]
    return (matrix * leading.swapaxes(-1, -2)).sum((-1, -2)) / jnp.trace(
        leading, axis1=-1, axis2=-2
    )
