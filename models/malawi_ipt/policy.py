"""Six months of IPT or continuous IPT, and which districts the budget can cover."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tbcal import Analysis, Estimate, Fit, InputError, Problem, Results, Stakes, decision

from . import exhibits
from .model import PROJECTION

MOST_DRAWS = 500  # the paper has 300
BUDGET_ENDS, HORIZON = 2021, 2030  # the start of these years
SCENARIOS: dict[str, dict[str, Any]] = {
    "base": {"ipt_offer": 0.0, "secondary_ipt": 0.0, "time_limited": 0.0},
    "six_month": {"time_limited": 1.0},
    "continuous": {"time_limited": 0.0},
}
STRATEGIES = ("six_month", "continuous")
_FLAT = {f"{name}_flat_hiv": changes | {"hiv_decline": 0.0} for name, changes in SCENARIOS.items()}
_OUTCOMES = {"tb_case": "tb_cases", "tb_death": "tb_deaths", "death": "deaths"}


def compare_policies(
    problem: Problem, fits: Mapping[str, Fit], ipt: Mapping[str, Any], burden: Results, seed: int
) -> Analysis:
    """Each strategy in every district, then the programmes that the budget allows."""
    fixed = problem.at(next(iter(fits))).fixed
    if missing := {"ipt_budget", "budget_risk", "ipt_cost"} - fixed.keys():
        raise InputError(f"{min(missing)} must be fixed, not given a prior.")
    budget, risk = fixed["ipt_budget"], fixed["budget_risk"]
    ranked = sorted(fits, key=lambda place: -burden[place, "base", "tb_incidence_per_100k"].mean())
    fits = {place: fits[place] for place in ranked}
    settings: dict[str, Any] = {"model": PROJECTION, "draws": MOST_DRAWS, "seed": seed}
    paired = decision.run_scenarios(problem, fits, SCENARIOS | _FLAT, shared=ipt, **settings)
    runs = paired.outputs
    apart = decision.run_scenarios(
        problem, fits, {"continuous": SCENARIOS["continuous"]}, by_place=ipt, **settings
    ).outputs

    needs = {name: _need(runs, name) for name in STRATEGIES}
    risks = {name: decision.budget_risk(need, budget) for name, need in needs.items()}
    risks["apart"] = decision.budget_risk(_need(apart, "continuous"), budget)
    chosen = {name: list(chances.index[chances <= risk]) for name, chances in risks.items()}
    gains = _added(runs, "continuous")["tb_cases"].sel(time=HORIZON).mean("draw").to_series()
    best = decision.best_allocation(needs["continuous"], -gains, budget, risk)
    programmes = {
        **{f"{name}_in_budget": (name, chosen[name]) for name in STRATEGIES},
        "continuous_best_allocation": ("continuous", best),
        **{f"{name}_in_budget_flat_hiv": (f"{name}_flat_hiv", chosen[name]) for name in STRATEGIES},
    }

    results: Results = {}
    for scenario in SCENARIOS:
        added = _added(runs, scenario)
        for place in ranked:
            results |= _impact(place, scenario, added.sel(place=place))
        results |= _impact("all", scenario, added.sum("place", skipna=False))
    totals = {}
    for name, (scenario, places) in programmes.items():
        totals[name] = _added(runs, scenario).sel(place=places).sum("place", skipna=False)
        results |= _impact("all", name, totals[name])
        results["all", name, "districts"] = len(places)
    for name in ("six_month_in_budget", "continuous_in_budget"):
        results |= _efficiency(name, totals[name], fixed["ipt_cost"])
    for name, other, words in (
        ("continuous_in_budget", "six_month_in_budget", "six_month"),
        ("continuous_in_budget_flat_hiv", "six_month_in_budget_flat_hiv", "six_month"),
        ("continuous_best_allocation", "continuous_in_budget", "ranking"),
    ):
        gap = (totals[other] - totals[name])["tb_cases"].sel(time=HORIZON)
        results["all", name, f"tb_cases_averted_beyond_{words}"] = gap.to_numpy()
    results["all", "continuous_in_budget", "districts_if_drawn_by_district"] = len(chosen["apart"])

    enrolment = pd.DataFrame({f"{name}_person_years": need.mean() for name, need in needs.items()})
    enrolment["risk_drawn_once"], enrolment["risk_drawn_by_district"] = (
        risks["continuous"],
        risks["apart"],
    )
    enrolment["enrolled_by_rule"] = decision.fill_budget(needs["continuous"], budget).mean()
    enrolment["in_budget"] = enrolment.index.isin(chosen["continuous"])
    enrolment["in_best_allocation"] = enrolment.index.isin(best)
    covered = decision.fill_budget(needs["continuous"], budget).sum(axis=1)
    averted = {
        place: pd.DataFrame(
            {
                f"{name}_in_budget": results[place, name, "tb_cases_averted"]
                * (place in chosen[name])
                for name in STRATEGIES
            }
        )
        for place in ranked
    }
    return Analysis(
        results=results,
        exhibits=[
            *exhibits.budget(enrolment.rename_axis("place"), covered, risk),
            *exhibits.value(
                {k: v for k, v in totals.items() if "flat" not in k}, fixed["ipt_cost"]
            ),
        ],
        answer=exhibits.answer(results, chosen, ranked),
        stakes=[Stakes(paired, averted, "TB cases averted")],
    )


def _need(runs: xr.Dataset, scenario: str) -> pd.DataFrame:
    """Person-years of IPT within the budget's three years, by draw and district."""
    return runs["ipt_years"].sel(scenario=scenario, time=BUDGET_ENDS).T.to_pandas()


def _added(runs: xr.Dataset, scenario: str) -> xr.Dataset:
    """A scenario less its own base case."""
    base = "base_flat_hiv" if scenario in _FLAT else "base"
    return runs.sel(scenario=scenario, drop=True) - runs.sel(scenario=base, drop=True)


def _impact(place: str, scenario: str, added: xr.Dataset) -> Results:
    end = added.sel(time=HORIZON)
    found = {"ipt_person_years_2018_2020": added["ipt_years"].sel(time=BUDGET_ENDS).to_numpy()}
    names = [*_OUTCOMES.values(), *(["tb_deaths_hiv", "deaths_hiv"] if place == "all" else [])]
    found |= {f"{name}_averted": 0 - end[name].to_numpy() for name in names}
    return {(place, scenario, quantity): draws for quantity, draws in found.items()}


def _efficiency(programme: str, added: xr.Dataset, cost: float) -> Results:
    """Appendix 6: what it takes to avert one case or death."""
    results: Results = {}
    for years, time in ((3, BUDGET_ENDS), (12, HORIZON)):
        then = added.sel(time=time)
        spent = {"ipt_years": then["ipt_years"], "people_treated": then["ipt_starts"]}
        spent["dollars"] = cost * then["ipt_years"]
        for effort, used in spent.items():
            for event, output in _OUTCOMES.items():
                quantity = f"{effort}_per_{event}_averted_{years}_years"
                results["all", programme, quantity] = Estimate.ratio(
                    used, np.negative(then[output])
                )
    return results
