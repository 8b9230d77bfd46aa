"""Four ways to follow people up after treatment, over 2019-2028."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tbcal import (
    Analysis,
    Answer,
    CostEffectiveness,
    Estimate,
    Exhibit,
    Fit,
    Problem,
    Results,
    Stakes,
    decision,
    plots,
)

from .model import PROGRAMME, UNTIL_2019

STRATEGIES = {
    name: dict(zip(("follow_up", "annual", "ipt"), map(float, switches), strict=True))
    for name, switches in {
        "base": (0, 0, 0),
        "first_year_follow_up": (1, 0, 0),
        "annual_follow_up": (1, 1, 0),
        "first_year_ipt": (1, 0, 1),
        "annual_ipt": (1, 1, 1),
    }.items()
}
LABELS = {
    "base": "no follow-up",
    "first_year_follow_up": "follow-up for a year",
    "annual_follow_up": "yearly follow-up",
    "first_year_ipt": "follow-up and IPT for a year",
    "annual_ipt": "yearly follow-up with IPT",
    "experienced": "adults treated before",
    "tb_prevalence_experienced": "TB prevalence, treated before",
    "tb_prevalence_naive": "TB prevalence, never treated",
    "treated_experienced_adults": "adults treated again",
    "treated_naive_adults": "adults first treated",
    "first_year_recurrences_from_reactivation": "early recurrences that are relapse",
    "later_recurrences_from_reactivation": "later recurrences that are relapse",
}
UPTAKES, DROP_OUTS = (0.5, 0.75, 1.0), (0.1, 0.15, 0.25)
WTP = np.linspace(0, 500, 51)


class Futures:
    """Each accepted trajectory, continued from its own state with the same random numbers."""

    def __init__(self, problem: Problem, fit: Fit, drawn: Mapping[str, Any], seed: int) -> None:
        self.past = past = decision.run_scenarios(
            problem, fit, {"base": {}}, model=UNTIL_2019, shared=drawn, seed=seed
        )
        self.inputs, self._fixed = past.inputs[fit.place], problem.fixed
        cells = past.outputs.isel(place=0, scenario=0, drop=True)
        self._rows = {
            name: values.to_numpy()
            for name, values in (*self.inputs.items(), *cells.data_vars.items())
        }
        self._rows["seed"] = np.random.default_rng([seed, 2019]).integers(
            2**52, size=len(self.inputs)
        )
        self._runs: dict[tuple, xr.Dataset] = {}

    def run(self, strategy: str, **changes: float) -> xr.Dataset:
        """A strategy's running totals. Settings that cannot affect it share one run."""
        values = self._fixed | STRATEGIES[strategy] | changes
        key = (
            strategy,
            values["uptake"] * values["follow_up"],
            values["drop_out"] * values["annual"],
        )
        if key not in self._runs:
            self._runs[key] = PROGRAMME.run(self._rows, values)
        return self._runs[key]

    def totals(self, output: str, **changes: float) -> pd.DataFrame:
        """Ten years of one output, by draw and strategy."""
        return pd.DataFrame(
            {name: self.run(name, **changes)[output][:, -1].to_numpy() for name in STRATEGIES}
        )

    def averted(self, output: str, **changes: float) -> pd.DataFrame:
        """The base case less each strategy."""
        totals = self.totals(output, **changes)
        return totals.rsub(totals["base"], axis=0)

    def cea(self, **changes: float) -> CostEffectiveness:
        """Added costs, and DALYs averted."""
        return CostEffectiveness(
            0 - self.averted("cost", **changes), self.averted("dalys", **changes)
        )


def results(futures: Futures, repeat: Futures) -> Results:
    """The base case, and what each strategy changes."""
    cea, cases = futures.cea(), futures.totals("tb_cases")["base"]
    tables = {"dalys_averted": cea.effects, "added_cost": cea.costs}
    tables |= {f"{name}_averted": futures.averted(name) for name in ("tb_cases", "tb_deaths")}
    tables["liver_injuries"] = futures.totals("liver_injuries")
    tables |= {
        "dalys_averted_repeat": repeat.cea().effects,
        "added_cost_repeat": repeat.cea().costs,
    }
    found: Results = {
        ("all", "base", q): futures.totals(q)["base"]
        for q in ("tb_cases", "tb_deaths", "adult_excess_tb_deaths", "dalys", "cost")
    }
    for name in STRATEGIES:
        found |= {("all", name, quantity): table[name] for quantity, table in tables.items()}
        found["all", name, "tb_cases_averted_pct"] = Estimate.ratio(
            100 * tables["tb_cases_averted"][name], cases
        )
    pair = ("annual_ipt", "first_year_ipt")
    found["all", pair[0], f"dalys_averted_beyond_{pair[1]}"] = cea.increments(*pair)[1]
    found["all", pair[0], f"icer_against_{pair[1]}"] = cea.icer(*pair)
    return found


def exhibits(futures: Futures, repeat: Futures, table_s21: pd.DataFrame) -> list[Exhibit]:
    """Figures S4 to S8, and Table S21."""
    cea, value, sensitivity = futures.cea(), "Value for money", "Sensitivity"
    incidence = {}
    for name in STRATEGIES:
        run = futures.run(name)
        rates = 1e5 * run["tb_cases"].diff("time", label="lower") / run["people"]
        incidence[name] = rates.mean("draw").to_series().to_frame("mean")
    grid, correlations = _grid(futures), table_s21.set_index("parameter")
    for name, outcome in (("dalys", cea.effects), ("cost", cea.costs)):
        found = decision.partial_rank_correlations(
            futures.inputs[correlations.index], outcome["annual_ipt"]
        )
        correlations = correlations.join(found.round(3).add_suffix(f"_{name}"))
    averted = grid["dalys_averted"].xs("annual_ipt", level="strategy").unstack("drop_out")
    return [
        Exhibit(
            "incidence",
            value,
            "Means.",
            plots.curves(incidence, "year", "TB cases per 100,000 a year"),
        ),
        Exhibit(
            "plane",
            value,
            "Added cost and DALYs averted over ten years, discounted. Each dot is a trajectory.",
            plots.plane(cea, "base", "US$", "DALYs averted"),
        ),
        Exhibit(
            "acceptability",
            value,
            "The main run.",
            plots.acceptability(cea, WTP, "US$ a DALY"),
        ),
        Exhibit(
            "repeat",
            value,
            "Projected again, with other seeds.",
            plots.acceptability(repeat.cea(), WTP, "US$ a DALY"),
        ),
        Exhibit("frontier", value, "The frontier, in US$ and DALYs averted", cea.table()),
        Exhibit("pairwise", value, "Every pair", cea.pairwise()),
        Exhibit(
            "uptake",
            sensitivity,
            "Annual follow-up with IPT.",
            plots.heat_map(averted, "DALYs averted"),
        ),
        Exhibit("uptake_and_drop_out", sensitivity, "By uptake and yearly drop-out", grid),
        Exhibit(
            "table_s21",
            sensitivity,
            "Partial rank correlations for annual IPT, beside Table S21",
            correlations,
        ),
    ]


def conclusion(futures: Futures, found: Results) -> Analysis:
    """The strategy that averts most, and its price over the next on the frontier."""
    cea = futures.cea()
    *cheaper, most = cea.table().query("status == 'frontier'").index

    def said(name: str) -> str:
        cost = cea.costs[name]
        spent = Estimate.of(cost * np.sign(cost.mean())).words("US$")
        return (
            f"averts {Estimate.of(cea.effects[name]).words('DALYs')} and "
            f"{Estimate.of(found['all', name, 'tb_cases_averted']).words('TB cases')}, and "
            f"{'adds' if cost.mean() > 0 else 'saves'} {spent}"
        )

    sentences = [f"Over 2019-28, {LABELS[most]} does most: it {said(most)}."]
    if cheaper:
        price = Estimate(cea.icer(most, cheaper[-1]).mean).words("US$ per DALY averted")
        sentences.append(
            f"It costs {price} beyond the next efficient choice, {LABELS[cheaper[-1]]}."
        )
        sentences += [f"That choice {said(cheaper[-1])}."] * (cheaper[-1] != "base")
    (place,) = futures.past.inputs
    averted = cea.effects[most].to_frame(f"DALYs averted by {LABELS[most]}")
    return Analysis(
        results=found,
        answer=Answer(sentences, figure="plane"),
        stakes=[Stakes(futures.past, {place: averted})],
    )


def _grid(futures: Futures) -> pd.DataFrame:
    parts = {}
    for uptake, drop_out in itertools.product(UPTAKES, DROP_OUTS):
        cea = futures.cea(uptake=uptake, drop_out=drop_out)
        table = cea.table().rename(columns={"cost": "added_cost", "effect": "dalys_averted"})
        parts[uptake, drop_out] = table.assign(chance_best_at_100=cea.acceptability(100))
    return pd.concat(parts, names=["uptake", "drop_out"])
