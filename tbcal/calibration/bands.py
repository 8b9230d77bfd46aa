"""Many runs' outputs, summarised as the bands that a plot draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def bands(outputs: Mapping[str, np.ndarray], times: np.ndarray) -> xr.Dataset:
    """Quantiles over draws of every output: `series` along time, and `scalars`."""
    data, coords = {}, dict[str, Any](quantile=list(QUANTILES), time=times)
    for variable, dims in (
        ("series", ("output", "quantile", "time")),
        ("scalars", ("scalar", "quantile")),
    ):
        chosen = {name: draws for name, draws in outputs.items() if draws.ndim == len(dims) - 1}
        if chosen:
            data[variable] = (dims, [_quantiles(draws) for draws in chosen.values()])
            coords[dims[0]] = np.array(list(chosen), object)
    return xr.Dataset(data, coords)


def _quantiles(draws: np.ndarray) -> np.ndarray:
    """As `np.quantile` along the first axis, which takes several times as long as a sort."""
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    below, share = np.divmod(np.multiply(QUANTILES, len(draws) - 1), 1)
    low, high = (ordered[..., (below + up).astype(int)] for up in (0, share > 0))
    with np.errstate(invalid="ignore"):
        return np.where(np.isnan(ordered[..., -1:]), np.nan, low + share * (high - low)).T
