"""Yearly figures by country, whoever published them."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..dynamics.declaration.series import TimeSeries
from ..errors import InputError, unknown
from .countries import country_code, mended
from .grid import Percentage
from .table import Row, Schema, Source, read_rows
from .targets import INTERVAL_IN_SDS

_SLACK = 2.0
_KEY = ["place", "indicator", "time"]


class Figure(NamedTuple):
    """One published number. Bounds that were not given are NaN."""

    place: str
    indicator: str
    time: int
    value: float
    lower: float
    upper: float
    censored: bool
    source: str


@dataclass(frozen=True)
class Indicators:
    """What `read_who` and `read_unaids` return. A country is given by its ISO3 code or its name.

    Attributes:
        table: place, indicator, time, value, lower, upper, censored and source.
        names: each country's name, by its code.
    """

    table: pd.DataFrame
    names: Mapping[str, str]

    def code(self, country: str) -> str:
        """A country's ISO3 code, whether or not there are figures for it."""
        return country if country in self.names else country_code(country, self.names)

    def figures(self, country: str, indicator: str) -> pd.DataFrame:
        """One indicator's rows, indexed by year; none, if the country lacks it."""
        rows = self._positions.get((self.code(country), indicator), np.empty(0, int))
        return self.table.iloc[rows].set_index("time")

    def series(
        self, country: str, indicator: str, kind: Literal["linear", "step"] = "linear"
    ) -> TimeSeries:
        """An indicator as an input: through each mid-year, or in steps from each 1 January."""
        rows = self._required(country, indicator)
        return TimeSeries(rows.index + 0.5 * (kind == "linear"), rows["value"].to_numpy(), kind)

    def targets(
        self,
        country: str,
        outputs: Sequence[str] | Mapping[str, str],
        *,
        discrepancy: float = 0.1,
        correlation: float = 0.8,
    ) -> pd.DataFrame:
        """A lognormal target for each year of some indicators, or of `{output: indicator}`.

        Each sd joins the published interval, if there is one, to the model's own `discrepancy` on
        the log scale. A zero with an upper bound is a normal target, and without one is left out.
        `correlation` is that of errors a year apart.
        """
        if not discrepancy > 0:
            raise InputError("`discrepancy` must be above zero: published intervals can be empty.")
        named = outputs if isinstance(outputs, Mapping) else {name: name for name in outputs}
        parts = [self._required(country, i).assign(output=output) for output, i in named.items()]
        rows = pd.concat(parts).reset_index()
        rows = rows[(rows["value"] > 0) | (rows["upper"] > 0)].reset_index(drop=True)
        positive = rows["value"] > 0
        lower = rows["lower"].where((rows["lower"] > 0) | ~positive)
        with np.errstate(divide="ignore"):
            # A lower bound of zero has no logarithm, so the upper half stands for both.
            width = np.log(rows["upper"] / lower).fillna(2 * np.log(rows["upper"] / rows["value"]))
        sd = np.hypot(width.fillna(0) / INTERVAL_IN_SDS, discrepancy)
        return rows[["place", "output", "time", "value"]].assign(
            likelihood=np.where(positive, "lognormal", "normal"),
            sd=sd.where(positive, 2 * rows["upper"] / INTERVAL_IN_SDS),
            lower=lower,
            upper=rows["upper"],
            correlation=correlation,
            source=rows["source"],
        )

    def _required(self, country: str, indicator: str) -> pd.DataFrame:
        if indicator not in (held := self.table["indicator"].unique()):
            raise unknown("indicator", indicator, held)
        if (rows := self.figures(country, indicator)).empty:
            raise InputError(f"There is no {indicator} for {country} in these files.")
        return rows

    @cached_property
    def _positions(self) -> dict[tuple[str, str], np.ndarray]:
        return self.table.groupby(["place", "indicator"]).indices


def country_rows(source: Source, columns: Iterable[str]) -> list[Row]:
    """The rows of a table that has a row a country and year, and any of `columns` with bounds."""
    numeric = [f"{column}{end}" for column in columns for end in ("", "_lo", "_hi")]
    titles = dict.fromkeys(("iso3", "year", "country", "source", *numeric), ())
    return read_rows(source, Schema(titles, ("iso3", "year"), numeric, open=True))


def place_and_year(row: Row) -> tuple[str, int]:
    """What a row is about."""
    if not re.fullmatch("[A-Za-z]{3}", row.text("iso3")):
        raise row.error("iso3", f"{row.text('iso3')!r} is not a country's three-letter code.")
    if not (1900 <= (year := row.value("year")) <= 2200 and year.is_integer()):
        raise row.error("year", f"{row.text('year')!r} is not a year.")
    return row.text("iso3").upper(), int(year)


def amount(row: Row, column: str) -> tuple[float, str]:
    """A cell's number, and any `<` or `>` before it. `1.4 m` is 1,400,000, and `...` missing."""
    cell, sign, scale = row.cells.get(column, ""), "", 1.0
    if isinstance(cell, str):
        if not cell.strip(".\u2026"):
            return math.nan, ""
        found = re.fullmatch(r"([<>]?) ?(.*?)( ?m(?:illion)?)?", cell)
        assert found
        sign, scale = found[1], 1e6 if found[3] else 1.0
        digits = re.sub(r"(?<=\d) (?=\d{3})", "", found[2])
        # These figures are rounded, so among semicolons 14.000 may well be a count of thousands.
        doubtful = (row.separator, row.decimal_mark) == (";", ".") and digits.endswith("0")
        mark = None if doubtful else row.decimal_mark
        row = Row(row.table, row.number, {column: digits}, row.separator, mark)
    if isinstance(cell, Percentage) or (isinstance(cell, str) and "%" in cell):
        scale *= 100  # these tables keep percentages as such
    if (number := row.value(column) * scale) < 0 or number == math.inf:
        raise row.error(column, f"The figure must be finite and not negative, not {number:g}.")
    return float(f"{number:.15g}"), sign


def figure(row: Row, column: str, indicator: str, scale: float = 1.0) -> Iterator[Figure]:
    """A column's figure with its bounds, unless the cell is empty.

    A censored cell stands for the middle of its range: `<100` is 50, within 0 to 100.
    """
    value, sign = amount(row, column)
    if math.isnan(value):
        return
    (lower, below), (upper, above) = (amount(row, f"{column}_{end}") for end in ("lo", "hi"))
    lower, upper = 0.0 if below == "<" else lower, 100.0 if above == ">" else upper
    if sign:
        least, most = (0.0, value) if sign == "<" else (value, max(value, 100.0))
        value, lower, upper = (least + most) / 2, np.fmin(lower, least), np.fmax(upper, most)
    if lower > upper:
        raise row.error(f"{column}_lo", f"The lower bound {lower:g} is above the upper, {upper:g}.")
    if value < lower / _SLACK or value > upper * _SLACK + 1:
        raise row.error(column, f"The interval {lower:g} to {upper:g} excludes {value:g} by far.")
    # Rounding can leave a published value just outside its own bounds.
    lower, upper = value if value < lower else lower, value if value > upper else upper
    place, year = place_and_year(row)
    numbers = (value * scale, lower * scale, upper * scale)
    source = row.text("source") or row.table.partition(", sheet ")[0]
    yield Figure(place, indicator, year, *numbers, bool(sign), source)


def gather(figures: Iterable[Figure], rows: Iterable[Row]) -> Indicators:
    """Figures as one table. A figure that is given twice must agree with itself."""
    table = pd.DataFrame(figures, columns=Figure._fields).drop_duplicates([*_KEY, "value"])
    table = table.sort_values(_KEY, ignore_index=True)
    if len(twice := table[table.duplicated(_KEY, keep=False)]):
        first, second = twice.iloc[0], twice.iloc[1]
        raise InputError(
            f"{first['place']}'s {first['indicator']} in {first['time']} is {first['value']:g} in "
            f"{first['source']} and {second['value']:g} in {second['source']}. Give one release "
            "of each table, since each revises the earlier years."
        )
    names = {row.text("iso3").upper(): row.text("country") for row in rows}
    return Indicators(table, {c: mended(names.get(c) or c) for c in table["place"].unique()})
