"""Strata, selections of them, and arrays over them.

Every array over strata has one axis a stratum, last and in declared order, with length 1 where
it does not vary. Such arrays broadcast against each other whatever they vary by.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from ...errors import InputError, unknown, warn
from .bare import BY_NAME, Constant, is_ambiguous
from .frames import Frame, merge, place, take
from .labels import positions, text

if TYPE_CHECKING:
    from .contacts import Contacts

Labels = str | Sequence[str]


def as_names(names: Any) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    return (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)


@dataclass(frozen=True)
class Selection:
    """Part of a population, made by `at`."""

    compartments: tuple[str, ...]
    labels: tuple[tuple[str, tuple[str, ...]], ...]


def at(*compartments: Labels, **labels: Labels) -> Selection:
    """Select compartments and strata, as in `at("latent", hiv="negative")`.

    A stratum that is left out is selected whole. With no compartment named, the selection covers
    every compartment that has the named strata. A wider age band, such as `15+`, selects its parts.
    """
    named = tuple(name for each in compartments for name in as_names(each))
    return Selection(named, tuple((name, as_names(v)) for name, v in labels.items()))


def as_selection(where: Selection | str | Sequence[str]) -> Selection:
    """Accept compartments' names wherever a selection is wanted."""
    return where if isinstance(where, Selection) else at(*as_names(where))


def require_contacts(contacts: Any) -> "Contacts":
    """Refuse a bare matrix."""
    if not hasattr(contacts, "in_order"):
        raise InputError(
            "A bare matrix does not say what its axes are. Wrap it: "
            '`tbcal.Contacts(matrix, rows="participants", age=labels)`.'
        )
    return contacts


@dataclass(frozen=True)
class ByStratum:
    """The priors of a parameter that varies by a stratum, made by `Strata.prior`."""

    stratum: str
    labels: tuple[str, ...]
    shape: tuple[int, ...]
    given: Any  # a distribution, or a prior or value for each label


class Strata:
    """The ways in which a population is subdivided: `Strata(hiv=["negative", "positive"])`."""

    def __init__(self, **labels: Sequence[str]) -> None:
        self.labels = {name: as_names(values) for name, values in labels.items()}
        for name, values in self.labels.items():
            if name in ("keep", "weights", "default"):
                raise InputError(f"A stratum cannot be called {name!r}: the word is reserved.")
            if not values or len(set(values)) < len(values):
                raise InputError(f"The stratum {name!r} needs distinct labels, not {values}.")
        self.shape = tuple(len(values) for values in self.labels.values())

    def by(self, *, default: Any = None, **values: Mapping[str, Any] | Sequence[Any]) -> Any:
        """A quantity that varies by one stratum: `by(hiv={"negative": 0.1, "positive": 0.8})`.

        Give a mapping or a Series by label, with `default` for the rest, or one value a label in
        order. The values may themselves vary by other strata.
        """
        name, given = self._one("by", values)
        axis, labels = self.axis(name), self.labels[name]
        if isinstance(given, xr.DataArray) and name in given.dims:
            return self.conform(given, f"A value by {name}")
        given = self._in_order(name, given, default)
        if (
            isinstance(given, np.ndarray | jax.Array)
            and given.ndim == 1
            and len(given) == len(labels)
        ):
            return self._named(given.astype(float).reshape(self._along(name)))
        if len(given) != len(labels):
            raise InputError(f"{name!r} has {len(labels)} labels, but {len(given)} values came.")
        parts = [self.conform(value, f"A value by {name}") for value in given]
        parts = [take(v, axis, [i]) if v.shape[axis] > 1 else v for i, v in enumerate(parts)]
        # NumPy keeps constants visible, so that flows which are zero can be left out.
        xp: Any = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
        return self._named(xp.concatenate(xp.broadcast_arrays(*parts), axis=axis))

    def prior(self, **priors: Any) -> "ByStratum":
        """Priors for a parameter that varies by one stratum, and reaches the model as from `by`.

        Give one prior for each label alike, a distribution of vectors, or a prior or a value for
        each label. A fit calls the elements `name[age=0-4]`.
        """
        name, given = self._one("prior", priors)
        labels = self.labels[name]
        if hasattr(given, "log_prob"):
            if given.shape() not in ((), (len(labels),)):
                raise InputError(
                    f"{name!r} has {len(labels)} labels, but the prior has shape {given.shape()}."
                )
        elif len(given := tuple(self._in_order(name, given, None))) != len(labels):
            raise InputError(f"{name!r} has {len(labels)} labels, but {len(given)} priors came.")
        elif any(isinstance(each, tuple | list) for each in given):
            raise InputError(
                f"A range by {name} needs a distribution, as in `tbcal.beta(0.1, 0.3)`."
            )
        return ByStratum(name, tuple(map(text, labels)), self._along(name), given)

    def sum(self, array: Any, *, keep: Labels = (), **labels: Labels) -> Any:
        """Add an array over strata up, by name. The result still multiplies with such arrays.

        Only labels given as keywords count, and strata in `keep` are not summed over.
        """
        array = self.conform(array, "The array to sum", leading=True)
        for name in self.labels:
            axis = self.axis(name)
            if name in labels:
                chosen = np.isin(np.arange(self.shape[axis]), self.indices(name, labels[name]))
                array = array * chosen.reshape(self._along(name))
            if name not in as_names(keep):
                array = array.sum(axis, keepdims=True)
        for name in (*labels, *as_names(keep)):
            self.axis(name)
        return array

    def mix(self, contacts: "Contacts", array: Any) -> Any:
        """For each group, the sum over the groups that it meets of its contacts times `array`."""
        axis = self.axis(require_contacts(contacts).stratum)
        matrix = contacts.in_order(self.labels[contacts.stratum])
        array = jnp.moveaxis(self.conform(array, "The array to mix", leading=True), axis, -1)
        with jax.named_scope(BY_NAME):
            return jnp.moveaxis((matrix * array[..., None, :]).sum(axis=-1), -1, axis)

    def _one(self, method: str, values: Mapping[str, Any]) -> tuple[str, Any]:
        if len(values) != 1:
            way = "Nest its calls" if method == "by" else "Multiply two parameters in the model"
            raise InputError(f"`{method}` takes one stratum. {way} to vary by several.")
        ((name, given),) = values.items()
        self.axis(name)
        return name, given

    def _along(self, name: str) -> tuple[int, ...]:
        return tuple(len(own) if other == name else 1 for other, own in self.labels.items())

    def _in_order(self, name: str, given: Any, default: Any) -> Any:
        """A value for each label, from a mapping or a labelled Series."""
        labels = self.labels[name]
        if isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(given))):
            try:
                self.indices(name, list(given.index))
                given = given.to_dict()
            except InputError as error:
                warn(f"A Series by {name} was taken in order, not by its index. {error}")
        if not isinstance(given, Mapping):
            if not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0:
                raise InputError(
                    f"Give a value for each label of {name}, not the one value {given!r}."
                )
            return given
        found: dict[int, Any] = {}
        for label, value in given.items():
            for position in positions(name, label, labels):
                if position in found:
                    raise InputError(f"There are two values for {name}={labels[position]!r}.")
                found[position] = value
        missing = [label for i, label in enumerate(labels) if i not in found]
        if missing and default is None:
            raise InputError(f"No value for {name}={missing[0]!r}. Give one, or `default`.")
        return [found.get(i, default) for i in range(len(labels))]

    def _named(self, array: Any) -> Any:
        """A constant that can tell when it meets a bare array."""
        return (
            Constant.of(array, self)
            if isinstance(array, np.ndarray) and is_ambiguous(self.shape)
            else array
        )

    def axis(self, name: str) -> int:
        """The axis of a stratum, counted from the end so that time may come first."""
        if name not in self.labels:
            raise unknown("stratum", name, self.labels)
        return list(self.labels).index(name) - len(self.labels)

    def indices(self, name: str, labels: Labels) -> tuple[int, ...]:
        """The positions of some of a stratum's labels."""
        self.axis(name)
        return tuple(
            i for label in as_names(labels) for i in positions(name, label, self.labels[name])
        )

    def conform(self, value: Any, what: str, leading: bool = False) -> Any:
        """`value` as a float array with one axis a stratum; with `leading`, after any others."""
        if isinstance(value, xr.DataArray):
            value = self._by_name(value, what)
        if callable(value) or isinstance(value, Mapping):
            way = (
                "Priors by stratum are made with `strata.prior`."
                if hasattr(value, "log_prob")
                else "Call it with the time."
                if callable(value)
                else "Make it an array with `strata.by`."
            )
            raise InputError(f"{what} is a {type(value).__name__}, not a number. {way}")
        plain = isinstance(value, int | float | np.ndarray | np.generic)
        array = np.asarray(value, float) if plain else jnp.asarray(value, float)
        if array.ndim == 0:
            return array.reshape((1,) * len(self.shape))
        if not self.fits(array.shape[-len(self.shape) :] if leading else array.shape):
            raise InputError(
                f"{what} has shape {array.shape}, but the strata have shape {self.shape}. "
                "Give a scalar, or build it with `Strata.by`."
            )
        return array

    def fits(self, shape: Sequence[int]) -> bool:
        """Whether an array of some shape is one over these strata."""
        return len(shape) == len(self.shape) and all(
            size in (1, full) for size, full in zip(shape, self.shape, strict=True)
        )

    def _by_name(self, array: xr.DataArray, what: str) -> np.ndarray:
        if not set(array.dims) & set(self.labels):  # it names none, so its axes are positions
            return array.to_numpy()
        for name in map(str, array.dims):
            self.axis(name)
            given = array[name].values if name in array.coords else self.labels[name]
            if len(given) != array.sizes[name]:
                raise InputError(
                    f"{what} has {array.sizes[name]} values for the {len(given)} labels of {name}."
                )
            array = array.isel(
                {name: self._in_order(name, dict(zip(given, range(len(given)), strict=True)), None)}
            )
        absent = [name for name in self.labels if name not in array.dims]
        return array.expand_dims(absent).transpose(*self.labels).to_numpy()

    def restrict(self, value: Any, frame: Frame, what: str) -> Any:
        """The part of a quantity over all strata that belongs to the labels in `frame`."""
        array = self.conform(value, what)
        for name, labels in zip(self.labels, frame, strict=True):
            axis = self.axis(name)
            if array.shape[axis] > 1:
                if labels is None:
                    raise InputError(f"{what} varies by {name}, which these people do not have.")
                array = take(array, axis, labels)
        return array

    def gather(self, array: Any, frame: Frame) -> Any:
        """The part of a compartment's array that `frame` selects."""
        for axis, labels in enumerate(frame, -len(frame)):
            if labels is not None:
                array = take(array, axis, labels)
        return array

    def scatter(self, array: Any, frame: Frame) -> Any:
        """The reverse of `gather`: zeros elsewhere, and a sum where labels merge into one."""
        array = merge(array, frame)
        for axis, labels in enumerate(frame, -len(frame)):
            if labels is not None:
                array = place(array, axis, labels, self.shape[axis])
        return array
