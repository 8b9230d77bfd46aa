"""What a country gains from each intervention and each mix of them, and what it should buy."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tbcal import CostEffectiveness, Estimate, Fit, Problem, Results, decision

from .flows import HORIZON, LEVERS
from .future import CASCADE, PROJECTION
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
_MOST_VALUED = 6
BEST = "best_package"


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
        """Each intervention alone, all together, and the best package."""
        best = dict(zip(using(), self.contest.mix.values(), strict=True))
        return self.run(SCENARIOS | {BEST: best})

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
        return found | {(place, BEST, name): draws for name, draws in self.best.items()}

    @cached_property
    def packages(self) -> pd.DataFrame:
        """Every mix of each intervention's floor, its cap and halfway, with its mean outcomes."""
        p, place = self.country.p, self.country.place
        levels = [np.unique(np.linspace(p[f"{x}_floor"], p[f"{x}_cap"], 3)) for x in LEVERS]
        mixes = pd.DataFrame(
            [(0.0,) * len(LEVERS), *itertools.product(*levels)], columns=list(using())
        )
        trial = self.run({name: SCENARIOS[name] for name in ("base", "everything")})
        draws = trial.inputs[place].loc[trial.table("cost").dropna().index[:_PACKAGE_DRAWS]]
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
        means = {name: draws.mean() for name, draws in self.best.items()}
        best = pd.Series(self.contest.mix | means | {"spending": means["added_spending"]})
        rows["any, at the threshold"] = best[packages.columns]
        return pd.DataFrame(rows).T.rename_axis("budget")

    def end_tb(self) -> pd.DataFrame:
        """Falls from 2015 in percent, and the chance of meeting each target."""
        rows = []
        for year, goals in _END_TB.items():
            for output, goal in zip(("incidence_per_100k", "deaths"), goals, strict=True):
                falls = 100 * (
                    1 - self.runs.table(output, time=year) / self.runs.table(output, time=2015)
                )
                for scenario in ("base", BEST, "everything"):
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
        return pd.DataFrame({CASCADE[0]: 100.0, **steps}).loc[["base", BEST]]

    @cached_property
    def contest(self) -> "Contest":
        """The best package on all the draws, beside each that differs from it in one intervention.

        The search starts from the best of `packages`, and moves for as long as a neighbour is
        better.
        """
        p, worth = self.country.p, self.country.threshold
        rough = worth * self.packages["dalys_averted"] - self.packages["added_cost"]
        mix, tried = tuple(self.packages.loc[rough.idxmax(), list(NAMES.values())]), set()
        while True:
            mixes = {BEST: mix}
            for i, (lever, name) in enumerate(NAMES.items()):
                floor, cap = p[f"{lever}_floor"], p[f"{lever}_cap"]
                for level in {floor, cap} - {mix[i]}:
                    change = "more" if level > mix[i] else "less" if level else "no"
                    mixes[f"{BEST}_with_{change}_{name}"] = (*mix[:i], level, *mix[i + 1 :])
            scenarios = {name: dict(zip(using(), m, strict=True)) for name, m in mixes.items()}
            runs = self.run({"base": using()} | scenarios)
            costs, dalys = (x.sub(x["base"], axis=0) for x in map(runs.table, ("cost", "dalys")))
            benefit = (-worth * dalys - costs).drop(columns="base").dropna()
            tried.add(mix)
            if (better := mixes[benefit.mean().idxmax()]) in tried:
                return Contest(dict(zip(NAMES.values(), mix, strict=True)), runs, benefit)
            mix = better

    @cached_property
    def best(self) -> dict[str, pd.Series]:
        """What the best package changes, by draw."""
        rows = self.contest.benefit.index
        added = {
            name: (table := self.total(name).loc[rows])[BEST] - table["base"]
            for name in ("cases", "deaths", "dalys", "spending", "cost")
        }
        averted = {f"{name}_averted": -added[name] for name in ("cases", "deaths", "dalys")}
        return averted | {"added_spending": added["spending"], "added_cost": added["cost"]}

    def unknowns(self) -> pd.DataFrame:
        """The value of learning each of those that the closest contest follows most closely."""
        _, runs, benefit = self.contest
        inputs = runs.inputs[self.country.place].loc[benefit.index]
        choice = CostEffectiveness(-benefit, 0 * benefit)
        rival = choice.acceptability(0).drop(BEST).nlargest(1).index
        names = [
            name
            for other in rival
            for name in decision.squared_correlations(inputs, benefit[BEST] - benefit[other]).index
        ][:_MOST_VALUED]
        found = [choice.evppi(inputs[name], 0) for name in names]
        table = pd.DataFrame(
            {"unknown": names, "value": found, "standard error": [x.standard_error for x in found]}
        )
        return table.sort_values("value", ascending=False, kind="stable")


class Contest(NamedTuple):
    """The best package, as each intervention's share of its coverage, and its near rivals."""

    mix: dict[str, float]
    runs: decision.ScenarioRuns
    benefit: pd.DataFrame  # net, by draw
