"""The targets table: one row an observation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..errors import InputError, hint
from .table import Row, Source, read_rows

LIKELIHOODS = ("normal", "lognormal", "binomial", "beta", "poisson", "negative_binomial", "range")
COLUMNS = {
    "place": (),
    "output": (),
    "time": ("year",),
    "value": (),
    "likelihood": (),
    "sd": (),
    "lower": (),
    "upper": (),
    "n": (),
    "source": (),
}
INTERVAL_IN_SDS = 2 * 1.959963984540054  # the width of a normal 95% interval


@dataclass(frozen=True)
class Target:
    """One observation. Numbers that were not given are NaN."""

    place: str
    output: str
    time: float
    value: float
    likelihood: str
    sd: float | str  # a number, or the name of a parameter
    lower: float
    upper: float
    n: float
    source: str
    row: Row

    @property
    def spread(self) -> float:
        """The standard deviation as given or implied by the interval; NaN for a named one."""
        if isinstance(self.sd, str):
            return math.nan
        if not math.isnan(self.sd):
            return self.sd
        if self.likelihood == "lognormal":
            return math.log(self.upper / self.lower) / INTERVAL_IN_SDS
        return (self.upper - self.lower) / INTERVAL_IN_SDS


def read_targets(source: Source) -> pd.DataFrame:
    """Read and check a table of targets, and return it as it was understood."""
    return as_frame(parse_targets(source))


def as_frame(targets: Sequence[Target]) -> pd.DataFrame:
    """Targets as a table with the standard columns."""
    rows = [[getattr(target, column) for column in COLUMNS] for target in targets]
    return pd.DataFrame(rows, columns=list(COLUMNS))


def parse_targets(source: Source) -> list[Target]:
    """The targets in a table, each checked as far as is possible without a model."""
    rows = read_rows(source, COLUMNS, required=("output",))
    if not rows:
        raise InputError("The table of targets has no rows.")
    places: dict[str, str] = {}
    seen: dict[str, Row] = {}
    targets = []
    for row in rows:
        place = places.setdefault(row.text("place").casefold(), row.text("place"))
        target = _parse(row, place)
        _check_values(target)
        _check_uncertainty(target)
        key = repr([getattr(target, column) for column in COLUMNS]).casefold()
        if (first := seen.setdefault(key, row)) is not row:
            raise row.error(
                "output",
                f"This row is a duplicate of row {first.number}, and would be counted twice. "
                "Delete it, or give each separate observation its own source.",
            )
        targets.append(target)
    if "" in places and len(places) > 1:
        blank = next(target for target in targets if not target.place)
        raise blank.row.error("place", "The place is empty, though other rows have one. Fill it.")
    return targets


def _parse(row: Row, place: str) -> Target:
    if not row.text("output"):
        raise row.error("output", "The output is empty. Name one that the model returns.")
    given = row.text("likelihood")
    spellings = {name.replace("_", ""): name for name in LIKELIHOODS} | {"": "normal"}
    likelihood = spellings.get("".join(filter(str.isalnum, given.casefold())))
    if likelihood is None:
        raise row.error("likelihood", f"Unknown likelihood {given!r}. {hint(given, LIKELIHOODS)}")
    sd: float | str
    try:
        sd = row.value("sd")
    except InputError:
        if not (sd := row.text("sd")).isidentifier():
            raise
    time, value, lower, upper, n = map(row.value, ("time", "value", "lower", "upper", "n"))
    output, source = row.text("output"), row.text("source")
    return Target(place, output, time, value, likelihood, sd, lower, upper, n, source, row)


def _check_values(target: Target) -> None:
    row, kind, value = target.row, target.likelihood, target.value
    lower, upper = target.lower, target.upper
    for column in ("time", "value", "sd", "n", *(() if kind == "range" else ("lower", "upper"))):
        if getattr(target, column) in (math.inf, -math.inf):
            raise row.error(column, "The number is infinite.")
    if kind != "range" and math.isnan(value):
        raise row.error("value", "The value is missing. Give one, or delete the row.")
    if kind in ("binomial", "beta"):
        for column in ("value", "lower", "upper"):
            check_proportion(target, column, f"A {kind} target is a proportion")
    if kind == "beta" and value in (0, 1):
        raise row.error("value", f"A beta target cannot be exactly {value:g}. Use binomial.")
    if kind == "lognormal":
        for column in ("value", "lower"):
            if getattr(target, column) <= 0:
                raise row.error(column, "A lognormal target must be above zero. Use normal.")
    if kind in ("poisson", "negative_binomial") and value < 0:
        raise row.error("value", f"A count cannot be negative, as {value:g} is.")
    if lower > upper:
        raise row.error("lower", f"The lower limit {lower:g} is above the upper, {upper:g}.")
    if value < lower or value > upper:
        raise row.error(
            "value",
            f"The interval {lower:g} to {upper:g} excludes its value, {value:g}. "
            "Check that all three are on the same scale.",
        )


def check_proportion(target: Target, column: str, reason: str) -> None:
    """Refuse a cell outside 0 to 1, which is most often a percentage."""
    number = getattr(target, column)
    if number < 0 or number > 1:
        advice = f" For a percentage, write {number / 100:g} or {number:g}%."
        raise target.row.error(
            column, f"{reason}, between 0 and 1, not {number:g}.{advice * (1 < number <= 100)}"
        )


def _check_uncertainty(target: Target) -> None:
    row, kind = target.row, target.likelihood
    for column in ("sd", "n"):
        number = getattr(target, column)
        if not isinstance(number, str) and number <= 0:
            raise row.error(column, f"The uncertainty must be above zero, not {number:g}.")
    if kind == "range" and math.isnan(target.lower) and math.isnan(target.upper):
        raise row.error("lower", "A range needs a lower limit, an upper limit or both.")
    if kind == "range" and target.lower == target.upper:
        raise row.error("upper", "The range has zero width, so that no run can meet it.")
    if isinstance(target.sd, str):
        if kind in ("binomial", "poisson", "range"):
            raise row.error("sd", f"A {kind} target has no sd for {target.sd!r} to set.")
        return
    takes_n = kind in ("binomial", "beta", "negative_binomial")
    if kind in ("poisson", "range") or (takes_n and not math.isnan(target.n)):
        return
    spread, value = target.spread, target.value
    if math.isnan(spread):
        ways = f"{'n, ' * takes_n}sd, or both lower and upper"
        raise row.error("n" if takes_n else "sd", f"The uncertainty is missing. Give {ways}.")
    if spread == 0:
        raise row.error("upper", "The interval has zero width. Give a real uncertainty.")
    if kind in ("binomial", "beta") and spread**2 >= value * (1 - value):
        raise row.error("sd", f"No proportion of {value:g} has an sd of {spread:g}. Give n.")
    if kind == "negative_binomial" and not 0 < value < spread**2:
        raise row.error(
            "sd", f"An sd of {spread:g} gives no extra dispersion at {value:g}. Use poisson, or n."
        )
