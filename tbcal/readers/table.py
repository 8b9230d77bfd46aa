"""A table of cells that knows where each came from, so that every error can point at one."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ..errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Row:
    """One row of a table."""

    table: str
    number: int
    cells: Mapping[str, Any]

    def text(self, column: str) -> str:
        """A cell as text; empty if there is none."""
        cell = self.cells.get(column)
        return "" if cell is None or pd.isna(cell) else str(cell).strip()

    def value(self, column: str) -> float:
        """A cell as a number; NaN if it is empty."""
        try:
            return float(self.text(column) or math.nan)
        except ValueError:
            raise self.error(column, f"{self.text(column)!r} is not a number.") from None

    def error(self, column: str, message: str) -> InputError:
        """An error about one cell."""
        return InputError(f"{self.table}, row {self.number}, column {column}: {message}")


def read_rows(
    source: Source, columns: Mapping[str, Sequence[str]], required: Sequence[str]
) -> list[Row]:
    """The rows of a CSV file or DataFrame. `columns` maps each name to its other spellings."""
    if isinstance(source, pd.DataFrame):
        name, frame, first = "The table", source, 1
    else:
        name, first = Path(source).name, 2
        frame = pd.read_csv(source, dtype=str, keep_default_na=False)
    frame = frame.rename(columns={a: c for c, aliases in columns.items() for a in aliases})
    for column in required:
        if column not in frame:
            raise InputError(f"{name} has no column {column!r}.")
    return [Row(name, i, cells) for i, cells in enumerate(frame.to_dict("records"), first)]
