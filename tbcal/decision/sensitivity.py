"""Which inputs an outcome depends on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..errors import InputError, unknown
from .rows import aligned

# From a table of parameter sets to an outcome for each row, so that the runs can be batched.
Outcome = Callable[[pd.DataFrame], Any]


def one_way(
    outcome: Outcome, base: Mapping[str, float], ranges: Mapping[str, tuple[float, float]]
) -> pd.DataFrame:
    """Move each parameter to the ends of its range in turn. The widest swing comes first."""
    changes = [{name: end} for name, ends in ranges.items() for end in ends]
    found = _evaluate(outcome, base, [{}, *changes])
    table = pd.DataFrame(list(ranges.values()), pd.Index(ranges, name="parameter"), ["low", "high"])
    table["at_low"], table["at_base"], table["at_high"] = found[1::2], found[0], found[2::2]
    swing = (table["at_high"] - table["at_low"]).abs()
    return table.loc[swing.sort_values(ascending=False, kind="stable").index]


def multi_way(
    outcome: Outcome, base: Mapping[str, float], grid: Mapping[str, Sequence[float]]
) -> pd.Series:
    """The outcome at every combination of some parameters' values. `unstack` makes it a table."""
    index = pd.MultiIndex.from_product([list(values) for values in grid.values()], names=list(grid))
    return pd.Series(_evaluate(outcome, base, index.to_frame().to_dict("records")), index)


def _evaluate(outcome: Outcome, base: Mapping[str, float], changes: list[dict]) -> np.ndarray:
    values = dict(base)
    for name in {name for change in changes for name in change} - values.keys():
        raise unknown("parameter", name, values)
    found = np.asarray(outcome(pd.DataFrame([values | change for change in changes])), float)
    if found.shape != (len(changes),):
        raise InputError(f"`outcome` must give one number for each of {len(changes)} rows.")
    return found


def partial_rank_correlations(inputs: pd.DataFrame, outcome: Any) -> pd.DataFrame:
    """Each input's rank correlation with the outcome, holding the others still, and its p-value.

    Resampled draws repeat, and would make p-values too small, so each distinct draw counts once
    towards the degrees of freedom.
    """
    table, values = _varying(inputs, outcome)
    freedom = len(table.drop_duplicates()) - len(table.columns) - 1
    if freedom < 1:
        raise InputError(f"{len(table.columns)} inputs need more distinct draws than there are.")
    ranks = stats.rankdata(np.column_stack([table, values]), axis=0)
    # The ridge keeps an outcome that one input determines exactly from making this singular.
    precision = np.linalg.inv(np.corrcoef(ranks.T) + 1e-12 * np.eye(ranks.shape[1]))
    prcc = np.clip(
        -precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1]), -1, 1
    )
    t = prcc * np.sqrt(freedom / np.maximum(1 - prcc**2, 1e-300))
    found = pd.DataFrame(
        {"prcc": prcc, "p_value": 2 * stats.t.sf(np.abs(t), freedom)}, table.columns
    )
    return found.rename_axis("parameter").sort_values("prcc", key=abs, ascending=False)


def squared_correlations(inputs: pd.DataFrame, outcome: Any) -> pd.Series:
    """The share of the outcome's variance that each input explains linearly, largest first."""
    table, values = _varying(inputs, outcome)
    shares = table.corrwith(pd.Series(values, table.index)) ** 2
    return shares.rename_axis("parameter").sort_values(ascending=False)


def _varying(inputs: pd.DataFrame, outcome: Any) -> tuple[pd.DataFrame, np.ndarray]:
    values = np.asarray(aligned(outcome, inputs.index, "outcome"), float)
    if values.shape != (len(inputs),):
        raise InputError(
            f"There are {len(inputs)} rows of inputs, but outcomes of shape {values.shape}."
        )
    if not (np.isfinite(values).all() and np.isfinite(inputs.to_numpy(float)).all()):
        raise InputError("Some inputs or outcomes are missing or infinite. Drop those draws.")
    if np.ptp(values) == 0:
        raise InputError("The outcome is the same in every draw.")
    return inputs.loc[:, inputs.nunique() > 1], values
