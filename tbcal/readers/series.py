"""A time series from a table of time and value."""

import math
from typing import Any

from ..dynamics.declaration.series import Kind, TimeSeries
from ..dynamics.declaration.strata import Strata
from ..errors import InputError
from .stratified import over_strata
from .table import Row, Schema, Source, read_rows

COLUMNS = ("time", "value")
_SCHEMA = Schema({"time": ("year",), "value": (), "source": ()}, COLUMNS, numeric=COLUMNS)


def read_series(
    source: Source, kind: Kind = "linear", *, strata: Strata | None = None, regroup: Any = None
) -> TimeSeries:
    """Read a `TimeSeries` from the columns `time` (or `year`) and `value`, in any order of rows.

    With `strata`, its values are arrays over them. The table then has a column for each stratum
    that they vary by, or a column for each label or year; `regroup` is as for `read_by_strata`.
    """
    if strata is not None:
        moments, values = over_strata(source, strata, regroup)
        if math.isnan(moments[0]):
            raise InputError("The table has no column of times. Add one, or use `read_by_strata`.")
        return TimeSeries(moments, values, kind)
    rows: dict[float, Row] = {}
    for row in read_rows(source, _SCHEMA):
        for column in COLUMNS:
            if not math.isfinite(row.value(column)):
                raise row.error(column, f"The {column} is missing. Give one, or delete the row.")
        if (first := rows.setdefault(row.value("time"), row)) is not row:
            raise row.error("time", f"This time is a duplicate of row {first.number}.")
    times = sorted(rows)
    return TimeSeries(times, [rows[time].value("value") for time in times], kind)
