"""Named amounts over strata: the people in compartments, or those moving along flows."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax.numpy as jnp

from ...errors import InputError, unknown
from .contacts import Contacts
from .frames import Frame, take
from .strata import Labels, Strata, as_names, require_contacts


class Tally:
    """Amounts by name and stratum. Read them with `tally["name"]` and `tally.sum(...)`."""

    def __init__(
        self, strata: Strata, parts: Mapping[str, Sequence[tuple[Any, Frame]]], kind: str
    ) -> None:
        self._strata, self._parts, self._kind = strata, parts, kind

    def __getitem__(self, name: str) -> Any:
        """One amount: an array over the strata, or a scalar if it has none."""
        frames = [frame for _, frame in self._lookup(name)]
        shared = [
            stratum
            for i, stratum in enumerate(self._strata.labels)
            if all(frame[i] is not None for frame in frames)
        ]
        return self.sum(name, keep=shared)

    def sum(self, *names: str, keep: Labels = (), weights: Any = None, **labels: Labels) -> Any:
        """The total of the named amounts, or of all: `people.sum("active", hiv="positive")`.

        Strata given as keywords filter the total, and leave out anyone who lacks the stratum.
        `weights` multiplies each stratum first. Strata in `keep` are not summed over.
        """
        strata = self._strata
        wanted = {strata.axis(name): strata.indices(name, v) for name, v in labels.items()}
        kept = {strata.axis(name): name for name in as_names(keep)}
        alike: dict[Frame, Any] = {}  # added before they are summed over, which is much faster
        for name in [name for each in names for name in as_names(each)] if names else self._parts:
            for array, frame in self._lookup(name):
                for axis, stratum in kept.items():
                    if frame[axis] is None:
                        raise InputError(f"Cannot keep {stratum}: {name!r} has no such stratum.")
                alike[frame] = alike[frame] + array if frame in alike else array
        terms, leading = [], ()
        for frame, array in alike.items():
            leading = array.shape[: array.ndim - len(frame)]
            if (part := _filter(array, frame, wanted)) is None:
                continue
            array, frame = part
            if weights is not None:
                array = array * strata.restrict(weights, frame, "`weights`")
            axes = range(-len(frame), 0)
            if kept:
                target = tuple(frame[axis] if axis in kept else None for axis in axes)
                terms.append(strata.scatter(array, target))
            else:
                terms.append(array.sum(tuple(axes)) if frame else array)
        if terms:
            return sum(terms[1:], terms[0])
        sizes = [
            n if axis in kept else 1 for axis, n in enumerate(strata.shape, -len(strata.shape))
        ]
        return jnp.zeros((*leading, *sizes) if kept else leading)

    def force_of_infection(
        self,
        infectious: str | Sequence[str] | Mapping[str, Any],
        contacts: Contacts | None = None,
        *,
        mixing: Literal["frequency", "density"] = "frequency",
        infectiousness: Any = 1.0,
        susceptibility: Any = 1.0,
        keep: Labels = (),
    ) -> Any:
        """The rate of infection, were every contact with a fully infectious person to infect.

        Args:
            infectious: the compartments that infect, or a weight for each.
            contacts: who meets whom; without it, everyone mixes alike at a rate of one.
            mixing: by `"frequency"`, a contact is with a group's infectious share; by `"density"`,
                contacts are for each of its people.
            infectiousness, susceptibility: multipliers, which may vary by any strata.
            keep: strata that an infection carries with it, such as the strain.
        """
        if mixing not in ("frequency", "density"):
            raise unknown("kind of mixing", mixing, ["frequency", "density"])
        strata = self._strata
        groups = [] if contacts is None else [require_contacts(contacts).stratum]
        if set(groups) & set(as_names(keep)):
            raise InputError(f"Infection cannot keep {groups[0]}, which the contacts mix.")
        weights = (
            infectious
            if isinstance(infectious, Mapping)
            else dict.fromkeys(as_names(infectious), 1.0)
        )
        relative = strata.conform(infectiousness, "`infectiousness`")
        pressure = sum(
            self.sum(
                name,
                keep=(*groups, *as_names(keep)),
                weights=strata.conform(weight, "A weight") * relative,
            )
            for name, weight in weights.items()
        )
        if mixing == "frequency":
            everyone = self.sum(keep=groups)
            pressure = pressure / jnp.where(everyone > 0, everyone, 1.0)
        force = pressure if contacts is None else strata.mix(contacts, pressure)
        return force * strata.conform(susceptibility, "`susceptibility`")

    def _by_strata(self, name: str) -> dict[str, Any]:
        """An amount as whole arrays, keyed by a 1 or 0 for each stratum that they have or lack."""
        found: dict[str, Any] = {}
        for array, frame in self._lookup(name):
            has = "".join(str(int(labels is not None)) for labels in frame)
            found[has] = found.get(has, 0.0) + self._strata.scatter(array, frame)
        return found

    def _lookup(self, name: str) -> Sequence[tuple[Any, Frame]]:
        if name not in self._parts:
            raise unknown(self._kind, name, self._parts)
        return self._parts[name]


def _filter(
    array: Any, frame: Frame, wanted: Mapping[int, tuple[int, ...]]
) -> tuple[Any, Frame] | None:
    narrowed = list(frame)
    for axis, labels in wanted.items():
        present = frame[axis] or ()
        positions = [i for i, label in enumerate(present) if label in labels]
        if not positions:
            return None
        array = take(array, axis, positions)
        narrowed[axis] = tuple(present[i] for i in positions)
    return array, tuple(narrowed)
