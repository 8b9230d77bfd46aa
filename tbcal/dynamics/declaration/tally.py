"""Named amounts over strata: the people in compartments, or those moving along flows."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from ...errors import InputError, unknown
from .strata import Frame, Labels, Strata, as_names, take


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
        for name in names or self._parts:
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
