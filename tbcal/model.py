"""A model: a JAX function from parameters to named outputs."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .errors import InputError, require_count, unknown

Simulate = Callable[..., Mapping[str, Any]]
_GRADIENTS = ("auto", "forward", "reverse")


def as_times(times: Iterable[float]) -> np.ndarray:
    """Times as an increasing array."""
    try:
        array = np.array(list(times), float)
    except (TypeError, ValueError):
        raise InputError(f"`times` must be a sequence of numbers, not {times!r}.") from None
    if array.ndim != 1 or not np.all(np.isfinite(array)) or np.any(np.diff(array) <= 0):
        raise InputError("`times` must be finite numbers in increasing order.")
    return array


class Model:
    """Any JAX function `simulate(params)` that returns a dict of outputs.

    Each output is a scalar or has one value for each of `times`. NaN marks a failed run.

    Args:
        units: the unit of each output, for plots and tables.
        reference: a slower, more accurate `simulate`. Fits then measure the numerical error.
        batch: how many runs are computed together. Lower it if a run needs much memory.
        gradient: `"forward"` or `"reverse"` differentiation; `"auto"` takes forward mode for a few
            parameters, and either if the model allows only one.
    """

    def __init__(
        self,
        simulate: Simulate,
        times: Iterable[float] | None = None,
        *,
        units: Mapping[str, str] | None = None,
        reference: Simulate | None = None,
        batch: int = 64,
        gradient: str = "auto",
    ) -> None:
        if not callable(simulate):
            raise InputError(f"`simulate` must be a function, not {type(simulate).__name__}.")
        require_count("batch", batch)
        if gradient not in _GRADIENTS:
            raise unknown("gradient mode", gradient, _GRADIENTS)
        self.gradient = gradient
        self.simulate = simulate
        self.times = as_times(() if times is None else times)
        self.units = dict(units or {})
        self.reference = reference
        self.batch = batch
