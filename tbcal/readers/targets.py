"""The targets table: one row an observation."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ..dynamics.declaration.labels import text
from ..errors import InputError, hint
from . import titles
from .cells import widening
from .notes import note, taking_notes
from .numbers import is_either_way
from .row import Row, Schema, fold, require_proportion
from .source import Source, how_to_map
from .table import read_rows
from .titles import Unit, keyword

LIKELIHOODS: tuple[str, ...] = (
    "normal",
    "lognormal",
    "binomial",
    "beta",
    "poisson",
    "negative_binomial",
    "range",
)
SHARES = ("multinomial", "dirichlet_multinomial")
LIKELIHOODS += SHARES
COLUMNS = {
    "place": titles.PLACE,
    "output": titles.OUTPUT,
    "time": titles.TIME,
    "value": titles.VALUE,
    "likelihood": titles.DISTRIBUTION,
    "sd": titles.SD,
    "lower": (*titles.LOWER, *titles.LEAST),
    "upper": (*titles.UPPER, *titles.MOST),
    "n": titles.SIZE,
    "source": titles.SOURCE,
}
OPTIONAL = ("correlation", "concentration")
DESCRIBING = {"interval": titles.INTERVAL, "level": titles.LEVEL, "unit": titles.UNIT}
_NUMERIC = ("time", "value", "sd", "lower", "upper", "n", *OPTIONAL)
_SCHEMA = Schema(COLUMNS | dict.fromkeys(OPTIONAL, ()) | DESCRIBING, ("output",), _NUMERIC)
_OTHER_NAMES = {
    "": "normal",
    "na": "normal",
    "gaussian": "normal",
    "norm": "normal",
    "normale": "normal",
}
_OTHER_NAMES |= {
    "lnorm": "lognormal",
    "lognormale": "lognormal",
    "binom": "binomial",
    "binomiale": "binomial",
}
_OTHER_NAMES |= {"negbin": "negative_binomial", "nbinom": "negative_binomial", "pois": "poisson"}
_SPELLINGS = {keyword(name): name for name in LIKELIHOODS} | _OTHER_NAMES
INTERVAL_IN_SDS = 2 * 1.959963984540054  # the width of a normal 95% interval


class NoUncertainty(InputError):
    """A table has figures, but no column that would make targets of them."""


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
    n: float | str
    source: str
    row: Row
    correlation: float = 0.0  # of its error with that of the same output a unit of time earlier
    concentration: float | str = math.nan
    labels: tuple[tuple[str, str], ...] = ()  # by stratum; at first, by any unknown column
    cells: tuple[int, ...] = (0,)  # of its output, which it adds up

    @property
    def named(self) -> dict[str, str]:
        """The parameters that it names, by column."""
        return {
            c: v for c in ("sd", "n", "concentration") if isinstance(v := getattr(self, c), str)
        }

    @property
    def scale_name(self) -> str:
        """The parameter that sets its spread, if any does."""
        return "".join(self.named.values())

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
    with taking_notes() as notes:
        table = as_frame(parse_targets(source))
    table.attrs |= {"notes": list(notes)} if notes else {}
    return table


def as_frame(targets: Sequence[Target]) -> pd.DataFrame:
    """Targets as a table with the standard columns, and any optional ones that are in use."""
    columns = [*COLUMNS, *["correlation"] * any(target.correlation for target in targets)]
    columns += ["concentration"] * any(t.likelihood == "dirichlet_multinomial" for t in targets)
    strata = list(dict.fromkeys(name for target in targets for name, _ in target.labels))
    rows = [
        [*(getattr(target, c) for c in columns), *(dict(target.labels).get(s, "") for s in strata)]
        for target in targets
    ]
    return pd.DataFrame(rows, columns=[*columns, *strata])


def strata_of(table: pd.DataFrame) -> list[str]:
    """The columns of a table of targets that hold labels."""
    return [name for name in table if name not in (*COLUMNS, *OPTIONAL)]


def parse_targets(source: Source, units: Mapping[str, str] | None = None) -> list[Target]:
    """The targets in a table, each checked as far as is possible without a model."""
    rows = read_rows(source, _SCHEMA)
    places: dict[str, str] = {}
    for spelling, _ in Counter(row.text("place") for row in rows).most_common():
        places.setdefault(fold(spelling), spelling)
    per = {name.casefold(): _per(unit) for name, unit in (units or {}).items()}
    seen: dict[str, Row] = {}
    in_series: set[tuple] = set()
    in_unit: dict[str, tuple[object, int]] = {}
    targets = []
    for row in rows:
        output = row.text("output").casefold()
        target = _parse(row, places[fold(row.text("place"))], per.get(output) or _per(output))
        if not (per.get(output) or _per(output)):
            _check_unit(row, in_unit)
        _check_values(target)
        _check_uncertainty(target)
        _check_correlation(target, in_series)
        key = repr([getattr(target, column) for column in (*COLUMNS, "labels")])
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


def _check_unit(row: Row, seen: dict[str, tuple[object, int]]) -> None:
    """Refuse two units for one output, where nothing says which to convert them to."""
    word = keyword(row.text("unit"))
    if unit := row.units.get("value", Unit()).per or word * (word in ("rate", "number")):
        first, number = seen.setdefault(row.text("output"), (unit, row.number))
        if first != unit:
            raise row.error(
                "unit",
                f"This output has another unit in row {number}. Keep one, or give the output a "
                f"unit in the model.",
            )


def _per(unit: str) -> float | None:
    """What an output is out of, by its unit or its name: 100 for a percentage."""
    if unit == "%" or unit.endswith(("_pct", "_percent")):
        return 100.0
    return 1.0 if unit == "proportion" else titles.unit_in(unit)[0].per


def _parse(row: Row, place: str, per: float | None) -> Target:
    """`per` is what the output is out of, so that for a percentage 12% means 12."""
    if not row.text("output"):
        raise row.error("output", "The output is empty. Name one that the model returns.")
    given = row.text("likelihood")
    if (likelihood := _SPELLINGS.get(keyword(given))) is None:
        raise row.error("likelihood", f"Unknown likelihood {given!r}. {hint(given, LIKELIHOODS)}")
    if likelihood == "range" and (limit := re.fullmatch(r"([<≤>≥])=? ?(.*)", row.text("value"))):
        row = replace(
            row,
            cells={**row.cells, "value": "", "upper" if limit[1] in "<≤" else "lower": limit[2]},
        )
    for column in ("n", *["value"] * (likelihood in ("poisson", "negative_binomial", *SHARES))):
        whole = column == "value" or likelihood == "binomial"
        if (
            whole
            and is_either_way(cell := row.text(column))
            and isinstance(row.cells[column], str)
            and row.value(column) % 1
        ):
            if row.separator == ",":
                note(
                    f"{row.table}: a point in a count was taken for a decimal point, not for "
                    f"thousands."
                )
                continue
            raise row.error(
                column,
                f"{cell!r} is ambiguous: as a count, its mark may be a thousands separator. "
                f"Write {re.sub('[.,]', '', cell)}, or {cell}0.",
            )

    def on_scale(column: str) -> float:
        number, own = row.value(column), row.units.get(column, Unit()).per
        if row.is_percentage(column):
            own = 1.0
        elif own and own != per and not math.isnan(number):
            done = "converted to the output's unit" if per else "taken to be the output's unit too"
            note(f"{row.table}: per {own:,.0f}, the unit of {row.text('output')}, was {done}.")
        return float(f"{number * per / own:.15g}") if per and own else number

    value, lower, upper = map(on_scale, ("value", "lower", "upper"))

    def number_or_name(column: str, read: Callable[[str], float]) -> float | str:
        try:
            return read(column)
        except InputError:
            if not re.match(r"[^\W\d]", row.text(column)):
                raise
            return row.text(column)

    sd = number_or_name("sd", row.value if likelihood == "lognormal" else on_scale)
    n = number_or_name("n", row.value)
    if likelihood != "range" and lower < upper and (wider := widening(row)) != 1:
        logs = likelihood == "lognormal" and lower > 0
        if not isinstance(sd, str) and math.isnan(sd):
            sd = wider * (math.log(upper / lower) if logs else upper - lower) / INTERVAL_IN_SDS
        if lower <= value <= upper:  # the sd now stands for them
            lower = upper = math.nan
    unscaled = likelihood != "lognormal" and not row.is_percentage("sd") and per in (None, 1.0)
    if (
        unscaled
        and row.is_percentage("value")
        and not isinstance(sd, str)
        and sd >= max(0.5, value)
    ):
        raise row.error(
            "sd", f"The value is a percentage, but the sd is not. Write {sd:g}% if it is one."
        )
    if likelihood == "binomial" and n == 0 and math.isnan(value):
        value = 0.0  # 0/0: nobody was tested
    if likelihood != "lognormal" and row.is_percentage("sd") and not row.is_percentage("value"):
        raise row.error(
            "sd",
            f"A percentage is ambiguous here, since the value is not one. Write {sd:g} for that "
            f"sd itself, or {abs(value) * row.value('sd'):g} for that share of the value.",
        )
    output, source, time = row.text("output"), row.text("source"), row.value("time")
    tie = 0.0 if math.isnan(tie := row.value("correlation")) else tie
    labels = tuple((title, text(cell)) for title, cell in row.others.items() if cell != "")
    more = (row, tie, number_or_name("concentration", row.value), labels)
    return Target(place, output, time, value, likelihood, sd, lower, upper, n, source, *more)


def _check_values(target: Target) -> None:
    row, kind, value = target.row, target.likelihood, target.value
    lower, upper = target.lower, target.upper
    for column in ("time", "value", "sd", "n", *(() if kind == "range" else ("lower", "upper"))):
        if getattr(target, column) in (math.inf, -math.inf):
            raise row.error(column, "The number is infinite.")
    if kind != "range" and "value" not in row.cells and row.others:
        raise row.error(
            "value",
            f"No column is known to hold the values. {how_to_map(list(row.others)[-1], 'value')}",
        )
    if kind != "range" and math.isnan(value):
        raise row.error("value", "The value is missing. Give one, or delete the row.")
    if kind in ("binomial", "beta"):
        for column in ("value", "lower", "upper"):
            require_proportion(
                row, column, getattr(target, column), f"A {kind} target is a proportion"
            )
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


def _check_uncertainty(target: Target) -> None:
    row, kind = target.row, target.likelihood
    if (kind == "dirichlet_multinomial") != (
        isinstance(target.concentration, str) or target.concentration > 0
    ):
        raise row.error(
            "concentration", "A dirichlet_multinomial target, and no other, needs one above zero."
        )
    if kind in SHARES:
        if (
            isinstance(target.n, str)
            or isinstance(target.sd, str)
            or target.value < 0
            or target.n <= 0
        ):
            raise row.error(
                "n", f"A {kind} target is a count, or a share with the number sampled as n."
            )
        return
    for column in ("sd", "n"):
        number = getattr(target, column)
        nobody = (kind, column, number, target.value) == ("binomial", "n", 0, 0)
        if not isinstance(number, str) and number <= 0 and not nobody:
            raise row.error(column, f"The uncertainty must be above zero, not {number:g}.")
    if kind == "range" and math.isnan(target.lower) and math.isnan(target.upper):
        raise row.error("lower", "A range needs a lower limit, an upper limit or both.")
    if kind == "range" and target.lower == target.upper:
        raise row.error("upper", "The range has zero width, so that no run can meet it.")
    if isinstance(target.n, str):
        if kind not in ("beta", "negative_binomial"):
            raise row.error(
                "n", f"{target.n!r} is no number, and a {kind} target has no dispersion."
            )
        if isinstance(target.sd, str):
            raise row.error("n", "Both sd and n name a parameter. Keep one.")
        return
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
        error = row.error("n" if takes_n else "sd", f"The uncertainty is missing. Give {ways}.")
        raise (
            error
            if row.cells.keys() & {"sd", "n", "lower", "upper", "likelihood"}
            else NoUncertainty(str(error))
        )
    if spread == 0:
        raise row.error("upper", "The interval has zero width. Give a real uncertainty.")
    if kind in ("binomial", "beta") and spread**2 >= value * (1 - value):
        raise row.error("sd", f"No proportion of {value:g} has an sd of {spread:g}. Give n.")
    if kind == "negative_binomial" and not 0 < value < spread**2:
        raise row.error(
            "sd", f"An sd of {spread:g} gives no extra dispersion at {value:g}. Use poisson, or n."
        )


def _check_correlation(target: Target, in_series: set[tuple]) -> None:
    if not target.correlation:
        return
    row, key = target.row, (target.place, target.output, target.time, target.labels)
    if not 0 < target.correlation < 1:
        raise row.error("correlation", f"Give 0 or more and under 1, not {target.correlation:g}.")
    if target.likelihood not in ("normal", "lognormal") or math.isnan(target.time):
        raise row.error(
            "correlation", "Only a normal or lognormal target with a time can have one."
        )
    if key in in_series:
        raise row.error("time", "A correlated series has one target at each time. Delete one.")
    in_series.add(key)
