"""From declared scenarios to a study's analysis: results, frontier and value of information."""

import operator
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..decision.cost_effectiveness import CostEffectiveness
from ..decision.declared import Scenarios
from ..decision.estimate import Estimate
from ..decision.scenarios import ScenarioRuns, run_scenarios
from ..diagnostics.finding import figure
from ..dynamics.evaluate import axis
from ..dynamics.external.runs import External
from ..errors import unknown, warn
from ..fits.fit import Fit
from ..posterior.problem import Problem
from ..report.exhibit import Exhibit
from .results import Results
from .study import Analysis

_COSTLY_DRAWS = 400  # for each scenario of an external model
_MOST_CURVES, _MOST_VALUED = 6, 30
_HEADING = "The decision"


def analysed(problem: Problem, fits: Mapping[str, Fit], declared: Scenarios, seed: int) -> Analysis:
    """Every output under every scenario; and given a cost and an effect, the choice."""
    model, draws = declared.model or problem.model, declared.draws
    if isinstance(model.simulate, External):
        draws = draws or min(_COSTLY_DRAWS, max(len(fit.draws) for fit in fits.values()))
        new = sum(bool(changes or declared.model) for changes in declared.changes.values())
        model.simulate.announce(draws * new * len(fits), "The scenarios need")
    given = {name: getattr(declared, name) for name in ("model", "shared", "by_place")}
    runs = run_scenarios(problem, fits, declared.changes, **given, draws=draws, seed=seed)
    runs, declared = _without_failures(runs, declared)
    results, units = _outputs(runs), model.units
    pasts = [] if declared.model else list(_other_pasts(problem, runs, declared))
    exhibits = _curves(runs, declared, units) if len(declared.changes) > 1 else []
    if not (declared.cost and declared.effect):
        return Analysis(results=results, notes=pasts, exhibits=exhibits)
    places = [*fits, *["all"] * (len(fits) > 1)]
    choices = {place: _choice(runs, declared, place) for place in places}
    gained = f"{declared.harm}_averted" if declared.harm else f"{declared.benefit}_gained"
    first, *others = declared.changes
    for name in (declared.cost, declared.effect) if len(fits) > 1 else ():
        if _dims(runs)[-1] not in runs.outputs[name].dims:
            results |= {
                ("all", s, name): x.dropna() for s, x in runs.table(name).items() if x.count()
            }
    for place, choice in choices.items():
        for scenario in others if choice else ():
            assert choice is not None
            cost, effect = choice.increments(scenario, first)
            results[place, scenario, f"added_{declared.cost}"] = cost
            results[place, scenario, gained] = effect
            results[place, scenario, f"{declared.cost}_per_{gained}"] = choice.icer(scenario, first)
    if (whole := choices[places[-1]]) is None:
        return Analysis(results=results, exhibits=exhibits)
    words = (
        units.get(declared.cost, ""),
        re.sub(r"\b[dq]aly", lambda x: x[0].upper(), gained.replace("_", " ")),
    )
    notes, shown = _decided(whole, _inputs(runs), declared.threshold, *words)
    if len(fits) > 1:
        notes = [f"Over the {len(fits)} places together: {notes[0]}", *notes[1:]]
    return Analysis(results=results, notes=[*notes, *pasts], exhibits=[*shown, *exhibits])


def _dims(runs: ScenarioRuns) -> list[str]:
    return [axis(name, runs.outputs.data_vars) for name in ("place", "scenario", "draw", "time")]


def _without_failures(runs: ScenarioRuns, declared: Scenarios) -> tuple[ScenarioRuns, Scenarios]:
    """A draw in which one fails is blank in all, and one that always fails goes."""
    places, scenarios, draws, _ = _dims(runs)
    each = (x.isnull().all(x.dims[3:]) for x in runs.outputs.data_vars.values())
    failed = reduce(operator.and_, each)
    counts, total = failed.any(places).sum(draws).to_series(), failed.sizes[draws]
    for name, count in counts[counts > 0].items():
        fate = (
            "It is left out."
            if count == total
            else "Every scenario's results leave those draws out, and may be biased."
        )
        warn(f"The scenario {name!r} failed in {count:,} of {total:,} draws. {fate}")
    kept = list(counts.index[counts < total])
    if not counts.any() or not kept:
        return runs, declared
    outputs = runs.outputs.sel({scenarios: kept}).where(
        ~failed.sel({scenarios: kept}).any(scenarios)
    )
    changes: Any = {"changes": {name: declared.changes[name] for name in kept}}
    changes |= dict.fromkeys(("cost", "harm", "benefit", "threshold")) if len(kept) < 2 else {}
    return replace(runs, outputs=outputs), replace(declared, **changes)


def _other_pasts(problem: Problem, runs: ScenarioRuns, declared: Scenarios) -> Iterator[str]:
    """A sentence for each scenario that changes what the targets measured."""
    (_, scenarios, _, times), (first, *others) = _dims(runs), declared.changes
    fitted = (
        problem.targets.dropna(subset="time").groupby("output")["time"].min()
        if problem._targets
        else {}
    )
    for name in others:
        for output, time in fitted.items():
            values = runs.outputs[output].sel({times: time}, method="nearest")
            a, b = (values.sel({scenarios: each}) for each in (first, name))
            if (abs(a - b) > 1e-3 * abs(a)).any():
                yield (
                    f"The scenario {name!r} changes {output} at {time:g}, which was fitted, so "
                    "it is another past as well. If it is meant as a policy, have the model "
                    "apply it from its date."
                )
                break


def _outputs(runs: ScenarioRuns) -> Results:
    """An output that varies with time is given at the last, which its name then ends with."""
    (places, scenarios, draws, times), results = _dims(runs), Results()
    for name, values in runs.outputs.data_vars.items():
        if times in values.dims:
            name, values = f"{name}_{float(values[times][-1]):g}", values.isel({times: -1})
        for place in runs.inputs:
            for scenario in values[scenarios].values:
                own = values.sel({places: place, scenarios: scenario})
                sound = own.dropna(draws)  # `run_scenarios` has warned of failed runs
                results[place, scenario, str(name)] = (sound if sound.size else own).rename(
                    {draws: "draw"}
                )
    return results


def _choice(runs: ScenarioRuns, declared: Scenarios, place: str) -> CostEffectiveness | None:
    times = _dims(runs)[-1]

    def whole(name: Any) -> pd.DataFrame:
        if name not in runs.outputs:
            raise unknown("output", name, map(str, runs.outputs))
        declared._require_total(name, timed := times in runs.outputs[name].dims)
        moments = list(runs.outputs[times].values) if timed else [None]
        moments = moments if declared.total == "sum" else moments[-1:]
        return sum(runs.table(name, place=place, time=time) for time in moments)

    costs, effects = whole(declared.cost), whole(declared.effect) * (-1 if declared.harm else 1)
    sound = np.isfinite(costs).all(axis=1) & np.isfinite(effects).all(axis=1)
    if (~sound & (costs.notna().any(axis=1) | effects.notna().any(axis=1))).any():
        warn(
            "The cost or the effect is NaN or infinite in some draws, which the decision "
            "leaves out."
        )
    added = (x[sound].sub(x[sound].iloc[:, 0], axis=0) for x in (costs, effects))
    return CostEffectiveness(*added) if sound.any() else None


def _inputs(runs: ScenarioRuns) -> dict[str, pd.DataFrame]:
    """Each parameter's draws, with a column for each place in which they differ."""
    names = dict.fromkeys(name for table in runs.inputs.values() for name in table)
    each = {n: pd.DataFrame({p: t[n] for p, t in runs.inputs.items() if n in t}) for n in names}
    return {
        name: table.T.drop_duplicates().T
        for name, table in each.items()
        if table.nunique().max() > 1
    }


def _decided(
    choice: CostEffectiveness,
    inputs: Mapping[str, pd.DataFrame],
    threshold: float | None,
    money: str,
    effect: str,
) -> tuple[list[str], list[Exhibit]]:
    from ..report import decision_plots as plots

    table, first = choice.table(), choice.costs.columns[0]
    ratios = np.abs([*table["icer"], *choice.pairwise()["icer"][:1]])
    reach = max([2 * (threshold or 0), *(2.5 * ratios[np.isfinite(ratios)])]) or 1.0
    grid = np.linspace(0, min(reach, 10 * threshold) if threshold else reach, 61)
    evpi, unit = choice.evpi(grid), f"{money} per {re.sub('(?<=ALY)s', '', effect)}".strip()
    worth = float(evpi.idxmax()) if threshold is None else threshold

    def amount(value: float) -> str:
        return f"{figure(value)} {money}".strip()

    def spanned(draws: Any) -> str:
        found = Estimate.of(draws)
        ends = f" ({figure(found.lower)} to {figure(found.upper)})" * (found.lower == found.lower)
        return figure(found.mean) + ends

    notes = [
        f"Against {first}, {name} gives {spanned(choice.effects[name])} {effect}, at an added "
        "cost of " + f"{spanned(choice.costs[name])} {money}".strip() + "."
        for name in choice.costs.columns[1:]
    ]
    notes = [" ".join(notes)]
    if threshold is not None:
        best = choice.acceptability_frontier(threshold).iloc[0]
        chance = f"a chance of {best['probability']:.0%}".replace("100%", "over 99%")
        notes.append(
            f"At {figure(threshold)} {unit}, the best choice on average is "
            f"{best['strategy']}, with {chance} of being best. Perfect information is worth "
            f"{amount(choice.evpi(threshold))}."
        )
    listed = np.union1d([float(f"{x:.2g}") for x in grid[::6]], [worth])
    chances = choice.acceptability(listed).assign(
        **{"value of perfect information": choice.evpi(listed)}
    )
    curve = plots.curves(
        {"Perfect information": evpi.to_frame("mean")},
        f"willingness to pay ({unit})",
        money or "value",
    )
    shown = [
        (
            "frontier",
            f"Mean added cost and {effect} against {first}, cheapest first. An ICER is against "
            "the last row above it on the frontier.",
            table.rename_axis("scenario").rename(
                columns={"cost": "added cost", "effect": effect, "icer": "ICER"}
            ),
        ),
        ("plane", "Each dot is a draw.", plots.plane(choice, first, money, effect)),
        (
            "acceptability",
            "The chance that each scenario is best.",
            plots.acceptability(choice, grid, unit),
        ),
        ("value_of_information", "What it would be worth to remove all uncertainty.", curve),
    ]
    if inputs and len(choice.costs) > 2:
        why = "" if threshold is not None else ", where the choice is most in doubt"
        caption = f"The value of learning one parameter, at {figure(worth)} {unit}{why}."
        shown.append(("value_by_parameter", caption, _valued(choice, inputs, worth)))
    shown.append(
        (
            "acceptability",
            "By willingness to pay: each scenario's chance of being best, and the value of "
            "perfect information.",
            chances.rename_axis("willingness to pay"),
        )
    )
    return notes, [Exhibit(name, _HEADING, caption, content) for name, caption, content in shown]


def _valued(
    choice: CostEffectiveness, inputs: Mapping[str, pd.DataFrame], worth: float
) -> pd.DataFrame:
    """Of many parameters, those that net benefit follows most closely."""
    benefit, rows = choice.net_benefit(worth), choice.costs.index
    moving = benefit.loc[:, benefit.nunique() > 1]

    def closeness(name: str) -> float:
        each = (inputs[name].loc[rows].corrwith(moving[column]) for column in moving)
        return max((float(np.square(x).sum()) for x in each), default=0.0)

    names = sorted(inputs, key=closeness, reverse=True)[:_MOST_VALUED]
    found = [choice.evppi(inputs[name].loc[rows], worth) for name in names]
    table = {
        "parameter": names,
        "value": found,
        "standard error": [x.standard_error for x in found],
    }
    return pd.DataFrame(table).sort_values("value", ascending=False, kind="stable")


def _curves(runs: ScenarioRuns, declared: Scenarios, units: Mapping[str, str]) -> list[Exhibit]:
    """In the first place, the outputs of no stratum that the scenarios change."""
    from ..report import decision_plots as plots
    from ..report.style import plain

    (places, scenarios, _, times), place, found = (
        _dims(runs),
        next(iter(runs.inputs)),
        list[Exhibit](),
    )
    for name, values in runs.outputs.sel({places: place}).data_vars.items():
        if (
            values.dims[2:] == (times,)
            and (values != values[0]).any()
            and len(found) < _MOST_CURVES
        ):
            bands = {
                s: plots.band(values.sel({scenarios: s}).to_pandas()) for s in declared.changes
            }
            words = str(name).replace("_", " ") + f" in {place}" * (len(runs.inputs) > 1)
            drawn = plots.curves(bands, "time", units.get(str(name), ""))
            drawn.axes[0].set_title(plain(words, 50), loc="left")
            found.append(
                Exhibit(
                    f"scenarios_{name}",
                    "The scenarios",
                    f"{words}: means and 95% intervals.",
                    drawn,
                )
            )
    return found
