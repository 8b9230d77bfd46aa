"""A table of parameters: each fixed at a value, or given a prior by a range."""

import math
import re
from dataclasses import replace
from typing import Any

import numpyro.distributions as dist

from .. import priors
from ..errors import InputError, hint
from .numbers import has_percent_sign
from .table import Row, Schema, Source, keyword, read_rows, require_proportion

_COLUMNS = {
    "name": ("parameter",),
    "distribution": ("prior",),
    "value": (),
    "lower": ("lower bound", "lower limit"),
    "upper": ("upper bound", "upper limit"),
    "range": (),
    **dict.fromkeys(("symbol", "unit", "description", "role", "source"), ()),
}
_SCHEMA = Schema(_COLUMNS, ("name",), numeric=("value", "lower", "upper"))
_FROM_RANGE = {
    "normal": priors.normal,
    "lognormal": priors.lognormal,
    "logitnormal": priors.logitnormal,
    "beta": priors.beta,
    "gamma": priors.gamma,
    "uniform": dist.Uniform,
}


def read_priors(source: Source) -> dict[str, Any]:
    """Read a table of name, distribution, value, lower and upper.

    Returns a prior for each row that has a distribution, and a number for each `fixed` one.
    """
    return {name: parse_prior(row) for name, row in parameter_rows(source).items()}


def parameter_rows(source: Source) -> dict[str, Row]:
    """The rows of a parameter table, by name."""
    rows: dict[str, Row] = {}
    for row in read_rows(source, _SCHEMA):
        name = row.text("name")
        if not name:
            raise row.error("name", "The name is empty.")
        if name in rows:
            raise row.error("name", f"{name!r} is a duplicate of row {rows[name].number}.")
        rows[name] = row
    return rows


def numbers(row: Row) -> tuple[float, float, float]:
    """A row's value and limits. The limits may share one column, `range`, as in `0.1-0.3`."""
    if text := row.text("range"):
        ends = re.split(
            r"(?<=[\d%])\s*(?:to|[-\u2013\u2014;]|, )\s*", text.strip("[]() "), maxsplit=1
        )
        if len(ends) != 2 or row.text("lower") or row.text("upper"):
            raise row.error("range", "Write a range once, as in `0.1 to 0.3`.")
        if has_percent_sign(ends[1]) and not has_percent_sign(ends[0]):
            ends[0] += "%"
        lower, upper = (replace(row, cells={"range": end}).value("range") for end in ends)
        return row.value("value"), lower, upper
    return row.value("value"), row.value("lower"), row.value("upper")


def parse_prior(row: Row) -> Any:
    """One row's prior, or its fixed value."""
    given = row.text("distribution")
    kind = "" if keyword(given) == "na" else keyword(given)
    value, lower, upper = numbers(row)
    if row.text("unit") == "proportion":
        for column, number in (("value", value), ("lower", lower), ("upper", upper)):
            require_proportion(row, column, number, f"{row.text('name')!r} is a proportion")
    choices = ["fixed", *_FROM_RANGE]
    if not kind and not (math.isnan(lower) and math.isnan(upper)):
        raise row.error("distribution", f"A range needs a distribution. {hint('', choices)}")
    if kind in ("", "fixed"):
        if not math.isfinite(value):
            raise row.error("value", "A fixed parameter needs a value.")
        return value
    if kind not in _FROM_RANGE:
        raise row.error("distribution", f"Unknown distribution {given!r}. {hint(given, choices)}")
    for column, limit in (("lower", lower), ("upper", upper)):
        if not math.isfinite(limit):
            raise row.error(column, f"A {kind} prior needs both lower and upper.")
    if lower >= upper:
        raise row.error("upper", f"The upper limit {upper:g} must be above the lower, {lower:g}.")
    if value < lower or value > upper:
        raise row.error("value", f"The range {lower:g} to {upper:g} excludes its value, {value:g}.")
    try:
        return _FROM_RANGE[kind](lower, upper)
    except InputError as error:
        raise row.error("lower" if lower <= 0 else "upper", str(error)) from None
