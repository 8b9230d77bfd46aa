"""Which compartments exist, which strata each has, and who is in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...errors import InputError, unknown
from .frames import Frame, frame_shape
from .strata import Labels, Selection, Strata, as_names, as_selection, at
from .tally import Tally

Where = Selection | str | Sequence[str]


class Layout:
    """The compartments of a declaration, each with its own share of the strata."""

    def __init__(self, compartments: Sequence[str] | Mapping[str, Labels], strata: Strata) -> None:
        names = as_names(compartments)
        if not names or len(set(names)) < len(names):
            raise InputError(f"Compartments need distinct names, not {names}.")
        self.strata = strata
        self.frames: dict[str, Frame] = {}
        for name in names:
            own = compartments[name] if isinstance(compartments, Mapping) else tuple(strata.labels)
            axes = {strata.axis(stratum) for stratum in as_names(own)}
            self.frames[name] = tuple(
                tuple(range(size)) if axis in axes else None
                for axis, size in enumerate(strata.shape, -len(strata.shape))
            )
        self.shapes = {name: frame_shape(frame) for name, frame in self.frames.items()}

    def select(self, where: Where) -> list[tuple[str, Frame]]:
        """Each selected compartment, with the labels selected in it."""
        selection = as_selection(where)
        axes = [self.strata.axis(stratum) for stratum, _ in selection.labels]
        names = selection.compartments or [
            name for name, frame in self.frames.items() if all(frame[a] for a in axes)
        ]
        return [(name, self.narrow(name, selection)) for name in names]

    def narrow(self, name: str, selection: Selection) -> Frame:
        """The labels of one compartment that a selection picks."""
        if name not in self.frames:
            raise unknown("compartment", name, self.frames)
        frame = list(self.frames[name])
        for stratum, labels in selection.labels:
            axis = self.strata.axis(stratum)
            if frame[axis] is None:
                raise InputError(f"The compartment {name!r} is not stratified by {stratum}.")
            frame[axis] = self.strata.indices(stratum, labels)
        return tuple(frame)

    def tally(self, arrays: Mapping[str, Any]) -> Tally:
        """People, as flows and outputs see them."""
        parts = {name: [(arrays[name], frame)] for name, frame in self.frames.items()}
        return Tally(self.strata, parts, "compartment")

    def mask(self, selections: Sequence[Where]) -> dict[str, np.ndarray]:
        """True in every selected cell."""
        masks = {name: np.zeros(shape, bool) for name, shape in self.shapes.items()}
        for where in selections:
            for name, frame in self.select(where):
                masks[name] |= self.strata.scatter(np.ones(frame_shape(frame)), frame) > 0
        return masks

    def populate(self, initial: "Initial") -> "Population":
        """A population from numbers of people by selection; everywhere else is empty."""
        if isinstance(initial, Population):
            return initial
        if isinstance(initial, pd.DataFrame):
            initial = self._from_table(initial)
        arrays: dict[str, Any] = {name: jnp.zeros(shape) for name, shape in self.shapes.items()}
        occupied = self.mask([])
        for where, value in initial.items():
            for name, frame in self.select(where):
                people = self.strata.restrict(value, frame, f"The initial size of {name!r}")
                if people.shape != frame_shape(frame):
                    raise InputError(
                        f"The initial size of {name!r} does not say which strata the people are "
                        "in. Select one with `at`, or give a number for each with `Strata.by`. "
                        "`read_by_strata` divides a wider band."
                    )
                known = isinstance(people, np.ndarray)
                if known and not np.all(people >= 0):
                    raise InputError(f"The initial size of {name!r} must be zero or more.")
                arrays[name] = arrays[name] + self.strata.scatter(people, frame)
                filled = people if known else np.ones(people.shape)
                occupied[name] = occupied[name] | (self.strata.scatter(filled, frame) > 0)
        return Population(self, arrays, occupied)

    def _from_table(self, table: pd.DataFrame) -> dict[Selection, float]:
        """A row for each cell: its `compartment`, its strata and its `people`."""
        for column in {"compartment", "people"} - set(table):
            raise InputError(
                f"A table of people needs a column {column!r}. For a table of ages alone, use "
                "`tbcal.read_by_strata`."
            )
        for column in set(table) - {"compartment", "people", "source", *self.strata.labels}:
            raise unknown("stratum", column, self.strata.labels)
        found: dict[Selection, float] = {}
        for row in table.to_dict("records"):
            labels = {
                s: row[s] for s in self.strata.labels if pd.notna(row.get(s)) and row[s] != ""
            }
            if (cell := at(row["compartment"], **labels)) in found:
                raise InputError(f"The table of people has {row['compartment']} {labels} twice.")
            found[cell] = row["people"]
        return found


@dataclass(frozen=True)
class Population:
    """Everyone at one moment, from `equilibrium` or the end of a run. It can start another run."""

    layout: Layout
    arrays: Mapping[str, Any]
    occupied: Mapping[str, np.ndarray]  # False where a cell is certainly empty

    def __getitem__(self, name: str) -> Any:
        """One compartment: an array over the strata, or a scalar if it has none."""
        return self.layout.tally(self.arrays)[name]

    def sum(self, *names: str, **options: Any) -> Any:
        """A total of people, as in `Tally.sum`."""
        return self.layout.tally(self.arrays).sum(*names, **options)


Initial: TypeAlias = Population | Mapping[Any, Any] | pd.DataFrame

# Once it has passed through a loop, nothing is known about which of its cells are empty.
jax.tree_util.register_pytree_node(
    Population,
    lambda people: ([people.arrays[name] for name in people.layout.shapes], people.layout),
    lambda layout, arrays: Population(
        layout, dict(zip(layout.shapes, arrays, strict=True)), layout.mask(list(layout.shapes))
    ),
)
