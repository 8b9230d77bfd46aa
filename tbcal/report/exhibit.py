"""A table or figure that an analysis adds to its report."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Exhibit:
    """`content` is a DataFrame or a matplotlib figure. A run also saves it under `name`.

    Consecutive exhibits with the same `heading` share a section of the page.
    """

    name: str
    heading: str
    caption: str
    content: Any


def is_table(content: Any) -> bool:
    """Whether an exhibit's content is a table, and not a figure."""
    return isinstance(content, pd.DataFrame)


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """A table with any named index as its first columns."""
    return table.reset_index(drop=not any(table.index.names))
