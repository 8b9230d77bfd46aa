"""Parts of arrays over strata, taken and put back by slices."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# For each stratum, the labels that an array covers, or None where it has no such stratum.
Frame = tuple[tuple[int, ...] | None, ...]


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


def place(array: Any, axis: int, positions: Sequence[int], size: int) -> Any:
    if not _contiguous(positions):
        return sum(place(take(array, axis, [i]), axis, [p], size) for i, p in enumerate(positions))
    if len(positions) == size:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (positions[0], size - 1 - positions[-1])
    if isinstance(array, np.ndarray):
        return np.pad(array, widths)
    return jax.lax.pad(array, 0.0, [(*width, 0) for width in widths])


def _contiguous(positions: Sequence[int]) -> bool:
    return list(positions) == list(range(positions[0], positions[0] + len(positions)))
