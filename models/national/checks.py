"""How each fit stands against the publishers' own intervals, and against what it was not given."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

from tbcal import Analysis, Estimate, Exhibit

from .choices import Choice, using
from .flows import surfacing
from .inputs import Country
from .targets import ESTIMATES, MEASURED, country_targets

MIN_ESS, MAX_RHAT = 400, 1.01
_SURVEY, _NOTIFIED = "survey_prevalence_per_100k", "notifications_per_100k"
_HEADING, _OUTSIDE = "Fit by country", "Checks that were not fitted"
_CASCADE = {"IND": "38 (27 to 43)", "KEN": "31 (25 to 41)"}  # Lancet Glob Health 2019; 7: e585
_MOST_NAMED, _GRAVE = 3, 1.5  # countries; a ratio to WHO's estimate
_ACT3_REACH = 0.8  # assumed
_DRAWS, _TREND_YEARS, _AHEAD = 200, 5, 4


def assessed(choices: Mapping[str, Choice]) -> Analysis:
    """Convergence, the share of published intervals that hold the model's median, and the gaps."""
    rows, gaps, conflicts, surveys = [], [], [], []
    for place, choice in choices.items():
        fit, targets = choice.fit, choice.fit.targets
        median = np.median(
            fit.tree["fitted"]["targets"].to_numpy().reshape(-1, len(targets)), axis=0
        )
        bounded = targets.assign(
            median=median, inside=(median <= targets["upper"]) & ~(median < targets["lower"])
        )
        bounded = bounded[bounded["upper"].notna()]
        ess, r_hat = (fit.diagnosis.statistics[name] for name in ("ess", "max_rhat"))
        converged = ess >= MIN_ESS and not r_hat >= MAX_RHAT
        why = " ".join(f.text for f in fit.diagnosis.convergence if f.verdict != "ok") * (
            not converged
        )
        inside = 100 * bounded.groupby("output")["inside"].mean()
        rows.append(
            {
                "place": place,
                "converges": converged,
                "ESS": round(ess),
                "R-hat": r_hat,
                **inside.round(),
                "why not": why,
            }
        )
        surveys.append(
            bounded.loc[
                bounded["output"] == _SURVEY,
                ["time", "value", "lower", "upper", "median", "inside"],
            ].assign(place=place)
        )
        for name, own in bounded[bounded["output"].isin(ESTIMATES)].groupby("output"):
            if own["inside"].mean() < 0.5:
                conflicts.append((place, name, (own["median"] / own["value"]).median()))
        absent = [name for name in (*MEASURED, *ESTIMATES) if name not in set(targets["output"])]
        gaps += [
            (place, words)
            for words in choice.country.gaps()
            + [f"no target for {', '.join(absent)}"] * bool(absent)
        ]
    table, surveyed = pd.DataFrame(rows), pd.concat(surveys).set_index("place")
    notes = [
        f"{table['converges'].sum()} of {len(table)} countries reach an ESS of {MIN_ESS} with "
        f"R-hat under {MAX_RHAT}."
    ] * (len(table) > 1)
    held = surveyed.groupby("place")["inside"].all()
    if len(held) > 1:
        notes.append(
            f"The median prevalence is inside the interval of every survey in {held.sum()} of "
            f"the {len(held)} countries that have one. The surveys were fitted."
        )
    if unsurveyed := [_name(choice) for place, choice in choices.items() if place not in held]:
        notes.append(
            f"No prevalence survey was fitted for {', '.join(unsurveyed)}. The level of TB there "
            "rests on the priors and on WHO's estimate."
        )
    conflicting = pd.DataFrame(conflicts, columns=["place", "WHO's estimate", "ours over WHO's"])
    if len(choices) <= _MOST_NAMED:
        for place, name, ratio in conflicts:
            grave = "Warning: " * (not 1 / _GRAVE < ratio < _GRAVE)
            notes.append(
                f"{grave}In {_name(choices[place])}, the model that fits the measured data puts "
                f"{name} at {ratio:.2g} times WHO's estimate, and outside WHO's interval in "
                "most years."
            )
    elif conflicts:
        notes.append(
            f"In {conflicting['place'].nunique()} countries, the model that fits the measured "
            "data lies "
            f"outside WHO's own intervals in most years. They are listed under {_HEADING!r}."
        )
    parts = {
        "coverage": (
            "Convergence; and the percentage of each publisher's own intervals that hold the "
            "model's median.",
            table[[*table.columns.drop("why not"), "why not"]],
        ),
        "surveys": ("Prevalence surveys, which were fitted, beside the model's median.", surveyed),
        "conflicts": ("Where the measured data and WHO's estimates conflict.", conflicting),
        "gaps": (
            "What the files lack, and what stands in for it.",
            pd.DataFrame(gaps, columns=["place", "gap"]),
        ),
    }
    exhibits = [
        Exhibit(name, _HEADING, *part, "fit") for name, part in parts.items() if len(part[1])
    ]
    return Analysis(results={}, notes=notes, exhibits=exhibits)


def _name(choice: Choice) -> str:
    return choice.country.data.names[choice.country.place]


def not_fitted(choices: Mapping[str, Choice], latest: int) -> Analysis:
    """Trials, other models, the model's own cohorts, and any data after the last fitted year."""
    rows = [
        (place, check, *Estimate.of(np.asarray(draws)[~np.isnan(draws)]), outside)
        for place, choice in choices.items()
        for check, draws, outside in (*_cohorts(choice), *_published(choice))
    ]
    table = pd.DataFrame(
        rows, columns=["place", "check", "mean", "lower", "upper", "outside figure"]
    )
    exhibits = [
        Exhibit(
            "outside_checks", _OUTSIDE, "The model beside trials and other models.", table, "fit"
        )
    ]
    later = [
        row
        for choice in choices.values()
        for row in _held_out(choice, replace(choice.country, last=latest))
    ]
    if not later:
        return Analysis(results={}, exhibits=exhibits)
    table = pd.DataFrame(
        later, columns=["place", "output", "time", "observed", "mean", "lower", "upper", "trend"]
    )
    exhibits.append(
        Exhibit(
            "held_out",
            _OUTSIDE,
            "Data after the last fitted year, beside the model and the last five years' trend.",
            table,
            "fit",
        )
    )
    scored = table[table["output"] == _NOTIFIED]
    ours, trend = (
        100 * np.abs(np.log(scored[name] / scored["observed"])).mean() for name in ("mean", "trend")
    )
    note = (
        f"Notifications in the {_AHEAD} years after the fit are missed by {ours:.1f}% on "
        f"average, and by {trend:.1f}% if the trend is carried forward."
    )
    return Analysis(results={}, notes=[note] * bool(len(scored)), exhibits=exhibits)


def _cohorts(choice: Choice) -> Iterator[tuple[str, Any, str]]:
    """Young adults without HIV, with no reinfection, treatment or other death."""
    draws = choice.fit.draws.iloc[:: max(len(choice.fit.draws) // _DRAWS, 1)]
    p = choice.problem.fixed | {name: draws[name].to_numpy() for name in draws}
    onset, surfaces = map(np.asarray, surfacing(p))
    early = p["stabilisation"] * 3 * np.tanh(p["early_risk"] / surfaces / 3)
    moves = {
        (0, 1): p["stabilisation"],
        (0, 2): early,
        (1, 2): p["reactivation"] / surfaces,
        (1, 4): p["clearance"],
        (2, 1): p["subclinical_cure"],
        (2, 3): onset,
    }
    rates = np.zeros((len(draws), 5, 5))  # recent, remote, subclinical, clinical, cleared
    for (source, target), rate in moves.items():
        rates[:, source, target] += rate
        rates[:, source, source] -= rate
    ending = np.broadcast_to(p["self_cure"] + p["tb_mortality"], len(draws))
    yield (
        "symptoms within ten years of infection, %",
        100 * expm(10 * rates)[:, 0, 3],
        "3.0 (Horton's preprint); 4.8 early on (Ragonnet 2017), which set the prior",
    )
    yield (
        "untreated duration from onset, years",
        1 / ending + 1 / (onset + p["subclinical_cure"]),
        "about 3 (Tiemersma 2011)",
    )
    yield (
        "untreated fatality of clinical TB, %",
        100 * p["tb_mortality"] / ending,
        "70 if smear-positive, 20 if not (Tiemersma 2011)",
    )


def _published(choice: Choice) -> Iterator[tuple[str, Any, str]]:
    place, last = choice.country.place, choice.country.last

    def effect(lever: dict[str, Any], fork: int, output: str, years: slice) -> Any:
        scenarios = {"base": lever | using(), "changed": lever}
        values = choice.run(scenarios, _DRAWS, fork).outputs[output].isel(place=0)
        return values.sel(time=years).sum("time", skipna=False).to_numpy()

    if place == "VNM" and last >= 2013:
        trial = {
            "policy_start": 2014,
            "screening_years": 3,
            "screening_coverage": _ACT3_REACH,
            "xray_sensitivity": 1.0,
            "confirmable": 1.0,
        }
        base, screened = effect(using("screening") | trial, 2014, _SURVEY, slice(2017, 2017))
        yield "prevalence ratio after three rounds of screening", screened / base, "0.56 (ACT3)"
    if place in _CASCADE and last >= 2017:
        closed = using("diagnosis", "cascade") | {"policy_start": 2018, "cascade_coverage": 1.0}
        base, better = effect(closed, 2018, "cases", slice(2018, 2035))
        yield (
            "cases averted in 2018-35 by closing the cascade, %",
            100 * (1 - better / base),
            _CASCADE[place],
        )
    if last <= 2024:
        given = using("vaccine") | {"vaccine_start": 2025, "vaccine_efficacy": 0.5}
        base, vaccinated = effect(given, last + 1, "cases", slice(2025, 2049))
        yield (
            "millions of cases averted before 2050 by a vaccine from 2025",
            (base - vaccinated) / 1e6,
            "65.5 over 105 countries (Clark 2023)",
        )


def _held_out(choice: Choice, later: Country) -> Iterator[tuple[Any, ...]]:
    place, last = later.place, choice.country.last
    targets = country_targets(later)
    notified = targets[targets["output"] == _NOTIFIED].set_index("time")["value"]
    recent = np.log(notified.loc[last - _TREND_YEARS + 1 : last])
    line = np.polyfit(recent.index - last, recent, 1) if len(recent) > 1 else [0, np.nan]
    for row in targets[targets["time"] > last].itertuples():
        if row.output == _SURVEY or (row.output == _NOTIFIED and row.time <= last + _AHEAD):
            draws = choice.runs.table(row.output, time=row.time)["base"].dropna()
            trend = np.exp(np.polyval(line, row.time - last)) if row.output == _NOTIFIED else np.nan
            yield place, row.output, row.time, row.value, *Estimate.of(draws), trend
