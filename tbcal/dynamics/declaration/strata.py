"""Strata, selections of them, and the array operations that follow from a selection.

Every array over strata has one axis a stratum, last and in declared order, with length 1 where
it does not vary. Such arrays broadcast against each other whatever they vary by.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError, unknown

# For each stratum, the labels that an array covers, or None where it has no such stratum.
Frame = tuple[tuple[int, ...] | None, ...]
Labels = str | Sequence[str]


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names)


@dataclass(frozen=True)
class Selection:
    """Part of a population, made by `at`."""

    compartments: tuple[str, ...]
    labels: tuple[tuple[str, tuple[str, ...]], ...]


def at(*compartments: str, **labels: Labels) -> Selection:
    """Select compartments and strata, as in `at("latent", hiv="negative")`.

    A stratum that is left out is selected whole. With no compartment named, the selection covers
    every compartment that has the named strata.
    """
    return Selection(compartments, tuple((name, as_names(v)) for name, v in labels.items()))


def as_selection(where: Selection | str | Sequence[str]) -> Selection:
    """Accept compartments' names wherever a selection is wanted."""
    return where if isinstance(where, Selection) else at(*as_names(where))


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

        Give a mapping from labels, with `default` for the rest, or one value a label in order.
        The values may themselves vary by other strata.
        """
        if len(values) != 1:
            raise InputError("`by` takes one stratum. Nest calls to vary by several.")
        ((name, given),) = values.items()
        axis, labels = self.axis(name), self.labels[name]
        if isinstance(given, Mapping):
            self.indices(name, list(given))
            missing = [label for label in labels if label not in given]
            if missing and default is None:
                raise InputError(f"No value for {name}={missing[0]!r}. Give one, or `default`.")
            given = [given.get(label, default) for label in labels]
        if len(given) != len(labels):
            raise InputError(f"{name!r} has {len(labels)} labels, but {len(given)} values came.")
        parts = [self.conform(value, f"A value by {name}") for value in given]
        parts = [take(v, axis, [i]) if v.shape[axis] > 1 else v for i, v in enumerate(parts)]
        # NumPy keeps constants visible, so that flows which are zero can be left out.
        xp: Any = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
        return xp.concatenate(xp.broadcast_arrays(*parts), axis=axis)

    def axis(self, name: str) -> int:
        """The axis of a stratum, counted from the end so that time may come first."""
        if name not in self.labels:
            raise unknown("stratum", name, self.labels)
        return list(self.labels).index(name) - len(self.labels)

    def indices(self, name: str, labels: Labels) -> tuple[int, ...]:
        """The positions of some of a stratum's labels."""
        self.axis(name)
        for label in as_names(labels):
            if label not in self.labels[name]:
                raise unknown(f"label of {name}", label, self.labels[name])
        return tuple(self.labels[name].index(label) for label in as_names(labels))

    def conform(self, value: Any, what: str) -> Any:
        """`value` as a float array with one axis a stratum."""
        plain = isinstance(value, int | float | np.ndarray | np.generic)
        array = np.asarray(value, float) if plain else jnp.asarray(value, float)
        if array.ndim == 0:
            return array.reshape((1,) * len(self.shape))
        if array.ndim != len(self.shape) or any(
            size not in (1, full) for size, full in zip(array.shape, self.shape, strict=True)
        ):
            raise InputError(
                f"{what} has shape {array.shape}, but the strata have shape {self.shape}. "
                "Give a scalar, or build it with `Strata.by`."
            )
        return array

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
                array = _place(array, axis, labels, self.shape[axis])
        return array


def frame_shape(frame: Frame) -> tuple[int, ...]:
    """The shape of an array that covers `frame`."""
    return tuple(1 if labels is None else len(labels) for labels in frame)


def merge(array: Any, frame: Frame) -> Any:
    """Sum an array along each stratum in which it has more labels than `frame`."""
    sizes = enumerate(frame_shape(frame), -len(frame))
    axes = tuple(axis for axis, size in sizes if array.shape[axis] > size)
    return array.sum(axes, keepdims=True) if axes else array


def take(array: Any, axis: int, positions: Sequence[int]) -> Any:
    """Select along an axis by slices, which compile to far faster code than a gather."""

    def run(start: int, stop: int) -> Any:
        if isinstance(array, np.ndarray):
            return np.take(array, range(start, stop), axis)
        return jax.lax.slice_in_dim(array, start, stop, axis=axis % array.ndim)

    if _contiguous(positions):
        whole = len(positions) == array.shape[axis]
        return array if whole else run(positions[0], positions[-1] + 1)
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    return xp.concatenate([run(i, i + 1) for i in positions], axis)


def _place(array: Any, axis: int, positions: Sequence[int], size: int) -> Any:
    if not _contiguous(positions):
        return sum(_place(take(array, axis, [i]), axis, [p], size) for i, p in enumerate(positions))
    if len(positions) == size:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (positions[0], size - 1 - positions[-1])
    if isinstance(array, np.ndarray):
        return np.pad(array, widths)
    return jax.lax.pad(array, 0.0, [(*width, 0) for width in widths])


def _contiguous(positions: Sequence[int]) -> bool:
    return list(positions) == list(range(positions[0], positions[0] + len(positions)))
