"""A time series from a table of time and value."""

import math
from typing import Literal

from ..dynamics.declaration.series import TimeSeries
from .table import Row, Schema, Source, read_rows

COLUMNS = ("time", "value")
_SCHEMA = Schema({"time": ("year",), "value": (), "source": ()}, COLUMNS, numeric=COLUMNS)


def read_series(source: Source, kind: Literal["linear", "step"] = "linear") -> TimeSeries:
    """Read a `TimeSeries` from the columns `time` (or `year`) and `value`, in any order of rows."""
    rows: dict[float, Row] = {}
    for row in read_rows(source, _SCHEMA):
        for column in COLUMNS:
            if not math.isfinite(row.value(column)):
                raise row.error(column, f"The {column} is missing. Give one, or delete the row.")
        if (first := rows.setdefault(row.value("time"), row)) is not row:
            raise row.error("time", f"This time is a duplicate of row {first.number}.")
    times = sorted(rows)
    return TimeSeries(times, [rows[time].value("value") for time in times], kind)
