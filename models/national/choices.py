"""What a country gains from each intervention and each mix of them, and what it should buy."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tbcal import Analysis, CostEffectiveness, Estimate, Exhibit, Fit, Problem, Results, decision

from . import pictures
from .flows import HORIZON, LEVERS
from .future import BUDGET_YEARS, CASCADE, PROJECTION
from .inputs import Country

NAMES = dict(
    zip(
        LEVERS,
        (
            "community_screening",
            "better_diagnosis",
            "closing_the_cascade",
            "contacts_tpt",
            "hiv_tpt",
            "short_regimen",
            "vaccine",
        ),
        strict=True,
    )
)
DRAWS, _PACKAGE_DRAWS = 500, 24
_BUDGETS = (0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1.0)  # shares of the dearest package's cost
_END_TB = {2030: (80, 90), 2035: (90, 95)}  # percent below 2015, of incidence and of deaths
_MOST_DRAWN, _MOST_VALUED = 3, 6  # countries with figures; unknowns


def using(*levers: str) -> dict[str, float]:
    """A scenario."""
    return {f"use_{lever}": float(lever in levers) for lever in LEVERS}


SCENARIOS = {"base": using()} | {NAMES[lever]: using(lever) for lever in LEVERS}
SCENARIOS |= {"all_but_vaccine": using(*LEVERS[:-1]), "everything": using(*LEVERS)}


@dataclass(frozen=True)
class Choice:
    """One country's."""

    country: Country
    problem: Problem
    fit: Fit
    unknown: Mapping[str, Any]  # priors or values that the fit does not inform
    seed: int

    def run(self, scenarios: Mapping[str, Any], draws: int = DRAWS, fork: int | None = None) -> Any:
        """Some scenarios on the fit's draws."""
        given = {**self.unknown, "fork": str(fork or self.country.last + 1)}
        return decision.run_scenarios(
            self.problem,
            {self.country.place: self.fit},
            scenarios,
            model=PROJECTION,
            shared=given,
            draws=draws,
            seed=self.seed,
        )

    @cached_property
    def runs(self) -> Any:
        """Each intervention alone, and all together."""
        return self.run(SCENARIOS)

    def total(self, output: str) -> pd.DataFrame:
        """By draw and scenario, from the policy's start."""
        values = self.runs.outputs[output].isel(place=0)
        if "time" in values.dims:
            values = values.sel(time=slice(self.country.p["policy_start"], None)).sum(
                "time", skipna=False
            )
        return values.to_pandas().T.rename_axis(columns=None)

    @cached_property
    def value(self) -> CostEffectiveness:
        """Against doing as now."""
        costs, dalys = (x.sub(x["base"], axis=0) for x in map(self.total, ("cost", "dalys")))
        sound = costs.notna().all(axis=1) & dalys.notna().all(axis=1)
        return CostEffectiveness(costs[sound], -dalys[sound])

    def results(self) -> Results:
        """Totals to 2050, and what each scenario changes."""
        found, place = Results(), self.country.place
        totals = {
            name: self.total(name).dropna()
            for name in ("cases", "deaths", "dalys", "cost", "false_positives")
        }
        for scenario in SCENARIOS:
            found |= {(place, scenario, name): each[scenario] for name, each in totals.items()}
            for year in (self.country.last, 2035, HORIZON):
                found[place, scenario, f"incidence_per_100k_{year}"] = self.runs.table(
                    "incidence_per_100k", time=year
                )[scenario].dropna()
            if scenario != "base":
                for name in ("cases", "deaths", "dalys"):
                    found[place, scenario, f"{name}_averted"] = (
                        totals[name]["base"] - totals[name][scenario]
                    )
                found[place, scenario, "added_cost"] = self.value.costs[scenario]
                found[place, scenario, "cost_per_daly_averted"] = self.value.icer(scenario, "base")
        return found

    @cached_property
    def packages(self) -> pd.DataFrame:
        """Every mix of each intervention's floor, its cap and halfway, with its mean outcomes."""
        p, place = self.country.p, self.country.place
        levels = [np.unique(np.linspace(p[f"{x}_floor"], p[f"{x}_cap"], 3)) for x in LEVERS]
        mixes = pd.DataFrame(
            [(0.0,) * len(LEVERS), *itertools.product(*levels)], columns=list(using())
        )
        draws = self.runs.inputs[place].loc[self.value.costs.index[:_PACKAGE_DRAWS]]
        fixed = (
            self.problem.at(place).fixed | dict(self.unknown) | {"fork": str(self.country.last + 1)}
        )
        outputs = PROJECTION.run(
            mixes.merge(draws, how="cross"), {k: v for k, v in fixed.items() if k not in draws}
        )
        means = {
            name: outputs[name].to_numpy().reshape(len(mixes), -1).mean(axis=1)
            for name in ("spending", "cost", "dalys")
        }
        added = {name: values - values[0] for name, values in means.items()}
        table = mixes.set_axis(list(NAMES.values()), axis=1)
        return (
            table.assign(
                spending=added["spending"], added_cost=added["cost"], dalys_averted=-added["dalys"]
            )
            .iloc[1:]
            .dropna()
        )

    def budgets(self) -> pd.DataFrame:
        """For each budget the package that averts most; then the best at the threshold."""
        packages, own = self.packages, self.country.p["budget"]
        budgets = [float(f"{share * packages['spending'].max():.2g}") for share in _BUDGETS]
        rows = {
            f"US${budget:,.0f}": within.loc[within["dalys_averted"].idxmax()]
            for budget in sorted({*budgets, *[own] * bool(own)})
            if len(within := packages[packages["spending"] <= budget])
        }
        benefit = self.country.threshold * packages["dalys_averted"] - packages["added_cost"]
        rows["any, at the threshold"] = packages.loc[benefit.idxmax()]
        return pd.DataFrame(rows).T.rename_axis("budget")

    def end_tb(self) -> pd.DataFrame:
        """Falls from 2015 in percent, and the chance of meeting each target."""
        rows = []
        for year, goals in _END_TB.items():
            for output, goal in zip(("incidence_per_100k", "deaths"), goals, strict=True):
                falls = 100 * (
                    1 - self.runs.table(output, time=year) / self.runs.table(output, time=2015)
                )
                for scenario in ("base", "all_but_vaccine", "everything"):
                    fall = falls[scenario].dropna()
                    rows.append(
                        (scenario, output, year, goal, *Estimate.of(fall), (fall >= goal).mean())
                    )
        return pd.DataFrame(
            rows, columns=["scenario", "of", "time", "target", "fall", "lower", "upper", "chance"]
        )

    def cascade(self) -> pd.DataFrame:
        """Of 100 who fall ill in 2035."""
        steps = {name: 100 * self.total(name).mean() for name in CASCADE[1:]}
        return pd.DataFrame({CASCADE[0]: 100.0, **steps}).loc[["base", "all_but_vaccine"]]

    def unknowns(self) -> pd.DataFrame:
        """The value of learning each of those that net benefit follows most closely."""
        worth, inputs = (
            self.country.threshold,
            self.runs.inputs[self.country.place].loc[self.value.costs.index],
        )
        benefit = self.value.net_benefit(worth)
        first, second = benefit.mean().nlargest(2).index
        names = decision.squared_correlations(inputs, benefit[first] - benefit[second]).index[
            :_MOST_VALUED
        ]
        found = [self.value.evppi(inputs[name], worth) for name in names]
        table = pd.DataFrame(
            {"unknown": names, "value": found, "standard error": [x.standard_error for x in found]}
        )
        return table.sort_values("value", ascending=False, kind="stable")

    def sentence(self, unknowns: pd.DataFrame, budgets: pd.DataFrame) -> str:
        """The answer."""
        best, worth, top = budgets.iloc[-1], self.country.threshold, unknowns.iloc[0]
        bought = [
            name.replace("_", " ").replace("tpt", "TPT").replace("hiv", "HIV")
            + f" (at {best[name]:.0%} of its coverage)" * int(best[name] < 1)
            for name in NAMES.values()
            if best[name]
        ]
        answer = "no intervention is worth its cost"
        if bought:
            answer = (
                f"the best package is {', '.join(bought)}. It averts about "
                f"{_rounded(best['dalys_averted'])} DALYs by {HORIZON}, and adds "
                f"US${_rounded(best['spending'])} to spending in its first {BUDGET_YEARS} years"
            )
        doubt = (
            f"The unknown most worth measuring is {top['unknown']}."
            if top["value"] > 2 * top["standard error"]
            else "No single unknown is clearly worth measuring."
        )
        return (
            f"{self.country.data.names[self.country.place]}: at US${worth:,.0f} a DALY, "
            f"{answer}. {doubt}"
        )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.0f}"


def decided(choices: Mapping[str, Choice]) -> Analysis:
    """Every country's results and tables, and the first few's figures."""
    results, notes, figures, tables = Results(), [], list[Any](), dict[str, Any]()
    for place, choice in choices.items():
        results |= choice.results()
        own = {
            "budgets": choice.budgets(),
            "frontier": choice.value.table(),
            "end_tb": choice.end_tb(),
        }
        own |= {"cascade": choice.cascade().rename_axis("scenario"), "unknowns": choice.unknowns()}
        failed = f"{place}'s fit failed its checks, so it gets no recommendation."
        notes.append(
            failed
            if choice.fit.verdict == "failed"
            else choice.sentence(own["unknowns"], own["budgets"])
        )
        for name, table in own.items():
            tables.setdefault(name, {})[place] = table.reset_index(drop=not table.index.name)
        if len(choices) <= _MOST_DRAWN:
            figures += pictures.of_choice(
                place, choice.runs, choice.packages, own["cascade"], choice.country.threshold
            )
    captions = {
        "budgets": (
            f"The best package for each budget: US$ added over the first {BUDGET_YEARS} years. "
            "Each intervention's figure is the share of its coverage."
        ),
        "frontier": "The named scenarios: added cost in US$ and DALYs averted, both discounted.",
        "end_tb": "Falls from 2015 in percent, against the End TB targets.",
        "cascade": "Of 100 people who get symptoms in 2035, those who come to each step.",
        "unknowns": (
            "The value in US$ of learning one unknown, for the choice among the named scenarios."
        ),
    }
    shown = [
        Exhibit(
            name, pictures.HEADING, words, pd.concat(tables[name], names=["place"]).droplevel(1)
        )
        for name, words in captions.items()
    ]
    return Analysis(results=results, notes=notes, exhibits=[*figures, *shown])
