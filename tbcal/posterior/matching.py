"""Targets checked against a model, and spelt as it spells them."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..dynamics.model import Model
from ..dynamics.outputs import Output
from ..errors import InputError, hint
from ..readers.table import keyword, require_proportion
from ..readers.targets import SHARES, Target


def matched(
    targets: Sequence[Target],
    model: Model,
    outputs: Mapping[str, Output],
    parameters: Collection[str],
    strata: Collection[str],
) -> list[Target]:
    """Every target, or an error that names its row. A column named after a stratum selects."""
    spellings = {
        keyword(name) + end: name for name in strata for end in ("", "group", "band", "name")
    }
    found = []
    for target in targets:
        chosen = {
            spellings[keyword(k)]: label for k, label in target.labels if keyword(k) in spellings
        }
        target = _match(target, model, outputs, parameters)
        try:
            labels, cells = outputs[target.output].select(chosen)
        except InputError as error:
            raise target.row.error(", ".join(chosen) or "output", str(error)) from None
        found.append(replace(target, labels=tuple(labels.items()), cells=cells))
    _require_distinct(targets, found, spellings)
    for rows in groups(found):
        for row, target in zip(rows, _as_shares([found[row] for row in rows]), strict=True):
            found[row] = target
    return found


def groups(targets: Sequence[Target]) -> list[list[int]]:
    """The rows of each set of shares: those of one place, output, time and source."""
    found = defaultdict(list)
    for row, t in enumerate(targets):
        if t.likelihood in SHARES:
            found[t.place, t.output, str(t.time), t.source].append(row)
    return list(found.values())


def _require_distinct(
    given: Sequence[Target], found: Sequence[Target], strata: Collection[str]
) -> None:
    """Refuse rows that only an unknown column told apart."""
    seen: dict[tuple, Target] = {}
    for before, target in zip(given, found, strict=True):
        key = (target.place, target.output, str(target.time), target.cells, target.source)
        first = seen.setdefault(key, before)
        ours, theirs = dict(before.labels), dict(first.labels)
        for column in (
            k for k in ours | theirs if ours.get(k) != theirs.get(k) and keyword(k) not in strata
        ):
            raise target.row.error(
                column,
                f"This column tells the row from row {first.row.number}, but means nothing to the "
                "model, so they would be taken as repeats of one target. Give the model a stratum "
                f"called {column!r}, or separate outputs; if they are repeats, give each its own "
                "source.",
            )


def _as_shares(rows: list[Target]) -> list[Target]:
    first, total = rows[0], sum(target.value for target in rows)
    cells = [cell for target in rows for cell in target.cells]
    if len(rows) < 2 or len(set(cells)) < len(cells):
        raise first.row.error(
            "likelihood",
            f"A {first.likelihood} target needs a row for each of two or more groups that do not "
            "overlap, with one output, time and source.",
        )
    for target in rows:
        if str((target.likelihood, target.n, target.concentration)) != str(
            (first.likelihood, first.n, first.concentration)
        ):
            raise target.row.error(
                "n", f"The likelihood, n and concentration must be as in row {first.row.number}."
            )
    if math.isnan(size := float(first.n)) and not (
        total > 1 and all(t.value.is_integer() for t in rows)
    ):
        raise first.row.error("n", "Give the number sampled as n, or counts as the values.")
    if not math.isnan(size) and abs(total - 1) > 0.005 * len(rows) + 1e-9 and total != size:
        raise first.row.error("value", f"The shares of this set add up to {total:g}, not 1.")
    return [replace(t, value=t.value / total, n=total if math.isnan(size) else size) for t in rows]


def _match(
    target: Target, model: Model, shapes: Mapping[str, Output], parameters: Iterable[str]
) -> Target:
    """Check a target against a model, and spell its names and time as the model does."""
    row, time, times = target.row, target.time, model.times
    output = _spelling(target.output, shapes)
    if output is None:
        raise row.error(
            "output", f"Unknown output {target.output!r}. {hint(target.output, shapes)}"
        )
    if not shapes[output].timed:
        if not math.isnan(time):
            raise row.error("time", f"{output!r} is a single number. Leave its time empty.")
    elif math.isnan(time):
        raise row.error("time", f"{output!r} varies with time. Give the time.")
    else:
        nearest = float(times[np.abs(times - time).argmin()])
        # A month may be written to two decimals or more, as 2001.08 or 2001.0833.
        decimals, slack = len(f"{time:.15g}".partition(".")[2]), 0.0
        if decimals > 1:
            slack = min(0.51 * 10.0**-decimals, 0.1 * np.diff(times).min(initial=1))
        if abs(nearest - time) > max(slack, 1e-6):
            reason = (
                f"is not one of the model's times; the nearest is {nearest:.9g}"
                if times[0] < time < times[-1]
                else f"is outside the run, {times[0]:g} to {times[-1]:g}"
            )
            raise row.error("time", f"{time:.9g} {reason}. Change it, or the model's `times`.")
        time = nearest
    if target.correlation and model.stochastic:
        raise row.error("correlation", "A stochastic model's targets must be independent.")
    named: dict[str, Any] = {}
    for column, given in target.named.items():
        if (name := _spelling(given, parameters)) is None:
            raise row.error(
                column, f"{given!r} is no number or parameter. {hint(given, parameters)}"
            )
        named[column] = name
    if model.units.get(output) == "proportion" and target.likelihood not in SHARES:
        require_proportion(row, "value", target.value, f"{output!r} is a proportion")
    return replace(target, output=output, time=time, **named)


def _spelling(name: str, known: Iterable[str]) -> str | None:
    if name in known:
        return name
    alike = [option for option in known if option.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else None
