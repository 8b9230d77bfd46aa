"""Tables of draws, matched row to row."""

from typing import Any

import pandas as pd

from ..errors import InputError, warn


def aligned(given: Any, draws: pd.Index, what: str) -> Any:
    """Some rows in the order of `draws`: by their labels, or by position if they have none."""
    if not isinstance(given, pd.DataFrame | pd.Series) or given.index.equals(draws):
        return given
    labels = given.index
    if labels.is_unique and draws.isin(labels).all():
        return given.loc[draws]
    if len(labels) != len(draws):
        raise InputError(f"There are {len(draws)} draws, but {len(labels)} rows of {what}.")
    unlabelled = any(index.equals(pd.RangeIndex(len(draws))) for index in (labels, draws))
    if not (unlabelled and labels.is_monotonic_increasing and draws.is_monotonic_increasing):
        raise InputError(
            f"The rows of the {what} are not labelled as the draws are, so they cannot be "
            "matched. Give both one index; or if they are in the same order, pass an array."
        )
    warn(f"The rows of the {what} are not labelled as the draws are, and were matched by position.")
    return given.set_axis(draws)
