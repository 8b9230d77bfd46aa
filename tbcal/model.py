"""A model: a JAX function from parameters to named outputs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from .errors import InputError, require_count, unknown
from .running import Fixed, Simulate, as_arrays, run_rows

# A stochastic model's key travels as one more parameter: a whole number that a float holds exactly.
SEED = "seed"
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


def new_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    """Seeds for runs of a stochastic model."""
    return rng.integers(2**52, size=count).astype(float)


@dataclass(frozen=True)
class _Seeded:
    simulate: Simulate

    def __call__(self, params: Mapping[str, Any]) -> Mapping[str, Any]:
        return self.simulate(params, jax.random.key(jax.numpy.asarray(params[SEED]).astype(int)))


class Model:
    """Any JAX function `simulate(params)` that returns a dict of outputs.

    Each output is a scalar or has one value for each of `times`. NaN marks a failed run.

    Args:
        stochastic: the function is `simulate(params, key)`, with a `jax.random` key.
        units: the unit of each output and parameter, for plots and tables.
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
        stochastic: bool = False,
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
        self.stochastic = stochastic
        self.simulate = _Seeded(simulate) if stochastic else simulate
        self.times = as_times(() if times is None else times)
        self.units = dict(units or {})
        self.reference = reference
        self.batch = batch

    def run(
        self, rows: pd.DataFrame | Mapping[str, Any], fixed: Mapping[str, Any] | None = None
    ) -> xr.Dataset:
        """The outputs, by draw and time, for each row of some parameters' values.

        `fixed` holds the other parameters. A stochastic model takes its key from the column `seed`,
        or else from the row's number.
        """
        arrays = as_arrays(rows)
        lengths = {len(values) if values.ndim else 0 for values in arrays.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise InputError("`rows` must give each parameter the same number of values.")
        if self.stochastic:
            arrays.setdefault(SEED, np.arange(float(lengths.pop())))
        others = Fixed({name: v for name, v in (fixed or {}).items() if name not in arrays})
        outputs = run_rows(self.simulate, arrays, others, self.batch)
        self._check_shapes({name: values.shape[1:] for name, values in outputs.items()})
        data = {name: (("draw", "time")[: value.ndim], value) for name, value in outputs.items()}
        return xr.Dataset(data, coords={"time": self.times})

    def _check_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            if shape not in ((), self.times.shape):
                raise InputError(
                    f"The output {name!r} has shape {shape}, but the model has {len(self.times)} "
                    "times. Return a scalar, or one value for each of `times`."
                )
