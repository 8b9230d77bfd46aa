"""The tables that a run writes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .fit import Fit

Key = tuple[str, str, str]  # place, scenario, quantity
Results = dict[Key, Any]  # draws, or an `Estimate`
KEY_COLUMNS = ["place", "scenario", "quantity"]
_PUBLISHED = ["published", "published_lower", "published_upper"]
_COMPARISON = [*KEY_COLUMNS, *_PUBLISHED, "mean", "lower", "upper", "ratio", "role", "source"]
_DIAGNOSTICS = ["place", "method", "ess", "max_rhat", "model_runs", "failed_runs", "verdict"]


class Estimate(NamedTuple):
    """A figure with its 95% interval."""

    mean: float
    lower: float = math.nan
    upper: float = math.nan

    @classmethod
    def of(cls, draws: Any) -> "Estimate":
        """The mean and central 95% of some draws."""
        if isinstance(draws, cls):
            return draws
        values = np.asarray(draws, float)
        if values.size == 1:
            return cls(values.item())
        return cls(float(values.mean()), *map(float, np.quantile(values, [0.025, 0.975])))

    @classmethod
    def ratio(cls, numerator: Any, denominator: Any) -> "Estimate":
        """A ratio of means, with the central 95% of the draws' own ratios.

        The interval is NaN if the denominator's own 95% includes zero.
        """
        top, bottom = np.asarray(numerator, float), np.asarray(denominator, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = float(top.mean() / bottom.mean())
            if bottom.size == 1 or np.prod(np.quantile(bottom, [0.025, 0.975])) <= 0:
                return cls(mean)
            return cls(mean, *map(float, np.nanquantile(top / bottom, [0.025, 0.975])))


def results_table(results: Mapping[Key, Any]) -> pd.DataFrame:
    """`results.csv`."""
    rows = [(*key, *Estimate.of(draws)) for key, draws in results.items()]
    return pd.DataFrame(rows, columns=[*KEY_COLUMNS, *Estimate._fields])


def comparison_table(results: pd.DataFrame, published: pd.DataFrame | None) -> pd.DataFrame:
    """`comparison.csv`: each published figure that the run has a result for."""
    if published is None:
        return pd.DataFrame(columns=_COMPARISON)
    table = published.merge(results, on=KEY_COLUMNS)
    table["ratio"] = table["mean"] / table["published"].where(table["published"] != 0)
    return table.reindex(columns=_COMPARISON)


def diagnostics_table(outcomes: Mapping[str, Fit | str], method: str) -> pd.DataFrame:
    """`diagnostics.csv`. A place with no fit has the reason in its stead."""
    rows = [
        {"place": place, "method": method, "verdict": "failed"}
        if isinstance(fit, str)
        else {"place": place, "method": fit.method, "verdict": fit.verdict}
        | fit.diagnosis.statistics
        for place, fit in outcomes.items()
    ]
    return pd.DataFrame(rows).reindex(columns=_DIAGNOSTICS)
