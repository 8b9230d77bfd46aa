"""Each country's decision, in sentences and tables."""

from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import Any

import pandas as pd

from tbcal import Analysis, Answer, Estimate, Exhibit, Results, Stakes, Survey, plots

from . import pictures
from .choices import BEST, NAMES, Choice
from .flows import HORIZON
from .future import BUDGET_YEARS

_LEVERS = {
    "community_screening": "community screening",
    "better_diagnosis": "molecular diagnosis",
    "closing_the_cascade": "support to close gaps in care",
    "contacts_tpt": "preventive treatment for contacts",
    "hiv_tpt": "preventive treatment with HIV",
    "short_regimen": "the short regimen",
    "vaccine": "a vaccine",
}
LABELS = _LEVERS | {
    f"{BEST}_with_{change}_{name}": (
        f"the package with {change} {words.removeprefix('the ').removeprefix('a ')}"
    )
    for name, words in _LEVERS.items()
    for change in ("more", "less", "no")
}
LABELS |= {
    "base": "care as now",
    BEST: "the best package",
    "all_but_vaccine": "all but the vaccine",
    "added_spending": f"spending added in {BUDGET_YEARS} years, US$",
    "added_cost": "added cost, US$",
    "notified_share_pct": "share notified",
    "notified_hiv_pct": "notified with HIV (%)",
    "hiv_share_pct": "TB that is with HIV (%)",
    "survey_prevalence_per_100k": "prevalence in adults",
    "survey_no_symptoms_pct": "prevalent TB without symptoms (%)",
    "survey_mdr_new_pct": "resistance, by survey (%)",
    "rr_new_pct": "resistance in new cases (%)",
    "mortality_no_hiv_per_100k": "TB deaths without HIV",
    "cost_xray": "the cost of an X-ray screen",
    "cost_molecular_test": "the cost of a molecular test",
    "cost_usual_test": "the cost of the usual tests",
    "cost_first_line": "the cost of first-line treatment",
    "cost_second_line": "the cost of second-line treatment",
    "cost_short_regimen": "the cost of the short regimen",
    "cost_cascade_support": "the cost of supporting a patient",
    "cost_preventive_course": "the cost of preventive treatment",
    "cost_vaccination": "the cost of vaccination",
    "xray_sensitivity": "the X-ray's sensitivity",
    "xray_specificity": "the X-ray's specificity",
    "tpt_efficacy": "the efficacy of preventive treatment",
    "tb_mortality": "TB's untreated mortality",
    "better_diagnosed": "the chance of diagnosis by a molecular test",
    "detection_steps": "change in detection, by period",
    "reporting_steps": "change in reporting, by period",
    "wages": "scale of the costs of services",
    "spread": "reproduction ratio",
    "start_risk": "risk of infection in 1980",
    "early_risk": "early progression",
    "risk_35_54": "progression at 35-54",
    "risk_55_plus": "progression at 55+",
    "hiv_risk": "TB risk with HIV",
    "art_risk": "TB risk on ART",
    "rr_acquired": "acquired resistance",
    "rr_fitness": "fitness of resistant TB",
    "child_detection": "detection under five",
    "older_child_detection": "detection at 5-14",
}
_SURVEY_SIZES = (10_000, 20_000, 40_000, 60_000, 100_000, 150_000)
_MOST_DRAWN, _MOST_COMPARED = 3, 40  # countries with figures of their own; in one figure
_CAPTIONS = {
    "budgets": (
        f"The best package for each budget: US$ added over the first {BUDGET_YEARS} years. Each "
        "intervention's figure is the share of its coverage. A budget is spent whether or not that "
        "is worth it at the threshold. Only the last row uses all the draws; the others are "
        "rougher."
    ),
    "frontier": (
        "The named scenarios: added cost in US$ and DALYs averted, both discounted. One that is "
        "dominated as the only thing bought may still be worth adding to a package."
    ),
    "end_tb": "Falls from 2015 in percent, against the End TB targets.",
    "cascade": "Of 100 people who get symptoms in 2035, those who come to each step.",
    "unknowns": "The value in US$ of learning one unknown, to the choice of package.",
}


def decided(choices: Mapping[str, Choice]) -> Analysis:
    """Every country's results and tables, and the first few's figures."""
    results, said, figures, tables = Results(), {}, list[Any](), dict[str, Any]()
    for place, choice in choices.items():
        results |= choice.results()
        own = {
            "budgets": choice.budgets(),
            "frontier": choice.value.table(),
            "end_tb": choice.end_tb(),
        }
        own |= {"cascade": choice.cascade().rename_axis("scenario"), "unknowns": choice.unknowns()}
        said[place] = _sentences(choice, own["unknowns"], own["budgets"])
        if choice.fit.verdict == "failed" and len(choices) > 1:
            continue  # its rows would stand among the others' as advice
        for name, table in own.items():
            tables.setdefault(name, {})[place] = table.reset_index(drop=not table.index.name)
        if len(choices) <= _MOST_DRAWN:
            figures += pictures.of_choice(choice, own["cascade"])
    shown = [
        Exhibit(
            name, pictures.HEADING, words, pd.concat(tables[name], names=["place"]).droplevel(1)
        )
        for name, words in _CAPTIONS.items()
        if name in tables
    ]
    sound = {
        p: choice for p, choice in choices.items() if choice.fit.verdict != "failed"
    } or choices
    (first, *others), overview = sound, [(BEST, "dalys_averted"), (BEST, "added_spending")]
    sentences, figure = said[first], f"incidence_{first}"
    if others or len(choices) > _MOST_DRAWN:
        sentences, figure = _together(sound), "averted"
        figures.insert(0, _compared(sound))
    by_place = {place: " ".join(words) for place, words in said.items()}
    answer = Answer(
        sentences,
        figure=figure,
        places=list(sound),
        by_place=by_place,
        overview=overview,
    )
    stakes = [_stakes(choice) for choice in choices.values()]
    notes = [_prices(choice) for choice in choices.values()] * (len(choices) <= _MOST_DRAWN)
    return Analysis(
        results=results, notes=notes, exhibits=[*figures, *shown], answer=answer, stakes=stakes
    )


def _prices(choice: Choice) -> str:
    country = choice.country
    source = (
        "this run's own"
        if country.p["threshold"]
        else f"{country.threshold / country.gdp:.0%} of GDP a head"
    )
    scale = (
        f", and the unit costs of services are {choice.problem.fixed['wages']:.2g} times the "
        "table's"
    )
    return (
        f"{country.data.names[country.place]}'s threshold is "
        f"{source}{scale * (not country.p['unit_costs'])}."
    )


def _stakes(choice: Choice) -> Stakes:
    p, (_, runs, benefit) = choice.country.p, choice.contest
    survey = Survey(
        "survey_prevalence_per_100k",
        _SURVEY_SIZES,
        time=p["policy_start"] - 1,
        per=100_000,
        design_effect=p["survey_design_effect"],
        fixed_cost=p["survey_fixed_cost"],
        cost_each=p["survey_cost_each"],
        name="a new prevalence survey",
    )
    return Stakes(runs, {choice.country.place: benefit}, "US$", [survey] * (benefit.shape[1] > 1))


def _spent(draws: pd.Series) -> str:
    if draws.mean() < 0:
        return f"saves {Estimate.of(-draws).words('US$')}"
    return f"adds {Estimate.of(draws).words('US$')} to spending"


def _package(mix: Mapping[str, float]) -> str:
    *first, last = [
        _LEVERS[name] + f" (at {mix[name]:.0%} of its coverage)" * int(mix[name] < 1)
        for name in NAMES.values()
        if mix[name]
    ] or ["nothing new"]
    return " and ".join(filter(None, [", ".join(first), last]))


def _sentences(choice: Choice, unknowns: pd.DataFrame, budgets: pd.DataFrame) -> list[str]:
    country, mix = choice.country, choice.contest.mix
    found = {name: Estimate.of(draws) for name, draws in choice.best.items()}
    sentences = [
        f"If averting a DALY is worth {Estimate(country.threshold).words('US$')}, "
        f"{country.data.names[country.place]} should buy {_package(mix)}."
    ]
    if any(mix.values()):
        sentences.append(
            f"By {HORIZON} that averts {found['cases_averted'].words('cases')}, "
            f"{found['deaths_averted'].words('deaths')} and "
            f"{found['dalys_averted'].words('DALYs')}. "
            f"It {_spent(choice.best['added_spending'])} in its first "
            f"{BUDGET_YEARS} years."
        )
    if budget := country.p["budget"]:
        within = Estimate(budget).words("US$")
        if (row := f"US${budget:,.0f}") in budgets.index:
            gain = Estimate(float(f"{budgets.loc[row, 'dalys_averted']:.2g}")).words("DALYs")
            words = f"Within {within}, {_package(budgets.loc[row])} would avert most: about {gain}."
        else:
            words = f"No package within the floors costs as little as {within}."
        sentences.append(words)
    for top in unknowns[unknowns["value"] > 2 * unknowns["standard error"]][:1].itertuples():
        name = LABELS.get(top.unknown, top.unknown.replace("_", " "))
        sentences.append(f"The unknown most worth measuring is {name}.")
    return sentences


def _together(choices: Mapping[str, Choice]) -> list[str]:
    bought = (pd.DataFrame([choice.contest.mix for choice in choices.values()]) > 0).sum()
    counts = [
        f"{_LEVERS[name]} in {count}" for name, count in bought.sort_values()[::-1].items() if count
    ]
    total = reduce(add, (pd.DataFrame(choice.best) for choice in choices.values())).dropna()
    found = {name: Estimate.of(draws) for name, draws in total.items()}
    return [
        f"Together, the {len(choices)} countries' best packages avert "
        f"{found['cases_averted'].words('cases')} and {found['deaths_averted'].words('deaths')} by "
        f"{HORIZON}. All told, that {_spent(total['added_spending'])} in the first "
        f"{BUDGET_YEARS} years.",
        f"At each country's own threshold, they include {', '.join(counts) or 'nothing new'}.",
    ]


def _compared(choices: Mapping[str, Choice]) -> Exhibit:
    shares = {
        place: (100 * choice.best["cases_averted"] / choice.total("cases")["base"]).dropna()
        for place, choice in choices.items()
    }
    largest = sorted(shares, key=lambda p: -choices[p].total("cases")["base"].mean())
    order = sorted(largest[:_MOST_COMPARED], key=lambda place: -shares[place].mean())
    figure = plots.intervals(
        {choices[p].country.data.names[p]: shares[p] for p in order},
        f"cases averted by {HORIZON} (%)",
        0,
    )
    some = f" The {_MOST_COMPARED} with most cases." * (len(shares) > _MOST_COMPARED)
    caption = f"What each country's best package averts: means and 95% intervals.{some}"
    return Exhibit("averted", pictures.HEADING, caption, figure)
