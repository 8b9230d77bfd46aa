"""A table or figure that an analysis adds to its report."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import unknown

SECTIONS = ("decision", "fit", "model", "sampler")


@dataclass(frozen=True)
class Exhibit:
    """`content` is a DataFrame or a matplotlib figure. A run also saves it under `name`.

    It goes in the page's `section`: `decision`, `fit`, `model` or `sampler`. There, exhibits with
    the same `heading` stand together.
    """

    name: str
    heading: str
    caption: str
    content: Any
    section: str = "decision"

    def __post_init__(self) -> None:
        if self.section not in SECTIONS:
            raise unknown("section of the page,", self.section, SECTIONS)


def is_table(content: Any) -> bool:
    """Whether an exhibit's content is a table, and not a figure."""
    return isinstance(content, pd.DataFrame)


def flat(table: pd.DataFrame) -> pd.DataFrame:
    """A table with any named index as its first columns."""
    return table.reset_index(drop=not any(table.index.names))
