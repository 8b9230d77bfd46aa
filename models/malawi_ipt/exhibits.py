"""The tables and figures of the decision about IPT."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from tbcal import Answer, CostEffectiveness, Estimate, Exhibit, Results, plots

LABELS = {
    "base": "no IPT",
    "six_month": "six months of IPT",
    "continuous": "continuous IPT",
    "six_month_in_budget": "six months, within budget",
    "continuous_in_budget": "continuous, within budget",
    "continuous_best_allocation": "continuous, best districts",
    "six_month_in_budget_flat_hiv": "six months, within budget, HIV not falling",
    "continuous_in_budget_flat_hiv": "continuous, within budget, HIV not falling",
    "hiv_scale": "relative HIV incidence",
    "art_scale": "relative ART uptake",
    "on_art": "adults on ART",
    "tb_notified": "TB notifications",
    "tb_notified_hiv": "TB notifications with HIV",
    "tb_deaths_hiv": "TB deaths with HIV",
    "tb_deaths_hiv_averted": "TB deaths with HIV averted",
    "deaths_hiv_averted": "deaths with HIV averted",
    "hiv_prevalence_15_49_pct": "HIV prevalence at 15-49 (%)",
    "reactivation_hiv": "reactivation with HIV",
    "fast_progression_hiv": "fast progression with HIV",
    "tb_mortality_hiv": "TB mortality with HIV",
    "risk_drawn_once": "risk of overspending",
    "risk_drawn_by_district": "the same, with IPT's parameters drawn by district",
}


def answer(results: Results, chosen: Mapping[str, Sequence[str]], ranked: Sequence[str]) -> Answer:
    """The two programmes that the budget allows, and the gap between them."""

    def said(scenario: str, quantity: str, unit: str, place: str = "all") -> str:
        return Estimate.of(results[place, scenario, quantity]).words(unit)

    whole, brief = "continuous_in_budget", "six_month_in_budget"
    covered, others = len(chosen["continuous"]), len(chosen["six_month"])
    gap = results["all", whole, "tb_cases_averted_beyond_six_month"]
    better = "Continuous IPT" if gap.mean() > 0 else "Six months of IPT"
    sentences = [
        f"{better} averts more TB within the budget: "
        f"{Estimate.of(gap * np.sign(gap.mean())).words('more cases')} by 2030.",
        f"Continuous IPT is affordable in {covered} of {len(ranked)} districts, taken in order "
        "of TB "
        f"incidence. It averts {said(whole, 'tb_cases_averted', 'cases')} and "
        f"{said(whole, 'tb_deaths_averted', 'TB deaths')}"
        + f", at {said(whole, 'dollars_per_tb_case_averted_12_years', 'US$ a case')} in drugs"
        * bool(covered)
        + ".",
        f"Six months of IPT is affordable in {others}, and averts "
        f"{said(brief, 'tb_cases_averted', 'cases')}.",
    ]
    by_place = {}
    for place in ranked:
        cases = said("continuous", "tb_cases_averted", "TB cases", place)
        covers = "covers" if place in chosen["continuous"] else "does not cover"
        by_place[place] = f"Continuous IPT would avert {cases} by 2030. The budget {covers} it."
    return Answer(
        sentences
        if covered or others
        else ["The budget covers no district, under either strategy."],
        figure="cases_averted",
        by_place=by_place,
        overview=[("base", "tb_incidence_per_100k"), ("continuous", "tb_cases_averted")],
    )


def budget(enrolment: pd.DataFrame, covered: pd.Series, risk: float) -> list[Exhibit]:
    """Who can have continuous IPT. `enrolment` has the districts in order of TB incidence."""
    counts = np.arange(1, len(enrolment) + 1)
    columns = {"drawn once": "risk_drawn_once", "drawn by district": "risk_drawn_by_district"}
    series = {
        f"IPT parameters {how}": pd.DataFrame({"mean": enrolment[column].to_numpy()}, counts)
        for how, column in columns.items()
    }
    figure = plots.curves(
        series, "districts, by TB incidence", "chance of exceeding the budget", risk
    )
    chances = covered.value_counts(normalize=True).sort_index().rename_axis("districts")
    heading = "The budget"
    return [
        Exhibit(
            "budget_risk", heading, "Continuous IPT; the dotted line is the risk accepted.", figure
        ),
        Exhibit("enrolment", heading, "Districts in order of TB incidence", enrolment),
        Exhibit(
            "districts_covered",
            heading,
            "Districts covered by the paper's rule, which skips any that no longer fits",
            chances.to_frame("chance"),
        ),
    ]


def value(programmes: Mapping[str, xr.Dataset], cost: float) -> list[Exhibit]:
    """What the affordable programmes avert, and for what. Each holds its change from the base."""
    series = {
        name: plots.band(0 - added["tb_cases"].to_pandas()) for name, added in programmes.items()
    }
    ends = {name: added.isel(time=-1) for name, added in programmes.items()}
    costs = pd.DataFrame({"base": 0.0} | {k: cost * end["ipt_years"] for k, end in ends.items()})
    effects = pd.DataFrame({"base": 0.0} | {k: 0 - end["tb_cases"] for k, end in ends.items()})
    cea = CostEffectiveness(costs, effects)
    wtp = np.linspace(0, 30_000, 121)
    heading = "Value for money"
    return [
        Exhibit(
            "cases_averted",
            heading,
            "TB cases averted by each affordable programme: means and 95% intervals.",
            plots.curves(series, "year", "TB cases averted since 2018"),
        ),
        Exhibit(
            "plane",
            heading,
            "Twelve years of drugs alone, undiscounted.",
            plots.plane(cea, "base", "US$", "TB cases averted"),
        ),
        Exhibit(
            "acceptability",
            heading,
            "By the worth of a case averted.",
            plots.acceptability(cea, wtp, "US$ a case"),
        ),
        Exhibit("frontier", heading, "US$ for each TB case averted", cea.table()),
    ]
